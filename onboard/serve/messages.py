"""A request and a response, as the user port's handlers see them."""

import asyncio
import functools
import os
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from email.utils import formatdate
from typing import Protocol
from urllib.parse import quote

from onboard.fetch.failures import Unavailable, VersionGone
from onboard.fetch.reader import Piece
from onboard.store.open_files import FileSpan

PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))
ONLY_IF_HERE = {"cache-control": "only-if-cached"}  # it neither counts as demand nor notes a want


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query, still percent-encoded
    fields: dict[str, str]
    client: str
    server: str  # the address that the client reached us on
    body: AsyncIterator[bytes] | None = None

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    @property
    def query(self) -> str:
        return self.target.partition("?")[2]

    @property
    def wants_a_page(self) -> bool:
        return "text/html" in self.fields.get("accept", "")

    @property
    def is_navigation(self) -> bool:
        """Whether a browser is opening it. Over plain HTTP, only this field sets that apart from a program's call."""
        return "upgrade-insecure-requests" in self.fields and self.method == "GET" and self.wants_a_page


class Body(Protocol):
    async def next(self) -> Piece | None:
        """None at the end. Raises Unavailable if the rest cannot be had."""

    def close(self) -> None: ...


@dataclass(slots=True)
class Again:
    """A handler's word that the same answer holds for a little while."""

    until_s: float
    varies: Iterable[str]
    count: Callable[[str, float], bool]  # counts a client's hit at a time; False if the answer no longer holds
    hold: Callable[[], Body]  # keeps the copy in the store until it is closed


@dataclass(slots=True)
class Refusal:
    """Why the node itself says no, so that a browser can be given a page in its place."""

    text: str
    is_coming: bool = False  # it has been asked for
    due_s: float | None = None
    anyway: str = ""  # where to open what there is of it


@dataclass(slots=True)
class Response:
    """The connection adds the framing, and leaves out the content for HEAD."""

    status: int
    head: bytes
    length_bytes: int | None
    first: Piece | None = None  # fetched before the head is sent, so that a failure can still be a status
    rest: Body | None = None
    source: str = ""  # of content, for the metrics
    again: Again | None = None
    refusal: Refusal | None = None

    def field(self, name: str) -> str:
        """Empty if it has none."""
        return (b"\r\n" + self.head).partition(b"\r\n%s: " % name.encode())[2].partition(b"\r\n")[0].decode("latin-1")


Handler = Callable[[Request], Awaitable[Response]]


def head_of(headers: Iterable[tuple[str, str]]) -> bytes:
    return "".join(f"{name}: {value}\r\n" for name, value in headers).encode("latin-1")


@functools.lru_cache(1)
def _date_line(wall_s: int) -> bytes:
    return head_of([("date", formatdate(wall_s, usegmt=True))])


def date_line() -> bytes:
    return _date_line(int(time.time()))


def plain(status: int, text: str, *headers: tuple[str, str]) -> Response:
    content = f"{text}\n".encode(errors="replace")
    standard = ("content-type", "text/plain; charset=utf-8"), ("x-content-type-options", "nosniff")
    head = date_line() + head_of((*standard, ("cache-control", "no-store"), *headers))
    return Response(status, head, len(content), content, refusal=Refusal(text) if status >= 400 else None)


def redirect(status: int, location: str) -> Response:
    on_this_node = re.sub(r"^/[/\\]+", "/", location)  # two slashes would name another host
    return plain(status, "This is elsewhere.", ("location", quote(on_this_node, PRINTABLE)))


def closed(response: Response | None) -> Response | None:
    """For one of which no more is wanted."""
    if response and response.rest:
        response.rest.close()
    return response


def _read(span: FileSpan) -> bytes:
    try:
        span.file.warm(span.offset, span.length)  # a drive's file is let go when it is idle
        data = os.pread(span.file.fd, span.length, span.offset)
        if len(data) == span.length and span.file.unchanged():
            return data
    except OSError as error:
        raise Unavailable(f"The file cannot be read: {error.strerror}.") from None
    raise VersionGone("The file changed while it was being read.")


async def content_of(response: Response) -> bytes:
    """All of it, for one that is known to be short. Raises Unavailable."""
    pieces, piece = [], response.first
    try:
        while piece:
            pieces.append(piece if isinstance(piece, bytes) else await asyncio.to_thread(_read, piece))
            piece = await response.rest.next() if response.rest else None
    finally:
        closed(response)
    return b"".join(pieces)
