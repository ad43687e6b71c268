"""Reading the timetable at an anchor, where ferries come a little early or late. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from skycache.protocol.plans import Passage

_DOUBT_S, _DOUBT_SHARE = 5, 0.02  # of the time since the timetable was made
_LATEST = 4  # times the doubt. Later than that, a ferry is not coming.


class Arrivals(NamedTuple):
    passages: Sequence[Passage]
    made_s: float  # on this node's clock
    left_s: float | None  # when a ferry last went out of reach

    def doubt_s(self, at_s: float) -> float:
        return _DOUBT_S + _DOUBT_SHARE * max(0, at_s - self.made_s)

    def coming(self, now_s: float) -> list[Passage]:
        """Less those that have been, and those that are given up."""
        left_s = -1e18 if self.left_s is None else self.left_s - self.made_s
        return [
            each
            for each in self.passages
            if left_s < each.from_s and now_s - self.made_s < each.until_s + _LATEST * self.doubt_s(now_s)
        ]

    def next_in_s(self, now_s: float, *, is_here: bool) -> float | None:
        """One that is late is expected in half as long again as it is late. With a ferry here, the one after that."""
        due_s = [self.made_s + each.from_s - now_s for each in self.coming(now_s)]
        due_s = [each for each in due_s if not is_here or each > self.doubt_s(now_s)]
        return min((max(each, -each / 2, 1) for each in due_s), default=None)

    def delivery_in_s(self, asked_s: float, now_s: float, *, is_taken: bool) -> float | None:
        """By the first ferry to load at the base after the request has got there."""
        coming = self.coming(now_s)
        carriers = [each for each in self.passages if self.made_s + each.until_s >= asked_s] if is_taken else coming
        is_listed = bool(carriers) and (not is_taken or self.made_s + carriers[0].from_s <= now_s + self.doubt_s(now_s))
        known_s = min(each.back_s for each in carriers) if is_listed else now_s - self.made_s
        bringer = next((each for each in coming if each.loaded_s >= known_s and each.from_s > known_s), None)
        return max(1, self.made_s + bringer.from_s - now_s) if bringer else None
