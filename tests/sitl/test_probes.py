"""The stand-in against what real PX4 answered to the same probes."""

import json
import subprocess

import pytest

from sitl.autopilot.firmware import DEFAULTS
from sitl.backends import Backend
from sitl.probes.known import KNOWN
from sitl.probes.lines import InProcess
from sitl.probes.probe import PARAMETERS, about, differences
from sitl.probes.running import PROBES, ask_backend, ask_stand_in, recorded
from sitl.processes import SKYCACHE


@pytest.mark.parametrize(("name", "firmware"), [(name, each) for each in DEFAULTS for name in recorded(each)])
@pytest.mark.slow
def test_the_stand_in_answers_as_px4_did(name, firmware):
    px4, stand_in = recorded(firmware)[name], ask_stand_in(PROBES[name], firmware)
    unlike = [question for question in differences(px4, stand_in) if (name, question) not in KNOWN]
    assert px4 and {each: stand_in.get(each) for each in unlike} == {each: px4.get(each) for each in unlike}


@pytest.mark.parametrize(("name", "question"), KNOWN)
@pytest.mark.slow
def test_a_known_difference_is_still_one(name, question):
    answers = {firmware: recorded(firmware)[name] for firmware in DEFAULTS if name in recorded(firmware)}
    assert any(question in differences(px4, ask_stand_in(PROBES[name], each)) for each, px4 in answers.items())


def test_a_kinder_stand_in_is_found_out():
    lines = InProcess("1.15.4", PARAMETERS)
    lines.autopilot.navigator.take_fence = lines.autopilot.navigator.fence.take  # and judges no mission again
    assert differences(recorded("1.15.4")["judged-again"], PROBES["judged-again"].run(lines)) == ["a new fence"]


def test_measurements_need_only_be_near_but_must_come_about():
    px4 = {"near": about(10, 2), "far": about(10, 2), "never": about(10, 2), "unasked": 1}
    stand_in = {"near": about(12, 2), "far": about(12.5, 2), "never": about(None, 2)}
    assert differences(px4, stand_in) == ["far", "never", "unasked"]


@pytest.mark.slow
def test_a_probe_runs_over_udp_as_it_does_in_process(tmp_path):
    answers = ask_backend(PROBES["refused-arming"], Backend(speed=8), tmp_path / "probe")
    assert not differences(answers, ask_stand_in(PROBES["refused-arming"], "1.15.4"))


def probe(*arguments):
    return subprocess.run([*SKYCACHE, "probe", *map(str, arguments)], capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_the_command_compares_and_keeps_the_answers(tmp_path):
    done = probe("--firmware", "dev", "--only", "uploading", "--logs", tmp_path / "logs", "--json")
    assert done.returncode == 0 and json.loads(done.stdout)["agree"] and "SAME" in done.stderr
    assert json.loads((tmp_path / "logs/answers.json").read_text()) == {"uploading": recorded("dev")["uploading"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--px4", "."), "add --autopilot px4-sih"),
        (("--autopilot", "px4-sih"), "name its folder with --px4"),
        (("--logs", "."), "name a new folder"),
        (("--only", "juggling"), "invalid choice"),
    ],
)
def test_the_command_refuses_in_one_line(arguments, words):
    done = probe(*arguments)
    assert done.returncode and words in done.stderr and done.stderr.count("\n") == 1
