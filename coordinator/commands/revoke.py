"""Shut a lost or captured node, or an operator, out of the fleet."""

import argparse

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator, show
from coordinator.messages import Changed, Revocation
from skycache.cli import flag
from skycache.protocol.envelopes import check_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", type=flag(check_name), metavar="NAME", help="as in the mission file")
    add_common_arguments(parser)


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    changed = await operator.ask(Changed, "revoke", Revocation(name=arguments.name))
    show(arguments, changed, f"revoked {arguments.name}; each node refuses it as soon as the news gets there")
    return 0
