"""Put the same questions to PX4 and to the stand-in, and show where their answers differ."""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sitl.autopilot.firmware import DEFAULTS, Firmware
from sitl.backends import SLOWEST, Backend
from sitl.commands.autopilots import add_autopilot_arguments, backend_of
from sitl.probes.known import KNOWN
from sitl.probes.probe import Answers, differences
from sitl.probes.running import PROBES, as_json, ask_backend, ask_stand_in, nearest_firmware, recorded
from skycache.cli import flag, number_in
from skycache.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_autopilot_arguments(parser)
    parser.add_argument(
        "--firmware",
        choices=tuple(DEFAULTS),
        help="which PX4 the stand-in is (default the nearer to yours). With no PX4, its recorded answers are used",
    )
    parser.add_argument(
        "--only", nargs="+", choices=PROBES, default=PROBES, metavar="PROBE", help=f"any of: {', '.join(PROBES)}"
    )
    parser.add_argument(
        "--speed",
        type=flag(number_in(float, SLOWEST, 16)),
        metavar="N",
        help="times real time for PX4 (default 8; 1 for px4-gazebo)",
    )
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep PX4's logs and answers.json in this new folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _compare(name: str, px4: Answers, firmware: Firmware) -> dict[str, Any]:
    stand_in = ask_stand_in(PROBES[name], firmware)
    found = [
        {"question": each, "px4": px4.get(each), "stand_in": stand_in.get(each), "known": KNOWN.get((name, each), "")}
        for each in differences(px4, stand_in)
    ]
    return {"name": name, "questions": len(px4), "agree": all(each["known"] for each in found), "differences": found}


def _lines(probe: dict[str, Any]) -> Iterator[str]:
    found, verdict = probe["differences"], "SAME" if probe["agree"] else "DIFFERS"
    yield f"{verdict:8} {probe['name']:24} {probe['questions'] - len(found)} of {probe['questions']} answers agree"
    for each in found:
        yield f"  {each['question']}" + (f" (known: {each['known']})" if each["known"] else "")
        yield f"    PX4       {json.dumps(each['px4'])}"
        yield f"    stand-in  {json.dumps(each['stand_in'])}"


def _probe(arguments: argparse.Namespace, backend: Backend, firmware: Firmware, folder: Path) -> Iterator[Answers]:
    asked: dict[str, Answers] = {}
    output = sys.stderr if arguments.json else sys.stdout
    for name in dict.fromkeys(arguments.only):
        if backend.kind != "builtin":
            asked[name] = ask_backend(PROBES[name], backend, folder / name)
        elif answers := recorded(firmware).get(name):
            asked[name] = answers
        else:
            print(f"{'UNASKED':8} {name:24} no answers of PX4 {firmware} are recorded", file=output)
            continue
        (folder / "answers.json").write_text(as_json(asked))
        probe = _compare(name, asked[name], firmware)
        print(*_lines(probe), sep="\n", file=output, flush=True)
        yield probe


def run(arguments: argparse.Namespace) -> int:
    if arguments.px4 and arguments.autopilot == "builtin":
        raise UserError("--px4 needs a simulator to fly in; add --autopilot px4-sih")
    backend = backend_of(arguments, arguments.speed or (1 if arguments.autopilot == "px4-gazebo" else 8))
    try:
        if arguments.logs:
            arguments.logs.mkdir(parents=True)
    except OSError as error:
        raise UserError(f"cannot make {error.filename}: {error.strerror}; name a new folder with --logs") from None
    with tempfile.TemporaryDirectory(prefix="skycache-probe-") as scratch:
        folder = (arguments.logs or Path(scratch)).resolve()
        firmware = arguments.firmware or nearest_firmware(backend, folder / "version")
        probes = list(_probe(arguments, backend, firmware, folder))
    agree = all(probe["agree"] for probe in probes)
    if arguments.json:
        print(json.dumps({"autopilot": backend.kind, "firmware": firmware, "agree": agree, "probes": probes}))
    return int(not agree)
