"""The store's accounts: what is held, how much room it takes, and what gives way. No I/O."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from onboard.store.copy import Copy, Entry
from onboard.store.policies import Policy
from skycache.config.ageing import Ageing
from skycache.protocol.segments import indices, key_id_of


class Eviction(NamedTuple):
    copy: Copy
    segments: int
    whole: bool
    expired: bool


class Ledger:
    """Copies whose timer has run out give way first, then those that the policy ranks lowest, last segment first."""

    def __init__(self, capacity_bytes: int, policy: Policy, ageing: Ageing) -> None:
        self.capacity_bytes, self.policy, self.ageing = capacity_bytes, policy, ageing
        self.used_bytes = self.pinned_bytes = self.unreadable_files = 0
        self.copies: dict[str, Copy] = {}  # those that are awake; the figures count the resting ones too
        self.planned: Mapping[str, int] = {}
        self._resting = 0
        self._versions: dict[str, tuple[Copy, ...]] = {}
        # Timers and ranks only grow, so a hit need not touch either heap: an outdated entry is moved when it surfaces.
        self._queue: list[Entry] = []
        self._timers: list[tuple[float, int, Copy]] = []
        self._serials = itertools.count()
        self._epoch = policy.epoch

    def versions(self, key_id: str) -> tuple[Copy, ...]:
        return self._versions.get(key_id, ())

    def _count(self, copy: Copy, size_bytes: int) -> None:
        self.used_bytes += size_bytes
        self.pinned_bytes += size_bytes * copy.pinned

    def _enter(self, copy: Copy, *, is_new: bool) -> None:
        self.copies[copy.id] = copy
        self._versions[key_id_of(copy.id)] = (*self.versions(key_id_of(copy.id)), copy)
        self.policy.population = len(self.copies) + self._resting
        if is_new:
            copy.rank = 0
            self.policy.added(copy)
        if copy.record_bytes:
            self._enqueue(copy, running=True)

    def _leave(self, copy: Copy) -> None:
        del self.copies[copy.id]
        key_id = key_id_of(copy.id)
        self._versions[key_id] = tuple(other for other in self._versions[key_id] if other is not copy)
        if not self._versions[key_id]:
            del self._versions[key_id]
        copy.held = copy.unreadable = copy.arriving = copy.record_bytes = 0
        copy.gone, copy.entry = True, None
        if max(len(self._queue), len(self._timers)) > 2 * len(self.copies) + 64:
            self._queue = sorted(entry for entry in self._queue if entry[3].entry is entry)
            self._timers = sorted(timer for timer in self._timers if self.copies.get(timer[2].id) is timer[2])

    def add(self, copy: Copy) -> None:
        self._enter(copy, is_new=True)
        self._count(copy, copy.taken_bytes)

    def remove(self, copy: Copy) -> None:
        self._count(copy, -copy.taken_bytes)
        self.unreadable_files -= copy.unreadable.bit_count()
        self._leave(copy)
        self.policy.removed(copy)

    def count_resting(self, copies: int, size_bytes: int, pinned_bytes: int) -> None:
        """At a start."""
        self._resting, self.used_bytes, self.pinned_bytes = copies, size_bytes, pinned_bytes

    def rest(self, copy: Copy) -> None:
        self._resting += 1
        self._leave(copy)

    def wake(self, copy: Copy, *, is_new: bool) -> None:
        self._resting -= 1
        self._enter(copy, is_new=is_new)

    def requested(self, copy: Copy, now_s: float, *, local: bool) -> None:
        copy.timer.requested(self.ageing, now_s, local=local)
        self.policy.requested(copy, now_s, local=local)

    def drop(self, copy: Copy, mask: int) -> None:
        self._count(copy, -copy.room_bytes(mask & (copy.on_disk | copy.arriving)))
        self.unreadable_files -= (copy.unreadable & mask).bit_count()
        copy.held &= ~mask
        copy.unreadable &= ~mask
        copy.arriving &= ~mask

    def set_readable(self, copy: Copy, mask: int, *, is_readable: bool) -> None:
        self.unreadable_files += (mask * (not is_readable)).bit_count() - (copy.unreadable & mask).bit_count()
        copy.held = copy.held | mask if is_readable else copy.held & ~mask
        copy.unreadable = copy.unreadable & ~mask if is_readable else copy.unreadable | mask

    def set_pin(self, copy: Copy, pin: int | None) -> None:
        self.pinned_bytes += copy.taken_bytes * ((pin is not None) - copy.pinned)
        copy.pin = pin
        if pin is None and copy.entry is None and copy.record_bytes:
            self._enqueue(copy, running=True)

    def resize(self, copy: Copy, size_bytes: int) -> None:
        self._count(copy, -copy.taken_bytes)
        copy.size_bytes = size_bytes
        self._count(copy, copy.taken_bytes)

    def reserve(self, copy: Copy, mask: int, record_bytes: int, now_s: float) -> list[Eviction] | None:
        """Give room to segments and their record. Returns what was evicted for it; None if nothing would do."""
        record_bytes = max(record_bytes, copy.record_bytes)
        needed_bytes = copy.room_bytes(mask & ~copy.unreadable) + record_bytes - copy.record_bytes
        excess_bytes = self.used_bytes + needed_bytes - self.capacity_bytes
        is_ordered = copy.pinned or bool(self.planned.get(copy.id, 0) & (mask or -1))
        # What can never be held whole must not flush the store on its way through.
        total_bytes = (
            2 * copy.room_bytes(copy.held | copy.arriving | mask) if copy.size_bytes is None else copy.size_bytes
        )
        only_expired = total_bytes > self.capacity_bytes and not is_ordered
        # What has been let in is let in whole.
        contested = not is_ordered and not copy.held | copy.arriving
        evictions = self._choose(excess_bytes, now_s, copy, only_expired=only_expired, contested=contested)
        if _freed_bytes(evictions) < excess_bytes:
            return None
        for eviction in evictions:
            if not eviction.expired:
                self.policy.displaced(eviction.copy, copy)
        self._count(copy, needed_bytes)
        copy.arriving |= mask
        copy.record_bytes = record_bytes
        if copy.entry is None:
            self._enqueue(copy, running=True)
        return self._apply(evictions)

    def expire(self, now_s: float) -> list[Eviction]:
        return self._apply(self._choose(self.used_bytes, now_s, only_expired=True))

    def shrink_to_capacity(self, now_s: float) -> list[Eviction]:
        return self._apply(self._choose(self.used_bytes - self.capacity_bytes, now_s))

    def plan(self, planned: Mapping[str, int], released: Iterable[str] | None = None) -> None:
        """Segments that the plan wants here are not evicted while it does. `released` spares a long search."""
        released, self.planned = self.planned if released is None else released, planned
        for object_id in released:
            if (copy := self.copies.get(object_id)) and copy.entry is None and (copy.held or copy.record_bytes):
                self._enqueue(copy, running=True)

    def _enqueue(self, copy: Copy, *, running: bool) -> None:
        copy.entry = entry = running, self.policy.rank(copy), next(self._serials), copy
        heapq.heappush(self._queue, entry)
        if running and not copy.watched:
            copy.watched = True
            heapq.heappush(self._timers, (copy.timer.deadline_s, entry[2], copy))

    def _catch_up(self, now_s: float) -> None:
        if self._epoch != self.policy.epoch:
            self._epoch, queue, self._queue = self.policy.epoch, self._queue, []
            for entry in queue:
                if entry[3].entry is entry:
                    self._enqueue(entry[3], running=entry[0])
        while self._timers and self._timers[0][0] <= now_s:
            copy = heapq.heappop(self._timers)[2]
            copy.watched = False
            if copy.entry:
                self._enqueue(copy, running=copy.timer.deadline_s > now_s)

    def _least_deserving(self, now_s: float) -> Iterator[Entry]:
        """Takes entries off the queue; the caller puts back those that it is given."""
        self._catch_up(now_s)
        while self._queue:
            running, rank, _, copy = entry = heapq.heappop(self._queue)
            if copy.entry is not entry:
                continue
            if (copy.timer.deadline_s > now_s, self.policy.rank(copy)) > (running, rank):
                self._enqueue(copy, running=copy.timer.deadline_s > now_s)
            elif copy.pinned or (copy.on_disk and not copy.on_disk & ~self.planned.get(copy.id, 0)):
                copy.entry = None
            else:
                yield entry

    def _choose(
        self,
        wanted_bytes: int,
        now_s: float,
        newcomer: Copy | None = None,
        *,
        only_expired: bool = False,
        contested: bool = False,
    ) -> list[Eviction]:
        evictions: list[Eviction] = []
        seen = []
        for entry in self._least_deserving(now_s) if wanted_bytes > 0 else ():
            seen.append(entry)
            running, _, _, copy = entry
            if copy is newcomer or copy.readers or copy.arriving:
                continue
            if running and (
                only_expired or (contested and newcomer and not self.policy.yields(copy, newcomer, len(evictions)))
            ):
                break
            mask = 0
            for index in reversed(list(indices(copy.on_disk & ~self.planned.get(copy.id, 0)))):
                mask |= 1 << index
                if copy.room_bytes(mask) >= wanted_bytes:
                    break
            evictions.append(Eviction(copy, mask, mask == copy.on_disk, not running))
            wanted_bytes -= _freed_bytes(evictions[-1:])
            if wanted_bytes <= 0:
                break
        for entry in seen:
            heapq.heappush(self._queue, entry)
        return evictions

    def _apply(self, evictions: list[Eviction]) -> list[Eviction]:
        for eviction in evictions:
            if eviction.whole:
                self.remove(eviction.copy)
            else:
                self.drop(eviction.copy, eviction.segments)
        return evictions


def _freed_bytes(evictions: list[Eviction]) -> int:
    return sum(e.copy.room_bytes(e.segments) + e.whole * e.copy.record_bytes for e in evictions)
