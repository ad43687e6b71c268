"""Bytes from a client, turned into requests within the limits."""

from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

import httptools

from onboard.rules.fields import whole_number
from onboard.serve.messages import Request, Response, plain
from skycache.runtime.daemon import Signal

MAX_URL_BYTES = 8 << 10
MAX_HEAD_BYTES = 32 << 10
MAX_FIELDS = 100
MAX_BODY_BYTES = 256 << 20
_BUFFERED_BYTES = 64 << 10


class Refused(Exception):
    def __init__(self, status: int, text: str) -> None:
        self.response: Response = plain(status, text)


def _head_too_large() -> Refused:
    return Refused(431, f"A request may have {MAX_FIELDS} header fields and {MAX_HEAD_BYTES >> 10} KiB of them.")


class Upload:
    """A request's body, handed on as it comes."""

    def __init__(self, want_more: Callable[[], None]) -> None:
        self.chunks: deque[bytes] = deque()
        self.size_bytes = 0
        self.complete = False
        self.broken = False
        self.changed = Signal()
        self._want_more = want_more

    @property
    def is_full(self) -> bool:
        return sum(map(len, self.chunks)) > _BUFFERED_BYTES

    async def read(self) -> AsyncIterator[bytes]:
        while self.chunks or not self.complete:
            if self.broken:
                raise ConnectionAbortedError("the request's body was cut short")
            if self.chunks:
                yield self.chunks.popleft()
            else:
                self._want_more()
                await self.changed.wait()


@dataclass(slots=True)
class Parsed:
    request: Request
    version: str
    keep_alive: bool
    upload: Upload | None


class Parser:
    """The `on_` methods are httptools' callbacks."""

    def __init__(self, client: str, server: str, want_more: Callable[[], None]) -> None:
        self.ready: deque[Parsed | Response] = deque()  # a Response is a refusal, and the last word
        self.upload: Upload | None = None
        self.in_head = False
        self.finished = False
        self._client, self._server, self._want_more = client, server, want_more
        self._parser = httptools.HttpRequestParser(self)
        self._url = b""
        self._fields: dict[str, str] = {}
        self._lines = self._head_bytes = self._unparsed_bytes = 0

    def feed(self, data: bytes) -> None:
        if self.finished:
            return
        # httptools gathers a field in silence, so one without end shows only as bytes that yield nothing.
        self._unparsed_bytes += len(data)
        try:
            self._parser.feed_data(data)
            if self._unparsed_bytes > MAX_HEAD_BYTES:
                raise _head_too_large()
        except httptools.HttpParserUpgrade:
            self.finished = True  # answered as plain HTTP/1.1, but what follows is not ours to read
        except (httptools.HttpParserError, Refused) as error:
            cause = error if isinstance(error, Refused) else error.__context__
            refused = cause if isinstance(cause, Refused) else Refused(400, "This is not a valid HTTP/1.1 request.")
            self.ready.append(refused.response)
            self.end()

    def end(self) -> None:
        self.finished = True
        if self.upload:
            self.upload.broken = True
            self.upload.changed.send()

    def close(self) -> None:
        self.end()
        self.__dict__.pop("_parser", None)  # it refers back to us, and would wait for the garbage collector

    def on_message_begin(self) -> None:
        self.in_head = True
        self._url, self._fields, self._lines, self._head_bytes = b"", {}, 0, 0

    def on_url(self, url: bytes) -> None:
        self._url += url
        if len(self._url) > MAX_URL_BYTES:
            raise Refused(414, f"A URL may be {MAX_URL_BYTES >> 10} KiB long.")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines += 1
        self._head_bytes += len(name) + len(value)
        if self._lines > MAX_FIELDS or self._head_bytes > MAX_HEAD_BYTES:
            raise _head_too_large()
        if self.in_head:  # and not a trailer
            key, text = name.decode("latin-1").lower(), value.decode("latin-1").strip(" \t")
            if key in self._fields:
                text = self._fields[key] + ("; " if key == "cookie" else ", ") + text
            self._fields[key] = text

    def on_headers_complete(self) -> None:
        parser, fields = self._parser, self._fields
        self.in_head, self._unparsed_bytes = False, 0
        request = Request(parser.get_method().decode(), self._url.decode("latin-1"), fields, self._client, self._server)
        version, upgrade = parser.get_http_version(), parser.should_upgrade()
        if version not in ("1.1", "1.0"):
            raise Refused(505, "This server speaks HTTP/1.1.")
        if "," in fields.get("host", "" if version == "1.0" else ","):
            raise Refused(400, "A request needs exactly one Host field.")
        if "transfer-encoding" in fields or "content-length" in fields:
            self._expect_body(request, upgrade=upgrade)
        self.ready.append(Parsed(request, version, parser.should_keep_alive() and not upgrade, self.upload))

    def _expect_body(self, request: Request, *, upgrade: bool) -> None:
        size_bytes = whole_number(request.fields.get("content-length"))
        if request.fields.get("transfer-encoding", "chunked").lower() != "chunked":
            raise Refused(501, "The only transfer coding is chunked.")
        self._require_fit(size_bytes or 0)
        if size_bytes != 0:
            if upgrade:
                raise Refused(400, "Send a request with a body as plain HTTP/1.1, with no Upgrade field.")
            self.upload = Upload(self._want_more)
            request.body = self.upload.read()

    @staticmethod
    def _require_fit(size_bytes: int) -> None:
        if size_bytes > MAX_BODY_BYTES:
            raise Refused(413, f"A request's body may be {MAX_BODY_BYTES >> 20} MiB.")

    def on_body(self, data: bytes) -> None:
        assert self.upload
        self._unparsed_bytes = 0
        self.upload.size_bytes += len(data)
        self._require_fit(self.upload.size_bytes)
        self.upload.chunks.append(data)
        self.upload.changed.send()

    def on_message_complete(self) -> None:
        if self.upload:
            self.upload.complete = True
            self.upload.changed.send()
            self.upload = None
