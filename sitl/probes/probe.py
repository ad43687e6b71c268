"""What a probe is, and when two answers are the same."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from sitl.probes.craft import Craft
from sitl.probes.lines import Lines

Answers = dict[str, Any]  # by question, as JSON
Asking = Iterator[tuple[str, object]]

# PX4's own, in the place of what Skycache advises, and a battery that outlasts any probe.
PARAMETERS = {"RTL_TYPE": 0, "COM_RCL_EXCEPT": 0, "SIM_BAT_DRAIN": 3600}


class Probe(NamedTuple):
    """Each has an autopilot to itself, from its boot."""

    ask: Callable[[Craft], Asking]
    waits_until_ready: bool = True
    baud: int | None = None
    most_speed: float = math.inf  # times real time

    @property
    def name(self) -> str:
        return self.ask.__name__.replace("_", "-")

    def run(self, lines: Lines) -> Answers:
        craft = Craft(lines)
        craft.meet()
        if self.waits_until_ready:
            craft.get_ready()
        return dict(self.ask(craft))


def about(value: float | None, within: float) -> dict[str, float] | str:
    """A measurement, which need only be near the other's. None is something that did not come about."""
    return "never" if value is None else {"about": round(value, 1), "within": within}


def agree(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict) and "about" in one.keys() & other.keys():
        return bool(abs(one["about"] - other["about"]) <= one["within"])
    return one == other


def differences(one: Mapping[str, object], other: Mapping[str, object]) -> list[str]:
    return [question for question in {**one, **other} if not agree(one.get(question), other.get(question))]
