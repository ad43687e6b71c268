"""How fast requests come, read off the rise in counts that fade. No I/O."""

import math

from skycache.protocol.reports import DEMAND_HALF_LIFE_S

_MEAN_LIFE_S = DEMAND_HALF_LIFE_S / math.log(2)
_LEAST_WATCHED_S = 600  # before this, a report that a ferry has just brought would pass for a rush


class Pace:
    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def requests_per_s(self, now_s: float, total: float) -> float:
        """0 until it can be told."""
        first_s, first_total = self._first = self._first or (now_s, total)
        if now_s - first_s < _LEAST_WATCHED_S:
            return 0
        left = math.exp((first_s - now_s) / _MEAN_LIFE_S)
        return max(0, total - left * first_total) / (_MEAN_LIFE_S * (1 - left))
