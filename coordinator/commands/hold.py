"""Make aircraft hover where they are. They stay so until `skycache fly`, or until their battery sends them home."""

import argparse

from coordinator.commands.operator import Operator, run_with_operator
from coordinator.commands.steering import add_steering_arguments, steer

add_arguments = add_steering_arguments


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    return await steer(operator, arguments, action="hold")
