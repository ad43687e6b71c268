"""What a node remembers of all its archives, and the turns that they take to unpack.

The caches hold BUDGET_BYTES at most. Besides them, UNPACKINGS clusters may be under way and two paused, each no deeper
than USUAL_CLUSTER_BYTES, except for one, which may go to MAX_CLUSTER_BYTES. One index of titles is built at a time.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

from onboard.zim.titles import MAX_INDEX_BYTES, Titles
from onboard.zim.unpacker import Unpacker

BLOCKS_BYTES, PIECES_BYTES, ANSWERS_BYTES = 4 << 20, 5 << 20, 3 << 20
BUDGET_BYTES = BLOCKS_BYTES + PIECES_BYTES + ANSWERS_BYTES + MAX_INDEX_BYTES
UNPACKINGS = 3
PAUSE_S = 10
_OVERHEAD_BYTES = 400  # of a key, and the objects around a value

T = TypeVar("T")


class Cache(Generic[T]):
    """Forgets what was used least recently."""

    def __init__(self, capacity_bytes: int) -> None:
        self._capacity_bytes = capacity_bytes
        self._items: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self.size_bytes = 0

    def get(self, key: Hashable) -> T | None:
        if (item := self._items.get(key)) is None:
            return None
        self._items.move_to_end(key)
        return item[0]

    def put(self, key: Hashable, value: T, size_bytes: int) -> T:
        if former := self._items.pop(key, None):
            self.size_bytes -= former[1]
        self._items[key] = (value, size_bytes + _OVERHEAD_BYTES)
        self.size_bytes += size_bytes + _OVERHEAD_BYTES
        while self.size_bytes > self._capacity_bytes:
            self.size_bytes -= self._items.popitem(last=False)[1][1]
        return value


class Paused:
    """The place for one unpacker, so that the next read goes on from it. A slow phone therefore holds nothing."""

    def __init__(self) -> None:
        self._held: tuple[Hashable, Unpacker, asyncio.TimerHandle] | None = None

    def take(self, cluster: Hashable, piece: int) -> Unpacker | None:
        if not self._held or self._held[0] != cluster or self._held[1].pieces > piece:
            return None
        return self.vacate()

    def keep(self, cluster: Hashable, unpacker: Unpacker) -> None:
        self.vacate()
        self._held = (cluster, unpacker, asyncio.get_running_loop().call_later(PAUSE_S, self.vacate))

    def vacate(self) -> Unpacker | None:
        if not self._held:
            return None
        (_, unpacker, expiry), self._held = self._held, None
        expiry.cancel()
        return unpacker


class Memory:
    """One for a node. Every key begins with an archive's id, which must change whenever the archive's bytes do."""

    def __init__(self) -> None:
        self.blocks: Cache[bytes] = Cache(BLOCKS_BYTES)
        self.pieces: Cache[bytes] = Cache(PIECES_BYTES)
        self.answers: Cache[Any] = Cache(ANSWERS_BYTES)  # facts about archives, entries, and small contents
        self.titles: Cache[Titles] = Cache(MAX_INDEX_BYTES + _OVERHEAD_BYTES)
        self.next_index_s: Cache[float] = Cache(1024 * _OVERHEAD_BYTES)
        self.unpacking = asyncio.Semaphore(UNPACKINGS)
        self.unpacking_deep, self.indexing = asyncio.Lock(), asyncio.Lock()
        self.paused, self.paused_deep = Paused(), Paused()
        self._turns: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()
        self._threads = ThreadPoolExecutor(2, "zim")

    @property
    def size_bytes(self) -> int:
        return sum(cache.size_bytes for cache in (self.blocks, self.pieces, self.answers, self.titles))

    def turn(self, cluster: Hashable) -> asyncio.Lock:
        """Readers take turns, and do not share a task, so that one's failure to read is never another's."""
        return self._turns.setdefault(cluster, asyncio.Lock())

    async def in_thread(self, work: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)
