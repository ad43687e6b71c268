"""Following a mission in telemetry, since an autopilot's ACCEPTED often means ignored. No I/O."""

import math

from onboard.flight.mission import Item, Mission
from onboard.flight.telemetry import Telemetry
from skycache.geo import px4

STUCK_S = 20
ARRIVED_M = 5
_STEP_M = 1


class Progress:
    def __init__(self, mission: Mission, now_s: float) -> None:
        self.mission, self.began_s = mission, now_s
        self.index = mission.first
        self._nearest_m = math.inf
        self._gained_s = now_s
        self._arrived_s: float | None = None
        self._arrived_ms = self._now_ms = 0

    @property
    def item(self) -> Item:
        return self.mission.items[self.index]

    @property
    def is_landing(self) -> bool:
        return self.item.command == px4.NAV_LAND

    @property
    def held_s(self) -> float:
        """By the autopilot's clock, since that is the one that ends the hold."""
        is_holding = self._arrived_s is not None and self.item.hold_s > 0
        return max((self._now_ms - self._arrived_ms) / 1000, 1e-3) if is_holding else 0

    def observe(self, telemetry: Telemetry, now_s: float) -> None:
        if telemetry.doubt(now_s):  # what cannot be seen is not evidence of being stuck
            self._gained_s = now_s
            return
        assert telemetry.position
        if (
            telemetry.item_s > self.began_s
            and telemetry.item != self.index
            and telemetry.item < len(self.mission.items)
        ):
            self.index, self._nearest_m, self._arrived_s = telemetry.item, math.inf, None
        distance_m = telemetry.position.distance_m(self.item.position)
        if distance_m < self._nearest_m - _STEP_M:
            self._nearest_m, self._gained_s = distance_m, now_s
        if self._arrived_s is None and distance_m < ARRIVED_M:
            self._arrived_s, self._arrived_ms = now_s, telemetry.boot_ms
        self._now_ms = telemetry.boot_ms

    def is_stuck(self, now_s: float) -> bool:
        due_s = self._gained_s if self._arrived_s is None else max(self._gained_s, self._arrived_s + self.item.hold_s)
        return now_s - due_s > STUCK_S
