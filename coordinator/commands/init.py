"""Make keys and ready settings for the coordinator, each node and each operator, from one mission file."""

import argparse
import json
import logging
from pathlib import Path

from coordinator.mission.file import read_mission
from coordinator.mission.forecaster import cautions_of, forecast_of
from coordinator.mission.ground import terrain_of
from coordinator.mission.provision import provision

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mission", type=Path, metavar="MISSION.toml", help="the mission file")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets a folder for each member; keys already there are kept",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    mission = read_mission(arguments.mission, quiet=True)
    forecast = forecast_of(mission, terrain_of(mission))
    warnings = cautions_of(forecast)
    if mission.origin and not any(node.uplink for node in mission.node):
        warnings.append("no node can fetch from the origins; set uplink = true for those that reach the internet")
    files = provision(mission, arguments.out)
    if arguments.json:
        communities = [each.model_dump(mode="json") for each in mission.areas]
        configs = {name: str(path) for name, path in files.items()}
        print(
            json.dumps(
                {
                    "configs": configs,
                    "communities": communities,
                    "warnings": warnings,
                    "unreachable": forecast.unreachable,
                }
            )
        )
    else:
        print(*files.values(), sep="\n")
        print(
            "Give each member its own folder and no other. The coordinator's key signs every order: "
            "keep it off the drones."
        )
    for warning in warnings:  # last, where they are seen
        log.warning("%s", warning)
    return 0
