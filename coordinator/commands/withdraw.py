"""Take a published file or folder off every node."""

import argparse

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator, show
from coordinator.messages import Changed, Withdrawal
from skycache.cli import flag
from skycache.protocol.manifest import canonical_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", type=flag(lambda text: canonical_name(text.strip("/"))), metavar="NAME", help="as it follows /library/"
    )
    add_common_arguments(parser)


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    changed = await operator.ask(Changed, "withdraw", Withdrawal(name=arguments.name))
    what = changed.names[0] if len(changed.names) == 1 else f"{len(changed.names)} files"
    show(arguments, changed, f"withdrew {what}; each node drops it as soon as the news gets there")
    return 0
