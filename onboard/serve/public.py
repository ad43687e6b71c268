"""A public origin's reply as a resident gets it: in a coding that they accept, and with links that lead here."""

import asyncio
from collections.abc import AsyncIterator, Callable
from dataclasses import replace

from onboard.fetch.content import decoded, windows
from onboard.fetch.documents import Documents, syntax_in
from onboard.fetch.need import Need
from onboard.fetch.origin import Origin, OriginReply
from onboard.fetch.puller import Found
from onboard.rules.codings import DECODABLE, accepts, coding_of
from onboard.rules.fields import Fields, Headers, without
from onboard.rules.links import Syntax
from onboard.rules.public_heads import for_residents
from onboard.rules.public_sites import View
from onboard.rules.ranges import Span
from onboard.rules.rewriting import Editor, Edits, Rewriter
from onboard.serve.content import Head, select
from onboard.serve.messages import Body, Request, Response, head_of
from skycache.protocol.segments import digest

_OF_THE_ORIGINS_BYTES = ("content-encoding", "content-digest", "content-md5", "repr-digest", "digest", "etag")
_RELAYED_WINDOW_BYTES = 128 << 10


def view_of(request: Request, origin: Origin) -> View:
    return View.of(origin.sites, request.fields.get("host", ""), request.server)


def public_headers(headers: Headers, url: str, view: View) -> Headers:
    is_coded = any(name == "content-encoding" for name, _ in headers)
    return for_residents(headers, url, view) + ((("vary", "accept-encoding"),) if is_coded else ())


def _must_decode(request: Request, reply: Fields) -> bool:
    return (coding := coding_of(reply)) in DECODABLE and not accepts(request.fields, coding)


class _Made:
    """Content that is made as it is sent."""

    def __init__(self, content: AsyncIterator[bytes], close: Callable[[], None]) -> None:
        self._content, self.close = content, close

    async def next(self) -> bytes | None:
        async for data in self._content:
            if data:
                return data
        return None


async def _edited(content: AsyncIterator[bytes], edits: Edits, span: Span) -> AsyncIterator[bytes]:
    editor, at = Editor(edits), 0
    async for piece in content:
        data = editor.edited(piece)
        yield data[max(0, span.start - at) : span.stop - at]
        if (at := at + len(data)) >= span.stop:
            return


async def altered(request: Request, found: Found, view: View, documents: Documents, need: Need) -> Response | None:
    """None if the stored bytes will do as they are. The caller keeps its hold on the copy. Raises Unavailable."""
    copy, reply = found.copy, found.reply
    is_unread = request.method == "HEAD" and documents.is_unread(copy, reply)
    edits = None if is_unread else await documents.edits(copy, reply, view, need)
    if not edits and not is_unread and not _must_decode(request, reply.fields):
        return None
    headers = without(public_headers(reply.headers, reply.url, view), _OF_THE_ORIGINS_BYTES)
    if etag := reply.fields.get("etag"):
        weakness = "" if reply.validator else "W/"
        headers += (("etag", f'{weakness}"{digest(repr((etag, view)).encode())[:32]}"'),)
    if "," in request.fields.get("range", ""):  # the content can only be made from its start to its end
        request = replace(request, fields={name: each for name, each in request.fields.items() if name != "range"})
    selection = select(request, Head(reply.status, headers), None if edits is None else edits.size_bytes)
    response = selection.response
    if selection.parts and isinstance(span := selection.parts[0], Span):
        reader = documents.reader(copy, need)
        response.rest = _Made(_edited(decoded(reader, coding_of(reply.fields)), edits or Edits(), span), reader.close)
        try:
            response.first = await response.rest.next()
        except BaseException:
            reader.close()
            raise
    return response


async def _rewritten(content: AsyncIterator[bytes], syntax: Syntax, view: View) -> AsyncIterator[bytes]:
    rewriter = Rewriter(view)
    async for window in windows(content, _RELAYED_WINDOW_BYTES, _RELAYED_WINDOW_BYTES):
        edits = Edits()
        await asyncio.to_thread(edits.extend, len(window), rewriter.moves(window, syntax))
        yield Editor(edits).edited(window)
        syntax = "data"


def relayed(request: Request, reply: OriginReply, body: Body, url: str, view: View) -> Response:
    """For a reply that is not stored, such as the answer to a form."""
    headers = public_headers(without(reply.headers, ["content-length"]), url, view)
    syntax = syntax_in(reply.fields)
    if reply.status == 206 or reply.length_bytes == 0 or not (syntax or _must_decode(request, reply.fields)):
        return Response(reply.status, head_of(headers), reply.length_bytes, None, body)
    content = decoded(body, coding_of(reply.fields))
    made = _Made(_rewritten(content, syntax, view) if syntax else content, body.close)
    return Response(
        reply.status, head_of(without(headers, (*_OF_THE_ORIGINS_BYTES, "accept-ranges"))), None, None, made
    )
