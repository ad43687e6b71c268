"""Small, whole copies that nobody is using, packed so that a hundred thousand take 12 MB. No I/O."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from onboard.store.copy import Copy
from onboard.store.packed import BUCKETS, Packed
from skycache.config.ageing import Timer
from skycache.protocol.segments import SEGMENT_BYTES

NO_PIN = -2
NEVER = math.nan


class Rest(NamedTuple):
    size_bytes: int = -1  # until it is known
    record_bytes: int = 0
    deadline_s: float = 0
    local_requests: int = 0
    remote_requests: int = 0
    local_interval_s: float = NEVER
    remote_interval_s: float = NEVER
    has_record: bool = False
    has_segment: bool = False
    hashes: bytes = b""
    pin: int = NO_PIN
    is_unreadable: bool = False
    verified_mtime_ns: int = 0
    last_local_s: float = NEVER
    last_remote_s: float = NEVER
    weight: float = 0
    rank: float = NEVER  # until the policy has seen it

    @property
    def held(self) -> int:
        return int(self.has_segment and not self.is_unreadable)


_LAYOUT = "q I f I I f f ? ? 32s q ? q f f d d"


def _number(value: float | None) -> float:
    return NEVER if value is None else value


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def can_rest(copy: Copy) -> bool:
    is_small = (
        copy.size_bytes is not None and copy.size_bytes <= SEGMENT_BYTES and copy.on_disk == bool(copy.size_bytes)
    )
    return is_small and bool(copy.record_bytes) and not (copy.readers or copy.arriving or copy.gone)


def rest_of(copy: Copy) -> Rest:
    timer = copy.timer
    return Rest(
        size_bytes=copy.size_bytes or 0,
        record_bytes=copy.record_bytes,
        deadline_s=timer.deadline_s,
        local_requests=min(timer.local_requests, 1 << 31),
        remote_requests=min(timer.remote_requests, 1 << 31),
        local_interval_s=_number(timer.local_interval_s),
        remote_interval_s=_number(timer.remote_interval_s),
        has_record=copy.recorded,
        has_segment=bool(copy.on_disk & 1),
        hashes=copy.hashes[:32],
        pin=NO_PIN if copy.pin is None else copy.pin,
        is_unreadable=bool(copy.unreadable),
        verified_mtime_ns=copy.verified_mtime_ns if copy.verified else 0,
        last_local_s=_number(timer.last_local_s),
        last_remote_s=_number(timer.last_remote_s),
        weight=copy.weight,
        rank=copy.rank,
    )


def copy_of(object_id: str, rest: Rest) -> Copy:
    moments_s = rest.local_interval_s, rest.remote_interval_s, rest.last_local_s, rest.last_remote_s
    return Copy(
        object_id,
        None if rest.size_bytes < 0 else rest.size_bytes,
        Timer(rest.deadline_s, rest.local_requests, rest.remote_requests, *map(_known, moments_s)),
        record_bytes=rest.record_bytes,
        recorded=rest.has_record,
        held=rest.held,
        unreadable=int(rest.is_unreadable),
        hashes=rest.hashes if rest.has_segment else b"",
        verified=int(rest.verified_mtime_ns > 0),
        verified_mtime_ns=rest.verified_mtime_ns,
        pin=None if rest.pin == NO_PIN else rest.pin,
        weight=rest.weight,
        rank=rest.rank,
    )


class Resting(Packed):
    def __init__(self) -> None:
        super().__init__(_LAYOUT)
        self._hand = 0

    def at(self, object_id: str) -> Rest | None:
        row = self.get(object_id)
        return Rest._make(row) if row else None

    def round(self, buckets: int = BUCKETS) -> Iterator[tuple[str, Rest]]:
        """A fair sample: it goes on from where the last one stopped."""
        for _ in range(buckets if len(self) else 0):
            self._hand = (self._hand + 1) % BUCKETS
            yield from ((object_id, Rest._make(row)) for object_id, row in self.bucket(self._hand))
