"""What a node learns from its own contacts: how long they last, and when the next ferry is due."""

import math

_NEWEST_WEIGHT = 0.3
_FLICKER_S = 4  # a shorter gap is one contact with a hole in it
_GIVEN_UP_AFTER_PERIODS = 4


def blend(mean: float | None, newest: float) -> float:
    return newest if mean is None else mean + _NEWEST_WEIGHT * (newest - mean)


class Contacts:
    def __init__(self) -> None:
        self.length_s: float | None = None
        self.period_s: float | None = None
        self.began_s: float | None = None
        self.ended_s: float | None = None

    def begin(self, now_s: float) -> None:
        if self.began_s is not None and self.ended_s is not None and now_s - self.ended_s > _FLICKER_S:
            self.length_s = blend(self.length_s, self.ended_s - self.began_s)
            self.period_s = blend(self.period_s, now_s - self.began_s)
            self.began_s = now_s
        elif self.began_s is None:
            self.began_s = now_s
        self.ended_s = None

    def end(self, now_s: float) -> None:
        self.ended_s = now_s

    def left_s(self, now_s: float) -> float:
        """A contact that has long outlasted the usual is taken to be staying."""
        if self.length_s is None or self.began_s is None or now_s - self.began_s > 2 * self.length_s:
            return math.inf
        return max(0, self.began_s + self.length_s - now_s)

    def next_in_s(self, planned_period_s: float | None, now_s: float) -> float | None:
        """None if there is no reason to expect another. What was measured counts for more than what was planned."""
        period_s = self.period_s or planned_period_s
        if period_s is None or self.began_s is None:
            return period_s
        since_s = now_s - self.began_s
        if since_s > _GIVEN_UP_AFTER_PERIODS * max(period_s, planned_period_s or 0):
            return None
        return max(period_s - since_s, (since_s - period_s) / 2, 1)  # the later it is, the less it can be counted on
