"""Take a published file or folder off every node."""

import argparse

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator, show
from coordinator.messages import Changed, Withdrawal
from skycache.cli import flag
from skycache.protocol.manifest import canonical_name

_PATIENCE_S = 600  # a folder may have a million files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", type=flag(lambda text: canonical_name(text.strip("/"))), metavar="NAME", help="as it follows /library/"
    )
    parser.add_argument(
        "--unfinished",
        action="store_true",
        help="only free what an interrupted publish left, and leave what is published",
    )
    add_common_arguments(parser)


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    changed = await operator.ask(
        Changed, "free" if arguments.unfinished else "withdraw", Withdrawal(name=arguments.name), _PATIENCE_S
    )
    what = changed.names[0] if len(changed.names) == 1 else f"{len(changed.names)} files"
    text = f"withdrew {what}; each node drops it as soon as the news gets there"
    show(arguments, changed, f"freed the unfinished upload of {what}" if arguments.unfinished else text)
    return 0
