"""One entry of an archive as a response."""

from onboard.fetch.failures import Unavailable
from onboard.fetch.reader import Piece
from onboard.rules.ranges import Span
from onboard.serve.archive_file import ArchiveFile
from onboard.serve.content import Head, select
from onboard.serve.messages import Body, Request, Response
from onboard.serve.published import note_source, published_head
from onboard.zim import Damaged, Entry, Extent, Stream
from skycache.protocol.content_types import declared_charset, described

Content = bytes | Extent | Stream

_PIECE_BYTES = 128 << 10
_SAMPLE_BYTES = 16 << 10
_MAX_NAME_LETTERS = 200
_SUFFIXES = {"text/html": "html", "text/plain": "txt", "text/csv": "csv", "text/vtt": "vtt"}


class _Parts:
    """Spans of an entry's content, and text to put between."""

    def __init__(self, file: ArchiveFile, content: Content, parts: list[Span | bytes]) -> None:
        self._file, self._content = file, content
        self._parts: list[Span | Piece] = [*reversed(parts)]
        self._sending: Body | None = None

    async def begin(self) -> Piece | None:
        """The first piece, once some of the content is known to be there. Raises Missing or Damaged."""
        opening = self._parts.pop() if self._parts and isinstance(self._parts[-1], bytes) else None
        first = await self._next()
        if isinstance(opening, bytes):
            self._parts += [first] if first else []
            return opening
        return first

    async def next(self) -> Piece | None:
        try:
            return await self._next()
        except Damaged as error:
            raise Unavailable(str(error)) from None

    async def _next(self) -> Piece | None:
        while self._parts:
            part = self._parts.pop()
            if piece := await self._take(part) if isinstance(part, Span) else part:
                return piece
        return None

    async def _take(self, span: Span) -> Piece | None:
        """The beginning of a span. The rest of it is put back."""
        content = self._content
        piece: Piece | None
        if span.start == span.stop:
            self.close()
            return None
        if isinstance(content, bytes):
            piece = content[span.start : span.stop]
        elif isinstance(content, Stream):
            piece = await content.read(span.start, min(_PIECE_BYTES, span.stop - span.start))
        elif self._sending:
            piece = await self._sending.next()
        else:
            response = await self._file.send(Span(content.offset + span.start, content.offset + span.stop))
            piece, self._sending = response.first, response.rest
        if not piece:
            raise Unavailable("The archive has become shorter.")
        self._parts.append(Span(span.start + (len(piece) if isinstance(piece, bytes) else piece.length), span.stop))
        return piece

    def close(self) -> None:
        if self._sending:
            self._sending.close()
            self._sending = None


async def _with_charset(file: ArchiveFile, content_type: str, content: Content) -> str:
    """Archives seldom name one. Most are in UTF-8, but a mirrored page may be in a code page of its own."""
    kind = content_type.partition(";")[0].strip().lower()
    if "charset=" in content_type.lower() or not (kind.startswith("text/") or kind.endswith("javascript")):
        return content_type
    if isinstance(content, bytes):
        sample = content[:_SAMPLE_BYTES]
    elif isinstance(content, Stream):
        sample = await content.read(0, _SAMPLE_BYTES)
    else:
        sample = await file.read(content.offset, min(content.length, _SAMPLE_BYTES)) if content.length else b""
    charset = declared_charset(described(f"entry.{_SUFFIXES.get(kind, 'css')}", sample, is_all=False))
    return f"{content_type}; charset={charset}" if charset else content_type


def _head(version: str, entry: Entry, content_type: str) -> Head:
    # Past its cache, which is for published files: an archive has more entries than that could keep.
    return published_head.__wrapped__(
        entry.path[-_MAX_NAME_LETTERS:], content_type, f"{version}-{entry.cluster}-{entry.blob}"
    )


async def present(request: Request, file: ArchiveFile, entry: Entry, content: Content) -> Response:
    """Raises Missing or Damaged if not even the first bytes can be had."""
    head = _head(file.version, entry, await _with_charset(file, entry.content_type, content))
    selection = select(request, head, len(content) if isinstance(content, bytes) else content.length)
    response, parts = selection.response, _Parts(file, content, selection.parts)
    response.first, response.rest = await parts.begin() or response.first, parts
    note_source(response, file.source)
    return response
