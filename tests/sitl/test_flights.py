"""`skycache sitl`, with the stand-in."""

import asyncio
import json
import sys
import time

import pytest
import serial

from sitl.observer import Sample, Seen
from sitl.processes import Ports, Process
from sitl.suite import sites
from sitl.suite.flights import NAMES, PROGRAMME, chosen
from sitl.suite.referee import Failure, Referee
from sitl.suite.wire import SerialWire
from skycache.config.connection import Connection
from tests.support.daemons import refusal, skycache


@pytest.mark.slow
@pytest.mark.parametrize("flights", [pytest.param(flights, id=site.name) for site, flights in PROGRAMME])
def test_the_flight_tests_pass(flights):
    names = [flight.__name__ for flight in flights]
    report = json.loads(skycache("sitl", "--only", *names, "--json", timeout=550).stdout)
    assert [test for test in report["tests"] if test["outcome"] != "pass"] == []
    assert report["passed"] and [test["name"] for test in report["tests"]] == names


def test_tests_are_chosen_by_name_or_by_their_number_of_vehicles():
    def names(*wanted):
        return [flight.__name__ for _, flights in chosen(wanted) for flight in flights]

    assert names("trio", "detour", "relief") == ["detour", "low_battery_and_relief", "three_kept_apart"]
    assert names("solo") + names("relief", "trio") == list(NAMES)
    assert "killed_daemon" in refusal("sitl", "--only", "killed")


async def test_a_serial_wire_carries_no_more_than_its_baud_rate_and_loses_the_rest():
    wire, frame = SerialWire(57_600, 1, time.monotonic), bytes(range(100))
    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: wire, ("127.0.0.1", 0))
    with serial.Serial(Connection.parse(wire.connection).where, timeout=5) as port:
        began_s = time.monotonic()
        for _ in range(1000):
            wire.datagram_received(frame, transport.get_extra_info("sockname"))
        assert await asyncio.to_thread(port.read, 2000) == 20 * frame
        assert time.monotonic() - began_s > 1990 / 5760
        await asyncio.sleep(0.5)
        assert wire.carried_bytes <= min(10_000, (time.monotonic() - began_s) * 5760)
    wire.close()


def _flying(place):
    east_m, north_m, up_m = place
    return Seen(track=[Sample(1, 1, sites.ORIGIN.moved(east_m, north_m), 1500 + up_m, up_m, 1)])


@pytest.mark.parametrize(
    ("site", "kept", "broken", "complaint"),
    [
        (sites.SOLO, [(0, 36.9, 15)], [(0, 37.2, 15)], "7.80 m from the fence"),
        (sites.SOLO, [(141.9, 0, 15)], [(142.2, 0, 15)], "7.80 m from the fence"),
        (sites.FAR, [(156, 19, 15)], [(155, 20, 15)], "7.07 m from the fence"),
        (sites.HILLS, [(120, 0, 55.1)], [(120, 0, 54.9)], "14.90 m above the ground"),
        (sites.HILLS, [(250, 0, 69.9)], [(250, 0, 70.1)], "70.10 m above the ground"),
        (sites.RELIEF, [(0, 0, 15), (1, 0, 25.1)], [(0, 0, 15), (1, 0, 24.7)], "9.70 m up"),
        (sites.RELIEF, [(0, 0, 15), (15.1, 0, 15)], [(0, 0, 15), (14.9, 0, 15)], "14.90 m across"),
    ],
)
def test_the_referee_allows_nothing_beyond_the_configured_limits(site, kept, broken, complaint):
    def judge(places):
        Referee(site, sites.ORIGIN, 0).judge(dict(zip(site.aircraft, map(_flying, places), strict=True)))

    judge(kept)
    with pytest.raises(Failure, match=complaint):
        judge(broken)


def test_a_back_end_that_is_not_there_is_refused(tmp_path):
    assert "--px4" in refusal("sitl", "--autopilot", "px4-sih")
    assert "--px4" in refusal("demo", "--autopilot", "px4-gazebo", "--px4", tmp_path)


def test_attaching_needs_a_confirmation_and_exactly_one_vehicle(tmp_path):
    ports = Ports()
    companion, ground = ports.udp(), ports.udp()
    attach = "sitl", "--attach", f"udpin://127.0.0.1:{companion}", "--ground-port", ground
    assert "--yes-it-may-fly" in refusal(*attach, input="")
    vehicles = [f"{number},47,8,400,{companion},{ground}" for number in (1, 2)]
    autopilots = Process("autopilots", [sys.executable, "-m", "sitl.autopilot", *vehicles], tmp_path / "log")
    assert "exactly one autopilot" in refusal(*attach, "--yes-it-may-fly")
    autopilots.stop()
