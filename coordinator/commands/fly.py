"""Give aircraft to the planner, also after a hold, a return or a pilot's takeover; or send one to a place."""

import argparse

from coordinator.commands.operator import Operator, run_with_operator
from coordinator.commands.steering import add_steering_arguments, steer
from skycache.cli import flag
from skycache.geo.places import LatLon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_steering_arguments(parser)
    parser.add_argument("--to", type=flag(LatLon.parse), metavar="LAT,LON", help="hover there until the next `fly`")


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    return await steer(operator, arguments, action="fly", to=arguments.to)
