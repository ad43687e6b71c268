"""The segments that one peer has sent wrong. No I/O.

It may have been the radio, so the peer gets another chance at each object, later each time.
"""

from typing import NamedTuple

FIRST_S, LONGEST_S = 5, 300
MOST_OBJECTS = 4096


class _Wrong(NamedTuple):
    mask: int
    at_s: float
    for_s: float


class Distrust:
    def __init__(self) -> None:
        self._wrongs: dict[str, _Wrong] = {}  # the oldest first

    def mask(self, object_id: str, now_s: float) -> int:
        wrong = self._wrongs.get(object_id)
        return wrong.mask if wrong and now_s < wrong.at_s + wrong.for_s else 0

    def note(self, object_id: str, index: int, now_s: float) -> None:
        mask, last = self.mask(object_id, now_s), self._wrongs.pop(object_id, None)
        if last is None or now_s > last.at_s + 2 * LONGEST_S:
            for_s: float = FIRST_S
        else:  # segments that were crossing together are one chance
            for_s = last.for_s if mask else min(LONGEST_S, 2 * last.for_s)
        self._wrongs[object_id] = _Wrong(mask | 1 << index, now_s, for_s)
        if len(self._wrongs) > MOST_OBJECTS:
            del self._wrongs[next(iter(self._wrongs))]
