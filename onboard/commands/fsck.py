"""Check every file of a stopped node's store against its hash, and repair what is wrong."""

import argparse
import asyncio
import contextlib
import json
from dataclasses import asdict
from pathlib import Path

from onboard.store.fsck import Report, check_store
from skycache.config.settings import load_settings
from skycache.config.text import counted
from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.node_settings import NodeSettings
from skycache.protocol.keys import Identity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", metavar="DIR", help="the same as --data")
    parser.add_argument("--config", type=Path, metavar="FILE", help="the node's settings, which say where its store is")
    parser.add_argument("--data", metavar="DIR", help="the store (default ./skycache-data)")
    parser.add_argument("--dry-run", action="store_true", help="change nothing, and exit with 1 if anything is wrong")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _outcome(report: Report, is_dry_run: bool) -> str:
    if not report.repairable:
        return "fsck cannot repair them all, so do as each line says"
    return "run without --dry-run to repair" if is_dry_run else "repaired" if report.repaired else "not repaired"


def _keeps_masters(settings: NodeSettings) -> bool:
    """Any store may, unless its key says otherwise."""
    with contextlib.suppress(UserError):
        return not settings.key or Identity.load(settings.key).member.role == "ground"
    return True


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(NodeSettings, arguments.config, {"data": arguments.data or arguments.folder})
    report = asyncio.run(
        check_store(settings.data, repair=not arguments.dry_run, keeps_masters=_keeps_masters(settings))
    )
    if arguments.json:
        print(json.dumps(asdict(report)))
    else:
        for problem in report.problems:
            print(problem)
        found = f"{counted(len(report.problems), 'problem')}; {_outcome(report, arguments.dry_run)}"
        held = counted(report.objects, "object"), counted(report.segments, "sound segment")
        print(f"{', '.join(held)}, {format_size(report.size_bytes)}: {found if report.problems else 'no problems'}")
    return int(bool(report.problems) and not report.repaired)
