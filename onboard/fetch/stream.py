"""An origin's reply read as bytes of one object, each at a known place in it."""

import math
from dataclasses import dataclass
from typing import Final

from onboard.fetch.failures import OriginFailed, VersionGone
from onboard.fetch.origin import SILENCE_TIMEOUT_S, Origin, OriginReply
from onboard.rules.conditions import CONDITIONS
from onboard.rules.fields import Fields
from onboard.rules.keeping import Trust, keeps_copies
from onboard.rules.public import anonymous
from onboard.rules.ranges import Span, parse_content_range
from onboard.rules.reply import StoredReply
from onboard.rules.storing import is_same_version, is_selected_by, serves_everyone
from skycache.protocol.reports import Want
from skycache.protocol.segments import mask_of

CHUNK_BYTES = 256 << 10
_ACCEPTS: Final = ("accept", "accept-encoding", "accept-language")


@dataclass
class Stream:
    reply: OriginReply
    position: int
    stop: int | None
    size_bytes: int | None
    seekable: bool  # another request could start anywhere

    @classmethod
    def of(cls, reply: OriginReply, asked: Span | None) -> "Stream | None":
        """None if the reply is a range other than the one asked for, or the origin cannot say which it is."""
        if reply.status != 206:
            seekable = asked is None and reply.fields.get("accept-ranges", "").lower() == "bytes"
            return cls(reply, 0, reply.length_bytes, reply.length_bytes, seekable)
        if asked is None or not (given := parse_content_range(reply.fields.get("content-range", ""))):
            return None
        span, size_bytes = given
        if span != (asked.start, min(asked.stop, size_bytes)) or reply.length_bytes not in (
            None,
            span.stop - span.start,
        ):
            return None
        return cls(reply, span.start, span.stop, size_bytes, seekable=True)

    async def read(self, most_bytes: int = CHUNK_BYTES) -> bytes:
        """Empty at the end. The last bytes are given only once the reply has ended where it should."""
        if self.stop is not None:
            most_bytes = min(most_bytes, self.stop - self.position)
        data = await self.reply.read(most_bytes) if most_bytes else b""
        self.position += len(data)
        if self.stop is not None and (await self.reply.read(1) if self.position == self.stop else not data):
            raise OriginFailed("The origin sent more or less than it announced.")
        return data

    async def skip_to(self, position: int) -> None:
        while self.position < position and await self.read(min(CHUNK_BYTES, position - self.position)):
            pass

    def close(self) -> None:
        self.reply.close()


def with_range(request: Fields, span: Span | None) -> Fields:
    return {**request, "range": f"bytes={span.start}-{span.stop - 1}"} if span else request


@dataclass(slots=True)
class Pull:
    """How one resident's request would be put to its origin."""

    origin: Origin
    url: str
    request: Fields
    client: str = ""
    most_bytes: float = math.inf  # a reply that is announced as larger is not taken

    def __post_init__(self) -> None:
        if self.origin.settings.public:
            self.request = anonymous(self.request)

    @property
    def keeps_copies(self) -> bool:
        return keeps_copies(self.origin.settings)

    def selects(self, reply: StoredReply) -> bool:
        return serves_everyone(reply) if self.origin.settings.public else is_selected_by(reply, self.request)

    def is_error(self, reply: StoredReply) -> bool:
        """Whether any good copy is better than this, however old."""
        if reply.status < 300 or not self.keeps_copies:
            return False
        trust = self.origin.trust_in(self.url, reply.status, reply.fields)
        return trust is Trust.REFUSED or (trust is Trust.DOUBTED and reply.status >= 400)

    async def ask(self, method: str, request: Fields, timeout_s: float = SILENCE_TIMEOUT_S) -> OriginReply:
        return await self.origin.ask(method, self.url, request, self.client, timeout_s=timeout_s)

    @property
    def as_want(self) -> Want:
        """Only what chooses a variant travels; nothing that says who asked."""
        accepts = {name: self.request[name] for name in _ACCEPTS if 0 < len(self.request.get(name, "")) <= 500}
        segments = None if self.most_bytes == math.inf else mask_of(0, max(1, int(self.most_bytes)))
        return Want(name=self.url, pulled=True, segments=segments, accepts=accepts)

    @property
    def plain_request(self) -> Fields:
        return {name: value for name, value in self.request.items() if name != "range" and name not in CONDITIONS}

    async def resume(self, stored: StoredReply, span: Span) -> Stream:
        """More of a version that we have begun. The stream starts at the span, or at 0 if Range fails."""
        if stored.validator is None or stored.size_bytes is None:
            raise VersionGone("The origin gives no way to fetch the rest of this version.")
        for asked in (span, None):
            reply = await self.ask("GET", with_range(self.plain_request, asked))
            stream = Stream.of(reply, asked)
            if stream and reply.status in (200, 206) and is_same_version(stored, reply.fields, stream.size_bytes):
                stream.size_bytes = stored.size_bytes
                if reply.status == 200:
                    stream.stop, stream.seekable = stored.size_bytes, False
                return stream
            reply.close()
            trust = self.origin.trust_in(self.url, reply.status, reply.fields)
            is_setback = self.keeps_copies and trust is not Trust.BELIEVED and reply.status != 416
            if is_setback or reply.status >= 500 or reply.status in (401, 403, 408, 429):
                raise OriginFailed(f"The origin answered {reply.status}.")
            if stream and reply.status != 416:
                break
        raise VersionGone("The content changed at the origin.")
