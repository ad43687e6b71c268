"""Byte ranges (RFC 9110 §14)."""

import re
from typing import NamedTuple

from onboard.rules.fields import members, whole_number

MAX_RANGES = 64

_RANGE = re.compile(r"(\d*)-(\d*)", re.ASCII)
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.ASCII | re.IGNORECASE)


class Span(NamedTuple):
    start: int
    stop: int


class Asked(NamedTuple):
    """`first-last`. With no `first`, `last` counts bytes from the end."""

    first: int | None
    last: int | None


def parse_ranges(text: str | None) -> list[Asked] | None:
    """None if the field is absent or malformed, and so is to be ignored."""
    unit, _, rest = (text or "").partition("=")
    if unit.strip().lower() != "bytes":
        return None
    ranges = []
    for member in members(rest):
        if not (match := _RANGE.fullmatch(member)) or member == "-":
            return None
        first, last = whole_number(match[1]), whole_number(match[2])
        if first is not None and last is not None and last < first:
            return None
        ranges.append(Asked(first, last))
    return ranges or None


def spans_of(ranges: list[Asked], size_bytes: int) -> list[Span]:
    """What to send; nothing means 416. Ranges that overlap are merged, so no byte is sent twice."""
    spans = []
    for first, last in ranges if len(ranges) <= MAX_RANGES else ():
        if first is None:
            spans.append(Span(max(0, size_bytes - (last or 0)), size_bytes))
        else:
            spans.append(Span(first, size_bytes if last is None else min(last + 1, size_bytes)))
    spans = [span for span in spans if span.start < span.stop]
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start < merged[-1].stop:
            merged[-1] = Span(merged[-1].start, max(span.stop, merged[-1].stop))
        else:
            merged.append(span)
    return spans if len(merged) == len(spans) else merged


def content_range(span: Span, size_bytes: int) -> str:
    return f"bytes {span.start}-{span.stop - 1}/{size_bytes}"


def parse_content_range(text: str) -> tuple[Span, int] | None:
    """The span, and the size of the whole."""
    match = _CONTENT_RANGE.fullmatch(text)
    if not match:
        return None
    first, last, size_bytes = map(int, match.groups())
    return (Span(first, last + 1), size_bytes) if first <= last < size_bytes else None
