"""Every name that this node can serve: the catalogue's, and those of its own library that no listing names."""

import asyncio
import sqlite3
import threading
from collections.abc import Callable
from itertools import islice
from typing import TypeVar

from onboard.fetch.editions import Editions
from onboard.mesh import names
from onboard.mesh.catalogue import Line, line_in
from onboard.mesh.names import Names
from onboard.store.library import Library
from skycache.protocol.archive import Archive
from skycache.protocol.segments import key_id

T = TypeVar("T")

_AT_ONCE = 2000
_FILING_S = 1


class Directory:
    def __init__(self, editions: Editions, library: Library) -> None:
        self._editions, self._catalogue, self._library = editions, editions.catalogue, library
        self._own = sqlite3.connect(":memory:", check_same_thread=False, isolation_level=None)
        self._own_turn, self._filing = threading.Lock(), asyncio.Lock()
        self._unfiled: dict[str, None] = {}
        self._fresh_starts = 0
        names.prepare(self._own)
        library.on_name.append(self._note)
        self._catalogue.on_listing.append(self._listed)
        self._catalogue.on_void.append(self._voided)

    @property
    def changes(self) -> int:
        return self._catalogue.changes + self._library.name_changes

    def _note(self, name: str) -> None:
        self._unfiled[name] = None

    def _listed(self, key: str, line: Line) -> None:
        if self._library.size_bytes(line.listing.name) is not None:
            self._note(line.listing.name)

    def _voided(self, key: str) -> None:
        for manifest in filter(None, map(self._library.manifest, self._library.ids_of(key))):
            self._note(manifest.name)

    async def keep_filing(self) -> None:
        """So that the first resident after a start, or after a drive came, does not wait for it."""
        while True:
            await self._file()
            await asyncio.sleep(_FILING_S)

    async def _file(self) -> None:
        async with self._filing:
            archivist = self._catalogue.archivist
            if archivist and self._fresh_starts != archivist.topics.fresh_starts:  # it may have lost its listings
                self._fresh_starts = archivist.topics.fresh_starts
                self._unfiled |= dict.fromkeys(await self._library.names())
            queue, self._unfiled = iter(self._unfiled), {}
            while some := list(islice(queue, _AT_ONCE)):
                unlisted = await self._catalogue.unlisted(some)
                sizes = dict.fromkeys(some) | {name: self._library.size_bytes(name) for name in unlisted}
                await asyncio.to_thread(self._write, sizes)

    def _write(self, sizes: dict[str, int | None]) -> None:
        with self._own_turn:
            for name, size_bytes in sizes.items():
                if size_bytes is None:
                    names.remove(self._own, name)
                else:
                    names.put_own(self._own, name, size_bytes)

    async def ask(self, question: Callable[[Names], T], area: str | None = None) -> T:
        """The question is put in a thread. With an area, it sees only what is for that area."""

        def answer(archive: Archive | None) -> T:
            def has_lapsed(name: str) -> bool:
                line = line_in(archive, key_id(name)) if archive else None
                return line is None or self._editions.validity(line) == "lapsed"

            with self._own_turn:
                return question(Names([self._own, *([archive.database] if archive else [])], area, has_lapsed))

        await asyncio.shield(self._file())
        archivist = self._catalogue.archivist
        return await (archivist.run(answer) if archivist else asyncio.to_thread(answer, None))
