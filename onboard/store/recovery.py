"""Working out at a start what the store holds, from the files and whatever the index still knows.

Nothing here deletes a pinned copy's segments, whatever has happened to its record.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from onboard.rules.custody import UNSURE, Reading
from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names, pin_name
from onboard.store.packed import Row
from onboard.store.resting import NO_PIN, Rest, Resting, can_rest, copy_of, rest_of
from onboard.store.timer_log import TimerLog
from skycache.config.ageing import Ageing, Timer
from skycache.protocol.segments import BLOCK_BYTES, MAX_SEGMENTS, SEGMENT_BYTES, mask_of, on_disk_bytes

_UNINDEXED = Rest()[: Rest._fields.index("has_record")]
_UNUSED = Rest()[Rest._fields.index("is_unreadable") :]


@dataclass(slots=True)
class _Files:
    """Of one copy."""

    hashes: dict[int, str]
    has_record: bool = False
    pin: int = NO_PIN


@dataclass
class Found:
    resting: Resting = field(default_factory=Resting)
    awake: dict[str, Copy] = field(default_factory=dict)  # those that cannot rest
    litter: list[str] = field(default_factory=list)  # left over from interrupted work
    useless: list[str] = field(default_factory=list)  # the files of cached copies whose record is damaged
    resting_bytes: int = 0
    resting_pinned_bytes: int = 0
    unindexed: int = 0


async def recover(disk: Disk, log: TimerLog, ageing: Ageing, now_s: float) -> Found:
    timers = await log.read(now_s, now_s + ageing.longest_s)
    return await asyncio.to_thread(survey, disk, timers, now_s + ageing.default_s)


def survey(disk: Disk, timers: Iterable[Mapping[str, Row]] = ({},) * 16, deadline_s: float = 0) -> Found:
    """Blocks. What the index says is believed only where it fits the files."""
    found = Found()
    for names, indexed in zip(disk.names(), timers, strict=True):
        for object_id, files in _sort_out(names, found.litter).items():
            first = bytes.fromhex(files.hashes.pop(0, ""))
            rest = Rest._make(
                (*indexed.get(object_id, _UNINDEXED), files.has_record, bool(first), first, files.pin, *_UNUSED)
            )
            is_whole = 0 <= rest.size_bytes <= SEGMENT_BYTES and rest.has_segment == bool(rest.size_bytes)
            if not (is_whole and rest.has_record and not files.hashes):
                copy = copy_of(object_id, rest)
                for index, hash_hex in files.hashes.items():
                    copy.held |= 1 << index
                    copy.set_hash(index, hash_hex)
                if not _make_sense_of(disk, copy, found, deadline_s):
                    continue
                if not can_rest(copy):
                    found.awake[object_id] = copy
                    continue
                rest = rest_of(copy)
            found.resting.add(object_id, rest)
            room_bytes = rest.record_bytes + on_disk_bytes(rest.size_bytes)
            found.resting_bytes += room_bytes
            found.resting_pinned_bytes += room_bytes * (rest.pin != NO_PIN)
    return found


def _sort_out(names: Iterable[Row], litter: list[str]) -> dict[str, _Files]:
    copies: dict[str, _Files] = {}
    for name, object_id, record, pin, number, index, hash_hex, part in names:
        if (files := copies.get(object_id)) is None:
            files = copies[object_id] = _Files({})
        if part or (index and (int(index) >= MAX_SEGMENTS or int(index) in files.hashes)):
            litter.append(name)
        elif record:
            files.has_record = True
        elif not pin:
            files.hashes[int(index)] = hash_hex
        elif files.pin == NO_PIN:
            files.pin = int(number or UNSURE)
        else:  # of two, the one that is harder to outrank stands
            weaker, files.pin = sorted((files.pin, int(number or UNSURE)), key=lambda pin: (pin == UNSURE, pin))
            litter.append(pin_name(object_id, weaker))
    return copies


def _make_sense_of(disk: Disk, copy: Copy, found: Found, deadline_s: float) -> bool:
    """Whether it is kept."""
    if not copy.recorded and not (copy.pinned and copy.held):
        found.litter += file_names(copy, copy.held, whole=True) if copy.held or copy.pinned else ()
        return False
    if copy.size_bytes is not None and not copy.held & ~mask_of(0, copy.size_bytes):
        return True
    reading, record, record_bytes = disk.read_record(copy.id)
    copy.timer, copy.record_bytes = Timer(deadline_s), record_bytes or BLOCK_BYTES
    found.unindexed += 1
    if record and record.size_bytes is not None:
        copy.size_bytes = record.size_bytes
        beyond = copy.held & ~mask_of(0, copy.size_bytes)
        found.litter += file_names(copy, beyond, whole=False)
        copy.held &= ~beyond
    elif copy.pinned or reading is Reading.FAILED:
        copy.size_bytes, copy.recorded = disk.size_by_files(copy), reading is Reading.FAILED
    else:
        found.useless += file_names(copy, copy.held, whole=True)
    return copy.size_bytes is not None and bool(record or copy.pinned or reading is Reading.FAILED)
