"""Articles by title: from an index in memory where one fits, and else from the archive's own list in title order."""

import asyncio
import math
import struct
from collections.abc import AsyncIterator
from dataclasses import dataclass

from onboard.clock import now_s
from onboard.zim.clusters import Cluster, Stream
from onboard.zim.directory import Directory, first_not_before
from onboard.zim.records import Record, is_article
from onboard.zim.titles import MAX_INDEX_BYTES, MAX_TITLE_LETTERS, Titles, TitlesBuilder
from skycache.protocol.zim_header import Damaged

MAX_INDEXED_ENTRIES = 1_000_000  # pictures included
MAX_INDEXED_TITLES = 400_000
REINDEX_S = 600  # or a search of several large archives would build every index anew each time
MAX_RESULTS = 10_000
MAX_TITLES_WALKED = 2000  # by one search without the index
_MAX_NAMES_BYTES = 128 << 20  # of all the paths and titles that are read for one index
_BATCH, _SLICE = 2048, 256
_MAX_SPELLINGS, _MAX_RESPELLED_WORDS = 4, 6


def _articles_namespace(directory: Directory) -> bytes:
    return b"C" if directory.header.is_new_layout else b"A"


async def _listing(directory: Directory, version: bytes) -> Stream | None:
    """Entries' numbers in title order: v1 has the articles, and v0 everything."""
    record = await directory.find(b"X", b"listing/titleOrdered/" + version)
    listing = record and await (await Cluster.open(directory, record.target)).blob(record.blob)
    return listing if listing and listing.length >= 4 else None


async def _index(directory: Directory) -> Titles | None:
    """None if the archive has too many titles for one, or if other archives' have lately taken its room."""
    memory, archive_id = directory.blocks.memory, directory.blocks.archive_id

    def is_due() -> bool:
        return not memory.titles.get(archive_id) and now_s() >= (memory.next_index_s.get(archive_id) or -math.inf)

    if is_due():
        async with memory.indexing:
            if is_due():
                if titles := await _build_index(directory):
                    memory.titles.put(archive_id, titles, titles.size_bytes)
                memory.next_index_s.put(archive_id, now_s() + REINDEX_S if titles else math.inf, 0)
    return memory.titles.get(archive_id)


async def _build_index(directory: Directory) -> Titles | None:
    memory = directory.blocks.memory
    numbers, listing = await directory.namespace(_articles_namespace(directory)), await _listing(directory, b"v1")
    titles_known = listing.length // 4 if listing else 0 if directory.header.is_new_layout else len(numbers)
    if len(numbers) > MAX_INDEXED_ENTRIES or titles_known > MAX_INDEXED_TITLES:
        return None
    listed = None
    if listing:
        listed = bytearray(len(numbers))
        for offset in range(0, listing.length, 4 * _BATCH):
            data = await listing.read(offset, 4 * _BATCH)
            for number in struct.unpack_from(f"<{len(data) // 4}I", data):
                if number in numbers:
                    listed[number - numbers.start] = 1
            await asyncio.sleep(0)
    builder, batch, batch_bytes, names_bytes = TitlesBuilder(numbers, directory.types, listed), [], 0, 0
    for start in range(0, len(numbers), _SLICE):
        records = await directory.records(numbers[start : start + _SLICE])
        batch += records
        batch_bytes += sum(len(record.path) + len(record.title) for record in records)
        if len(batch) >= _BATCH or batch_bytes > 1 << 20 or start + _SLICE >= len(numbers):
            await memory.in_thread(builder.add, batch)
            batch, batch_bytes, names_bytes = [], 0, names_bytes + batch_bytes
        if builder.size_bytes > MAX_INDEX_BYTES or names_bytes > _MAX_NAMES_BYTES:
            return None
    return await memory.in_thread(builder.finish)


@dataclass(frozen=True)
class TitleOrder:
    """The archive's own order, which is that of the titles' bytes. With no list of titles, paths stand in for them."""

    directory: Directory
    listing: Stream | None
    has_only_articles: bool

    @classmethod
    async def open(cls, directory: Directory) -> "TitleOrder":
        articles = await _listing(directory, b"v1")
        return cls(directory, articles or await _listing(directory, b"v0"), articles is not None)

    @property
    def _places(self) -> range:
        return range(self.listing.length // 4 if self.listing else self.directory.header.entries)

    async def _number(self, place: int) -> int:
        if self.listing:
            return int.from_bytes(await self.listing.read(4 * place, 4), "little")
        offset = self.directory.header.title_list_offset
        return place if offset is None else await self.directory.blocks.integer(offset + 4 * place, 4)

    @property
    def _is_by_path(self) -> bool:
        return not self.listing and self.directory.header.title_list_offset is None

    async def _key(self, place: int) -> bytes:
        record = await self.directory.record(await self._number(place))
        return record.namespace + (record.path if self._is_by_path else record.title)

    def _as_key(self, title: str) -> bytes:
        spelled = title.replace(" ", "_") if self._is_by_path else title
        return _articles_namespace(self.directory) + spelled.encode(errors="replace")

    async def _begins(self, place: int, key: bytes) -> bool:
        return place in self._places and (await self._key(place)).startswith(key)

    async def _spellings(self, query: str) -> dict[str, int]:
        """The ways to capitalise the query that begin some title, and where. Each word narrows those of the last."""
        words = query[:MAX_TITLE_LETTERS].split(maxsplit=_MAX_RESPELLED_WORDS - 1)
        found = {"": await first_not_before(self._as_key(""), self._places, self._key)}
        for word in words:
            cases = dict.fromkeys([word, word.capitalize(), word.lower(), word.upper(), word.title()])
            spellings, found = [f"{before} {case}".lstrip() for before in found for case in cases], {}
            for spelling in spellings:
                place = await first_not_before(self._as_key(spelling), self._places, self._key)
                if len(found) < _MAX_SPELLINGS and await self._begins(place, self._as_key(spelling)):
                    found[spelling] = place
        return found

    async def _matches(self, query: str, skip: int) -> AsyncIterator[int]:
        spellings = {self._as_key(spelling): place for spelling, place in (await self._spellings(query)).items()}
        for key, place in spellings.items():
            if query and place in self._places and await self._key(place) == key:
                yield place
        for key, first in spellings.items():
            for place in range(first + skip, first + skip + MAX_TITLES_WALKED // len(spellings)):
                if not await self._begins(place, key):
                    break
                yield place

    async def search(self, query: str, start: int, count: int) -> list[Record]:
        # A mere list goes straight to its page, so there `start` counts titles, redirects' among them.
        query = query.strip()
        skip, start = (0, start) if query else (start, 0)
        found: dict[bytes, Record] = {}
        async for place in self._matches(query, skip):
            await asyncio.sleep(0)
            try:
                record = await self.directory.resolve(await self._number(place))
            except Damaged:  # one loop of redirects should not hide its neighbours
                continue
            if record and is_article(self.directory.types[record.kind], is_listed=self.has_only_articles):
                found[record.path] = record
            if len(found) >= start + count:
                break
        return list(found.values())[start:]


async def search(directory: Directory, query: str, start: int, count: int) -> list[Record]:
    if count <= 0 or start < 0 or (query.strip() and start >= MAX_RESULTS):
        return []
    if not (titles := await _index(directory)):
        return await (await TitleOrder.open(directory)).search(query, start, count)
    numbers = await directory.blocks.memory.in_thread(titles.search, query, start, min(count, MAX_RESULTS))
    return [record for number in numbers if (record := await directory.resolve(number))]
