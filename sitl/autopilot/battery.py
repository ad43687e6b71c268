"""A battery that runs out, by momentum theory. It owes nothing to the planner's costs, so it can prove them wrong."""

import math
from typing import NamedTuple

from sitl.autopilot.airframe import Airframe

_DOWNWASH_M_S = 5.0  # through the rotors, in a hover
_DRAG_EQUALS_WEIGHT_M_S = 23.0  # so that it leans 15 degrees at 12 m/s


class Battery(NamedTuple):
    endurance_s: float  # in level flight at `cruise_m_s`, in still air
    cruise_m_s: float
    wind_m_s: float = 0  # from the west

    def drain_percent_s(self, airframe: Airframe) -> float:
        airspeed_m_s = math.hypot(airframe.east_m_s - self.wind_m_s, airframe.north_m_s)
        return 100 / self.endurance_s * _power(airspeed_m_s, airframe.up_m_s) / _power(self.cruise_m_s, 0)


def _power(airspeed_m_s: float, up_m_s: float) -> float:
    """In units of a hover's. Rotors that sink into their own wake save nothing."""
    thrust = math.hypot(1, (airspeed_m_s / _DRAG_EQUALS_WEIGHT_M_S) ** 2)
    inflow = max(0, up_m_s) / (2 * _DOWNWASH_M_S)
    return thrust * (inflow + math.sqrt(inflow**2 + thrust))
