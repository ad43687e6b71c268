"""What `fly`, `approve`, `hold` and `return` share: one node or all, and waiting to hear what the gate made of it."""

import argparse
import asyncio
import time
from typing import Any

from coordinator.commands.operator import Operator, add_common_arguments, show
from coordinator.messages import Command, FleetView, Outcome, Outcomes
from skycache.cli import flag
from skycache.config.text import printable
from skycache.config.units import parse_duration_s
from skycache.protocol.envelopes import check_name
from skycache.protocol.reports import FlightStatus

# `fly` gives an aircraft to the planner, which may have nowhere for it to be.
_INSTEAD_OF_FLYING = {"returning": "it is coming home", "grounded": "it stays on its pad until it has a flight to make"}


def add_steering_arguments(parser: argparse.ArgumentParser) -> None:
    who = parser.add_mutually_exclusive_group(required=True)
    who.add_argument("node", nargs="?", type=flag(check_name), metavar="NODE", help="one aircraft")
    who.add_argument("--all", action="store_true", help="every aircraft")
    parser.add_argument(
        "--wait",
        type=flag(parse_duration_s),
        default=10,
        metavar="TIME",
        help="for the aircraft's answer (default 10s)",
    )
    add_common_arguments(parser)


def answer(sent: Outcome, action: str, flight: FlightStatus | None) -> Outcome | None:
    """What the gate made of an order, once it has said."""
    if not flight or not (result := flight.order) or result.number != sent.order:
        return None
    is_accepted = result.outcome == "accepted"
    word = "not flying yet" if flight.awaits_pilot and result.outcome == "refused" else result.outcome
    instead = _INSTEAD_OF_FLYING.get(flight.state, "") if is_accepted and action == "fly" else ""
    text = ": ".join(filter(None, (word, result.reason, instead, instead and flight.reason)))
    return Outcome(node=sent.node, done=is_accepted, text=text, order=result.number)


async def steer(operator: Operator, arguments: argparse.Namespace, **command: Any) -> int:
    sent = await operator.ask(Outcomes, "command", Command(node=arguments.node, **command))
    outcomes = {outcome.node: outcome for outcome in sent.outcomes}
    unanswered, deadline_s = (
        {name for name, outcome in outcomes.items() if outcome.order},
        time.monotonic() + arguments.wait,
    )
    while unanswered and time.monotonic() < deadline_s:
        await asyncio.sleep(0.25)
        for node in (await operator.ask(FleetView, "status")).nodes:
            if node.name in unanswered and (answered := answer(outcomes[node.name], command["action"], node.flight)):
                unanswered.remove(node.name)
                outcomes[node.name] = answered
    lines = [
        f"{name}: {printable(each.text)}{'; no answer yet' * (name in unanswered)}" for name, each in outcomes.items()
    ]
    show(
        arguments,
        Outcomes(outcomes=list(outcomes.values())),
        "\n".join(lines) or "there is no aircraft that this applies to",
    )
    return int(not all(outcome.done for outcome in outcomes.values()))
