"""Runs stand-in autopilots on loopback. Each link keeps the first peer that it hears, as PX4's do."""

import argparse
import asyncio
import contextlib
import math
import socket
import sys
from pathlib import Path

import uvloop

from onboard.flight.link import frames_in, new_parser
from sitl.autopilot.autopilot import Autopilot, Side
from sitl.autopilot.battery import Battery
from sitl.autopilot.firmware import DEFAULTS, starting_parameters
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import read_terrain

_BEHIND_S = 1  # what it falls behind by more than this is lost


class _Vehicle:
    def __init__(self, description: str, arguments: argparse.Namespace, terrain: Terrain | None) -> None:
        system_id, latitude, longitude, amsl_m, companion_port, ground_port, *battery = description.split(",")
        self._peers: dict[Side, tuple[str, int]] = {
            "companion": ("127.0.0.1", int(companion_port)),
            "ground": ("127.0.0.1", int(ground_port)),
        }
        self._links = {side: socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) for side in self._peers}
        self._met: set[Side] = set()
        for side, link in self._links.items():
            link.bind(("127.0.0.1", 0))
            asyncio.get_running_loop().add_reader(link.fileno(), self._read, side)
        self.autopilot = Autopilot(
            int(system_id),
            LatLon(float(latitude), float(longitude)),
            float(amsl_m),
            self._send,
            arguments.firmware,
            arguments.ready_after,
            terrain=terrain,
            battery=Battery(*map(float, battery)) if battery else None,
            parameters=dict(arguments.param),
            baud=arguments.baud,
        )

    def _send(self, side: Side, data: bytes) -> None:
        with contextlib.suppress(OSError):
            self._links[side].sendto(data, self._peers[side])

    def _read(self, side: Side) -> None:
        with contextlib.suppress(OSError):
            data, sender = self._links[side].recvfrom(65536)
            if side not in self._met:
                self._met.add(side)
                self._peers[side] = sender
            for message in frames_in(new_parser(), data):
                self.autopilot.hear(side, message)


async def _fly(arguments: argparse.Namespace) -> None:
    terrain = read_terrain([arguments.terrain]) if arguments.terrain else None
    vehicles = [_Vehicle(description, arguments, terrain) for description in arguments.vehicles]
    loop = asyncio.get_running_loop()

    def step(due_s: float) -> None:
        for vehicle in vehicles:
            vehicle.autopilot.tick(arguments.step)
        # A timer even when it is late already, so that a rehearsal's clock knows to wait.
        next_s = max(due_s, loop.time() - _BEHIND_S) + arguments.step / arguments.speed
        loop.call_at(next_s, step, next_s)

    loop.set_exception_handler(lambda _, context: sys.exit(repr(context.get("exception"))))
    step(loop.time())
    await asyncio.Event().wait()


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    with contextlib.suppress(ValueError):
        if math.isfinite(float(value)):
            return name, float(value)
    raise argparse.ArgumentTypeError(f"{text} is not a name and a number; write it like RTL_TYPE=2")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sitl.autopilot", description=__doc__)
    parser.add_argument(
        "vehicles", nargs="+", metavar="ID,LAT,LON,AMSL_M,COMPANION_PORT,GROUND_PORT[,ENDURANCE_S,CRUISE_M_S,WIND_M_S]"
    )
    parser.add_argument("--speed", type=float, default=1, help="times real time")
    parser.add_argument("--step", type=float, default=0.04, help="in simulated seconds")
    parser.add_argument("--firmware", choices=tuple(DEFAULTS), default="1.15.4", help="whose traps to have")
    parser.add_argument("--terrain", type=Path, metavar="FILE", help="the ground; without it, that is flat")
    parser.add_argument(
        "--param", type=_parameter, action="append", default=[], metavar="NAME=VALUE", help="a parameter to start with"
    )
    parser.add_argument("--ready-after", type=float, default=1, metavar="SECONDS", help="from a boot to a position")
    parser.add_argument("--baud", type=int, help="pace the companion link as PX4 paces a serial port")
    arguments = parser.parse_args()
    try:
        starting_parameters(arguments.firmware, dict(arguments.param))
    except ValueError as error:
        parser.error(str(error))
    uvloop.run(_fly(arguments))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
