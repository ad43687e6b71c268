"""When to write to the card: at once for what must not be lost, and for the rest seldom enough to spare it. No I/O."""

import math

LAZY_S = 900
SOON_S = 10
_SPARED_S = 180  # between hurried writes, in the long run...
_BURST = 20  # ...after this many


class Thrift:
    def __init__(self, now_s: float) -> None:
        self.due_s = now_s + SOON_S
        self._spent_until_s = -math.inf

    def hurry(self, now_s: float) -> None:
        self.due_s = min(self.due_s, max(now_s + SOON_S, self._spent_until_s))

    def press(self, by_s: float = 0) -> None:
        self.due_s = min(self.due_s, by_s)

    def wrote(self, now_s: float) -> None:
        self.due_s = now_s + LAZY_S
        self._spent_until_s = min(max(self._spent_until_s, now_s - _BURST * _SPARED_S), now_s) + _SPARED_S
