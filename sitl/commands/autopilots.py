"""The flags by which `demo` and `sitl` choose an autopilot."""

import argparse
import logging
from pathlib import Path

from sitl.backends import KINDS, Backend

log = logging.getLogger(__name__)


def add_autopilot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--autopilot", choices=KINDS, default="builtin", help="what flies (default builtin, the stand-in)"
    )
    parser.add_argument(
        "--px4", type=Path, metavar="BUILD_DIR", help="your PX4 SITL build. PX4 listens on every network interface"
    )


def backend_of(arguments: argparse.Namespace, speed: float = 1) -> Backend:
    if arguments.px4 and arguments.autopilot == "builtin":
        log.warning("the stand-in flies, and not the PX4 in %s; to fly that, add --autopilot px4-sih", arguments.px4)
    backend = Backend(arguments.autopilot, arguments.px4, speed)
    backend.check()
    return backend
