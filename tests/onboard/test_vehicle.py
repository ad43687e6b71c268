"""Real MAVSDK over a real socket, against the stand-in."""

import asyncio
import socket

from onboard.flight.actions import Action
from onboard.flight.link import frames_in, new_parser
from onboard.flight.mission import WireItem
from onboard.flight.vehicle import Vehicle
from sitl.autopilot.autopilot import Autopilot
from sitl.processes import Ports
from skycache.config.connection import Connection
from skycache.geo import px4
from tests.support.cockpit import HOME, HOME_AMSL_M


async def test_a_mission_reads_back_whole_when_its_count_comes_twice():
    """As it does whenever the link is slow enough for MAVSDK to ask twice."""
    port, counts, parser = Ports().udp(), [], new_parser()
    items = [WireItem(px4.NAV_WAYPOINT, px4.FRAME_AMSL, 0, 0, *HOME.e7, HOME_AMSL_M + n) for n in range(20, 25)]

    def send(side, data):
        for frame in frames_in(parser, data) if side == "companion" else ():
            link.sendto(frame.get_msgbuf(), ("127.0.0.1", port))
            if frame.get_type() == "MISSION_COUNT":
                counts.append(frame.get_msgbuf())
            elif frame.get_type() == "MISSION_ITEM_INT" and frame.seq == 1 and counts:
                link.sendto(counts.pop(), ("127.0.0.1", port))

    def hear():
        for frame in frames_in(new_parser(), link.recv(4096)):
            autopilot.hear("companion", frame)

    async def meanwhile(doing):
        while not doing.done():
            vehicle.tend()
            autopilot.tick(0.1)
            await asyncio.sleep(0.02)
        return doing.result()

    with socket.socket(type=socket.SOCK_DGRAM) as link:
        autopilot = Autopilot(1, HOME, HOME_AMSL_M, send)
        vehicle = Vehicle(Connection.parse(f"udpin://127.0.0.1:{port}"), 1, lambda _: True, lambda _: None)
        vehicle.link.open()
        asyncio.get_running_loop().add_reader(link, hear)
        while vehicle.telemetry.home is None:
            await meanwhile(asyncio.create_task(asyncio.sleep(0.1)))
        assert await meanwhile(asyncio.create_task(vehicle.carry_out(Action("write mission", tuple(items))))) == []
        aboard = await meanwhile(asyncio.create_task(vehicle.carry_out(Action("read mission"))))
        asyncio.get_running_loop().remove_reader(link)
        await vehicle.close()
    assert aboard == items
