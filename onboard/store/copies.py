"""Finding a copy, whether it is awake in the ledger or resting. No I/O.

A few thousand small copies are awake at a time. When room is needed, a sample of the others is woken to stand with
them, and the ledger chooses among those. In a store with fewer, it chooses among all.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from onboard.store.copy import Copy
from onboard.store.ledger import Ledger
from onboard.store.packed import BUCKETS
from onboard.store.resting import NO_PIN, Rest, Resting, can_rest, copy_of, rest_of
from skycache.protocol.segments import SEGMENT_BYTES, on_disk_bytes

AWAKE = 2048
_SAMPLED = 4  # times the room that is needed
_QUICK_BUCKETS = 64
_LISTED_BUCKETS = 32


class Copies:
    def __init__(self, ledger: Ledger, is_busy: Callable[[Copy], bool]) -> None:
        self.resting = Resting()
        self._ledger, self._is_busy = ledger, is_busy
        self._small: deque[Copy] = deque()

    def __len__(self) -> int:
        return len(self._ledger.copies) + len(self.resting)

    def ids(self) -> Iterator[str]:
        """In order. The store may change meanwhile: a copy that stays is given once."""
        for first in range(0, BUCKETS, _LISTED_BUCKETS):
            low, high = f"{first:03x}", f"{first + _LISTED_BUCKETS - 1:03x}~"
            awake = (object_id for object_id in self._ledger.copies if low <= object_id < high)
            buckets = map(self.resting.bucket, range(first, first + _LISTED_BUCKETS))
            yield from sorted((*awake, *(object_id for bucket in buckets for object_id, _ in bucket)))

    def awake_ids(self) -> list[str]:
        return list(self._ledger.copies)

    def rests(self, ids: Iterable[str]) -> Iterator[tuple[str, Rest]]:
        """Of those that are stored, each as it would be at rest."""
        for object_id in ids:
            copy = self._ledger.copies.get(object_id)
            rest = rest_of(copy) if copy and copy.size_bytes is not None else self.resting.at(object_id)
            if rest and rest.record_bytes:
                yield object_id, rest

    def ids_of(self, key_id: str) -> list[str]:
        return [*(copy.id for copy in self._ledger.versions(key_id)), *self.resting.ids_of(key_id)]

    def peek(self, object_id: str) -> Copy | None:
        """To look at, without waking it."""
        if copy := self._ledger.copies.get(object_id):
            return copy
        rest = self.resting.at(object_id)
        return copy_of(object_id, rest) if rest else None

    def held(self, object_id: str) -> int | None:
        """The segments that can be given; None if nothing of it is stored."""
        if copy := self._ledger.copies.get(object_id):
            return copy.held if copy.record_bytes and copy.size_bytes is not None and not copy.gone else None
        rest = self.resting.at(object_id)
        return rest.held if rest else None

    def get(self, object_id: str) -> Copy | None:
        """Across an await, only a copy with readers is sure to stay awake."""
        if copy := self._ledger.copies.get(object_id):
            return copy
        if copy := self.peek(object_id):
            self.resting.pop(object_id)
            self._ledger.wake(copy, is_new=math.isnan(copy.rank))
            self._small.append(copy)
        return copy

    def versions(self, key_id: str) -> tuple[Copy, ...]:
        for object_id in list(self.resting.ids_of(key_id)):
            self.get(object_id)
        return self._ledger.versions(key_id)

    def add(self, copy: Copy) -> None:
        self._ledger.add(copy)
        if (copy.size_bytes or 0) <= SEGMENT_BYTES:
            self._small.append(copy)

    def let_rest(self, most: int) -> None:
        """Called often, so it does a little at a time."""
        for _ in range(min(most, len(self._small) - AWAKE)):
            copy = self._small.popleft()
            if self._ledger.copies.get(copy.id) is not copy or (copy.size_bytes or 0) > SEGMENT_BYTES:
                continue
            if can_rest(copy) and not self._is_busy(copy):
                self.resting.put(copy.id, *rest_of(copy))
                self._ledger.rest(copy)
            else:
                self._small.append(copy)

    def wake_victims(self, needed_bytes: int, *, thoroughly: bool = False, expired_by_s: float = math.inf) -> None:
        needed_bytes *= _SAMPLED
        for object_id, rest in self.resting.round(BUCKETS if thoroughly else _QUICK_BUCKETS):
            if rest.pin == NO_PIN and rest.deadline_s <= expired_by_s and not self._ledger.planned.get(object_id):
                self.get(object_id)
                if (needed_bytes := needed_bytes - rest.record_bytes - on_disk_bytes(rest.size_bytes)) <= 0:
                    return
