"""Reading a public origin's pages, style sheets and scripts: one at a time, so that memory is bounded."""

import asyncio
import contextlib

from onboard.fetch.content import decoded, windows
from onboard.fetch.failures import OriginFailed, Unavailable, Unreadable
from onboard.fetch.need import Need
from onboard.fetch.origin import Origin
from onboard.fetch.reader import Reader
from onboard.fetch.supply import Supply
from onboard.rules.codings import DECODABLE, Undecodable, coding_of
from onboard.rules.fields import Fields
from onboard.rules.keeping import REDIRECTS
from onboard.rules.links import Syntax, syntax_of
from onboard.rules.public_sites import View, destination
from onboard.rules.ranges import Span
from onboard.rules.reply import StoredReply
from onboard.rules.requisites import Requisite, named_in
from onboard.rules.rewriting import Edits, Rewriter
from onboard.store.copy import Copy
from skycache.protocol.segments import MAX_OBJECT_BYTES

LARGEST_BYTES = 8 << 20  # as stored. A larger document is served as it is.
_LARGEST_UNPACKED_BYTES = 40 << 20
_PARSED_BYTES = 2 << 20  # beyond this, only the sites' own URLs are looked for
_WINDOW_BYTES = 256 << 10
_KEPT_BYTES = 2 << 20
_ENTRY_BYTES = 1500


def syntax_in(reply: Fields) -> Syntax | None:
    return syntax_of(reply.get("content-type", "")) if coding_of(reply) in DECODABLE else None


class Documents:
    def __init__(self, supply: Supply) -> None:
        self._supply = supply
        self._turn = asyncio.Lock()
        self._edits: dict[tuple[str, View], Edits | str | None] = {}  # a text says why it cannot be read
        self._kept_bytes = 0

    def reader(self, copy: Copy, need: Need) -> Reader:
        """Of all of it. The caller keeps its own hold on the copy."""
        copy.readers += 1
        whole = Span(0, MAX_OBJECT_BYTES if copy.size_bytes is None else copy.size_bytes)
        return Reader(self._supply, copy, [whole], need)

    def _reading(self, copy: Copy, need: Need) -> contextlib.closing[Reader]:
        return contextlib.closing(self.reader(copy, need))

    async def bring(self, copy: Copy, need: Need, most_bytes: float) -> bool:
        """Have all of it come, unless it is larger than this. Raises Unavailable."""
        if (copy.size_bytes or 0) > most_bytes or copy.complete:
            return (copy.size_bytes or 0) <= most_bytes
        with self._reading(copy, need) as reader:
            while (piece := await reader.next()) is not None:
                if (most_bytes := most_bytes - (len(piece) if isinstance(piece, bytes) else piece.length)) < 0:
                    return False
        return True

    def is_unread(self, copy: Copy, reply: StoredReply) -> bool:
        """Whether its edits could be found only by fetching it."""
        return bool(syntax_in(reply.fields)) and not self._supply.has_all_of(copy)

    async def edits(self, copy: Copy, reply: StoredReply, view: View, need: Need) -> Edits | None:
        """None if it is no document, or too large a one. Raises Unavailable."""
        if not (syntax := syntax_in(reply.fields)):
            return None
        key = reply.id, view
        # The network is waited for first, so that no slow page holds up the others.
        if key not in self._edits and await self.bring(copy, need, LARGEST_BYTES):
            async with self._turn:
                if key not in self._edits:
                    self._keep(key, await self._find_edits(copy, coding_of(reply.fields), syntax, view, need))
        if isinstance(known := self._edits.get(key), str):
            raise Unreadable(known, reply.id)
        return known

    async def _find_edits(self, copy: Copy, coding: str, syntax: Syntax, view: View, need: Need) -> Edits | str | None:
        edits, rewriter, read_bytes = Edits(), Rewriter(view), 0
        try:
            with self._reading(copy, need) as reader:
                async for window in windows(decoded(reader, coding), _PARSED_BYTES, _WINDOW_BYTES):
                    moves = rewriter.moves(window, "data" if read_bytes else syntax)
                    if (read_bytes := read_bytes + len(window)) > _LARGEST_UNPACKED_BYTES:
                        return None
                    await asyncio.to_thread(edits.extend, len(window), moves)
        except OriginFailed as error:
            if isinstance(error.__cause__, Undecodable):
                return str(error)
            raise
        return edits

    def _keep(self, key: tuple[str, View], edits: Edits | str | None) -> None:
        self._kept_bytes += _cost_bytes(edits)
        while self._edits and self._kept_bytes > _KEPT_BYTES:
            self._kept_bytes -= _cost_bytes(self._edits.pop(next(iter(self._edits))))
        self._edits[key] = edits

    async def needs(self, copy: Copy, reply: StoredReply, origin: Origin, role: Requisite) -> list[Requisite]:
        """What a copy that is all here names. One that cannot be read names nothing."""
        if reply.status in REDIRECTS:
            place = destination(reply.url, reply.fields.get("location", ""), origin.sites)
            return [Requisite(place[0].url + place[1], "redirect")] if place else []
        syntax, content_type = syntax_in(reply.fields), reply.fields.get("content-type", "")
        if reply.status != 200 or not syntax or not role.is_read_as(syntax):
            return []
        with contextlib.suppress(Unavailable), self._reading(copy, Need()) as reader:
            async with self._turn:
                data = await anext(windows(decoded(reader, coding_of(reply.fields)), _PARSED_BYTES, 0), b"")
                if syntax == "html" and "refresh" in reply.fields:
                    refresh = reply.fields["refresh"].replace('"', "'").encode("latin-1")
                    data = b'<meta http-equiv=refresh content="%s">%s' % (refresh, data)
                return await asyncio.to_thread(named_in, data, syntax, reply.url, content_type, origin.sites)
        return []


def _cost_bytes(edits: Edits | str | None) -> int:
    return _ENTRY_BYTES + (edits.taken_bytes if isinstance(edits, Edits) else 0)
