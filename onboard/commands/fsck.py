"""Check every file of a stopped node's store against its hash, and repair what is wrong."""

import argparse
import asyncio
import json
from dataclasses import asdict
from pathlib import Path

from onboard.store.fsck import check_store
from skycache.config.settings import load_settings
from skycache.config.units import format_size
from skycache.node_settings import NodeSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", metavar="DIR", help="the same as --data")
    parser.add_argument("--config", type=Path, metavar="FILE", help="the node's settings, which say where its store is")
    parser.add_argument("--data", metavar="DIR", help="the store (default ./skycache-data)")
    parser.add_argument("--dry-run", action="store_true", help="change nothing, and exit with 1 if anything is wrong")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(NodeSettings, arguments.config, {"data": arguments.data or arguments.folder})
    report = asyncio.run(check_store(settings.data, repair=not arguments.dry_run))
    if arguments.json:
        print(json.dumps(asdict(report)))
    else:
        for problem in report.problems:
            print(problem)
        outcome = (
            "repaired"
            if report.repaired
            else "run without --dry-run to repair"
            if arguments.dry_run
            else "not repaired"
        )
        found = f"{len(report.problems)} problems; {outcome}" if report.problems else "no problems"
        print(f"{report.objects} objects, {report.segments} sound segments, {format_size(report.size_bytes)}: {found}")
    return int(bool(report.problems) and not report.repaired)
