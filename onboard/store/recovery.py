"""Working out at a start what the store holds, from the files and whatever the index still knows.

Nothing here deletes a pinned copy's segments, whatever has happened to its record.
"""

import asyncio
import struct
from dataclasses import dataclass, field

from onboard.rules.custody import UNSURE, Reading
from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names, pin_name
from onboard.store.resting import NO_PIN, Rest, Resting, can_rest, copy_of, offset_of, rest_of
from onboard.store.timer_log import TimerLog
from skycache.config.ageing import Ageing, Timer
from skycache.protocol.segments import BLOCK_BYTES, MAX_SEGMENTS, SEGMENT_BYTES, mask_of, on_disk_bytes

_BLANK = tuple(Rest())
_OFFSETS = tuple(map(offset_of, ("has_record", "has_segment", "hashes", "pin")))
_PIN = struct.Struct("<q")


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
    found = Found()
    async for batch in log.read(now_s, now_s + ageing.longest_s):
        for object_id, row in batch:
            found.resting.put(object_id, *row, *_BLANK[len(row) :])
    await asyncio.to_thread(survey, disk, found, now_s + ageing.default_s)
    return found


def survey(disk: Disk, found: Found, deadline_s: float = 0) -> Found:
    """Blocks. What `found` has already is believed only where it fits the files."""
    later = _read_names(disk, found)
    for object_id, row in found.resting:
        rest = Rest._make(row)
        is_whole = 0 <= rest.size_bytes <= SEGMENT_BYTES and rest.has_segment == bool(rest.size_bytes)
        if not (is_whole and rest.has_record and object_id not in later):
            found.resting.pop(object_id)
            copy = copy_of(object_id, rest)
            for index, hash_hex in later.get(object_id, {}).items():
                copy.held |= 1 << index
                copy.set_hash(index, hash_hex)
            if not _make_sense_of(disk, copy, found, deadline_s):
                continue
            if not can_rest(copy):
                found.awake[object_id] = copy
                continue
            found.resting.put(object_id, *(rest := rest_of(copy)))
        room_bytes = rest.record_bytes + on_disk_bytes(rest.size_bytes)
        found.resting_bytes += room_bytes
        found.resting_pinned_bytes += room_bytes * (rest.pin != NO_PIN)
    return found


def _read_names(disk: Disk, found: Found) -> dict[str, dict[int, str]]:
    """Gives the hashes of the segments after each copy's first."""
    later: dict[str, dict[int, str]] = {}
    row_of, (record_at, segment_at, hashes_at, pin_at) = found.resting.row_of, _OFFSETS
    for name, (object_id, record, pin, number, index, hash_hex, part) in disk.names():
        if part or (index and (int(index) >= MAX_SEGMENTS or int(index) in later.get(object_id, ()))):
            found.litter.append(name)
            continue
        rows, at = row_of(object_id, _BLANK)  # written in place, since a start is mostly this loop
        if record:
            rows[at + record_at] = True
        elif pin:
            new, (old,) = int(number or UNSURE), _PIN.unpack_from(rows, at + pin_at)
            if old != NO_PIN:  # of two, the one that is harder to outrank stands
                old, new = sorted((old, new), key=lambda pin: (pin == UNSURE, pin))
                found.litter.append(pin_name(object_id, old))
            _PIN.pack_into(rows, at + pin_at, new)
        elif index != "0":
            later.setdefault(object_id, {})[int(index)] = hash_hex
        elif rows[at + segment_at]:
            found.litter.append(name)
        else:
            rows[at + segment_at] = True
            rows[at + hashes_at : at + hashes_at + 32] = bytes.fromhex(hash_hex)
    return later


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
