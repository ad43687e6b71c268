"""A request and a response, as the user port's handlers see them."""

import functools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from email.utils import formatdate
from typing import Protocol

from onboard.fetch.reader import Piece


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query, still percent-encoded
    fields: dict[str, str]
    client: str
    server: str  # the address that the client reached us on
    body: AsyncIterator[bytes] | None = None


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
class Response:
    """The connection adds the framing, and leaves out the content for HEAD."""

    status: int
    head: bytes
    length_bytes: int | None
    first: Piece | None = None  # fetched before the head is sent, so that a failure can still be a status
    rest: Body | None = None
    source: str = ""  # of content, for the metrics
    again: Again | None = None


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
    return Response(status, head, len(content), content)
