"""Turning one version of an object into a response: conditions, ranges, and where the bytes will come from."""

import secrets
from dataclasses import dataclass

from onboard.fetch.need import Need
from onboard.fetch.reader import Reader
from onboard.fetch.supply import Supply
from onboard.rules.conditions import CONDITIONS, range_applies, refusal
from onboard.rules.fields import Fields, Headers, joined, without
from onboard.rules.ranges import MAX_RANGES, Span, content_range, parse_ranges, spans_of
from onboard.serve.messages import Request, Response, head_of, plain
from onboard.store.copy import Copy
from skycache.protocol.segments import MAX_OBJECT_BYTES, mask_of

_IN_A_304 = (
    "cache-control",
    "cdn-cache-control",
    "content-location",
    "date",
    "etag",
    "expires",
    "last-modified",
    "vary",
)


class Head:
    """A version's header lines, made once for all who ask for it."""

    __slots__ = ("fields", "headers", "lines", "status")

    def __init__(self, status: int, headers: Headers) -> None:
        self.status = status
        self.headers = (*without(headers, ["accept-ranges"]), ("accept-ranges", "bytes")) if status == 200 else headers
        self.fields: Fields = joined(self.headers)
        self.lines = head_of(self.headers)


@dataclass(slots=True)
class Selection:
    """The response without its content, and the parts that make up that content."""

    response: Response
    parts: list[Span | bytes]
    segments: int = 0


def select(request: Request, head: Head, size_bytes: int | None) -> Selection:
    fields = request.fields
    if head.status < 300 and not CONDITIONS.isdisjoint(fields) and (status := refusal(fields, head.fields)):
        if status == 412:
            return Selection(plain(412, "The content is not the version that was asked for."), [])
        return Selection(Response(304, head_of(line for line in head.headers if line[0] in _IN_A_304), None), [])
    whole = Response(head.status, head.lines, size_bytes)
    if request.method == "HEAD":
        return Selection(whole, [])
    if size_bytes is None:
        return Selection(whole, [Span(0, MAX_OBJECT_BYTES)], 1)
    ranges = parse_ranges(fields["range"]) if "range" in fields and head.status == 200 else None
    # An empty file has no byte to name, and a downloader that begins with `bytes=0-` must still get it.
    if not ranges or not range_applies(fields, head.fields) or (size_bytes == 0 and not ranges[0].first):
        return Selection(whole, [Span(0, size_bytes)], mask_of(0, size_bytes))
    spans = spans_of(ranges, size_bytes)
    if not spans:
        text = f"The content has {size_bytes} bytes, and a request may ask for {MAX_RANGES} ranges of them."
        return Selection(plain(416, text, ("content-range", f"bytes */{size_bytes}")), [])
    if len(spans) > 1:
        return _multipart(head, spans, size_bytes)
    [span] = spans
    lines = head.lines + head_of([("content-range", content_range(span, size_bytes))])
    return Selection(Response(206, lines, span.stop - span.start), [span], mask_of(*span))


def _multipart(head: Head, spans: list[Span], size_bytes: int) -> Selection:
    boundary = secrets.token_hex(12)
    content_type = [line for line in head.headers if line[0] == "content-type"]
    parts: list[Span | bytes] = []
    segments = 0
    for span in spans:
        lines = head_of([*content_type, ("content-range", content_range(span, size_bytes))])
        parts += [b"%s--%s\r\n%s\r\n" % (b"\r\n" if parts else b"", boundary.encode(), lines), span]
        segments |= mask_of(*span)
    parts.append(b"\r\n--%s--\r\n" % boundary.encode())
    length_bytes = sum(len(part) if isinstance(part, bytes) else part.stop - part.start for part in parts)
    lines = head_of(
        (
            *without(head.headers, ["content-type"]),
            ("content-type", f"multipart/byteranges; boundary={boundary}"),
        )
    )
    return Selection(Response(206, lines, length_bytes), parts, segments)


async def with_content(selection: Selection, supply: Supply, copy: Copy, need: Need) -> Response:
    """Takes over the hold on the copy. Raises Unavailable if not even the first bytes can be had."""
    response, parts = selection.response, selection.parts
    opening = parts.pop(0) if parts and isinstance(parts[0], bytes) else None
    reader = Reader(supply, copy, parts, need)
    try:
        first = await reader.next()
    except BaseException:
        reader.close()
        raise
    if isinstance(opening, bytes):
        reader.put_back(first)
        first = opening
    response.first, response.rest = first or response.first, reader
    return response
