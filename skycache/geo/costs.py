"""What a flight costs, for the planner, the gate, the forecast and the simulator alike. No I/O.

Charge is counted in seconds of level flight in still air, of which a full battery holds `endurance`.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from skycache.geo.places import Position

if TYPE_CHECKING:  # a node that does not fly is spared NumPy
    from skycache.geo.terrain import Floats

Amounts = TypeVar("Amounts", float, "Floats")

# PX4's defaults for missions. On a steep leg it slows down so as to keep to the line.
CLIMB_M_S, DESCENT_M_S = 3.0, 1.5
WAYPOINT_S = 5.0  # lost in braking for a waypoint and speeding up again
TAKEOFF_S, TOUCHDOWN_S = 5.0, 8.0  # spinning up; the slow last metres
CLIMB_CHARGE_S_M = 0.15  # lifting a kilogram takes 20 J a metre from the battery, and hovering it about 135 W
MARGIN = 1.1  # on every charge, for what the model does not know
FRESH_PERCENT = 95  # what a battery just put in may be counted on to show


class Cost(NamedTuple):
    flight_s: float = 0
    charge_s: float = 0


def total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(math.fsum, zip(*costs, strict=True)))


def hover(hold_s: float) -> Cost:
    return Cost(hold_s, hold_s)


def usable_s(battery_percent: float, reserve_percent: float, endurance_s: float) -> float:
    """The charge that may be spent before the reserve."""
    return (battery_percent - reserve_percent) / 100 * endurance_s / MARGIN


def _greater(one: Amounts, other: Amounts) -> Amounts:
    return (one + other + abs(one - other)) / 2


def _moving_s(across_m: Amounts, rise_m: Amounts, speed_m_s: float) -> Amounts:
    return _greater(_greater(rise_m / CLIMB_M_S, -rise_m / DESCENT_M_S), across_m / speed_m_s)


@dataclass(frozen=True)
class Costs:
    speed_m_s: float
    wind_m_s: float = 0

    def charge_s(self, across_m: Amounts, rise_m: Amounts) -> Amounts:
        """On the move. The wind is always ahead: PX4 keeps its speed over the ground, and pays for that in charge."""
        against_wind_m_s = max(self.speed_m_s - self.wind_m_s, self.speed_m_s / 100)
        return _moving_s(across_m, rise_m, against_wind_m_s) + CLIMB_CHARGE_S_M * _greater(rise_m, 0 * rise_m)

    def leg(self, across_m: float, rise_m: float = 0) -> Cost:
        """From one waypoint to the next."""
        stopping_s = min(WAYPOINT_S, math.hypot(across_m, rise_m))
        moving_s, charge_s = _moving_s(across_m, rise_m, self.speed_m_s), self.charge_s(across_m, rise_m)
        return Cost(float(moving_s) + stopping_s, float(charge_s) + stopping_s)

    def between(self, start: Position, end: Position) -> Cost:
        return self.leg(start.across_m(end), end.altitude_amsl_m - start.altitude_amsl_m)

    def along(self, line: Iterable[Position]) -> Cost:
        return total(itertools.starmap(self.between, itertools.pairwise(line)))

    def takeoff(self, height_m: float) -> Cost:
        return total((self.leg(0, height_m), hover(TAKEOFF_S)))

    def landing(self, height_m: float) -> Cost:
        return total((self.leg(0, -height_m), hover(TOUCHDOWN_S)))
