"""The catalogue as a resident browses it: folders, search, and whether each item is here."""

import asyncio
import bisect
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice
from typing import Literal, NamedTuple, TypeVar

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.supply import Supply
from onboard.mesh.catalogue import Line, line_in
from onboard.mesh.demand import DemandBook
from onboard.mesh.names import Names, after, folded
from onboard.mesh.post import PostOffice
from onboard.serve.waiting import WaitingRoom
from skycache.config.text import encoding_of
from skycache.protocol.archive import Archive
from skycache.protocol.content_types import content_type_of
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import key_id

NOTICE_CHARACTERS = 400
_NOTICE_BYTES = 64 << 10

T = TypeVar("T")


@dataclass(frozen=True)
class Item:
    name: str
    size_bytes: int
    content_type: str
    state: Literal["here", "coming", "askable"]
    due_s: float | None = None
    age_s: float | None = None
    urgent: bool = False
    may_be_out_of_date: bool = False
    text: str = ""


class Folder(NamedTuple):
    name: str
    files: int
    is_site: bool


class _Shelves:
    """The catalogue's names, and those of the node's own library that it does not list. It blocks."""

    def __init__(self, listed: Names, own: list[str], keys: list[str]) -> None:
        self.listed, self._own, self._keys = listed, own, keys

    def _own_under(self, folder: str) -> list[str]:
        return self._own[bisect.bisect_left(self._own, folder) : bisect.bisect_left(self._own, after(folder))]

    def search(self, query: str) -> Iterator[str]:
        words = folded(query).split() or [query]
        pairs = zip(self._own, self._keys, strict=True)
        own = (name for name, key in pairs if all(word in key or word in name for word in words))
        return heapq.merge(own, self.listed.matching(words))

    def has_folder(self, folder: str) -> bool:
        return bool(self._own_under(folder) or next(self.listed.under(folder), None))

    def _folder(self, path: str) -> Folder:
        own, index = self._own_under(path), f"{path}index.html"
        return Folder(path[:-1], len(own) + self.listed.count(path), index in own or self.listed.has(index))

    def browse(self, folder: str) -> Iterator[Folder | str]:
        own, depth = self._own_under(folder), folder.count("/")
        deeper = (name[: name.index("/", len(folder)) + 1] for name in own if name.count("/") > depth)
        folders = (self._folder(path) for path, _ in groupby(heapq.merge(deeper, self.listed.folders(folder))))
        return chain(
            folders, heapq.merge((name for name in own if name.count("/") == depth), self.listed.files(folder))
        )


class Shelf:
    def __init__(
        self, supply: Supply, editions: Editions, demand: DemandBook, room: WaitingRoom, post: PostOffice | None
    ) -> None:
        self._supply, self._editions, self._demand, self._room, self._post = supply, editions, demand, room, post
        self._library, self._catalogue = supply.holdings.library, editions.catalogue
        self._own: tuple[list[str], list[str]] = [], []  # with what search looks in
        self._basis: object = None
        self._turn = asyncio.Lock()

    @property
    def area(self) -> str | None:
        return self._post.plan.area if self._post and self._post.plan else None

    @property
    def is_known(self) -> bool:
        return self._room.timetable.knows_catalogue

    async def refresh(self) -> None:
        async with self._turn:
            if self._basis != (self._catalogue.changes, self._library.name_changes):
                own = await self._library.names()
                self._basis = self._catalogue.changes, self._library.name_changes
                unlisted = await self._catalogue.unlisted(own)
                self._own = await asyncio.to_thread(lambda: (names := sorted(unlisted), list(map(folded, names))))

    async def _ask(self, question: Callable[[_Shelves], T]) -> T:
        def answer(archive: Archive | None) -> T:
            def has_lapsed(name: str) -> bool:
                line = line_in(archive, key_id(name)) if archive else None
                return line is None or self._editions.validity(line) == "lapsed"

            return question(_Shelves(Names(archive.database if archive else None, self.area, has_lapsed), *self._own))

        archivist = self._catalogue.archivist
        return await (archivist.run(answer) if archivist else asyncio.to_thread(answer, None))

    async def _page(
        self, rows: Callable[[_Shelves], Iterable[Folder | str]], start: int, count: int
    ) -> list[Folder | Item]:
        found = await self._ask(lambda shelves: list(islice(rows(shelves), start, start + count)))
        items = await self._items([row for row in found if isinstance(row, str)])
        return [*(row for row in found if isinstance(row, Folder)), *items]

    async def urgent(self, count: int) -> list[Item]:
        return await self._items(await self._ask(lambda shelves: list(islice(shelves.listed.urgent(), count))))

    async def local(self, count: int) -> list[Item]:
        return await self._items(await self._ask(lambda shelves: list(islice(shelves.listed.local(), count))))

    async def notices(self, start: int, count: int) -> list[Folder | Item]:
        return await self._page(lambda shelves: chain(shelves.listed.urgent(), shelves.listed.local()), start, count)

    async def search(self, query: str, start: int, count: int) -> list[Item]:
        return await self._items(await self._ask(lambda each: list(islice(each.search(query), start, start + count))))

    async def has_folder(self, folder: str) -> bool:
        return await self._ask(lambda shelves: shelves.has_folder(folder))

    async def browse(self, folder: str, start: int, count: int) -> list[Folder | Item]:
        """`folder` is empty or ends with a slash. Folders come first."""
        return await self._page(lambda shelves: shelves.browse(folder), start, count)

    async def item(self, name: str) -> Item | None:
        return next(iter(await self._items([name])), None)

    async def _items(self, names: Sequence[str]) -> list[Item]:
        lines = await self._catalogue.lines(map(key_id, names))
        manifests = filter(None, (line.listing.manifest for line in lines.values()))
        away = (each.id for each in manifests if self._supply.holdings.mask(each.id) != each.all_segments)
        await self._supply.peers.ask_about(away, hastily=True)
        return list(filter(None, (self._item(name, lines.get(key_id(name))) for name in names)))

    def _item(self, name: str, line: Line | None) -> Item | None:
        if line is None:
            own_bytes = self._library.size_bytes(name)
            return None if own_bytes is None else Item(name, own_bytes, content_type_of(name), "here")
        manifest, validity = line.listing.manifest, self._editions.validity(line)
        if manifest is None or validity == "lapsed":
            return None
        (state, due_s), age_s = self._state(manifest), self._editions.age_s(line)
        is_doubtful = validity == "doubtful"
        return Item(
            name, manifest.size_bytes, manifest.content_type, state, due_s, age_s, line.listing.urgent, is_doubtful
        )

    def _state(self, manifest: Manifest) -> tuple[Literal["here", "coming", "askable"], float | None]:
        at_hand = (self._supply.holdings.mask(manifest.id) or 0) | self._supply.peers.mask(manifest.id, metered=True)
        if not manifest.all_segments & ~at_hand:
            return "here", None
        if manifest.name in self._demand.wanted:
            return "coming", self._room.delivery_in_s(manifest.name)
        due_s = self._room.timetable.next_ferry_in_s(now_s())
        is_planned = self._supply.store.ledger.planned.get(manifest.id) == manifest.all_segments
        return ("coming", due_s) if is_planned and due_s is not None else ("askable", None)

    def next_ferry_s(self) -> int | None:
        """0 while one is here."""
        due_s = self._room.timetable.next_ferry_in_s(now_s())
        return None if due_s is None else round(due_s)

    async def text_of(self, item: Item) -> str:
        """The beginning of a short notice, so that it can be read without opening anything."""
        manifest = await self._editions.named(item.name)
        if (
            not isinstance(manifest, Manifest)
            or not 0 < item.size_bytes <= _NOTICE_BYTES
            or not item.content_type.startswith("text/plain")
        ):
            return ""
        copy = self._supply.store.acquire(manifest)
        try:
            file = await self._supply.holdings.open_segment(copy, 0)
        finally:
            self._supply.store.release(copy)
        data = await asyncio.to_thread(file.read) if file else b""
        text = data.decode(encoding_of(data), errors="replace").lstrip("\ufeff").strip()
        return text if len(text) <= NOTICE_CHARACTERS else text[:NOTICE_CHARACTERS].rstrip() + "…"
