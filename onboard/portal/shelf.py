"""The catalogue as a resident browses it: folders, search, and whether each thing is here."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.supply import Supply
from onboard.mesh.catalogue import Line
from onboard.mesh.directory import Directory
from onboard.mesh.names import Names
from onboard.mesh.post import PostOffice
from onboard.mesh.whole_sites import WholeSites
from onboard.portal.rows import Book, Folder, Item, Site, State, Tiles, found_by, in_folder, tiles_in
from onboard.rules.reading import subtitle_tag
from onboard.rules.words import has_words, words_in
from onboard.serve.archives import Archives
from onboard.serve.waiting import WaitingRoom
from skycache.protocol.content_types import ZIM, content_type_of, corrected
from skycache.protocol.segments import key_id, mask_of

_MOST_BOOKS = 64  # that a search looks into
_MOST_SUBTITLES = 30


class Shelf:
    def __init__(
        self,
        supply: Supply,
        editions: Editions,
        directory: Directory,
        wholes: WholeSites,
        archives: Archives,
        room: WaitingRoom,
        post: PostOffice | None,
    ) -> None:
        self._supply, self._editions, self._directory, self._wholes = supply, editions, directory, wholes
        self._archives, self._room, self._post = archives, room, post

    @property
    def area(self) -> str | None:
        return self._post.plan.area if self._post and self._post.plan else None

    @property
    def is_known(self) -> bool:
        return self._room.timetable.knows_catalogue

    def next_ferry_s(self) -> int | None:
        """0 while one is here."""
        due_s = self._room.timetable.next_ferry_in_s(now_s())
        return None if due_s is None else round(due_s)

    async def _names(self, question: Callable[[Names], Iterable[str]], start: int, count: int) -> list[str]:
        return await self._directory.ask(lambda names: list(islice(question(names), start, start + count)), self.area)

    async def urgent(self, count: int) -> list[Item]:
        return [row for row in await self.rows(await self._names(Names.urgent, 0, count)) if isinstance(row, Item)]

    async def local(self, count: int) -> list[Folder | Item]:
        return await self.rows(await self._names(Names.local, 0, count))

    async def notices(self, start: int, count: int) -> list[Folder | Item]:
        return await self.rows(await self._names(lambda names: chain(names.urgent(), names.local()), start, count))

    async def browse(self, folder: str, start: int, count: int) -> list[Folder | Item]:
        """`folder` is empty or ends with a slash. Folders come first."""
        return await self.rows(await self._names(partial(in_folder, folder=folder), start, count))

    async def search(self, query: str, start: int, count: int) -> list[Folder | Item]:
        """Archives are found by their titles too, and come first."""
        words, books = words_in(query), await self.books()
        titled = [book.name for book in books if book.about and has_words(book.about.title, words)]

        def found(names: Names) -> Iterable[str]:
            return chain(titled, (name for name in found_by(names, query) if name not in titled))

        return await self.rows(await self._names(found, start, count))

    async def files(self, query: str, start: int, count: int) -> list[Item]:
        return await self.items(await self._names(partial(Names.matching, query=query), start, count))

    async def books(self) -> list[Book]:
        return [row for row in await self.rows(await self._names(Names.archives, 0, _MOST_BOOKS)) if type(row) is Book]

    async def has_folder(self, folder: str) -> bool:
        return await self._directory.ask(lambda names: any(names.under(folder)), self.area)

    async def map_of(self, folder: str) -> Tiles | None:
        return await self._directory.ask(partial(tiles_in, folder=folder))

    async def subtitles(self, film: str) -> list[tuple[Item, str]]:
        """Each with the tag that its name gives it."""

        def beside(names: Names) -> Iterable[str]:
            return (name for name in names.beside(film) if subtitle_tag(film, name) is not None)

        items = await self.items(await self._names(beside, 0, _MOST_SUBTITLES))
        return [(item, subtitle_tag(film, item.name) or "") for item in items]

    async def rows(self, names: Sequence[str]) -> list[Folder | Item]:
        items = {item.name: item for item in await self.items([name for name in names if not name.endswith("/")])}
        rows = await asyncio.gather(*(self._row(name, items.get(name)) for name in names))
        return [row for row in rows if row]

    async def _row(self, name: str, item: Item | None) -> Folder | Item | None:
        if item and item.content_type == ZIM:
            about = None if item.is_away else await self._archives.about(name, "")
            return Book(**vars(item), about=about)
        if not name.endswith("/"):
            return item
        entry, (files, size_bytes) = await self._directory.ask(
            lambda names: (names.entry_of(name), names.count(name)), self.area
        )
        if not entry or not (front := await self.items([entry])):
            return Folder(name, files) if files else None
        state, due_s = await self._state_of_site(name, front[0])
        whole = replace(front[0], name=name, size_bytes=size_bytes, state=state, due_s=due_s)
        return Site(**vars(whole), files=files, entry=entry)

    async def _state_of_site(self, folder: str, front: Item) -> tuple[State, float | None]:
        survey = await self._wholes.survey(folder)
        await self._supply.peers.ask_about((row.id or "" for row in survey.lacking), hastily=True)
        away = next((row for row in survey.lacking if not self._is_at_hand(row.id or "", row.size_bytes)), None)
        if not away:
            return front.state, front.due_s
        if survey.is_too_large:
            return (front.state, front.due_s) if front.is_away else ("partly", None)
        site = await self._directory.ask(lambda names: names.site_of(front.name))
        return self._state_when_away(site or folder, away.id or "", away.size_bytes)

    async def items(self, names: Sequence[str]) -> list[Item]:
        """Of those files that there are."""
        lines = await self._editions.catalogue.lines(map(key_id, names))
        manifests = filter(None, (line.listing.manifest for line in lines.values()))
        away = (each.id for each in manifests if self._supply.holdings.mask(each.id) != each.all_segments)
        await self._supply.peers.ask_about(away, hastily=True)
        return list(filter(None, (self._item(name, lines.get(key_id(name))) for name in names)))

    def _item(self, name: str, line: Line | None) -> Item | None:
        if line is None:
            own_bytes = self._supply.holdings.library.size_bytes(name)
            return None if own_bytes is None else Item(name, own_bytes, content_type_of(name), "here")
        manifest, validity = line.listing.manifest, self._editions.validity(line)
        if manifest is None or validity == "lapsed":
            return None
        state: State
        is_here = self._is_at_hand(manifest.id, manifest.size_bytes)
        state, due_s = ("here", None) if is_here else self._state_when_away(name, manifest.id, manifest.size_bytes)
        terms = self._editions.age_s(line), line.listing.urgent, validity == "doubtful"
        return Item(name, manifest.size_bytes, corrected(name, manifest.content_type), state, due_s, *terms)

    def _is_at_hand(self, object_id: str, size_bytes: int) -> bool:
        at_hand = (self._supply.holdings.mask(object_id) or 0) | self._supply.peers.mask(object_id, metered=True)
        return not mask_of(0, size_bytes) & ~at_hand

    def _state_when_away(self, wanted_as: str, object_id: str, size_bytes: int) -> tuple[State, float | None]:
        if self._room.is_wanted(wanted_as):
            return "coming", self._room.delivery_in_s(wanted_as)
        due_s = self._room.timetable.next_ferry_in_s(now_s())
        is_planned = self._supply.store.ledger.planned.get(object_id) == mask_of(0, size_bytes)
        return ("coming", due_s) if is_planned and due_s is not None else ("askable", None)
