"""An archive's records, by number and by path. They are numbered in the order of namespace and path."""

import struct
from collections.abc import Awaitable, Callable

from onboard.zim.blocks import BLOCK_BYTES, Blocks
from onboard.zim.records import (
    MAX_RECORD_BYTES,
    MAX_REDIRECTS,
    MAX_TYPE_LIST_BYTES,
    OBSOLETE,
    REDIRECT,
    Record,
    parse_record,
    parse_types,
)
from skycache.protocol.zim_header import HEADER_BYTES, Damaged, Header, malformed, parse_header

_MAX_SPAN_BYTES = 1 << 20


async def first_not_before(wanted: bytes, places: range, key: Callable[[int], Awaitable[bytes]]) -> int:
    low, high = places.start, places.stop
    while low < high:
        middle = (low + high) // 2
        if await key(middle) < wanted:
            low = middle + 1
        else:
            high = middle
    return low


class Directory:
    def __init__(self, blocks: Blocks, header: Header, types: list[str]) -> None:
        self.blocks, self.header, self.types = blocks, header, types

    @classmethod
    async def open(cls, blocks: Blocks) -> "Directory":
        key = (blocks.archive_id, "header")
        if not (facts := blocks.memory.answers.get(key)):
            header = parse_header(await blocks.at_most(0, HEADER_BYTES), blocks.size_bytes)
            names = await blocks.at_most(header.type_list_offset, BLOCK_BYTES // 2)
            if b"\0\0" not in names:
                names = await blocks.at_most(header.type_list_offset, MAX_TYPE_LIST_BYTES)
            types = parse_types(names)
            facts = blocks.memory.answers.put(key, (header, types), sum(len(name) + 64 for name in types))
        return cls(blocks, *facts)

    async def record(self, number: int) -> Record:
        if number >= self.header.entries:
            raise malformed("it points to an entry that it does not have")
        offset = await self.blocks.integer(self.header.path_list_offset + 8 * number, 8)
        record = parse_record(await self.blocks.block(offset // BLOCK_BYTES), offset % BLOCK_BYTES)
        record = record or parse_record(await self.blocks.at_most(offset, MAX_RECORD_BYTES))
        if not record:
            raise malformed(f"an entry's name is cut short or longer than {MAX_RECORD_BYTES >> 10} KiB")
        return record

    async def records(self, numbers: range) -> list[Record]:
        """Many at once. Writers put them side by side, so that takes two reads and leaves the cache alone."""
        pointers = await self.blocks.uncached(self.header.path_list_offset + 8 * numbers.start, 8 * len(numbers))
        offsets = struct.unpack(f"<{len(numbers)}Q", pointers)
        start, end = min(offsets), max(offsets)
        span = await self.blocks.uncached(start, end - start) if end - start <= _MAX_SPAN_BYTES else b""
        return [
            parse_record(span, offset - start) or await self.record(number)
            for number, offset in zip(numbers, offsets, strict=True)
        ]

    async def _full_path(self, number: int) -> bytes:
        record = await self.record(number)
        return record.namespace + record.path

    async def _place(self, full_path: bytes) -> int:
        return await first_not_before(full_path, range(self.header.entries), self._full_path)

    async def namespace(self, letter: bytes) -> range:
        return range(await self._place(letter), await self._place(letter + b"\xff"))

    async def find(self, namespace: bytes, path: bytes) -> Record | None:
        """What is at a path, or what that redirects to."""
        number = await self._place(namespace + path)
        if number < self.header.entries and await self._full_path(number) == namespace + path:
            return await self.resolve(number)
        return None

    async def resolve(self, number: int) -> Record | None:
        for _ in range(MAX_REDIRECTS):
            record = await self.record(number)
            if record.kind in OBSOLETE:
                return None
            if record.kind != REDIRECT:
                if record.kind >= len(self.types):
                    raise malformed("an entry has a content type that is not in its list")
                return record
            number = record.target
        raise Damaged("the archive's redirects go round in a loop here; get another edition of it")
