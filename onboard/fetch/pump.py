"""One reply from an origin, cut into segments. It belongs to no reader, so no reader can stall it."""

from dataclasses import replace

from onboard.clock import now_s
from onboard.fetch.failures import OriginFailed, Unavailable
from onboard.fetch.fills import SMALL_BYTES, Fill, Fills
from onboard.fetch.keep import keep
from onboard.fetch.stream import CHUNK_BYTES, Stream
from onboard.rules.reply import StoredReply
from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.protocol.segments import MAX_SEGMENTS, SEGMENT_BYTES
from skycache.runtime.daemon import Signal

PARKED_S = 20  # well inside the minute for which most servers let a connection stall


class Pump:
    def __init__(self, store: Store, fills: Fills, copy: Copy, reply: StoredReply, stream: Stream) -> None:
        self._store, self._fills, self._copy, self._stream = store, fills, copy, stream
        self._replaceable = reply.validator is not None and reply.size_bytes is not None
        self._seekable = stream.seekable and self._replaceable
        self._next_index = stream.position // SEGMENT_BYTES
        self._orders: dict[int, Fill] = {}
        self._ordered = Signal()

    @property
    def is_receiving(self) -> bool:
        return self._stream.position != self._stream.stop

    def will_reach(self, index: int) -> bool:
        if self._stream.stop is not None and index * SEGMENT_BYTES >= self._stream.stop:
            return False
        on_the_way = range(self._next_index, index)
        return index >= self._next_index and (not self._seekable or all(each in self._orders for each in on_the_way))

    def order(self, fill: Fill) -> None:
        self._orders[fill.key[1]] = fill
        self._ordered.send()

    async def run(self) -> None:
        failure: Unavailable | None = None
        try:
            stored = await self._take_segment()
            while self.is_receiving and await self._is_wanted(storing=stored):
                stored = await self._take_segment()
        except Unavailable as error:
            failure = error
        finally:
            self._stream.close()
            for fill in self._orders.values():
                self._fills.drop(fill, failure)
            if not self._replaceable and self.is_receiving:
                self._store.discard(self._copy)

    async def _is_wanted(self, *, storing: bool) -> bool:
        """Wait for a reason to read the next segment."""
        copy, parked_until_s = self._copy, now_s() + PARKED_S
        while not self._orders:
            has_readers = copy.readers > 1
            fits = has_readers if copy.size_bytes is None else copy.size_bytes < self._store.ledger.capacity_bytes
            if storing and fits and not self._seekable and not copy.complete:
                return True  # what cannot be resumed is worth little until it is whole
            if not has_readers or (self._replaceable and now_s() > parked_until_s):
                return False
            await self._ordered.wait(1)
        return True

    async def _take_segment(self) -> bool:
        index, copy = self._next_index, self._copy
        self._next_index += 1
        if index not in self._orders:
            if copy.held >> index & 1 or self._fills.get(copy.id, index):
                await self._stream.skip_to(self._next_index * SEGMENT_BYTES)
                return True
            self._orders[index] = self._fills.create(copy.id, index)
        fill = self._orders[index]
        fill.irreplaceable = not self._replaceable
        await self._receive(fill, index)
        del self._orders[index]
        fill.finish()
        stored = await keep(self._store, self._fills, copy, fill)
        if not stored and not self._replaceable:
            self._store.discard(copy)
        return stored

    async def _receive(self, fill: Fill, index: int) -> None:
        stream, copy = self._stream, self._copy
        if index >= MAX_SEGMENTS:
            raise OriginFailed("The origin's reply has no end.")
        length = SEGMENT_BYTES if stream.stop is None else min(SEGMENT_BYTES, stream.stop - stream.position)
        while fill.length < length:
            if fill.length == len(fill.buffer):
                modest = stream.stop is None and not stream.position
                await self._fills.grow(fill, SMALL_BYTES if modest else length, from_uplink=True)
            if data := await stream.read(min(CHUNK_BYTES, len(fill.buffer) - fill.length)):
                fill.append(data)
            else:
                assert isinstance(copy.record, StoredReply)
                stream.stop = stream.position
                self._store.revise(copy, replace(copy.record, size_bytes=stream.position))
                break
