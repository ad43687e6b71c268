"""Kiwix archives as sites, under /library/NAME.zim/."""

import asyncio
import contextlib
import unicodedata
from typing import NamedTuple
from urllib.parse import unquote

from onboard.clock import now_s
from onboard.fetch.failures import Unavailable
from onboard.rules.site_files import url_of
from onboard.serve.archive_entries import present
from onboard.serve.archive_file import ArchiveFile, Missing
from onboard.serve.messages import ONLY_IF_HERE, Request, Response, closed, plain, redirect
from onboard.serve.published import Published
from onboard.zim import About, Damaged, Entry, Memory, Zim
from onboard.zim.memory import Cache

MAX_WANTED_BYTES = 1 << 30
_WANTED_SHARE = 0.4  # of the store; a ferry gives a want half of its own at most
_ATTEMPTS = 3
_ABOUT_S = 2  # a list of archives is not kept waiting by one slow drive
_KNOWN_BYTES = 512 << 10


class _Known(NamedTuple):
    version: str
    about: About | None  # None if it is damaged


def address_of(name: str, path: str = "") -> str:
    return url_of(f"{name}/{path}")


def _spellings(path: str, query: str) -> list[str]:
    """What an archive may call the entry at an address. A crawled site's entries have their queries in their paths."""
    spellings = [f"{path}?{unquote(query)}", f"{path}?{query}"] if query else []
    spellings += [path, unicodedata.normalize("NFC", path).replace(" ", "_")]
    spellings += [f"{path}index.html"] if path.endswith("/") else []
    return list(dict.fromkeys(spellings))


class Archives:
    def __init__(self, published: Published, capacity_bytes: float) -> None:
        self._published, self._memory = published, Memory()
        self._wanted_bytes = int(min(MAX_WANTED_BYTES, _WANTED_SHARE * capacity_bytes))
        self._known: Cache[_Known] = Cache(_KNOWN_BYTES)

    async def answer(self, request: Request, name: str, path: str) -> Response | None:
        """`path` is percent-decoded, and may be empty. None if there is no such archive."""
        for _ in range(_ATTEMPTS):
            head = closed(await self._published.answer(ArchiveFile.head_request(request), name))
            if head is None or head.status != 200:
                return head
            if request.method not in ("GET", "HEAD"):
                return plain(405, "An archive can only be read.", ("allow", "GET, HEAD"))
            if request.method == "GET" and head.again:  # what is answered from memory is demand too
                head.again.count(request.client, now_s())
            file = ArchiveFile(self._published, request, name, head)
            try:
                return await self._answer(request, file, path)
            except Damaged as error:
                return plain(422, f"This cannot be shown: {error}.")
            except Missing as error:
                if refusal := await file.want(error.span, self._wanted_bytes):
                    return refusal
        return plain(503, "The archive cannot be read just now; try again.", ("retry-after", "5"))

    async def about(self, name: str, client: str) -> About | None:
        """Of one that is wholly here, or that a resident has opened here. It fetches nothing, and notes no want."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ABOUT_S):
                if file := await self._at_hand(name, client):
                    return await self._about(file)
        return None

    async def icon(self, request: Request, name: str) -> Response | None:
        about = await self.about(name, request.client)
        if about and about.icon and (file := await self._at_hand(name, request.client)):
            with contextlib.suppress(Damaged, Unavailable):
                return await present(request, file, about.icon, await self._zim(file).content(about.icon))
        return None

    async def search(self, name: str, query: str, start: int, count: int, client: str) -> list[Entry]:
        """Articles by title, the best first. An empty query lists them in order."""
        if file := await self._at_hand(name, client):
            with contextlib.suppress(Damaged, Unavailable):
                return await self._zim(file).search(query, start, count)
        return []

    def _zim(self, file: ArchiveFile) -> Zim:
        return Zim(self._memory, f"{file.name} {file.version}", file.size_bytes, file.read)

    async def _at_hand(self, name: str, client: str) -> ArchiveFile | None:
        """Listing or searching the library must not send for every archive in it: only for one that has been opened."""
        known = self._known.get(name)
        for fields in (ONLY_IF_HERE, {"prefer": "wait=0"}) if known else (ONLY_IF_HERE,):
            request = Request("HEAD", address_of(name), fields, client, "")
            if (head := closed(await self._published.answer(request, name))) and head.status == 200:
                file = ArchiveFile(self._published, request, name, head)
                return file if fields is ONLY_IF_HERE or (known and known.version == file.version) else None
        return None

    async def _about(self, file: ArchiveFile) -> About | None:
        known = self._known.get(file.name)
        if not known or known.version != file.version:
            try:
                known = _Known(file.version, await self._zim(file).about())
            except Damaged:
                known = _Known(file.version, None)
            except Unavailable:
                return None
            self._known.put(file.name, known, 2 * (len(file.name) + len(repr(known))))
        return known.about

    async def _answer(self, request: Request, file: ArchiveFile, path: str) -> Response:
        zim, query = self._zim(file), request.query
        if not path or request.wants_a_page:
            await self._about(file)
        if not path and (main_path := await zim.main_path()):
            return redirect(302, address_of(file.name, main_path))
        for spelling in _spellings(path, query):
            if entry := await zim.find(spelling):
                is_with_query = spelling.startswith(f"{path}?")
                if entry.path == (spelling if is_with_query else path):
                    return await present(request, file, entry, await zim.content(entry))
                # A page must be at its own address, or its links would break.
                return redirect(
                    302, address_of(file.name, entry.path) + (f"?{query}" if query and not is_with_query else "")
                )
        return plain(404, "The archive has no such page.")
