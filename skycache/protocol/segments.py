"""Segments, their hashes, and sets of them as bit masks (bit N is segment N)."""

import functools
from collections.abc import Iterator
from typing import Annotated

from blake3 import blake3
from pydantic import BeforeValidator, Field, PlainSerializer, StringConstraints, WithJsonSchema

SEGMENT_BYTES = 4 << 20
BLOCK_BYTES = 4096
MAX_SEGMENTS = 1 << 16
MAX_OBJECT_BYTES = MAX_SEGMENTS * SEGMENT_BYTES

Buffer = bytes | bytearray | memoryview
Hash = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]
ObjectId = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{32}$")]
Mask = Annotated[
    int,
    Field(ge=0),
    BeforeValidator(lambda value: _parse_mask(value) if isinstance(value, str) else value),
    PlainSerializer("{:x}".format, return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "pattern": "^[0-9a-f]+$", "maxLength": MAX_SEGMENTS // 4}),
]


def _parse_mask(text: str) -> int:
    if len(text) > MAX_SEGMENTS // 4:
        raise ValueError(f"an object has {MAX_SEGMENTS} segments at most")
    return int(text, 16)


def digest(data: Buffer) -> str:
    return blake3(data).hexdigest()


def key_id(key: str) -> str:
    """What the ids of all versions of one name or URL begin with."""
    return blake3(key.encode()).hexdigest(8)


def object_id(key: str, version: str) -> str:
    return key_id(key) + blake3(version.encode()).hexdigest(8)


def key_id_of(object_id: str) -> str:
    return object_id[:16]


def segment_count(size_bytes: int) -> int:
    return -(-size_bytes // SEGMENT_BYTES)


def segment_bytes(size_bytes: int, index: int) -> int:
    return min(SEGMENT_BYTES, size_bytes - index * SEGMENT_BYTES)


def mask_of(start: int, stop: int) -> int:
    """The segments that hold the bytes from `start` up to `stop`."""
    return (1 << segment_count(stop)) - (1 << start // SEGMENT_BYTES) if start < stop else 0


def indices(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_bytes(size_bytes: int, mask: int) -> int:
    """How much of an object lies in the segments of `mask`."""
    if size_bytes <= SEGMENT_BYTES:  # as most are, and a plan asks this of a million
        return size_bytes * (mask & 1)
    whole, rest_bytes = divmod(size_bytes, SEGMENT_BYTES)
    return (mask & (1 << whole) - 1).bit_count() * SEGMENT_BYTES + (mask >> whole & 1) * rest_bytes


def on_disk_bytes(size_bytes: int) -> int:
    return -(-size_bytes // BLOCK_BYTES) * BLOCK_BYTES


@functools.lru_cache(4096)
def manifest_bytes(size_bytes: int) -> int:
    """The most room that the manifest of an object of this size takes in a store."""
    return on_disk_bytes(2600 + 67 * segment_count(size_bytes))
