"""The Gazebo world, and what is made of the poses in it. Gazebo itself is not needed."""

import json
import math
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio.warp
import tomli_w
from pymavlink.dialects.v20 import common as mavlink

from sitl.gazebo.frame import Frame
from sitl.gazebo.witness import Pose, Witness, poses_in
from sitl.gazebo.world import Site
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import write_terrain
from tests.support import hills
from tests.support.daemons import refusal, skycache
from tests.support.hills import HOME, HOME_AMSL_M
from tests.support.needs import need


def on(terrain, place, height_m=0):
    return Position(place=place, altitude_amsl_m=terrain.ground_amsl_m(place) + height_m)


def triangles(file):
    return np.frombuffer(file.read_bytes()[84:], [("n", "<f4", 3), ("corners", "<f4", (3, 3)), ("x", "<u2")])["corners"]


def over_triangles_m(corners, point_m):
    """By a plumb line."""
    first, sides = corners[:, 0].astype(float), (corners[:, 1:] - corners[:, :1]).astype(float)
    shares = np.linalg.solve(sides[..., :2].transpose(0, 2, 1), (point_m - first)[:, :2, None])[..., 0]
    under = np.flatnonzero((shares >= -1e-6).all(axis=1) & (shares.sum(axis=1) <= 1 + 1e-6))[0]
    assert np.cross(*sides[under])[2] > 0  # solid from above
    return point_m[2] - first[under, 2] - shares[under] @ sides[under, :, 2]


@pytest.mark.parametrize("origin", [LatLon(-35.58, 148.3), LatLon(64, -179.99)])
def test_the_frame_is_that_of_proj(origin):
    frame, place = Frame(Position(place=origin, altitude_amsl_m=400)), origin.moved(-9000, 12000)
    ends = rasterio.warp.transform("EPSG:4979", "EPSG:4978", *zip(origin[::-1], place[::-1], strict=True), [400, 900])
    point_m = frame.points_m(*place, 900)
    assert np.linalg.norm(point_m) == pytest.approx(np.linalg.norm(np.diff(ends)), abs=0.01)
    assert point_m == pytest.approx((-9000, 12000, 500 - 15000**2 / 2 / 6.38e6), abs=2)
    assert frame.position(point_m).distance_m(Position(place=place, altitude_amsl_m=900)) < 0.01


def test_the_solid_ground_is_the_terrain(tmp_path):
    terrain = hills.rolling(3)
    site = Site({"one": on(terrain, HOME)}, terrain=terrain)
    site.world_sdf(tmp_path / "ground.stl")
    corners = triangles(tmp_path / "ground.stl")
    for at in np.random.default_rng(1).uniform(-2400, 2400, (8, 2)):
        point_m = site.frame.point_m(on(terrain, HOME.moved(*at), 30))
        assert over_triangles_m(corners, point_m) == pytest.approx(30, abs=0.5)
        assert over_triangles_m(corners, point_m) == pytest.approx(site.height_m(point_m), abs=0.05)


@pytest.mark.parametrize("west_deg", [8, 179.995])
def test_aircraft_stand_on_level_pads_on_a_slope_beside_a_void(tmp_path, west_deg):
    heights = np.tile(np.arange(500, 800, 30, dtype=np.float32), (10, 1))
    heights[0, 9] = np.nan
    terrain = Terrain(47, west_deg, 0.001, 0.001, heights)
    first = LatLon(47.005, west_deg + 0.004)
    site = Site({"high": on(terrain, first.moved(200, 50)), "low": on(terrain, first)}, terrain=terrain)
    world = ElementTree.fromstring(site.world_sdf(tmp_path / "ground.stl", speed=0.5))
    corners = triangles(tmp_path / "ground.stl")
    assert np.isfinite(corners).all() and world.findtext(".//real_time_factor") == "0.5"
    for (name, pad), aircraft in zip(site.pads.items(), world.iterfind(".//include"), strict=True):
        feet_m = np.array(aircraft.findtext("pose").split()[:3], float)
        assert site.frame.position(feet_m).distance_m(pad) < 0.05
        assert world.find(f".//model[@name='pad_{name}']//collision") is not None
        assert all(0 < over_triangles_m(corners, feet_m + (east_m, 0, 0)) < 0.2 for east_m in (-3.5, 0, 3.5))  # noqa: RUF005


def test_poses_are_read_as_gz_topic_prints_them():
    poses = [{"name": "level", "position": {}, "orientation": {"z": 1}}]
    poses += [{"name": "leaning", "position": {"y": 2, "z": -3}, "orientation": {"x": 0.5, "w": math.sqrt(0.75)}}]
    read = dict(poses_in(json.dumps({"header": {"stamp": {"sec": "8", "nsec": 548000000}}, "pose": poses})))
    assert (read["level"].time_s, read["level"].tilt_deg) == (8.548, 0)
    assert (*read["leaning"].point_m, read["leaning"].tilt_deg) == pytest.approx((0, 2, -3, 60))


@pytest.mark.parametrize(
    ("start_m", "velocity_m_s", "tilt_deg", "crash"),
    [
        ((300, 0, 20), (12, 0, 0), 30, "it hit the ground at 12 m/s"),
        ((300, 0, 130), (12, 0, 0), 45, ""),  # over the hill
        ((0, 0, 0), (0, 0, 1.5), 0, ""),
        ((0, 200, 30), (0, 0, -1.5), 0, ""),  # a failsafe's landing
        ((0, 200, 30), (0, 0, -6), 0, "it hit the ground at 6 m/s"),
        ((0, 0, 30), (0, 0, 0), 100, "it flipped over, 30 m up"),
        ((0, 0, 0), (0, 0, 0), 100, "it fell over on the ground"),
    ],
)
def test_a_crash_is_told_from_a_flight_and_a_landing(start_m, velocity_m_s, tilt_deg, crash):
    terrain = hills.ground(hills.hill(600, 0, 100, 120), reach_m=900)
    site = Site({"one": on(terrain, HOME)}, terrain=terrain)
    witness, point_m = Witness(site), np.array(start_m, float)
    for step in range(300):
        witness.see(Pose(step / 10, point_m, tilt_deg))
        if site.height_m(point_m) > 0:
            point_m = point_m + np.array(velocity_m_s) / 10
    assert witness.crash == crash


def hill_mission(folder):
    terrain = hills.ground(hills.hill(600, 0, 100, 200))
    write_terrain(folder / "hill.tif", terrain)
    table = hills.mission_table({"Behind": (1200, 0)}) | {"terrain": "hill.tif"}
    (folder / "mission.toml").write_text(tomli_w.dumps(table))
    return terrain


def test_the_world_of_a_mission_has_its_terrain(tmp_path):
    top_m = hill_mission(tmp_path).ground_amsl_m(HOME.moved(600, 0)) - HOME_AMSL_M
    printed = skycache("sitl", "--world", "mission.toml", cwd=tmp_path)
    world = ElementTree.fromstring(printed.stdout)
    mesh = Path(world.findtext(".//collision//mesh/uri").removeprefix("file://"))
    assert str(mesh) in printed.stderr and float(world.findtext(".//elevation")) == pytest.approx(HOME_AMSL_M, abs=0.1)
    assert over_triangles_m(triangles(mesh), np.array([600, 0, 110])) == pytest.approx(110 - top_m, abs=0.5)


def tlog(terrain, flights):
    """Each of `flights` is a system, whether it is armed, and its metres east."""
    entries = []
    for system_id, is_armed, east_m in flights:
        at = on(terrain, HOME.moved(east_m, 0), 50)
        for message in (
            mavlink.MAVLink_heartbeat_message(2, 12, 128 * is_armed, 0, 4, 3),
            mavlink.MAVLink_global_position_int_message(0, *at.place.e7, int(at.altitude_amsl_m * 1000), *[0] * 5),
        ):
            entries.append(bytes(8) + message.pack(mavlink.MAVLink(None, system_id, 1)))
    return b"".join(entries)


def test_a_flown_track_is_drawn_against_the_ground(tmp_path):
    terrain, out_m = hill_mission(tmp_path), range(0, 1201, 100)
    (tmp_path / "a.tlog").write_bytes(tlog(terrain, [(1, False, -900), *((1, True, m) for m in out_m)]))
    torn = tlog(terrain, [(2, True, -900), *((1, True, m) for m in out_m[::-1]), (1, True, -900)])[:-5]
    (tmp_path / "b.tlog").write_bytes(torn)
    svg = skycache("sitl", "--world", "mission.toml", "--track", "a.tlog", "b.tlog", cwd=tmp_path).stdout
    drawing = ElementTree.fromstring(svg)
    assert "2.4 km" in drawing.get("aria-label") and ">Behind<" in svg and 'class="ground"' in svg
    assert len(drawing.find(".//*[@class='track']").get("points").split()) == 2 * len(out_m)
    assert "no flight" in refusal("sitl", "--world", "mission.toml", "--track", "hill.tif", cwd=tmp_path)


_LOAD_WORLD = """
#include <iostream>
#include <sdf/sdf.hh>
int main(int, char **arguments) {
  sdf::setFindCallback([](const std::string &) { return std::string("x500"); });
  sdf::Root root;
  for (const auto &error : root.Load(arguments[1])) std::cerr << error << "\\n";
  const auto *world = root.WorldByIndex(0);
  std::cout << world->ModelCount() << " " << world->SphericalCoordinates()->LatitudeReference().Degree();
}
"""


@pytest.mark.slow
def test_sdformat_loads_the_gazebo_world_of_a_mission(tmp_path):
    need("g++", "pkg-config")
    (tmp_path / "world.sdf").write_text(
        skycache("sitl", "--world", Path(__file__).parents[2] / "examples/mission.toml").stdout
    )
    (tmp_path / "x500").mkdir()
    (tmp_path / "x500/model.config").write_text('<model><sdf version="1.9">model.sdf</sdf></model>')
    (tmp_path / "x500/model.sdf").write_text('<sdf version="1.9"><model name="x500"><link name="a"/></model></sdf>')
    (tmp_path / "load.cc").write_text(_LOAD_WORLD)
    [library] = re.findall(
        r"^sdformat\d+", subprocess.check_output(["pkg-config", "--list-all"], text=True), re.MULTILINE
    )
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", library], text=True).split()
    subprocess.run(["g++", "-std=c++17", "load.cc", *flags], cwd=tmp_path, check=True)
    loaded = subprocess.run(["./a.out", tmp_path / "world.sdf"], cwd=tmp_path, capture_output=True, text=True)
    assert (loaded.stdout, loaded.stderr) == ("21 47.3979", "")  # ground, two pads, two aircraft, the fence's posts
