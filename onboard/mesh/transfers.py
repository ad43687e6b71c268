"""Background transfers: enough to keep a link full, and never in the way of what matters more."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from onboard.clock import now_s
from onboard.fetch.keep import keep
from onboard.fetch.need import Need
from onboard.fetch.recent import Recent
from onboard.fetch.supply import Supply
from onboard.mesh.loader import Rank
from onboard.mesh.peer import Peer
from onboard.metrics import Metrics
from onboard.store.records import Record
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, digest, segment_bytes
from skycache.protocol.transfers import BATCH_FILES, in_groups
from skycache.runtime.daemon import Signal, Tasks

_AT_ONCE = 8
_BATCH_BYTES = 2 << 20
_BATCH_SHARE = 1 / 3  # so that one is crossing while another is being stored
_FAST_BYTES_PER_S = 1 << 20  # a slower link takes one large segment at a time, so that it is finished sooner
_GATHERED_S = 1  # small files are stored together, which costs the card one sync
_YIELD_S = 0.05
_FULL_S = 2
_REFUSED_S = 5


class Transfers:
    def __init__(self, supply: Supply, metrics: Metrics, tasks: Tasks) -> None:
        self._supply, self._store, self._metrics, self._tasks = supply, supply.store, metrics, tasks
        self._shares: dict[object, tuple[Rank, float]] = {}  # of the link
        self._batched: set[str] = set()
        self._ended = Signal()
        self._check: Callable[[], None] = lambda: None
        self._has_started = False
        self._full_until_s = 0.0  # small files found no room, so more of the plan would find none
        self._refused = Recent()  # a large one that found none must not hold up those behind it

    def begin_pass(self, check: Callable[[], None]) -> None:
        """`check` raises if what is waiting to start should be thought over."""
        self._check, self._has_started = check, False

    def is_batched(self, object_id: str) -> bool:
        return object_id in self._batched

    def _must_wait(self, rank: Rank, share: float) -> bool:
        shares = [each for other, each in self._shares.values() if other == rank]
        is_behind = any(other < rank for other, _ in self._shares.values())
        is_full = rank == Rank.PLANNED and now_s() < self._full_until_s
        is_yielding = is_full or (rank != Rank.NOTICE and self._supply.for_residents > 0)
        return is_behind or is_yielding or len(shares) >= _AT_ONCE or (bool(shares) and sum(shares) + share > 1.001)

    async def _make_way(self, rank: Rank, share: float) -> None:
        if self._has_started:
            self._check()
        while self._must_wait(rank, share):
            await self._ended.wait(_YIELD_S)
            self._check()

    def _start(self, rank: Rank, share: float, work: Coroutine[Any, Any, bool], failed: Callable[[], None]) -> None:
        task, self._has_started = self._tasks.start(work), True
        self._shares[task] = rank, share

        def end(_: object) -> None:
            del self._shares[task]
            self._ended.send()
            if task.cancelled() or task.exception() or not task.result():
                failed()

        task.add_done_callback(end)

    async def start_segment(
        self, rank: Rank, record: Record, index: int, need: Need, failed: Callable[[], None]
    ) -> None:
        if (fill := self._supply.fills.get(record.id, index)) and not fill.is_settled:
            return failed()  # whoever is fetching it may not finish
        if now_s() - self._refused.when_s(record.id) < _REFUSED_S:
            return failed()
        is_fast = any((peer.bytes_per_s or 0) > _FAST_BYTES_PER_S for peer in self._supply.peers.in_reach)
        share = segment_bytes(record.size_bytes or 0, index) / SEGMENT_BYTES / (1 + is_fast)
        await self._make_way(rank, share)
        if not (self._store.copies.held(record.id) or 0) >> index & 1:
            self._start(rank, share, self._fetch_segment(record, index, need), failed)
        return None

    async def _fetch_segment(self, record: Record, index: int, need: Need) -> bool:
        copy, fills = self._store.acquire(record), self._supply.fills
        try:
            if (fill := fills.get(record.id, index)) and fill.is_settled:  # it passed through, and is still in memory
                await keep(self._store, fills, copy, fill)
            elif not copy.held >> index & 1:
                await (fill := self._supply.order(copy, index, need)).settled()
            if not (is_held := bool(copy.held >> index & 1)) and fill and not fill.error:
                self._refused.note(record.id, now_s())
            return is_held
        finally:
            self._store.release(copy)

    async def start_batches(
        self, rank: Rank, peer: Peer, manifests: Sequence[Manifest], failed: Callable[[], None]
    ) -> None:
        for batch in in_groups(manifests, lambda each: each.size_bytes, _BATCH_BYTES, BATCH_FILES):
            await self._make_way(rank, _BATCH_SHARE)
            self._batched.update(manifest.id for manifest in batch)
            self._start(
                rank, _BATCH_SHARE, self._fetch_batch(peer, batch, 0 if rank == Rank.NOTICE else _GATHERED_S), failed
            )

    async def _fetch_batch(self, peer: Peer, batch: list[Manifest], gather_s: float) -> bool:
        came: list[tuple[Manifest, bytes]] = []
        stored_s = now_s()

        def take(manifest: Manifest, data: bytes) -> None:
            nonlocal stored_s
            self._metrics.peer_bytes.inc(len(data))
            if digest(data) == manifest.hashes[0]:
                came.append((manifest, data))
            else:
                self._metrics.corrupt_segments.inc()
                peer.distrust(manifest.id, 0)
            if now_s() - stored_s >= gather_s:
                stored_s = now_s()
                self._store_all(came)

        try:
            await peer.fetch_batch(batch, take)
            self._store_all(came)
            await self._store.settled()
        finally:
            self._batched.difference_update(manifest.id for manifest in batch)
        self._supply.peers.changed.send()
        return all(self._store.copies.held(manifest.id) for manifest in batch)

    def _store_all(self, came: list[tuple[Manifest, bytes]]) -> None:
        for manifest, data in came:
            copy = self._store.acquire(manifest)
            if not (copy.held | copy.arriving) and self._store.begin_put(copy, 0, data, manifest.hashes[0]).done():
                self._full_until_s = now_s() + _FULL_S
            self._store.release(copy)
        came.clear()
