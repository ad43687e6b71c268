"""The catalogue as a resident browses it: folders, search, and whether each item is here."""

import asyncio
import bisect
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.supply import Supply
from onboard.mesh.demand import DemandBook
from onboard.mesh.post import PostOffice
from onboard.serve.waiting import WaitingRoom
from skycache.config.text import encoding_of
from skycache.protocol.manifest import Manifest, content_type_of
from skycache.protocol.plans import Listing

NOTICE_CHARACTERS = 400
_NOTICE_BYTES = 64 << 10
_FOLDED = str.maketrans("_-.ىةـ", "   يه ")  # as people type them: separators as spaces, and Arabic letters that vary


@dataclass(frozen=True)
class Item:
    name: str
    size_bytes: int
    content_type: str
    state: Literal["here", "coming", "askable"]
    due_s: float | None = None
    age_s: float | None = None
    urgent: bool = False
    text: str = ""


class Folder(NamedTuple):
    name: str
    files: int
    is_site: bool


class _Sorted(NamedTuple):
    names: list[str]
    keys: list[str]  # what search looks in
    urgent: list[str]
    local: list[str]


def folded(text: str) -> str:
    """Without case or accents."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return (
        letters.translate(_FOLDED)
        if letters.isascii()
        else "".join(c for c in letters if not unicodedata.combining(c)).translate(_FOLDED)
    )


def _sort(own: list[str], listings: list[Listing], area: str | None) -> _Sorted:
    shown = [listing for listing in listings if area is None or listing.area in (None, area)]
    names = sorted({*own, *(listing.name for listing in shown)})
    newest = sorted(shown, key=lambda listing: -listing.published_unix_s)
    urgent = [listing.name for listing in newest if listing.urgent]
    return _Sorted(
        names, list(map(folded, names)), urgent, [x.name for x in newest if x.area and area and not x.urgent]
    )


class Shelf:
    def __init__(
        self,
        supply: Supply,
        editions: Editions,
        demand: DemandBook,
        room: WaitingRoom,
        post: PostOffice | None,
    ) -> None:
        self._supply, self._editions, self._demand, self._room, self._post = (
            supply,
            editions,
            demand,
            room,
            post,
        )
        self._library, self._catalogue = supply.holdings.library, editions.catalogue
        self._sorted = _Sorted([], [], [], [])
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
            if self._basis != (self._catalogue.changes, self._library.name_changes, self.area):
                own = await self._library.names()
                self._basis = self._catalogue.changes, self._library.name_changes, self.area
                self._sorted = await asyncio.to_thread(
                    _sort, own, [listing for listing, _ in self._catalogue], self.area
                )

    def urgent(self) -> Iterator[Item]:
        return self._items(self._sorted.urgent)

    def local(self) -> Iterator[Item]:
        return self._items(self._sorted.local)

    def search(self, query: str) -> Iterator[Item]:
        words = sorted(folded(query).split(), key=len, reverse=True) or [query]
        likely = (
            pair
            for pair in zip(self._sorted.names, self._sorted.keys, strict=True)
            if words[0] in pair[1] or words[0] in pair[0]
        )
        return self._items(name for name, key in likely if all(word in key or word in name for word in words))

    def _range(self, folder: str) -> tuple[int, int]:
        names = self._sorted.names
        return bisect.bisect_left(names, folder), bisect.bisect_left(names, folder[:-1] + "0") if folder else len(names)

    def has_folder(self, folder: str) -> bool:
        start, stop = self._range(folder)
        return start < stop

    def browse(self, folder: str) -> Iterator[Folder | Item]:
        """`folder` is empty or ends with a slash. Folders come first."""
        names, files = self._sorted.names, []
        at, stop = self._range(folder)
        while at < stop:
            child, slash, _ = names[at][len(folder) :].partition("/")
            if slash:
                after = self._range(f"{folder}{child}/")[1]
                yield Folder(folder + child, after - at, self.item(f"{folder}{child}/index.html") is not None)
                at = after
            else:
                files.append(names[at])
                at += 1
        yield from self._items(files)

    def _items(self, names: Iterable[str]) -> Iterator[Item]:
        return filter(None, map(self.item, names))

    def item(self, name: str) -> Item | None:
        listing, own_bytes = self._catalogue.named(name), self._library.size_bytes(name)
        if listing is None:
            return None if own_bytes is None else Item(name, own_bytes, content_type_of(name), "here")
        if listing.manifest is None or self._editions.has_lapsed(listing):
            return None
        manifest = listing.manifest
        state, due_s = self._state(manifest)
        return Item(
            name,
            manifest.size_bytes,
            manifest.content_type,
            state,
            due_s,
            self._editions.age_s(listing),
            listing.urgent,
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
