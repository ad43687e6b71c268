"""When to write to the card: at once for what must not be lost, and for the rest seldom enough to spare it. No I/O."""

import math
from typing import NamedTuple

LAZY_S = 1800
SOON_S = 10


class Allowance(NamedTuple):
    """So many writes soon, and then one in this time. Each costs a card about 100 kB."""

    burst: int
    every_s: float


OFTEN = Allowance(20, 180)  # for what would be lost
RARELY = Allowance(3, LAZY_S)  # for what the fleet would send again


class Thrift:
    def __init__(self, now_s: float) -> None:
        self.due_s = now_s + SOON_S
        self._spent_until_s: dict[Allowance, float] = {}
        self._hurried: set[Allowance] = set()

    def hurry(self, now_s: float, allowance: Allowance = OFTEN) -> None:
        self._hurried.add(allowance)
        self.due_s = min(self.due_s, max(now_s + SOON_S, self._spent_until_s.get(allowance, -math.inf)))

    def press(self, by_s: float = 0) -> None:
        self.due_s = min(self.due_s, by_s)

    def wrote(self, now_s: float) -> None:
        self.due_s = now_s + LAZY_S
        while self._hurried:
            burst, every_s = allowance = self._hurried.pop()
            spent_s = max(self._spent_until_s.get(allowance, -math.inf), now_s - burst * every_s)
            self._spent_until_s[allowance] = min(spent_s, now_s) + every_s
