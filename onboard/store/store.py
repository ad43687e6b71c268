"""The store: the ledger's decisions, carried out on disk and remembered in the index.

One thread makes every change to the files, in the order decided on the event loop. So room is
always freed before it is filled, and the files never exceed the capacity.
"""

import asyncio
import contextlib
import logging
import os
from collections import deque
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from onboard.clock import now_s
from onboard.metrics import Metrics
from onboard.store import records
from onboard.store.changes import Changes
from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names, is_loss, pin_name, record_name, segment_name
from onboard.store.index import CLOCK, COPIES, Index
from onboard.store.ledger import Eviction, Ledger
from onboard.store.open_files import OpenFile, OpenFiles
from onboard.store.records import Record
from onboard.store.recovery import copy_row, recover
from skycache.config.ageing import Timer
from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.protocol.catalogue import Catalogue
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, Buffer, indices, on_disk_bytes, segment_bytes
from skycache.runtime.database import claim_folder

log = logging.getLogger(__name__)

RESIDENT_RECORDS = 4096


class Store:
    def __init__(self, disk: Disk, ledger: Ledger, metrics: Metrics) -> None:
        self.disk = disk
        self.ledger = ledger
        self.ageing = ledger.ageing
        self.catalogue = Catalogue()
        self.changes = Changes()
        self.open_files = OpenFiles()
        self.index = Index(disk.folder)
        self.index.on_reset.append(self._note_everything)
        self.fault: str | None = None
        self._metrics = metrics
        self._writer = ThreadPoolExecutor(1, "store-writer")
        self._run_start_s = now_s()
        self._resident: deque[Copy] = deque()
        self._touched: set[Copy] = set()
        self._pinned: set[Copy] = set()
        metrics.capacity_bytes.set(ledger.capacity_bytes)
        metrics.bytes_by_class = self.bytes_by_class
        metrics.used_bytes.set_function(lambda: self.ledger.used_bytes)
        metrics.objects.set_function(lambda: len(self.ledger.copies))
        metrics.writable.set_function(lambda: self.fault is None)

    async def load(self) -> None:
        found = await recover(self.disk, self.index, self.ageing, now_s())
        self._run_start_s = found.run_start_s
        for copy in found.copies.values():
            self.ledger.add(copy)
        self._pinned = {copy for copy in found.copies.values() if copy.pinned}
        if (pinned_bytes := self.pinned_bytes()) > self.ledger.capacity_bytes:
            raise UserError(
                f"{self.disk.folder} holds {format_size(pinned_bytes)} of published content, which is more than "
                f"the capacity of {format_size(self.ledger.capacity_bytes)}; raise --capacity"
            )
        with contextlib.suppress(OSError):  # a read-only disk still serves
            await asyncio.to_thread(self.disk.prepare)
        self._touched.update(found.unindexed)
        for object_id in found.stale_rows:
            self.index.note(COPIES, object_id, None)
        self._writer.submit(self.disk.delete, found.litter)
        self._evict(self.ledger.shrink_to_capacity(now_s()))
        await self.settled()

    async def settled(self) -> None:
        """Wait for the changes to the files that have been decided so far."""
        await asyncio.wrap_future(self._writer.submit(self.disk.delete, ()))

    async def flush(self) -> None:
        touched, self._touched = self._touched, set()
        for copy in touched:
            if copy.record_bytes and copy.size_bytes is not None and not copy.gone:
                if not copy.recorded and self.fault is None:
                    await self.save(copy)
                self.index.note(COPIES, copy.id, partial(copy_row, copy, self._run_start_s))
        self.index.note(CLOCK, 1, lambda: (1, self.run_s()))
        await self.index.flush()

    async def close(self) -> None:
        await self.settled()
        await self.index.close()
        self._writer.shutdown()

    def _note_everything(self) -> None:
        self._touched.update(self.ledger.copies.values())

    def run_s(self) -> float:
        """How long the node has run, over all its starts."""
        return now_s() - self._run_start_s

    def pinned_bytes(self) -> int:
        return sum(copy.record_bytes + copy.room_bytes(copy.held) for copy in self._pinned)

    def bytes_by_class(self) -> dict[str, int]:
        copies = ((self.ledger.copies.get(object_id), mask) for object_id, mask in self.ledger.planned.items())
        planned_bytes = sum(copy.room_bytes(copy.held & mask) for copy, mask in copies if copy and not copy.pinned)
        pinned_bytes = self.pinned_bytes()
        return {
            "pinned": pinned_bytes,
            "planned": planned_bytes,
            "cached": self.ledger.used_bytes - pinned_bytes - planned_bytes,
        }

    # Reading

    def find(self, object_id: str) -> Copy | None:
        copy = self.ledger.copies.get(object_id)
        return None if copy is None or copy.gone else copy

    def acquire(self, record: Record) -> Copy:
        """The copy for a record, empty if new. Nothing is taken from it until it is released."""
        copy = self.ledger.copies.get(record.id)
        if copy is None:
            copy = Copy(record.id, record.size_bytes, Timer(now_s() + self.ageing.default_s), record)
            self.ledger.add(copy)
        elif copy.record is None:
            self._make_resident(copy, record)
        copy.readers += 1
        return copy

    def release(self, copy: Copy) -> None:
        copy.readers -= 1
        if not copy.readers and (copy.gone or not copy.record_bytes or copy.size_bytes is None):
            held, stored = copy.held, bool(copy.record_bytes)
            self.ledger.remove(copy)
            if stored:
                self._delete(copy, held, whole=True)

    def requested(self, copy: Copy, *, local: bool) -> None:
        self.ledger.requested(copy, now_s(), local=local)
        if copy.record_bytes:
            self._touched.add(copy)

    async def record_of(self, copy: Copy) -> Record | None:
        """None if the record turns out to be lost, and then so is the copy."""
        if copy.record is None:
            record: Record | None = self.catalogue.manifest(copy.id)
            if record is None and (read := await asyncio.to_thread(self.disk.read_record, copy)):
                record = read[0]
            if copy.record is None and record and record.size_bytes == copy.size_bytes:
                self._make_resident(copy, record)
            elif copy.record is None:
                self.discard(copy)
        return None if copy.gone else copy.record

    def _make_resident(self, copy: Copy, record: Record) -> None:
        if len(self._resident) >= RESIDENT_RECORDS:
            for _ in range(2):  # two for one, so that the queue shrinks again after a busy spell
                oldest = self._resident.popleft()
                if oldest.readers:
                    self._resident.append(oldest)
                else:
                    oldest.record = None
        copy.record = record
        self._resident.append(copy)

    async def open_segment(self, copy: Copy, index: int, *, always_hash: bool = False) -> OpenFile | None:
        """A held segment, known to be sound. A bad one is dropped and counted, and gives None."""
        if not copy.held >> index & 1:
            return None
        name, expected = segment_name(copy, index), copy.hash_of(index)
        length = SEGMENT_BYTES if copy.size_bytes is None else segment_bytes(copy.size_bytes, index)
        trusted_mtime_ns = copy.verified_mtime_ns if copy.verified >> index & 1 and not always_hash else -1

        def open_and_check() -> OpenFile | None:
            try:
                file = OpenFile(self.disk.objects / name, 0, length)
                if file.status.st_size != length:
                    return None
                if trusted_mtime_ns < 0 or file.status.st_mtime_ns > trusted_mtime_ns:
                    return file if file.digest() == expected else None
                file.warm(0, length)
            except OSError as error:
                if is_loss(error):
                    return None
                raise
            return file

        file = await asyncio.to_thread(open_and_check)
        if isinstance(copy.record, Manifest) and copy.record.hashes[index] != expected:
            file = None
        if file:
            copy.verified |= 1 << index
            copy.verified_mtime_ns = max(copy.verified_mtime_ns, file.status.st_mtime_ns)
        elif copy.held >> index & 1:
            log.warning("dropping the damaged segment %s", name)
            self._metrics.corrupt_segments.inc()
            self.ledger.drop(copy, 1 << index)
            self._delete(copy, 1 << index, whole=False)
        return file

    # Writing. The caller has acquired the copy.

    async def put(self, copy: Copy, index: int, data: Buffer, hash_hex: str) -> bool:
        """Store a segment whose hash the caller has checked. Once this says True, it survives a power cut."""
        if (copy.held | copy.arriving) >> index & 1:
            await self.settled()
            return bool(copy.held >> index & 1)
        copy.set_hash(index, hash_hex)
        return await self._write(copy, 1 << index, {segment_name(copy, index): data})

    def revise(self, copy: Copy, record: Record) -> None:
        """Take a newer word on the same version. To spare the SD card, it is written with the next batch."""
        copy.record, copy.size_bytes, copy.recorded = record, record.size_bytes, False
        self._touched.add(copy)

    async def save(self, copy: Copy) -> bool:
        """Store the record now."""
        return copy.recorded or await self._write(copy, 0, {})

    async def pin(self, copy: Copy) -> bool:
        copy.pinned = True  # already, so that anything gives way to it
        copy.pinned = await self._write(copy, 0, {pin_name(copy): b""})
        if copy.pinned:
            self._pinned.add(copy)
        return copy.pinned

    async def _write(self, copy: Copy, mask: int, files: dict[str, Buffer]) -> bool:
        if copy.gone or copy.record is None:
            return False
        encoded = b"" if copy.recorded else records.encode(copy.record)
        first = not copy.record_bytes
        evictions = self.ledger.reserve(copy, mask, on_disk_bytes(len(encoded)), now_s())
        if evictions is None:
            return False
        self._evict(evictions)
        if first:
            self._make_resident(copy, copy.record)
        if encoded and copy.size_bytes is not None:
            files = {record_name(copy): encoded, **files}
            copy.recorded = True
        copy.readers += 1
        writing = asyncio.wrap_future(self._writer.submit(self.disk.write, files))
        # A callback, so that the accounts are settled even if the caller is cancelled.
        writing.add_done_callback(partial(self._written, copy, mask))
        await asyncio.wait([writing])
        return writing.exception() is None

    def _written(self, copy: Copy, mask: int, writing: "asyncio.Future[int]") -> None:
        if error := writing.exception():
            self._metrics.write_errors.inc()
            if self.fault is None:
                log.error(
                    "cannot write to %s: %s; serving without storing until that is mended",
                    self.disk.folder,
                    error,
                )
            self.fault = str(error)
            copy.recorded = False
            self.ledger.drop(copy, mask)
            self._delete(copy, mask, whole=False)
            copy.gone |= copy.readers == 1 and not copy.held
        else:
            if mask:
                self._mended()
            copy.arriving &= ~mask
            copy.held |= mask
            copy.verified |= mask
            copy.verified_mtime_ns = max(copy.verified_mtime_ns, writing.result())
            self._touched.add(copy)
            self.changes.note(copy.id)
        self.release(copy)

    async def try_the_disk(self) -> None:
        """After a fault, see whether a segment would fit again."""
        with contextlib.suppress(OSError):
            await asyncio.wrap_future(self._writer.submit(self.disk.probe))
            self._mended()

    def _mended(self) -> None:
        if self.fault is not None:
            log.info("%s can be written again", self.disk.folder)
        self.fault = None

    # Removing

    def discard(self, copy: Copy) -> None:
        """No new reader will get this copy, even after a power cut. Present readers finish."""
        if not copy.gone:
            copy.gone = True
            self.changes.note(copy.id)
            if copy.record_bytes:
                self._writer.submit(self.disk.delete, [record_name(copy)], durably=True)
            copy.readers += 1
            self.release(copy)

    def shed(self, copy: Copy, mask: int) -> None:
        """Let go of segments that have been moved elsewhere, unless they are pinned or being read."""
        if mask & copy.held and not copy.pinned and not copy.readers:
            mask &= copy.held
            whole = mask == copy.held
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

    def expire(self) -> None:
        self._evict(self.ledger.expire(now_s()))

    def _evict(self, evictions: Iterable[Eviction]) -> None:
        for copy, segments, whole, expired in evictions:
            (self._metrics.expiries if expired else self._metrics.evictions).inc(segments.bit_count())
            self._delete(copy, segments, whole=whole)

    def _delete(self, copy: Copy, segments: int, *, whole: bool) -> None:
        # The last close of a deleted file frees its blocks, so that too is left to the writer.
        files = [self.open_files.forget(copy.id, index) for index in indices(segments)]
        self._writer.submit(self.disk.delete, file_names(copy, segments, whole=whole))
        self._writer.submit(files.clear)
        self.changes.note(copy.id)
        if whole:
            self._pinned.discard(copy)
            self.index.note(COPIES, copy.id, None)


@contextlib.asynccontextmanager
async def open_store(folder: Path, ledger: Ledger, free_floor_bytes: int, metrics: Metrics) -> AsyncIterator[Store]:
    lock = claim_folder(folder, "--data")
    store = Store(Disk(folder, free_floor_bytes), ledger, metrics)
    try:
        store.disk.check_format()
        await store.load()
        yield store
        await store.settled()
        await store.flush()
    finally:
        await store.close()
        os.close(lock)
