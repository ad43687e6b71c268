"""A battery that runs out, by momentum theory, and a gauge that may lie about it.

It owes nothing to the planner's costs, so it can prove them wrong.
"""

import math
from typing import NamedTuple

from sitl.autopilot.airframe import DRAG_EQUALS_WEIGHT_M_S, Airframe
from sitl.autopilot.firmware import Parameters

PACK_MAH = 5000  # what BAT1_CAPACITY should say of any `Battery`
_DOWNWASH_M_S = 5.0  # through the rotors, in a hover
_LOAD_LAG_S, _AVERAGE_LAG_S, _FIRST_AVERAGE_A = 1.0, 50.0, 15.0  # PX4's filters
_PERCENT_PER_V_IN_A_HOVER = 110  # of BAT1_V_LOAD_DROP
_VOLTAGE_WEIGHT_PER_S = 3.0  # against the counted charge, on an empty pack; on a full one it has none


class Battery(NamedTuple):
    endurance_s: float  # in level flight at `cruise_m_s`, in still air
    cruise_m_s: float
    wind_m_s: float = 0  # from the west, at the start


class Gauge:
    """What PX4 makes of the pack. The first four are faults, to be set at any time."""

    def __init__(self, parameters: Parameters) -> None:
        self.sag_percent = 0.0  # how far it reads low in a hover; more under more load
        self.stuck_percent: float | None = None
        self.has_vanished = False
        self.reads_empty = False
        self._parameters = parameters
        self.reset()

    def reset(self) -> None:
        self._percent: float | None = None
        self._load = self.used_mah = self.current_a = 0.0
        self._average_a = _FIRST_AVERAGE_A

    @property
    def percent(self) -> float | None:
        if self.has_vanished:
            return None
        return self._percent if self.stuck_percent is None else self.stuck_percent

    @property
    def remaining_s(self) -> float | None:
        capacity_mah, percent = self._parameters["BAT1_CAPACITY"], self.percent
        if percent is None or capacity_mah <= 0:
            return None
        return percent / 100 * capacity_mah * 3.6 / max(self._average_a, 1e-3)

    def measure(self, step_s: float, charge_percent: float, load: float, current_a: float) -> None:
        """`load` is in hovers, and 0 when disarmed."""
        parameters, drawn_mah = self._parameters, current_a * step_s / 3.6
        self.current_a, self.used_mah = current_a, self.used_mah + drawn_mah
        self._load += (load - self._load) * step_s / (_LOAD_LAG_S + step_s)
        self._average_a += (current_a - self._average_a) * step_s / _AVERAGE_LAG_S * bool(load)
        sag_percent = self.sag_percent - parameters.get("BAT1_V_LOAD_DROP", 0) * _PERCENT_PER_V_IN_A_HOVER
        percent = max(charge_percent, parameters["SIM_BAT_MIN_PCT"]) * (not self.reads_empty) - sag_percent * self._load
        if (capacity_mah := parameters["BAT1_CAPACITY"]) > 0 and self._percent is not None:
            weight = 1 - math.exp(-_VOLTAGE_WEIGHT_PER_S * max(0, 1 - percent / 100) * step_s)
            fused_percent = self._percent + weight * (percent - self._percent) - 100 * drawn_mah / capacity_mah
            percent = min(fused_percent, 100 - 100 * self.used_mah / capacity_mah)
        self._percent = max(0, min(100, percent))


class Pack:
    """With no battery it is that of PX4's simulator: it follows two parameters, and refills on disarming."""

    def __init__(self, battery: Battery | None, parameters: Parameters) -> None:
        self.charge_percent = 100.0
        self.gauge = Gauge(parameters)
        self._battery, self._parameters = battery, parameters

    @property
    def is_flat(self) -> bool:
        return bool(self._battery) and self.charge_percent <= 0

    @property
    def has_current_sensor(self) -> bool:
        return bool(self._battery)

    def disarmed(self) -> None:
        if not self._battery:
            self.charge_percent = 100

    def tick(self, step_s: float, airframe: Airframe, *, armed: bool) -> None:
        load, current_a = _power(airframe.airspeed_m_s, airframe.up_m_s) if armed else 0, 0.0
        if battery := self._battery:
            percent_s = 100 / battery.endurance_s * load / _power(battery.cruise_m_s, 0)
            self.charge_percent = max(0, self.charge_percent - percent_s * step_s)
            current_a = percent_s / 100 * PACK_MAH * 3.6
        elif armed:
            percent_s = 100 / max(1, self._parameters["SIM_BAT_DRAIN"])
            self.charge_percent = max(self._parameters["SIM_BAT_MIN_PCT"], self.charge_percent - percent_s * step_s)
        self.gauge.measure(step_s, self.charge_percent, load, current_a)


def _power(airspeed_m_s: float, up_m_s: float) -> float:
    """In units of a hover's. Rotors that sink into their own wake save nothing."""
    thrust = math.hypot(1, (airspeed_m_s / DRAG_EQUALS_WEIGHT_M_S) ** 2)
    inflow = max(0, up_m_s) / (2 * _DOWNWASH_M_S)
    return thrust * (inflow + math.sqrt(inflow**2 + thrust))
