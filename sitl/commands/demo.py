"""Run a whole fleet on this machine: a small generated valley, or a rehearsal of your own mission."""

import argparse
import contextlib
import json
import logging
import math
import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import uvloop

from coordinator.mission.file import read_mission
from sitl.backends import SLOWEST
from sitl.clock import Clock
from sitl.commands.autopilots import add_autopilot_arguments, backend_of
from sitl.demo import valley
from sitl.demo.adopt import Host, adopt
from sitl.demo.display import alarms, report
from sitl.demo.residents import BUSY, CALM
from sitl.demo.sample import make_library
from sitl.demo.show import Figures, Options, run_demo
from sitl.ground import ground_of
from sitl.processes import Ports
from sitl.testbed import World
from skycache.cli import flag, number_in
from skycache.config.text import printable
from skycache.config.units import parse_duration_s
from skycache.errors import UserError
from skycache.protocol.folder import require_content, walk

log = logging.getLogger(__name__)

_LOGS = ("*.log", "*/log.txt", "*/data/flight/audit.jsonl", "*/data/flight/flight.tlog")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help="your own files; they are only read")
    parser.add_argument("--mission", type=Path, metavar="FILE", help="rehearse this mission, on this machine alone")
    parser.add_argument(
        "--speed",
        type=flag(number_in(float, SLOWEST, 50)),
        default=1,
        metavar="N",
        help="times real time (default 1); under 1 eases a machine that cannot keep up with Gazebo",
    )
    parser.add_argument("--headless", action="store_true", help="print plain lines of progress instead of a live view")
    parser.add_argument(
        "--for",
        dest="duration_s",
        type=flag(parse_duration_s),
        default=math.inf,
        metavar="TIME",
        help="stop after this much of the mission's time",
    )
    parser.add_argument("--approve", action="store_true", help="make every move wait for your approval in the console")
    parser.add_argument(
        "--logs", type=Path, metavar="DIR", help="keep logs, audit logs and .tlog files in this new folder"
    )
    parser.add_argument("--json", action="store_true", help="end with one JSON object")
    add_autopilot_arguments(parser)


def _rehearse(arguments: argparse.Namespace, scratch: Path, ports: Ports) -> Figures:
    # The stand-in follows the rehearsal's clock. PX4 keeps its own, so that clock is set to PX4's rate.
    rate = min(1, arguments.speed) if arguments.autopilot == "builtin" else arguments.speed
    began_s, backend = time.monotonic(), backend_of(arguments, 1 if arguments.autopilot == "builtin" else rate)
    mission = read_mission(arguments.mission) if arguments.mission else None
    library = arguments.folder or make_library(scratch / "library")
    files = list(walk(library, partial(log.warning, "%s")))
    sizes_bytes = [file.size_bytes for file in files]
    path = arguments.mission or valley.write_mission(scratch / "valley", sizes_bytes)
    origin_port = ports.tcp()
    host = Host(library, sum(sizes_bytes), shutil.disk_usage(scratch).free, f"http://127.0.0.1:{origin_port}")
    adopted = adopt(mission or read_mission(path), path.parent, host, user_approves=arguments.approve)
    options = Options(
        files,
        origin_port,
        CALM if mission else BUSY,
        backend,
        arguments.headless,
        arguments.approve,
        arguments.speed,
        arguments.duration_s,
        began_s,
    )
    (fleet := scratch / "fleet").mkdir()
    world = World(ground_of(adopted.mission), adopted.batteries, Clock.create(scratch / "clock", rate))
    adopted = adopted if mission else adopted._replace(notes=[])
    with world.clock.installed(world.clock.vacate("the rehearsal")):
        return uvloop.run(run_demo(fleet, adopted, world, options))


def _keep_logs(fleet: Path, out: Path) -> None:
    for file in (file for pattern in _LOGS for file in fleet.glob(pattern)):
        member, *_ = file.relative_to(fleet).parts
        shutil.copy(file, out / (file.name if file.parent == fleet else f"{member}.{file.name}"))


def run(arguments: argparse.Namespace) -> int:
    if arguments.folder:
        require_content(arguments.folder)
    with contextlib.ExitStack() as stack:
        # Hidden, in case FOLDER holds the temporary folder.
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".skycache-demo-")))
        if arguments.logs:
            try:
                arguments.logs.mkdir(parents=True)
            except OSError as error:
                raise UserError(f"cannot make {arguments.logs}: {error.strerror}; name a new folder") from None
            stack.callback(_keep_logs, scratch / "fleet", arguments.logs)
        figures = _rehearse(arguments, scratch, stack.enter_context(contextlib.closing(Ports())))
    for alarm in alarms(figures) if arguments.json else ():
        print(printable(alarm), file=sys.stderr)
    print(json.dumps(figures) if arguments.json else "\n".join(map(printable, report(figures) + alarms(figures))))
    return int(bool(alarms(figures)))
