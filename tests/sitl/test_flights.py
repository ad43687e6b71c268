"""`skycache sitl`, with the stand-in."""

import json
import sys

import pytest

from sitl.processes import Ports, Process
from tests.support.daemons import refusal, skycache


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
