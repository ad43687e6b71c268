"""The gate's account of its battery: telemetry goes into the count, and charge to spend comes out. No I/O."""

from onboard.flight.energy import MOST_SAG_PERCENT, Drain
from onboard.flight.memory import Memory
from onboard.flight.parameters import Parameters
from onboard.flight.telemetry import Telemetry
from skycache.geo.costs import FRESH_PERCENT, Costs
from skycache.geo.flight_limits import FlightLimits

SHORT_HOLD_S = 60
_ABOVE_FAILSAFE_PERCENT = 3
_STORED_EVERY_PERCENT = 2
_STUCK_PERCENT = 20  # a gauge that goes by voltage may show a full battery for its first 15


class Battery:
    def __init__(self, limits: FlightLimits, memory: Memory, telemetry: Telemetry) -> None:
        self._reserve_percent, self._memory, self._telemetry = limits.reserve_percent, memory, telemetry
        self._drain = Drain(limits.endurance_s, memory.count)

    @property
    def _room_percent(self) -> float:
        """Of the reserve, above where PX4's own failsafe would begin."""
        critical_percent = Parameters(self._telemetry.parameters).critical_percent
        return max(0, self._reserve_percent - critical_percent - _ABOVE_FAILSAFE_PERCENT)

    def observe(self, costs: Costs, now_s: float) -> None:
        telemetry, drain = self._telemetry, self._drain
        if telemetry.autopilot is None or not telemetry.boot_ms:
            return
        reading, at_s = telemetry.battery_percent if telemetry.has_gauge(now_s) else None, telemetry.boot_ms / 1000
        drain.most_sag_percent = min(MOST_SAG_PERCENT, self._room_percent)
        if not telemetry.armed:
            drain.rest(reading, at_s)
        elif telemetry.airborne:
            drain.fly(reading, None if telemetry.doubt(now_s) else telemetry.position, costs, at_s)
        else:
            drain.idle(at_s)
        count, stored = drain.count, self._memory.count
        if reading is not None and abs(reading - (self._memory.stuck_percent or reading)) > 1:
            self._memory.stuck_percent = None
        elif count and reading == count.lowest_reading and count.unmoved_percent > _STUCK_PERCENT:
            self._memory.stuck_percent = reading
        if count and not (
            stored
            and stored.is_aloft == count.is_aloft
            and stored.at_s <= count.at_s
            and abs(stored.percent - count.percent) < _STORED_EVERY_PERCENT
        ):
            self._memory.count = count.model_copy()

    @property
    def percent(self) -> float | None:
        return max(0, self._drain.count.percent) if self._drain.count else None

    @property
    def left_s(self) -> float:
        """Before the reserve."""
        return 0 if self.percent is None else self._drain.charge_s(self.percent - self._reserve_percent)

    @property
    def fresh_s(self) -> float:
        return self._drain.charge_s(FRESH_PERCENT - self._reserve_percent)

    def loan_s(self, needed_s: float) -> float:
        """What a short hold may take from the reserve, if it needs so much to get home afterwards."""
        sag_percent = self._drain.count.sag_percent if self._drain.count else 0
        most_s = self._drain.charge_s(min(self._reserve_percent / 2, self._room_percent - sag_percent))
        return max(0, min(most_s, SHORT_HOLD_S + needed_s - self.left_s))
