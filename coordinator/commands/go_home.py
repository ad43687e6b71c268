"""Send aircraft home to land. They stay there until `skycache fly`."""

import argparse

from coordinator.commands.operator import Operator, run_with_operator
from coordinator.commands.steering import add_steering_arguments, steer

add_arguments = add_steering_arguments


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    return await steer(operator, arguments, action="return")
