"""Getting missing segments: each one once, however many readers want it, from a peer or else the origin."""

import asyncio
from typing import Literal

from onboard.clock import now_s
from onboard.fetch.arrival import Arrival
from onboard.fetch.failures import OriginFailed, Unavailable, VersionGone
from onboard.fetch.fills import Fill, Fills
from onboard.fetch.keep import hash_of, keep
from onboard.fetch.need import Need
from onboard.fetch.pump import Pump
from onboard.fetch.recent import Recent
from onboard.fetch.stream import Pull, Stream
from onboard.mesh.peers import Peers
from onboard.metrics import Metrics
from onboard.rules.ranges import Span
from onboard.rules.reply import StoredReply
from onboard.store.copy import Copy
from onboard.store.holdings import Holdings
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, indices, key_id_of, mask_of, segment_bytes
from skycache.runtime.daemon import Tasks

Source = Literal["local", "peer", "ferry", "origin"]


class Supply:
    def __init__(self, holdings: Holdings, peers: Peers, metrics: Metrics, tasks: Tasks) -> None:
        self.holdings, self.store, self.peers = holdings, holdings.store, peers
        self.fills = Fills()
        self.for_residents = 0  # fetches from peers that someone is waiting for
        self.outdated = Recent()  # when each URL's key id was last found to have changed
        self._metrics, self._tasks = metrics, tasks
        self._pumps: dict[str, list[Pump]] = {}

    def pumps(self, object_id: str) -> list[Pump]:
        return self._pumps.get(object_id, [])

    def missing(self, copy: Copy, mask: int) -> int:
        """Those of these segments that are not on this node."""
        mask &= ~copy.held
        if not mask or self.holdings.library.manifest(copy.id):
            return 0
        for index in indices(mask):
            fill = self.fills.get(copy.id, index)
            if not fill or not fill.done:
                break
            mask ^= 1 << index
        return mask

    def has_all_of(self, copy: Copy) -> bool:
        """Though the last of it may still be on its way to the disk."""
        return copy.size_bytes is not None and not self.missing(copy, mask_of(0, copy.size_bytes))

    def source_of(self, copy: Copy, mask: int) -> Source:
        """The farthest place that these segments need. `origin` means that no node in reach has them."""
        if not (missing := self.missing(copy, mask)):
            return "local"
        if not missing & ~self.peers.mask(copy.id, ferries=False):
            return "peer"
        return "origin" if missing & ~self.peers.mask(copy.id) else "ferry"

    def order(self, copy: Copy, index: int, need: Need) -> Fill:
        if fill := self.fills.get(copy.id, index):
            return fill
        fill = self.fills.create(copy.id, index)
        if not self._hand_to_a_pump(copy, fill):
            copy.readers += 1
            self._tasks.start(self._fetch(copy, fill, need))
        return fill

    async def whole(self, copy: Copy, index: int, need: Need) -> bytes | None:
        """Fetch a segment to the end. Gives its bytes if the store would not take it. Raises Unavailable."""
        fill = self.order(copy, index, need)
        await fill.settled()
        if fill.error:
            raise fill.error
        return fill.piece(0, fill.length) or None

    def take_in(self, copy: Copy, reply: StoredReply, stream: Stream) -> None:
        """Store the body of an origin's reply, and share it with whoever reads the copy."""
        pump = Pump(self.store, self.fills, copy, reply, stream)
        self._pumps.setdefault(copy.id, []).append(pump)
        copy.readers += 1
        self._tasks.start(self._run(copy, pump))

    def give_up_on(self, copy: Copy) -> None:
        self.outdated.note(key_id_of(copy.id), now_s())
        self.store.discard(copy)

    async def _run(self, copy: Copy, pump: Pump) -> None:
        try:
            await pump.run()
        finally:
            self._pumps[copy.id].remove(pump)
            if not self._pumps[copy.id]:
                del self._pumps[copy.id]
            self.store.release(copy)

    def _hand_to_a_pump(self, copy: Copy, fill: Fill) -> bool:
        pump = next((pump for pump in self.pumps(copy.id) if pump.will_reach(fill.key[1])), None)
        if pump:
            pump.order(fill)
        return pump is not None

    async def _fetch(self, copy: Copy, fill: Fill, need: Need) -> None:
        try:
            if hash_hex := await self._from_an_older_version(copy, fill) or await self._from_peers(copy, fill, need):
                await keep(self.store, self.fills, copy, fill, hash_hex)
            elif need.pull and isinstance(copy.record, StoredReply):
                await self._from_origin(copy, copy.record, fill, need.pull)
            else:
                raise Unavailable("No node in reach has this.")
        except Unavailable as error:
            if isinstance(error, VersionGone):
                self.give_up_on(copy)
            self.fills.drop(fill, error)
        except BaseException:
            self.fills.drop(fill, OriginFailed("The node could not fetch this.", 500))
            raise
        finally:
            self.store.release(copy)

    async def _from_an_older_version(self, copy: Copy, fill: Fill) -> str | None:
        if not isinstance(copy.record, Manifest):
            return None
        expected = copy.record.hashes[fill.key[1]]
        for old in self.store.copies.versions(key_id_of(copy.id)):
            place = (
                next((index for index in indices(old.held) if old.hash_of(index) == expected), None)
                if old is not copy
                else None
            )
            if place is not None and (file := await self.store.open_segment(old, place, always_hash=True)):
                await self.fills.grow(fill, file.length, from_uplink=False)
                fill.append(await asyncio.to_thread(file.read))
                fill.finish()
                return expected
        return None

    async def _from_peers(self, copy: Copy, fill: Fill, need: Need) -> str | None:
        """The segment's hash, once it has come. Readers get none of it until it has been checked."""
        index, tried = fill.key[1], set()
        length = segment_bytes(copy.size_bytes or 0, index)
        await self.peers.ask_about([copy.id], hastily=True, metered=need.metered)
        if length <= 0 or not self.peers.providers(copy.id, index, length, need):
            return None
        await self.fills.grow(fill, length, from_uplink=False)
        arrival = await Arrival.begin(self.store.begun, copy.id, index, memoryview(fill.buffer)[:length])
        try:
            while peer := next((p for p in self.peers.providers(copy.id, index, length, need) if p not in tried), None):
                tried.add(peer)
                resumed_at = arrival.length
                self.for_residents += not need.background
                try:
                    claimed = await peer.fetch_segment(copy.id, index, arrival, need)
                finally:
                    self.for_residents -= not need.background
                    self._metrics.peer_bytes.inc(arrival.length - resumed_at)
                if not claimed:
                    continue
                expected = copy.record.hashes[index] if isinstance(copy.record, Manifest) else claimed
                is_sound = await hash_of(arrival.data) == expected
                arrival.forget()
                if is_sound:
                    fill.length = length
                    fill.finish()
                    return expected
                self._metrics.corrupt_segments.inc()
                if resumed_at:  # the fault may be in what came before
                    tried.remove(peer)
                else:
                    peer.distrust(copy.id, index)
        finally:
            arrival.save()
        return None

    async def _from_origin(self, copy: Copy, reply: StoredReply, fill: Fill, pull: Pull) -> None:
        start = fill.key[1] * SEGMENT_BYTES
        length = segment_bytes(reply.size_bytes or 0, fill.key[1])
        await self.fills.grow(fill, length, from_uplink=True)  # first, so that a queue holds no connections
        stream = await pull.resume(reply, Span(start, start + length))
        if not stream.seekable:
            self.fills.shrink(fill)  # the segments before it need the room first
        if not stream.seekable and self._hand_to_a_pump(copy, fill):
            stream.close()
        else:
            self.take_in(copy, reply, stream)
            self.pumps(copy.id)[-1].order(fill)
