"""A table of fixed rows by object id, at a tenth of the memory that a dict of objects takes. No I/O."""

import struct
from collections.abc import Iterator
from typing import Any

BUCKETS = 4096

Row = tuple[Any, ...]


class Packed:
    def __init__(self, layout: str) -> None:
        """`layout` is a row's fields, as `struct` writes them."""
        self._fields, self._row = struct.Struct(f"<{layout}"), struct.Struct(f"<16s{layout}")
        self._buckets: dict[int, bytearray] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def _find(self, prefix: str, start: int = 0) -> tuple[bytearray, int]:
        """The offset is -1 if there is no such row."""
        number, wanted = int(prefix[:3], 16), bytes.fromhex(prefix)
        if (bucket := self._buckets.get(number)) is None:
            return bytearray(), -1
        offset = bucket.find(wanted, start)
        while offset > 0 and offset % self._row.size:
            offset = bucket.find(wanted, offset + 1)
        return bucket, offset

    def get(self, object_id: str) -> Row | None:
        bucket, offset = self._find(object_id)
        return None if offset < 0 else self._fields.unpack_from(bucket, offset + 16)

    def add(self, object_id: str, fields: Row) -> None:
        """For an id that has no row."""
        if (bucket := self._buckets.get(number := int(object_id[:3], 16))) is None:
            bucket = self._buckets[number] = bytearray()
        bucket += self._row.pack(bytes.fromhex(object_id), *fields)
        self._count += 1

    def put(self, object_id: str, *fields: object) -> None:
        bucket, offset = self._find(object_id)
        if offset < 0:
            self.add(object_id, fields)
        else:
            self._fields.pack_into(bucket, offset + 16, *fields)

    def pop(self, object_id: str) -> Row | None:
        bucket, offset = self._find(object_id)
        if offset < 0:
            return None
        fields = self._fields.unpack_from(bucket, offset + 16)
        del bucket[offset : offset + self._row.size]
        self._count -= 1
        return fields

    def ids_of(self, key_id: str) -> Iterator[str]:
        bucket, offset = self._find(key_id)
        while offset >= 0:
            yield bucket[offset : offset + 16].hex()
            bucket, offset = self._find(key_id, offset + self._row.size)

    def bucket(self, number: int) -> list[tuple[str, Row]]:
        """A copy of the rows whose ids begin with this number, in three hex digits."""
        return [(row[0].hex(), row[1:]) for row in self._row.iter_unpack(bytes(self._buckets.get(number, b"")))]

    def __iter__(self) -> Iterator[tuple[str, Row]]:
        """The table may change meanwhile."""
        return (row for number in sorted(self._buckets) for row in self.bucket(number))
