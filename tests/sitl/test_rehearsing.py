"""The parts of the rehearsal that need no fleet: its clock, its radio, its ground, and what it makes of a mission."""

import asyncio
import math
import re
import time

import numpy as np
import pytest
import tomli_w
import uvloop

from coordinator.mission.file import read_mission
from sitl.backends import Backend
from sitl.clock import Clock, real_s
from sitl.demo.adopt import Host, adopt
from sitl.demo.display import alarms
from sitl.demo.logbook import Aircraft, Logbook
from sitl.demo.sample import make_library
from sitl.demo.watch import Watch
from sitl.ground import grid_on, ground_of
from sitl.radio import Radio
from sitl.testbed import World, open_testbed, square
from skycache.config.address import Address
from skycache.config.settings import merged
from skycache.errors import UserError
from skycache.geo import px4
from skycache.geo.places import FlatMap, LatLon, Position

BASE = LatLon(47, 8)
AWAY = "field.invalid"


def mission(folder, **changes):
    places = {"Near": (100, 0), "Behind": (-100, 0), "Far": (3000, 0)}
    table = {
        "coordinator": {"address": AWAY},
        "radio": {"range_m": 150},
        "flight": {"fence": [{"polygon": square(BASE, -500, -500, 4000, 500)}], "authority": "auto", "launch": "auto"},
        "community": [
            {"name": name, **dict(zip(("latitude", "longitude"), BASE.moved(*at), strict=True))}
            for name, at in places.items()
        ],
        "node": [
            {"name": "base", "role": "ground", "address": AWAY, "home": list(BASE)},
            {"name": "ferry", "role": "ferry", "address": f"f.{AWAY}", "autopilot": "serial:///dev/ttyAMA0"},
            *({"name": n.lower(), "role": "anchor", "community": n, "address": f"{n}.{AWAY}"} for n in places),
        ],
    }
    for node in table["node"]:
        node |= changes.pop(node["name"], {})
    for community, amsl_m in zip(table["community"], changes.pop("heights", ()), strict=False):
        community["ground_amsl_m"] = amsl_m
    (folder / "mission.toml").write_text(tomli_w.dumps(merged(table, changes)))
    return read_mission(folder / "mission.toml")


def adopted(folder, user_approves=False, free_bytes=1 << 40, **changes):
    host = Host(folder, 1 << 30, free_bytes, "http://127.0.0.1:9")
    return adopt(mission(folder, **changes), folder, host, user_approves=user_approves)


def ridge():
    """10 m high, 50 m west of the base."""
    heights = np.zeros((2, 901))
    heights[:, 95] = 10
    return grid_on(FlatMap(BASE), np.array([-1000, -1000]), np.array([10, 2000]), heights)


async def test_nothing_of_the_field_is_left_in_any_members_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("SKYCACHE_COORDINATOR", f"http://{AWAY}")
    url = f"http://{AWAY}"
    settings = {"Peers": [url], "coordinator": url, "fleet-url": url, "origin": url, "LISTEN": f"{AWAY}:80"}
    settings |= {"fleet_listen": f"{AWAY}:81", "data": f"/{AWAY}", "library": f"/{AWAY}", "key": f"/{AWAY}"}
    settings |= {"portal": {"address": AWAY, "language": "fr"}}
    safe = adopted(
        tmp_path,
        origin=[f"/news={url}", {"url": f"https://{AWAY}/a", "prefix": "/b", "ca_file": AWAY, "fresh_for": "1h"}],
        coordinator={"standby_address": AWAY, "uplink_address": AWAY, "database": f"postgresql://{AWAY}/x"},
        base={"uplink_address": AWAY, "library": f"/{AWAY}"},
        near={"uplink": True, "settings": settings},
        ferry={"settings": {"flight": {"connection": f"udpout://{AWAY}:1", "system_id": 9, "endurance": "7min"}}},
    )
    (fleet := tmp_path / "fleet").mkdir()
    world = World(ridge(), safe.batteries, Clock.create(tmp_path / "clock"))
    async with open_testbed(fleet, safe.mission, Backend(), world) as testbed:
        await testbed.prepare({"ferry": "udpin://127.0.0.1:9"})
        texts = {name: path.read_text() for name, path in testbed.configs.items()}
        assert [client.url for client in testbed.operator._coordinators] == [testbed.fleet_url("coordinator")]
        reach = [testbed.in_reach("base", name) for name in ("near", "behind", "far")]
    assert not [name for name, text in texts.items() if AWAY in text or "serial" in text or "system_id" in text]
    assert set(re.findall(r"(?:://|listen = \")([^:/]+)", "".join(texts.values()))) == {"127.0.0.1"}
    assert 'language = "fr"' in texts["near"] and "metered = true" in texts["near"] and "/b/" in texts["near"]
    assert safe.batteries["ferry"].endurance_s == 420 and "flight.connection" in " ".join(safe.notes)
    assert reach == [True, False, False]


@pytest.mark.parametrize(
    ("flight", "user_approves", "said", "changed"),
    [
        ({"authority": "off"}, True, "WILL NOT FLY", {}),
        ({"authority": "approve"}, False, "plays the operator", {}),
        ({"launch": "never"}, False, "a pilot takes ferry off", {"launch": "approved"}),
        ({}, True, "has no home", {"authority": "approve", "launch": "approved"}),
    ],
)
def test_it_says_whose_part_it_plays(tmp_path, flight, user_approves, said, changed):
    safe = adopted(tmp_path, user_approves, flight=flight)
    assert said in " ".join(safe.notes) and safe.mission.node[1].settings["flight"] == changed


def test_it_does_not_fill_the_disk_and_refuses_what_it_cannot_run(tmp_path):
    assert adopted(tmp_path, free_bytes=6 << 20).mission.node[2].settings["capacity"] == 1 << 20
    with pytest.raises(UserError, match="no ground node"):
        adopted(tmp_path, base={"role": "reserve"})


def test_with_no_terrain_the_ground_passes_through_the_heights_given(tmp_path):
    given = mission(tmp_path, heights=(830, 825, 1180), base={"ground_amsl_m": 826})
    ground = ground_of(given)
    heights = [ground.ground_amsl_m(place) for place in (BASE, *(area.place for area in given.areas))]
    assert heights == pytest.approx([826, 830, 825, 1180], abs=0.5)
    assert ground.heights_amsl_m.min() >= 825 and ground.heights_amsl_m.max() <= 1180


@pytest.mark.parametrize("rate", [0.25, 4])
def test_the_clock_can_keep_the_rate_of_a_simulator(tmp_path, rate):
    clock = Clock.create(tmp_path / "clock", rate)

    async def nap():
        before_s, began_s, began_unix_s = real_s(), time.monotonic(), time.time()
        await asyncio.sleep(0.2 * rate)
        return time.time() - began_unix_s, time.monotonic() - began_s, real_s() - before_s

    with clock.installed(clock.vacate("test")):
        unix_s, monotonic_s, really_s = uvloop.run(nap())
    assert 0.19 * rate <= min(unix_s, monotonic_s) and monotonic_s <= really_s * rate + 1e-6


def test_the_clock_runs_fast_but_not_past_a_process_that_is_late(tmp_path):
    clock = Clock.create(tmp_path / "clock")

    async def main():
        clock.wait_at(clock.vacate("busy"), clock.now_s() + 10)
        began_s, unix_s, really_s = time.monotonic(), time.time(), real_s()
        clock.run(50)
        await asyncio.sleep(10.5)
        held_lead_s = clock.now_s() - real_s()
        clock.vacate("busy")
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(60):
                await asyncio.sleep(3600)
        clock.stop()
        return held_lead_s, time.monotonic() - began_s, time.time() - unix_s, real_s() - really_s

    with clock.installed(clock.vacate("test")):
        held_lead_s, passed_s, dated_s, really_s = uvloop.run(main())
    assert held_lead_s <= 10.25 and really_s < passed_s >= 70.5 and dated_s == pytest.approx(passed_s, abs=2)
    assert time.monotonic is real_s


async def test_a_link_ends_in_silence_and_not_even_a_close_gets_through():
    is_up, accepted = True, asyncio.Queue()
    radio = Radio(lambda *_: is_up, 1e6)
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
    address = Address.parse((await radio.link("a", "b", Address(*server.sockets[0].getsockname()))).split("//")[1])
    reader, writer = await asyncio.open_connection(*address)
    _, far_writer = await accepted.get()
    is_up = False
    far_writer.close()
    read = asyncio.create_task(reader.read())
    assert not (await asyncio.wait([read], timeout=0.5))[0]
    is_up = True
    assert await read == b""
    for each in (writer, server):
        each.close()
    await radio.close()


def at(east_m, amsl_m, is_airborne=True, crash=""):
    return Aircraft(Position(place=BASE.moved(east_m, 0), altitude_amsl_m=amsl_m), is_airborne, abs(east_m) < 10, crash)


def test_the_logbook_measures_away_from_the_pad_and_notes_accidents():
    logbook = Logbook(ridge(), (said := []).append)
    logbook.see({"one": at(0, 4), "two": at(3, 0, False)})
    logbook.see({"one": at(-50, 42), "two": at(300, 90)})
    figures = logbook.least_clearance_m, logbook.greatest_height_m, logbook.nearest_approach_m
    assert figures == pytest.approx((32, 90, 5), abs=0.1) and not logbook.crashes
    logbook.see({"one": at(-50, 10, crash="it flew into the ground"), "two": at(300, 0, False)})
    assert (list(logbook.crashes), list(logbook.forced_landings)) == (["one"], ["two"]) and "CRASHED" in said[-2]


async def test_a_crash_is_seen_from_outside_and_raises_the_alarm(tmp_path):
    safe = adopted(tmp_path)
    world = World(ridge(), safe.batteries, Clock.create(tmp_path / "clock"))
    (fleet := tmp_path / "fleet").mkdir()
    async with open_testbed(fleet, safe.mission, Backend(speed=4), world) as testbed:
        await testbed.prepare()
        watch, observer = Watch(testbed, print), testbed.observer
        testbed.tasks.start(watch.keep_watching_flights())
        await testbed.until(lambda: testbed.seen("ferry").system_status == px4.STANDBY, 60, "the autopilot")
        await observer.set_parameter(1, "MIS_TAKEOFF_ALT", 20.0)
        observer.command(1, px4.ARM_DISARM, 1)
        observer.select(1, px4.TAKEOFF)
        await testbed.until(lambda: testbed.seen("ferry").is_airborne, 60, "the takeoff")
        observer.command(1, px4.ARM_DISARM, 0, 21196)
        crashes = await testbed.until(lambda: watch.logbook.crashes, 60, "the crash")
    [alarm] = alarms({"wrong_bytes": 0, "forced_landings": watch.logbook.forced_landings, "crashes": crashes})
    assert alarm.startswith("ferry CRASHED: its motors stopped in the air")


def test_promises_are_held_against_the_next_arrival_or_the_end():
    logbook = Logbook(ridge(), print)
    for now_s, in_s in ((0, 110), (50, 20), (60, None)):
        logbook.hear_promise("Far", in_s, now_s)
    for now_s in (100, 101, 105, 400):
        logbook.meet("Far", ["ferry"], now_s)
    logbook.hear_promise("Far", 0, 403)
    for in_s in (100, math.inf):
        logbook.hear_promise("Far", in_s, 500)
    assert logbook.visits == {"Far": 2}
    assert logbook.arrival_error_s(900) == {"count": 3, "median": 30, "worst": 300, "overdue": 1, "unpromised": 1}


def test_every_link_of_the_sample_library_leads_somewhere(tmp_path):
    pages = list(make_library(tmp_path).rglob("*.html"))
    links = [(page, link) for page in pages for link in re.findall('(?:href|src)="(.*?)"', page.read_text("utf-8"))]
    assert (
        len(links) > 10
        and [link for page, link in links if not (page.parent / link.replace("%20", " ")).exists()] == []
    )
