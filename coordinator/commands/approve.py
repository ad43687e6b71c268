"""Approve or reject the moves that `skycache status` shows as waiting."""

import argparse

from coordinator.commands.operator import Operator, run_with_operator
from coordinator.commands.steering import add_steering_arguments, steer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_steering_arguments(parser)
    parser.add_argument("--reject", action="store_true", help="refuse the move instead")
    parser.add_argument(
        "--move", type=lambda text: text[:40], metavar="ID", help="only if the move is still the one with this id"
    )


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    return await steer(operator, arguments, action="reject" if arguments.reject else "approve", proposal=arguments.move)
