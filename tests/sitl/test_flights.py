"""`skycache sitl`, with the stand-in."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sitl.processes import Ports, Process
from tests.support.daemons import refusal, skycache
from tests.support.needs import need


@pytest.mark.slow
@pytest.mark.parametrize("group", ["solo", "relief", "trio"])
def test_the_flight_tests_pass(group):
    report = json.loads(skycache("sitl", "--only", group, "--speed", "3", "--json", timeout=550).stdout)
    assert (
        [test for test in report["tests"] if test["outcome"] != "pass"] == [] and report["passed"] and report["tests"]
    )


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


_LOAD_WORLD = """
#include <iostream>
#include <sdf/sdf.hh>
int main(int, char **arguments) {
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
    (tmp_path / "load.cc").write_text(_LOAD_WORLD)
    [library] = re.findall(
        r"^sdformat\d+", subprocess.check_output(["pkg-config", "--list-all"], text=True), re.MULTILINE
    )
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", library], text=True).split()
    subprocess.run(["g++", "-std=c++17", "load.cc", *flags], cwd=tmp_path, check=True)
    loaded = subprocess.run(["./a.out", tmp_path / "world.sdf"], cwd=tmp_path, capture_output=True, text=True)
    assert (loaded.stdout, loaded.stderr) == ("19 47.3979", "")  # the ground, two pads, and the fence's posts
