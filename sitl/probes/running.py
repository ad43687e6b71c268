"""The list of probes, the ways to run one, and what PX4 answered when they were last run on it."""

import contextlib
import dataclasses
import json
from importlib import resources
from pathlib import Path

from sitl.autopilot.firmware import Firmware
from sitl.backends import Backend, Pad
from sitl.probes import by_the_mission, failsafes, in_flight, on_the_ground
from sitl.probes.lines import PAD, PAD_AMSL_M, InProcess, OverUdp
from sitl.probes.probe import PARAMETERS, Answers, Probe
from sitl.processes import Ports, stop_all

PROBES = {probe.name: probe for each in (on_the_ground, in_flight, by_the_mission, failsafes) for probe in each.PROBES}


def ask_stand_in(probe: Probe, firmware: Firmware) -> Answers:
    """In simulated time."""
    return probe.run(InProcess(firmware, PARAMETERS, probe.baud))


def ask_backend(probe: Probe, backend: Backend, folder: Path) -> Answers:
    folder.mkdir(parents=True)
    backend = dataclasses.replace(backend, speed=min(backend.speed, probe.most_speed), parameters=PARAMETERS)
    launched = backend.launch([Pad("probed", PAD, PAD_AMSL_M, baud=probe.baud)], (), folder, Ports())
    try:
        lines = OverUdp(
            {"companion": launched.companion_ports["probed"], "ground": launched.ground_port}, launched.processes
        )
        with contextlib.closing(lines):
            return probe.run(lines)
    finally:
        stop_all(launched.processes, patience_s=0)


def nearest_firmware(backend: Backend, folder: Path) -> Firmware:
    if backend.kind == "builtin":
        return "1.15.4"
    version = ask_backend(Probe(on_the_ground.version, waits_until_ready=False), backend, folder).get("version", [])
    return "dev" if version >= [1, 16] else "1.15.4"


def recorded(firmware: Firmware) -> dict[str, Answers]:
    answers: dict[str, Answers] = json.loads((resources.files(__package__) / f"answers/{firmware}.json").read_text())
    return answers


def as_json(answers: dict[str, Answers]) -> str:
    """With a line to each answer, so that a change shows plainly."""

    def block(name: str) -> str:
        lines = (f"    {json.dumps(question)}: {json.dumps(answer)}" for question, answer in answers[name].items())
        return f"  {json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n  }"

    return "{\n" + ",\n".join(map(block, answers)) + "\n}\n"
