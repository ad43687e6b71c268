"""Working out at a start what the store holds, from the files and whatever the index still knows."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field

from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names
from onboard.store.index import CLOCK, COPIES, Index, Row
from skycache.config.ageing import Ageing, Timer
from skycache.protocol.segments import MAX_OBJECT_BYTES, mask_of


def copy_row(copy: Copy, run_start_s: float) -> Row:
    timer = copy.timer
    requests = timer.local_requests, timer.remote_requests, timer.local_interval_s, timer.remote_interval_s
    return copy.id, copy.size_bytes, copy.record_bytes, timer.deadline_s - run_start_s, *requests


@dataclass
class Recovered:
    copies: dict[str, Copy]
    litter: list[str]
    run_start_s: float  # when the node would have started, had it never stopped
    unindexed: list[Copy] = field(default_factory=list)
    stale_rows: list[str] = field(default_factory=list)


async def recover(disk: Disk, index: Index, ageing: Ageing, now_s: float) -> Recovered:
    found = Recovered(*await asyncio.to_thread(disk.survey), run_start_s=now_s)
    async for rows in index.rows(CLOCK):
        with contextlib.suppress(TypeError):
            found.run_start_s = now_s - rows[0][1]
    async for rows in index.rows(COPIES):
        for row in rows:
            if copy := found.copies.get(row[0]):
                _restore(copy, row, found.run_start_s, now_s + ageing.longest_s)
            else:
                found.stale_rows.append(row[0])
    unknown = [copy for copy in found.copies.values() if copy.size_bytes is None]
    await asyncio.to_thread(_read_records, disk, unknown, found, now_s + ageing.default_s)
    return found


def _restore(copy: Copy, row: Row, run_start_s: float, latest_s: float) -> None:
    """Believe a row only if it fits the files; otherwise the record is read."""
    _, size_bytes, record_bytes, deadline_run_s, local, remote, local_s, remote_s = row
    with contextlib.suppress(TypeError):
        sizes_fit = 0 <= size_bytes <= MAX_OBJECT_BYTES and record_bytes > 0 == record_bytes & 4095
        requests_fit = min(local, remote, local_s or 0, remote_s or 0) >= 0
        if sizes_fit and requests_fit and not copy.held & ~mask_of(0, size_bytes):
            copy.timer = Timer(min(latest_s, run_start_s + deadline_run_s), local, remote, local_s, remote_s)
            copy.size_bytes, copy.record_bytes = size_bytes, record_bytes


def _read_records(disk: Disk, copies: Iterable[Copy], found: Recovered, deadline_s: float) -> None:
    for copy in copies:
        read = disk.read_record(copy)
        if not read or read[0].size_bytes is None:
            found.litter += file_names(found.copies.pop(copy.id), copy.held, whole=True)
            continue
        record, copy.record_bytes = read
        copy.size_bytes, copy.timer = record.size_bytes or 0, Timer(deadline_s)
        beyond = copy.held & ~mask_of(0, copy.size_bytes)
        found.litter += file_names(copy, beyond, whole=False)
        copy.held &= ~beyond
        found.unindexed.append(copy)
