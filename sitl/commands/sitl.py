"""Fly the flight tests in simulation, and report pass or fail for each."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import uvloop

from sitl.backends import SLOWEST, Backend
from sitl.commands.autopilots import add_autopilot_arguments, backend_of
from sitl.commands.world import print_track, print_world
from sitl.suite.flights import GROUPS, NAMES, chosen
from sitl.suite.runner import Attachment, Verdict, fly_attached, fly_simulated
from sitl.testbed import TimedOut
from skycache.cli import flag, number_in
from skycache.config.connection import Connection
from skycache.errors import UserError

_SPEEDS = {"builtin": 4, "px4-sih": 2, "px4-gazebo": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_autopilot_arguments(parser)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=(*GROUPS, *NAMES),
        default=GROUPS,
        metavar="TEST",
        help=f"the tests for one, two or three vehicles ({', '.join(GROUPS)}), or any of: {', '.join(NAMES)}",
    )
    parser.add_argument(
        "--speed",
        type=flag(number_in(float, SLOWEST, 8)),
        metavar="N",
        help="times real time (default 4; 2 for px4-sih; 1 for px4-gazebo)",
    )
    parser.add_argument(
        "--logs", type=Path, metavar="DIR", help="keep logs, audit logs and .tlog files in this new folder"
    )
    parser.add_argument(
        "--attach",
        type=flag(Connection.parse),
        metavar="LINK",
        help="fly an autopilot that is already running, by its companion link",
    )
    parser.add_argument(
        "--ground-port",
        type=flag(number_in(int, 1, 65535)),
        default=14550,
        metavar="PORT",
        help="where that autopilot's ground link sends (default 14550)",
    )
    parser.add_argument("--yes-it-may-fly", action="store_true", help="confirm --attach without being asked")
    parser.add_argument(
        "--world", type=Path, metavar="MISSION.toml", help="fly nothing; print the Gazebo world for a mission"
    )
    parser.add_argument(
        "--track",
        type=Path,
        nargs="+",
        metavar="TLOG",
        help="with --world, print an SVG of this flight against the mission's ground instead",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _confirm(arguments: argparse.Namespace) -> Attachment:
    if not arguments.yes_it_may_fly:
        if not sys.stdin.isatty():
            raise UserError(
                "--attach arms the autopilot and takes off; if it is simulated or has no propellers, "
                "add --yes-it-may-fly"
            )
        print(
            f"This will ARM the autopilot at {arguments.attach} and TAKE OFF. Type FLY to go on: ",
            end="",
            file=sys.stderr,
            flush=True,
        )
        if sys.stdin.readline().strip() != "FLY":
            raise UserError("nothing was sent; type FLY to confirm")
    return Attachment(arguments.attach, arguments.ground_port)


async def _fly(
    arguments: argparse.Namespace, backend: Backend, folder: Path, attachment: Attachment | None
) -> list[Verdict]:
    verdicts = []
    for site, flights in chosen(arguments.only):
        async for verdict in (
            fly_attached(site, flights, attachment, folder)
            if attachment
            else fly_simulated(site, flights, backend, folder)
        ):
            verdicts.append(verdict)
            line = f"{verdict.outcome.upper()}  {verdict.name.replace('_', ' '):24} {verdict.detail}"
            print(line, file=sys.stderr if arguments.json else sys.stdout, flush=True)
    return verdicts


def run(arguments: argparse.Namespace) -> int:
    if arguments.world:
        return print_track(arguments.world, arguments.track) if arguments.track else print_world(arguments.world)
    if arguments.track:
        raise UserError("--track needs the mission that was flown; add --world MISSION.toml")
    attachment = _confirm(arguments) if arguments.attach else None
    backend = Backend() if attachment else backend_of(arguments, arguments.speed or _SPEEDS[arguments.autopilot])
    try:
        with tempfile.TemporaryDirectory(prefix="skycache-sitl-") as scratch:
            if arguments.logs:
                arguments.logs.mkdir(parents=True)
            verdicts = uvloop.run(_fly(arguments, backend, (arguments.logs or Path(scratch)).resolve(), attachment))
    except TimedOut as error:
        raise UserError(f"the tests {error}; keep the logs with --logs DIR to see why") from None
    except (FileExistsError, PermissionError) as error:
        raise UserError(f"cannot make {error.filename}: {error.strerror}; name a new folder with --logs") from None
    passed = all(verdict.outcome != "fail" for verdict in verdicts)
    if arguments.json:
        autopilot = "attached" if attachment else backend.kind
        print(
            json.dumps({"autopilot": autopilot, "passed": passed, "tests": [verdict._asdict() for verdict in verdicts]})
        )
    return int(not passed)
