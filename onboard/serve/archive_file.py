"""An archive's bytes for one request, asked for by ranges as any published file's are: from here, or from a peer."""

import os
from dataclasses import replace

from onboard.clock import now_s
from onboard.fetch.failures import Unavailable
from onboard.rules.ranges import Span
from onboard.serve.messages import Request, Response, closed, content_of
from onboard.serve.published import Published
from onboard.store.open_files import FileSpan, OpenFile

_PATIENCE = ("accept", "prefer", "cache-control")  # the fields that say how long a resident will wait
_SEGMENTS_KEPT_OPEN = 4


class Missing(Unavailable):
    def __init__(self, span: Span) -> None:
        super().__init__("This part of the archive is not here.")
        self.span = span


class ArchiveFile:
    """One version of it. No read waits for a ferry, since a reader may be holding a turn that others need."""

    def __init__(self, published: Published, request: Request, name: str, head: Response) -> None:
        """`head` is the answer to a HEAD for the whole file."""
        etag = head.field("etag")
        assert etag and head.length_bytes is not None
        self.name, self.size_bytes, self._etag = name, head.length_bytes, etag
        self.version = self._etag.strip('"')
        self.source = "local"
        self._published, self._request = published, request
        self._open: list[tuple[OpenFile, int]] = []  # each with what to add to a place in the archive

    @staticmethod
    def head_request(request: Request) -> Request:
        fields = {name: request.fields[name] for name in _PATIENCE if name in request.fields}
        return Request("HEAD", request.target, fields, request.client, request.server)

    async def _ask(self, fields: dict[str, str]) -> Response | None:
        request = self.head_request(self._request)
        return await self._published.answer(replace(request, method="GET", fields=request.fields | fields), self.name)

    async def send(self, span: Span) -> Response:
        """The caller must close its `rest`. Raises Missing, also if another version has taken this one's place."""
        response = await self._ask({"range": _ranges([span]), "if-match": self._etag, "prefer": "wait=0"})
        if not response or response.status != 206:
            closed(response)
            raise Missing(span)
        if response.source not in ("", "local"):
            self.source = response.source
        return response

    async def read(self, offset: int, length: int) -> bytes:
        """Raises Missing."""
        if data := self._read_warm(offset, length):
            return data
        response = await self.send(span := Span(offset, offset + length))
        if isinstance(first := response.first, FileSpan):
            # Every request for a range counts as a use of the file, so a segment is asked for once.
            self._open = [(first.file, first.offset - offset), *self._open][:_SEGMENTS_KEPT_OPEN]
            if data := self._read_warm(offset, length):
                closed(response)
                return data
        try:
            return await content_of(response)
        except Unavailable:
            raise Missing(span) from None

    def _read_warm(self, offset: int, length: int) -> bytes | None:
        """From a segment that has just been put in the page cache, which needs no thread."""
        for file, shift in self._open:
            if file.start <= offset + shift <= file.start + file.length - length and now_s() < file.warm_until_s:
                try:
                    data = os.pread(file.fd, length, offset + shift)
                    return data if len(data) == length and file.unchanged() else None
                except OSError:
                    return None
        return None

    async def want(self, missing: Span, most_bytes: int) -> Response | None:
        """Ask for enough that one trip makes it usable, and wait as the resident would. Gives the refusal, if any.

        Of an archive that is too large to ask for whole, that is both ends: writers put the directory at one of them.
        """
        fields, end_bytes = {}, most_bytes // 8 + 1
        if self.size_bytes > most_bytes:
            ends = Span(0, end_bytes), Span(self.size_bytes - end_bytes, self.size_bytes)
            middle = Span(max(missing.start, ends[0].stop), min(missing.stop, ends[1].start))
            fields["range"] = _ranges([span for span in (ends[0], middle, ends[1]) if span.start < span.stop])
        response = closed(await self._ask(fields))
        return response if response and response.status in (410, 503, 504) else None


def _ranges(spans: list[Span]) -> str:
    return "bytes=" + ",".join(f"{span.start}-{span.stop - 1}" for span in spans)
