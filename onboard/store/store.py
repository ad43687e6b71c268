"""The store: the ledger's decisions, carried out on disk and remembered in the index.

Changes reach the files in the order decided on the event loop. So room is always freed before it is filled, and the
files never exceed the capacity.
"""

import asyncio
import contextlib
import logging
import os
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from functools import partial
from pathlib import Path

from onboard.clock import now_s
from onboard.metrics import Metrics
from onboard.rules.custody import Reading, may_delete
from onboard.store import records
from onboard.store.begun import Begun
from onboard.store.changes import Changes
from onboard.store.copies import Copies
from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names, pin_name, record_name, segment_name
from onboard.store.index import Index
from onboard.store.ledger import Eviction, Ledger
from onboard.store.open_files import OpenFile, OpenFiles
from onboard.store.records import Record
from onboard.store.recovery import recover
from onboard.store.timer_log import TimerLog
from onboard.store.writer import Writer
from skycache.config.ageing import Timer
from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import Buffer, indices, on_disk_bytes
from skycache.runtime.database import claim_folder

log = logging.getLogger(__name__)

RESIDENT_RECORDS = 2048
_RESTED_AT_ONCE = 4096
_EXPIRING_BYTES = 1 << 20


class Store:
    def __init__(self, disk: Disk, ledger: Ledger, metrics: Metrics) -> None:
        self.disk, self.ledger, self.ageing = disk, ledger, ledger.ageing
        self.copies = Copies(ledger, lambda copy: copy in self._revised)
        self.changes, self.open_files = Changes(), OpenFiles()
        self.begun = Begun(disk, ledger.capacity_bytes)
        self.index = Index(disk.folder)
        self.fault: str | None = None
        self._metrics, self._writer, self._log = metrics, Writer(disk), TimerLog(self.index, self.copies, now_s())
        self._resident: deque[Copy] = deque()
        self._revised: set[Copy] = set()  # their records on disk are outdated
        metrics.capacity_bytes.set(ledger.capacity_bytes)
        metrics.used_bytes.set_function(lambda: self.ledger.used_bytes)
        metrics.objects.set_function(lambda: len(self.copies))
        metrics.writable.set_function(lambda: self.fault is None)
        metrics.unreadable_files.set_function(lambda: ledger.unreadable_files)

    async def load(self) -> None:
        ledger, found = self.ledger, await recover(self.disk, self._log, self.ageing, now_s())
        self.copies.resting = found.resting
        ledger.count_resting(len(found.resting), found.resting_bytes, found.resting_pinned_bytes)
        for copy in found.awake.values():
            self.copies.add(copy)
        if ledger.pinned_bytes > ledger.capacity_bytes:
            raise UserError(
                f"{self.disk.folder} holds {format_size(ledger.pinned_bytes)} of published content, which is more than "
                f"the capacity of {format_size(ledger.capacity_bytes)}; raise --capacity"
            )
        with contextlib.suppress(OSError):  # a read-only disk still serves
            await asyncio.to_thread(self.disk.prepare)
        await asyncio.to_thread(self.begun.load)
        if found.unindexed:
            self._log.note_everything()
        self._writer.delete([*found.litter, *found.useless])
        if (excess_bytes := ledger.used_bytes - ledger.capacity_bytes) > 0:
            self.copies.wake_victims(excess_bytes, thoroughly=True)
            self._evict(ledger.shrink_to_capacity(now_s()))
        await self.settled()

    async def settled(self) -> None:
        await self._writer.settled()

    async def tidy(self) -> None:
        """Every second or so."""
        self.open_files.close_cold()
        self.copies.let_rest(_RESTED_AT_ONCE)
        if self.fault:
            with contextlib.suppress(OSError):
                await self._writer.probe()
                self._mended()
        if self.ageing.delete_expired:
            self.copies.wake_victims(_EXPIRING_BYTES, expired_by_s=now_s())
            self._evict(self.ledger.expire(now_s()))

    async def save_records(self) -> None:
        revised, self._revised = self._revised, set()
        for copy in revised if self.fault is None else ():
            if copy.record_bytes and copy.size_bytes is not None and not copy.recorded:
                self._write(copy, 0, {})
        await self.settled()

    async def flush(self) -> None:
        await self.save_records()
        self._log.note_changes(now_s())
        await self.index.flush()

    async def close(self) -> None:
        await self._writer.close()
        self.begun.close()
        await self.index.close()

    def run_s(self) -> float:
        """How long the node has run, over all its starts."""
        return now_s() - self._log.run_start_s

    # Reading

    def find(self, object_id: str) -> Copy | None:
        copy = self.copies.get(object_id)
        return None if copy is None or copy.gone else copy

    def acquire(self, record: Record) -> Copy:
        """The copy for a record, empty if new. Nothing is taken from it until it is released."""
        copy = self.copies.get(record.id)
        if copy is None:
            copy = Copy(record.id, record.size_bytes, Timer(now_s() + self.ageing.default_s), record)
            self.copies.add(copy)
        elif copy.record is None:
            self._make_resident(copy, record)
            if isinstance(record, Manifest) and record.size_bytes != copy.size_bytes:  # it was a guess
                self.ledger.resize(copy, record.size_bytes)
                self._log.touch(copy.id)
        copy.readers += 1
        self.copies.let_rest(8)
        return copy

    def release(self, copy: Copy) -> None:
        copy.readers -= 1
        if not copy.readers and (copy.gone or not copy.record_bytes or copy.size_bytes is None):
            segments, stored = copy.on_disk, bool(copy.record_bytes)
            self.ledger.remove(copy)
            if stored:
                self._delete(copy, segments, whole=True)

    @contextlib.contextmanager
    def holding(self, copy: Copy) -> Iterator[Copy]:
        """For a copy that has just been found."""
        copy.readers += 1
        try:
            yield copy
        finally:
            self.release(copy)

    def requested(self, copy: Copy, *, local: bool) -> None:
        self.ledger.requested(copy, now_s(), local=local)
        if copy.record_bytes:
            self._log.touch(copy.id)

    async def record_of(self, copy: Copy) -> Record | None:
        """None if it cannot be read. A cached copy is no use with a damaged record, and goes."""
        if copy.record is None and not copy.gone:
            with self.holding(copy):
                reading, record, _ = await asyncio.to_thread(self.disk.read_record, copy.id)
                if (
                    copy.record is None
                    and record
                    and (isinstance(record, Manifest) or record.size_bytes == copy.size_bytes)
                ):
                    self.release(self.acquire(record))
                elif copy.record is None and reading is not Reading.FAILED:
                    copy.recorded = False
                    if not copy.pinned:
                        self.discard(copy)
        return None if copy.gone else copy.record

    def _make_resident(self, copy: Copy, record: Record) -> None:
        if len(self._resident) >= RESIDENT_RECORDS:
            for _ in range(2):  # two for one, so that the queue shrinks again after a busy spell
                oldest = self._resident.popleft()
                if oldest.readers or oldest in self._revised:
                    self._resident.append(oldest)
                else:
                    oldest.record = None
        copy.record = record
        self._resident.append(copy)

    async def open_segment(self, copy: Copy, index: int, *, always_hash: bool = False) -> OpenFile | None:
        """A segment that is known to be sound. With `always_hash`, one that was unreadable is tried again."""
        bit = 1 << index
        if not (copy.on_disk if always_hash else copy.held) & bit:
            return None
        trusted_mtime_ns = copy.verified_mtime_ns if copy.verified & bit and not always_hash else -1
        with self.holding(copy):
            reading, file = await asyncio.to_thread(self.disk.open_segment, copy, index, trusted_mtime_ns)
            if file:
                copy.verified |= bit
                copy.verified_mtime_ns = max(copy.verified_mtime_ns, file.status.st_mtime_ns)
            self.was_read(copy, index, reading)
        return file

    def was_read(self, copy: Copy, index: int, reading: Reading) -> None:
        bit, name = 1 << index, segment_name(copy, index)
        if not copy.on_disk & bit or (reading is Reading.SOUND and copy.held & bit):
            return
        if may_delete(reading, is_pinned=copy.pinned):
            log.warning("dropping the damaged segment %s", name)
            self._metrics.corrupt_segments.inc()
            self.ledger.drop(copy, bit)
            self._delete(copy, bit, whole=False)
        elif reading is Reading.SOUND or copy.held & bit:
            if not self.ledger.unreadable_files:
                what = copy.record.name if isinstance(copy.record, Manifest) else name
                cause = "its file is not" if reading is Reading.ABSENT else "check that the node's user owns its file"
                log.error("cannot read %r, and maybe more: %s in %s", what, cause, self.disk.objects)
            self.ledger.set_readable(copy, bit, is_readable=reading is Reading.SOUND)
            self.changes.note(copy.id)

    # Writing. The caller has acquired the copy. Once the answer is True, what was written survives a power cut.

    async def put(self, copy: Copy, index: int, data: Buffer, hash_hex: str) -> bool:
        """Store a segment whose hash the caller has checked."""
        if (copy.held | copy.arriving) >> index & 1:
            await self.settled()
            return bool(copy.held >> index & 1)
        return await asyncio.shield(self.begin_put(copy, index, data, hash_hex))

    def begin_put(self, copy: Copy, index: int, data: Buffer, hash_hex: str) -> "asyncio.Future[bool]":
        """For a segment that is neither held nor arriving. The copy may be released at once."""
        copy.set_hash(index, hash_hex)
        return self._write(copy, 1 << index, {segment_name(copy, index): data})

    def revise(self, copy: Copy, record: Record) -> None:
        """Take a newer word on the same version. To spare the SD card, it is written with the next batch."""
        copy.record, copy.size_bytes, copy.recorded = record, record.size_bytes, False
        self._revised.add(copy)

    async def save(self, copy: Copy) -> bool:
        """Store the record now."""
        return copy.recorded or await asyncio.shield(self._write(copy, 0, {}))

    def pin(self, copy: Copy, pin: int) -> "asyncio.Future[bool]":
        """It counts at once, so that no listing can slip in before it. The copy may be released at once."""
        before = copy.pin
        if copy.gone:  # it was withdrawn under a reader, and so its segments are still here
            copy.gone = copy.recorded = False
        self.ledger.set_pin(copy, pin)

        def settle(writing: "asyncio.Future[bool]") -> None:
            if not writing.result() and copy.pin == pin and not copy.gone:
                self.ledger.set_pin(copy, before)
            elif writing.result() and before is not None and copy.pin != before:
                self._writer.delete([pin_name(copy.id, before)])
            self.release(copy)

        copy.readers += 1
        writing = self._write(copy, 0, {pin_name(copy.id, pin): b""})
        writing.add_done_callback(settle)
        return writing

    def unpin(self, copy: Copy) -> None:
        if copy.pin is not None:
            self._writer.delete([pin_name(copy.id, copy.pin)])
            self.ledger.set_pin(copy, None)

    def _reserve(self, copy: Copy, mask: int, record_bytes: int) -> list[Eviction] | None:
        ledger = self.ledger
        excess_bytes = ledger.used_bytes + copy.room_bytes(mask) + record_bytes - ledger.capacity_bytes
        if excess_bytes > 0:
            self.copies.wake_victims(excess_bytes)
        evictions = ledger.reserve(copy, mask, record_bytes, now_s())
        if evictions is None and self.copies.resting and (copy.pinned or ledger.planned.get(copy.id)):
            self.copies.wake_victims(excess_bytes, thoroughly=True)
            evictions = ledger.reserve(copy, mask, record_bytes, now_s())
        return evictions

    def _write(self, copy: Copy, mask: int, files: dict[str, Buffer]) -> "asyncio.Future[bool]":
        outcome: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        encoded = b"" if copy.recorded or copy.record is None else records.encode(copy.record)
        first = not copy.record_bytes
        evictions = None if copy.gone else self._reserve(copy, mask, on_disk_bytes(len(encoded)))
        if evictions is None:
            outcome.set_result(False)
            return outcome
        self._evict(evictions)
        if first and copy.record:
            self._make_resident(copy, copy.record)
        if encoded and copy.size_bytes is not None:
            files = {record_name(copy.id): encoded, **files}
            copy.recorded = True
        copy.readers += 1
        self._writer.write(files, partial(self._written, copy, mask, outcome))
        return outcome

    def _written(self, copy: Copy, mask: int, outcome: "asyncio.Future[bool]", result: OSError | int) -> None:
        if isinstance(result, OSError):
            self._metrics.write_errors.inc()
            if self.fault is None:
                log.error(
                    "cannot write to %s: %s; serving without storing until that is mended", self.disk.folder, result
                )
            self.fault, copy.recorded = str(result), False
            copy.arriving &= ~copy.unreadable  # the file that this was to replace stays
            self.ledger.drop(copy, mask & ~copy.unreadable)
            self._delete(copy, mask & ~copy.unreadable, whole=False)
            copy.gone |= not copy.on_disk and not copy.arriving and (copy.readers == 1 or copy.pinned)
        else:
            if mask:
                self._mended()
            self.ledger.set_readable(copy, mask, is_readable=True)
            copy.arriving, copy.verified = copy.arriving & ~mask, copy.verified | mask
            copy.verified_mtime_ns = max(copy.verified_mtime_ns, result)
            self._log.touch(copy.id)
            self.changes.note(copy.id)
        self.release(copy)
        if not outcome.cancelled():
            outcome.set_result(not isinstance(result, OSError))

    def _mended(self) -> None:
        if self.fault is not None:
            log.info("%s can be written again", self.disk.folder)
        self.fault = None

    # Removing

    def discard(self, copy: Copy) -> None:
        """No new reader will get this copy, even after a power cut. Present readers finish."""
        if not copy.gone:
            names = file_names(copy, 0, whole=True)
            self.ledger.set_pin(copy, None)
            copy.gone = True
            self.changes.note(copy.id)
            if copy.record_bytes:
                self._writer.delete(names, durably=True)
            copy.readers += 1
            self.release(copy)

    def shed(self, copy: Copy, mask: int) -> None:
        """Let go of segments that have been moved elsewhere, unless they are pinned or being read."""
        if mask & copy.held and not copy.pinned and not copy.readers:
            mask &= copy.held
            whole = mask == copy.on_disk
            if whole:
                self.ledger.remove(copy)
            else:
                self.ledger.drop(copy, mask)
            self._delete(copy, mask, whole=whole)

    def thin(self, copy: Copy, mask: int) -> None:
        """Free part of a discarded copy early, if the caller is its last reader."""
        if copy.gone and copy.readers == 1 and (mask := mask & copy.held):
            self.ledger.drop(copy, mask)
            self._delete(copy, mask, whole=False)

    def _evict(self, evictions: Iterable[Eviction]) -> None:
        for copy, segments, whole, expired in evictions:
            (self._metrics.expiries if expired else self._metrics.evictions).inc(segments.bit_count())
            self._delete(copy, segments, whole=whole)

    def _delete(self, copy: Copy, segments: int, *, whole: bool) -> None:
        files = [self.open_files.forget(copy.id, index) for index in indices(segments)]
        self._writer.delete(file_names(copy, segments, whole=whole), closing=files)
        self.changes.note(copy.id)


@contextlib.asynccontextmanager
async def open_store(folder: Path, ledger: Ledger, free_floor_bytes: int, metrics: Metrics) -> AsyncIterator[Store]:
    lock = claim_folder(folder, "--data")
    store = Store(Disk(folder, free_floor_bytes), ledger, metrics)
    try:
        store.disk.check_format()
        await store.load()
        yield store
        await store.flush()
    finally:
        await store.close()
        os.close(lock)
