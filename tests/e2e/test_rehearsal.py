"""A short mission over a ridge, on real daemons and a fast clock, across a change of battery."""

import json
import socket
import subprocess

import numpy as np
import pytest
import tomli_w

from sitl.ground import grid_on
from sitl.processes import SKYCACHE
from sitl.testbed import square
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain_files import write_terrain
from tests.support.daemons import refusal
from tests.support.http import noise

BASE = LatLon(-13.5, -72)
VILLAGES = {"Over the Ridge": (800, 0), "Down the Valley": (-300, 600), "Too Far": (-6000, 0)}
CLEARANCE_M, CEILING_M, RESERVE_PERCENT = 20, 100, 25


def write_mission(folder, field_port):
    east_m, north_m = np.meshgrid(np.arange(-6600, 1501, 30), np.arange(-900, 1201, 30))
    heights = 3000 + 70 * np.exp(-(((east_m - 450) / 180) ** 2)) - 0.06 * north_m
    write_terrain(folder / "hills.tif", grid_on(FlatMap(BASE), np.array([-6600, -900]), np.full(2, 30), heights))
    places = {name: BASE.moved(*point) for name, point in VILLAGES.items()}
    nodes = [
        {"name": "base", "role": "ground", "home": list(BASE), "library": "/srv/not-here"},
        {"name": "ferry", "role": "ferry", "home": list(BASE.moved(0, -25)), "autopilot": "serial:///dev/not-here"},
        *(
            {"name": f"mast-{n}", "role": "anchor", "community": name, "uplink": n == 0}
            for n, name in enumerate(places)
        ),
    ]
    table = {
        "terrain": "hills.tif",
        "origin": f"/news=http://127.0.0.1:{field_port}",
        "coordinator": {"address": "127.0.0.1", "port": field_port, "database": f"postgresql://127.0.0.1:{field_port}"},
        "radio": {"range_m": 150},
        "flight": {
            "fence": [{"polygon": square(BASE, -6300, -600, 1200, 900)}],
            "authority": "approve",
            "launch": "approved",
            "endurance": "10min",
            "swap": "60s",
            "speed_m_s": 12,
            "wind_m_s": 2,
            "longest_hold": "20s",
            "clearance_m": CLEARANCE_M,
            "ceiling_above_ground_m": CEILING_M,
            "reserve_percent": RESERVE_PERCENT,
        },
        "community": [{"name": name, "latitude": place[0], "longitude": place[1]} for name, place in places.items()],
        "node": [node | {"address": f"127.0.0.{number}"} for number, node in enumerate(nodes, 2)],
    }
    (folder / "mission.toml").write_text(tomli_w.dumps(table))
    return folder / "mission.toml"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.slow
@pytest.mark.timeout(1500)  # on the busiest machine it falls back to real time
def test_a_mission_over_hills_is_flown_across_a_swap_and_touches_nothing_that_it_names(tmp_path):
    (library := tmp_path / "mine/library").mkdir(parents=True)
    for number in range(9):
        (library / f"file {number}").write_bytes(noise(40_000, number))
    with socket.create_server(("127.0.0.1", 0)) as field:
        mission, logs = write_mission(library.parent, field.getsockname()[1]), tmp_path / "logs"
        before = contents(library.parent)
        flags = "--mission", mission, "--speed=15", "--for=26min", "--json", "--logs", logs
        done = subprocess.run([*SKYCACHE, "demo", library, *flags], capture_output=True, text=True)
        field.setblocking(False)
        with pytest.raises(BlockingIOError):
            field.accept()
    assert done.returncode == 0 and contents(library.parent) == before, done.stderr
    assert not [log.name for log in logs.iterdir() if b"Traceback" in log.read_bytes()]
    figures, said = json.loads(done.stdout), done.stderr
    served = [name for name, row in figures["communities"].items() if row["visits"] and row["urgent_delivered_s"]]
    assert (served, list(figures["unreachable"])) == (["Over the Ridge", "Down the Valley"], ["Too Far"]), said
    assert figures["battery_swaps"] >= 1 and "ferry took off" in said.partition("changing the battery")[2], said
    assert RESERVE_PERCENT - 2 <= figures["lowest_battery_percent"] < 80
    assert CLEARANCE_M <= figures["least_clearance_m"] < figures["greatest_height_m"] <= CEILING_M
    assert figures["wrong_bytes"] == 0 < figures["checked_bytes"] and figures["arrival_error_s"]["count"]
    assert "the operator approved" in said and figures["mission_s"] >= 26 * 60


def test_what_cannot_be_rehearsed_is_refused_in_one_line(tmp_path):
    for flags, cure in (
        (["--mission", tmp_path / "none.toml"], "none.toml"),
        (["--speed", "0"], "from 0.25 to 50"),
        (["--logs", tmp_path], "name a new folder"),
    ):
        assert cure in refusal("demo", *flags)
