"""Requests for published content, under /library/."""

import functools
import re
import time
from urllib.parse import quote

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.failures import Unavailable, VersionGone
from onboard.fetch.need import Need
from onboard.fetch.reader import Reader
from onboard.fetch.supply import Supply
from onboard.fetch.uplink import Uplink
from onboard.mesh.demand import DemandBook
from onboard.rules.providers import playing_bytes_per_s
from onboard.serve.content import Head, select, with_content
from onboard.serve.messages import Again, Request, Response, date_line, plain
from onboard.serve.unhashed import UnhashedBody
from onboard.serve.waiting import Wait, WaitingRoom
from onboard.store.drive import is_change
from onboard.store.library import RETRY_S
from onboard.store.library_file import Unhashed
from skycache.protocol.content_types import GZIPPED, UNKNOWN, content_type_of, corrected
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.reports import Want
from skycache.protocol.segments import key_id, mask_bytes

_STATUS_LINES = {
    source: f"cache-status: skycache; {'hit' if source == 'local' else 'fwd=miss'}; detail={source}\r\n".encode()
    for source in ("local", "peer", "ferry", "origin")
}
_VALIDATORS = ("if-range", "if-match")
_ATTEMPTS = 3  # at a library file that turns out to have changed


@functools.lru_cache(1024)
def published_head(name: str, content_type: str, version: str) -> Head:
    content_type, gzipped, _ = corrected(name, content_type).partition(GZIPPED)
    name = name.rpartition("/")[2]
    fallback = re.sub(r"[^A-Za-z0-9 ._()+,-]", "_", name)
    is_sure = not content_type.startswith((UNKNOWN, "text/plain"))
    headers = (
        ("content-type", content_type),
        ("etag", f'"{version}"'),
        ("cache-control", "no-cache"),  # a phone asks again, so that a corrected notice is seen at once
        ("content-disposition", f"inline; filename=\"{fallback}\"; filename*=UTF-8''{quote(name, safe='')}"),
        *([("content-encoding", "gzip")] if gzipped else ()),
        # A mirror's script may have no suffix. A browser then runs it, unless it is told to trust the type.
        *([("x-content-type-options", "nosniff")] if content_type_of(name) != UNKNOWN or is_sure else ()),
    )
    return Head(200, headers)


def _head(manifest: Manifest) -> Head:
    return published_head(manifest.name, manifest.content_type, manifest.id)


def note_source(response: Response, source: str) -> None:
    response.source = source
    response.head += _STATUS_LINES[source] + (date_line() if response.status < 400 else b"")


def _only_read() -> Response:
    return plain(405, "Published content can only be read.", ("allow", "GET, HEAD"))


def _withdrawn() -> Response:
    return plain(410, "This has been withdrawn, or is out of date.")


class Published:
    def __init__(
        self, supply: Supply, editions: Editions, uplink: Uplink, demand: DemandBook, room: WaitingRoom
    ) -> None:
        self._supply, self._editions, self._uplink = supply, editions, uplink
        self._demand, self._room, self._library = demand, room, supply.holdings.library

    async def answer(self, request: Request, name: str) -> Response | None:
        """None if nothing is published under this name."""
        wait: Wait | None = None
        attempts = 0
        while True:
            if self._library.is_set and (response := await self._if_unhashed(request, name)):
                return response
            found = await self._editions.named(name)
            if found is None and self._room.timetable.knows_catalogue:
                return None
            if request.method not in ("GET", "HEAD"):
                return _only_read()
            if isinstance(found, Listing):
                return _withdrawn()
            if "only-if-cached" in request.fields.get("cache-control", ""):
                return (found and await self._if_here(request, found)) or plain(504, "This is not stored here.")
            if wait is None and not attempts and request.method == "GET":
                self._demand.requested(name, request.client, now_s())
            was_ours = found and self._library.manifest(found.id)
            if found and (response := await self._present(request, found, wait, metered=False)):
                return response
            if was_ours and (attempts := attempts + 1) < _ATTEMPTS:
                continue
            wait = wait or self._room.enter(request)
            segments = select(request, _head(found), found.size_bytes).segments if found else None
            self._room.want(Want(name=name, segments=segments), request, wait)
            if await wait.for_a_ferry():
                continue
            if found and (response := await self._present(request, found, None, metered=True)):
                return response
            if not await wait.for_any_news():
                return self._room.not_yet(name)

    async def _if_unhashed(self, request: Request, name: str) -> Response | None:
        """The answer, if it is for the node's own library to give and there is no manifest to give it by."""
        line = await self._editions.catalogue.named(name)
        listed = line.listing.manifest if line else None
        if line and listed and (line.listing.library is None or self._editions.validity(line) == "lapsed"):
            return None
        # A download that began before the hash was known can be resumed after.
        known_tags = " ".join(request.fields.get(field, "") for field in _VALIDATORS)
        for _ in range(_ATTEMPTS):
            try:
                if (file := await self._library.unhashed(name, known_tags)) is None:
                    return None
                if request.method not in ("GET", "HEAD"):
                    return _only_read()
                if line and not listed:  # only its hash can show that it is not the version that was withdrawn
                    return None if self._library.ids_of(key_id(name)) else _withdrawn()
                return await self._present_unhashed(request, file)
            except VersionGone:
                continue
            except Unavailable:
                break
            except OSError as error:
                if not is_change(error):
                    break
        if listed:
            return None  # the fleet may have it
        return plain(503, "The drive that holds this cannot be read just now.", ("retry-after", f"{RETRY_S:.0f}"))

    async def _present_unhashed(self, request: Request, file: Unhashed) -> Response:
        name, size_bytes = file.found.name, file.found.size_bytes
        selection = select(request, published_head(name, file.content_type, file.tag), size_bytes)
        response, body = selection.response, UnhashedBody(self._library, file, selection.parts)
        response.first, response.rest = await body.next() or response.first, body
        if request.method == "GET" and "only-if-cached" not in request.fields.get("cache-control", ""):
            self._demand.requested(name, request.client, now_s())
        note_source(response, "local")
        return response

    async def _if_here(self, request: Request, manifest: Manifest) -> Response | None:
        held = self._supply.holdings.mask(manifest.id) or 0
        return await self._present(request, manifest, None, metered=False) if held == manifest.all_segments else None

    async def _present(
        self, request: Request, manifest: Manifest, wait: Wait | None, *, metered: bool
    ) -> Response | None:
        supply = self._supply
        selection = select(request, _head(manifest), manifest.size_bytes)
        copy = supply.store.acquire(manifest)
        source = supply.source_of(copy, selection.segments)
        if source == "origin":
            try:
                await supply.peers.ask_around(copy.id)
            except BaseException:
                supply.store.release(copy)
                raise
            source = supply.source_of(copy, selection.segments)
        if source == "origin" and not (
            metered and self._is_affordable(request, manifest, supply.missing(copy, selection.segments))
        ):
            supply.store.release(copy)
            return None
        if source == "ferry":  # it may leave before the reader has had it all
            self._room.want(Want(name=manifest.name, segments=selection.segments), request)
        if request.method == "GET":
            supply.store.requested(copy, local=True)
        need = Need(request.client, None, metered, False, playing_bytes_per_s(manifest.content_type))
        try:
            response = await with_content(selection, supply, copy, need)
        except Unavailable:
            return None
        note_source(response, "ferry" if wait and wait.saw_a_ferry else source)
        response.again = self._again(manifest) if response.source == "local" else None
        return response

    def _again(self, manifest: Manifest) -> Again:
        store, catalogue, library = self._supply.store, self._editions.catalogue, self._supply.holdings.library
        changes = catalogue.changes + library.name_changes

        def count(client: str, now: float) -> bool:
            if is_current := changes == catalogue.changes + library.name_changes:
                self._demand.requested(manifest.name, client, now)
                if copy := store.find(manifest.id):
                    store.requested(copy, local=True)
            return is_current

        until_s = now_s() + 1 - time.time() % 1  # when the Date changes
        return Again(until_s, (), count, lambda: Reader(self._supply, store.acquire(manifest), [], Need()))

    def _is_affordable(self, request: Request, manifest: Manifest, missing: int) -> bool:
        peers = self._supply.peers
        if missing & ~peers.mask(manifest.id, metered=True):
            return False
        over_ours = missing & ~peers.mask(manifest.id) if any(peer.metered for peer in peers.in_reach) else 0
        return mask_bytes(manifest.size_bytes, over_ours) <= self._uplink.left_bytes(request.client)
