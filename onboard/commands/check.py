"""The preflight check of a node: settings, keys, disk, clock, ports, peers, coordinator, autopilot and fence."""

import argparse
import asyncio
import json
from pathlib import Path

from onboard import preflight
from onboard.preflight import Finding
from skycache.config.settings import load_settings
from skycache.config.text import printable
from skycache.errors import UserError
from skycache.node_settings import NodeSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="the node's settings")
    parser.add_argument("--data", metavar="DIR", help="its store, if not the one in the settings")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


async def _findings(arguments: argparse.Namespace) -> list[Finding]:
    try:
        settings = load_settings(NodeSettings, arguments.config, {"data": arguments.data})
    except UserError as error:
        return [Finding("config", "fail", str(error))]
    findings = [
        Finding("config", "ok", str(arguments.config or "the defaults")),
        *preflight.check_this_machine(settings),
    ]
    if settings.key:
        identity, finding = preflight.check_key(settings.key)
        findings += [finding, *([each async for each in preflight.check_fleet(settings, identity)] if identity else ())]
    if settings.flight and preflight.is_running(settings):
        findings.append(
            Finding(
                "autopilot",
                "fail",
                "not checked, since the running node holds its link; stop the node, and check again",
            )
        )
    elif settings.flight:
        from onboard.flight.preflight import check_autopilot

        findings += await check_autopilot(settings.flight)
    return findings


def run(arguments: argparse.Namespace) -> int:
    findings = asyncio.run(_findings(arguments))
    passed = all(finding.outcome != "fail" for finding in findings)
    if arguments.json:
        print(json.dumps({"passed": passed, "checks": [finding._asdict() for finding in findings]}))
    else:
        print(*(f"{f.outcome.upper():5} {f.check:12} {printable(f.detail)}" for f in findings), sep="\n")
    return int(not passed)
