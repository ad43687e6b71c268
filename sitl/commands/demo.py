"""Run a whole fleet on this machine, serving your folder or a generated sample library."""

import argparse
import json
import logging
import math
import tempfile
import time
from functools import partial
from pathlib import Path

import uvloop

from sitl.commands.autopilots import add_autopilot_arguments, backend_of
from sitl.demo.sample import make_library
from sitl.demo.show import Options, run_demo
from skycache.cli import flag
from skycache.config.units import parse_duration_s
from skycache.protocol.folder import require_content, walk

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help="your own files; they are only read")
    parser.add_argument("--headless", action="store_true", help="print plain lines of progress instead of a live view")
    parser.add_argument(
        "--for",
        dest="duration_s",
        type=flag(parse_duration_s),
        default=math.inf,
        metavar="TIME",
        help="stop after this long",
    )
    parser.add_argument("--approve", action="store_true", help="make every move wait for your approval in the console")
    parser.add_argument("--json", action="store_true", help="end with one JSON object")
    add_autopilot_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    began_s, backend = time.monotonic(), backend_of(arguments)
    if arguments.folder:
        require_content(arguments.folder)
    with tempfile.TemporaryDirectory(
        prefix=".skycache-demo-"
    ) as scratch:  # hidden, in case FOLDER holds the temporary folder
        library = arguments.folder or make_library(Path(scratch, "library"))
        files = list(walk(library, partial(log.warning, "%s")))
        options = Options(
            library,
            files,
            not arguments.folder,
            backend,
            arguments.headless,
            arguments.approve,
            began_s + arguments.duration_s,
            began_s,
        )
        figures = uvloop.run(run_demo(Path(scratch), options))
    print(json.dumps(figures) if arguments.json else "\n".join(f"{name}: {value}" for name, value in figures.items()))
    return int(bool(figures["wrong_bytes"]))
