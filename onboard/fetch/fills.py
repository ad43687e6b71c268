"""Segments in memory, on their way from a peer or an origin to the store, within a fixed budget."""

import mmap

from onboard.clock import now_s
from onboard.fetch.failures import Unavailable
from skycache.runtime.daemon import Signal

SMALL_BYTES = 256 << 10
UPLINK_BUDGET_BYTES = 24 << 20
# The rest is for small replies and for peers, which so never queue behind a slow uplink.
BUDGET_BYTES = 32 << 20
_READ_AHEAD_FILLS = 4
_KEPT_S = 30
_UNDISTURBED_S = 0.5

Key = tuple[str, int]


class Fill:
    """One segment's bytes so far. Readers copy out small pieces, so none of them holds on to it."""

    __slots__ = (
        "buffer",
        "changed",
        "done",
        "error",
        "irreplaceable",
        "is_settled",
        "key",
        "length",
        "outstayed",
        "read_s",
    )

    def __init__(self, key: Key) -> None:
        self.key = key
        self.buffer: bytearray | mmap.mmap = bytearray()
        self.length = 0  # of what readers may have
        self.done = self.is_settled = False
        self.irreplaceable = False
        self.outstayed = False  # dropped without having been stored
        self.error: Unavailable | None = None
        self.changed = Signal()
        self.read_s = now_s()

    def append(self, data: bytes) -> None:
        self.buffer[self.length : self.length + len(data)] = data
        self.length += len(data)
        self.changed.send()

    def finish(self) -> None:
        self.done = True
        self.read_s = now_s()
        self.changed.send()

    async def settled(self) -> None:
        """Wait until it is in the store, has been refused by it, or has failed."""
        while not self.is_settled:
            await self.changed.wait()

    def piece(self, start: int, stop: int) -> bytes:
        self.read_s = now_s()
        return bytes(self.buffer[start : min(stop, self.length)])


class Fills:
    def __init__(self) -> None:
        self._fills: dict[Key, Fill] = {}
        self._unstored: set[Fill] = set()
        self._used_bytes = 0
        self._freed = Signal()

    def get(self, object_id: str, index: int) -> Fill | None:
        return self._fills.get((object_id, index))

    def create(self, object_id: str, index: int) -> Fill:
        fill = self._fills[object_id, index] = Fill((object_id, index))
        return fill

    async def grow(self, fill: Fill, size_bytes: int, *, from_uplink: bool) -> None:
        """Give a fill room for this much in all, as soon as the budget allows."""
        limit_bytes = UPLINK_BUDGET_BYTES if from_uplink and size_bytes > SMALL_BYTES else BUDGET_BYTES
        more_bytes = size_bytes - len(fill.buffer)
        if more_bytes <= 0:
            return
        # Fills that are all waiting to grow must not block each other: one of them may always go on.
        while self._used_bytes + more_bytes > limit_bytes and not (fill.length and self._only_small()):
            spare = min(self._unstored, key=lambda other: (other.irreplaceable, other.read_s), default=None)
            if spare and now_s() - spare.read_s > (_KEPT_S if spare.irreplaceable else _UNDISTURBED_S):
                self.drop(spare)
            else:
                await self._freed.wait(_UNDISTURBED_S)
        self._used_bytes += more_bytes
        # Mapped memory goes back to the system when it is freed, which the heap's may not.
        buffer = mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE) if size_bytes > SMALL_BYTES else bytearray(size_bytes)
        buffer[: fill.length] = fill.buffer[: fill.length]
        fill.buffer = buffer

    @property
    def is_idle(self) -> bool:
        """Whether there is room to read ahead."""
        return len(self._fills) - len(self._unstored) < _READ_AHEAD_FILLS

    def _only_small(self) -> bool:
        return all(len(fill.buffer) <= SMALL_BYTES for fill in self._fills.values())

    def keep_unstored(self, fill: Fill) -> None:
        """The store would not take it, so it stays here for its readers until the room is needed."""
        self._unstored.add(fill)
        fill.is_settled = True
        fill.changed.send()
        self._freed.send()

    def passed(self, object_id: str, index: int) -> None:
        """A reader has finished with a segment. Any other reader of it will soon show that it has not."""
        if fill := self.get(object_id, index):
            fill.read_s -= _KEPT_S if fill.irreplaceable else _UNDISTURBED_S
            self._freed.send()

    def drop(self, fill: Fill, error: Unavailable | None = None) -> None:
        if self._fills.get(fill.key) is fill:
            del self._fills[fill.key]
        fill.outstayed = fill in self._unstored
        self._unstored.discard(fill)
        self.shrink(fill)
        fill.error, fill.is_settled = error, True
        fill.finish()

    def shrink(self, fill: Fill) -> None:
        self._used_bytes -= len(fill.buffer)
        fill.buffer, fill.length = bytearray(), 0
        self._freed.send()

    def drop_unread(self) -> None:
        for fill in [fill for fill in self._unstored if now_s() - fill.read_s > 2 * _KEPT_S]:
            self.drop(fill)
