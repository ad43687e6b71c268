"""The edits that make a public origin's page, style sheet or script work through the node.

The store keeps the origin's own bytes, which are the same on every node. The edits are few, so they are what stays
in memory, and they are applied as the bytes go out.
"""

import heapq
import html
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice

from onboard.rules import links
from onboard.rules.links import Move, Places, Spot, Syntax, Tag
from onboard.rules.public_heads import amended_policy
from onboard.rules.public_sites import View

MOST_EDITS = 50_000
_LONGEST_POLICY_BYTES = 32 << 10
_MOST_ADDED_BYTES = 8 << 20

_BOUNDARY = (b"\n", b" ", b'"', b"'", b">")
_ELSEWHERE = re.compile(rb"\s*+(?:https?:)?//")
_SCRIPTED_INTEGRITY = re.compile(rb"\.integrity(?=\s?=\s?[\w$]{1,40}\.srihashes)")  # webpack's, for its chunks


def last_boundary(data: bytes | bytearray) -> int:
    """Where to cut so that no URL is cut."""
    return max(data.rfind(mark, max(0, len(data) - links.LONGEST_URL_BYTES)) for mark in _BOUNDARY) + 1 or len(data)


class Rewriter:
    def __init__(self, view: View) -> None:
        self._view, self._places = view, Places(view.places)
        self._folders = [
            (re.compile(links.folder_pattern(there) + rb"(?=/|(?<=[^/\s\"'=(,]))"), there == here, here[:-1].encode())
            for there, here in view.folders
        ]

    def moves(self, data: bytes, syntax: Syntax) -> Iterator[Move]:
        """In order, and none overlaps another."""
        lowered, at = data.lower(), 0
        own: Iterator[Move]
        if syntax == "html":
            own = (move for tag in links.tags(lowered) for move in self._in_tag(data, lowered, tag))
        else:
            own = self._from_the_root(lowered, links.spots(lowered, syntax))
        checks = (Move(*match.span(), b".unchecked") for match in _SCRIPTED_INTEGRITY.finditer(lowered))
        for move in heapq.merge(own, checks, self._places.moves(lowered, 0, len(data))):
            if move.start >= at and move.text != data[move.start : move.stop]:
                at = move.stop
                yield move

    def _from_the_root(self, lowered: bytes, spots: Iterable[Spot]) -> Iterator[Move]:
        for start, stop, _ in spots:
            if not lowered.startswith(b"/", start, stop) or lowered.startswith((b"//", b"/\\"), start, stop):
                continue
            for pattern, is_unmoved, text in self._folders:
                if match := pattern.match(lowered, start, stop):
                    if not is_unmoved:
                        is_bare = not lowered.startswith(b"/", match.end(), stop)
                        yield Move(start, match.end(), text + b"/" if is_bare else text)
                    break

    def _in_tag(self, data: bytes, lowered: bytes, tag: Tag) -> Iterator[Move]:
        meta = tag.value(lowered, b"http-equiv") or tag.value(lowered, b"name") if tag.name == b"meta" else b""
        for name, value in tag.attributes.items():
            if (
                name == b"referrerpolicy"
                or (name == b"integrity" and self._is_ours(lowered, tag))
                or (name == b"content" and meta in (b"referrer", b"referrer-policy"))
            ):
                is_quoted = lowered[value.start - 1] in b"\"'"
                yield Move(lowered.rfind(name, 0, value.start), min(value.stop + is_quoted, len(data)), b"")
            elif name == b"content" and meta == b"content-security-policy":
                yield self._policy(data, value)
            else:
                yield from self._from_the_root(lowered, links.spots_in_attribute(lowered, tag, name))
        if tag.text and tag.value(lowered, b"type") == b"importmap":
            at = lowered.find(b'"integrity"', tag.text.start, tag.text.stop)
            checks = [Move(at, at + len(b'"integrity"'), b'"unchecked"')] if at >= 0 else []
            yield from heapq.merge(checks, self._from_the_root(lowered, links.spots_in_text(lowered, tag)))
        elif tag.text:
            yield from self._from_the_root(lowered, links.spots_in_text(lowered, tag))

    def _is_ours(self, lowered: bytes, tag: Tag) -> bool:
        url = tag.value(lowered, b"src") or tag.value(lowered, b"href")
        return not _ELSEWHERE.match(url) or any(self._places.moves(url, 0, len(url)))

    def _policy(self, data: bytes, value: slice) -> Move:
        written = data[value] if value.stop - value.start <= _LONGEST_POLICY_BYTES else b""
        policy = amended_policy(html.unescape(written.decode("latin-1")), self._view)
        quote = data[value.start - 1 : value.start]
        text = html.escape(policy, quote=False).replace('"', "&quot;").encode("ascii", "xmlcharrefreplace")
        if quote != b'"':
            text = text.replace(b"'", b"&#39;") if quote == b"'" else b'"%s"' % text
        return Move(value.start, value.stop, text)


class Edits:
    """A document's moves, packed. Those beyond the limits are not made."""

    def __init__(self) -> None:
        self.size_bytes = 0  # of the edited document
        self._read_bytes = self._added_bytes = 0
        self._bounds = array("I")
        self._texts: list[bytes] = []
        self._distinct: dict[bytes, bytes] = {}

    def __len__(self) -> int:
        return len(self._texts)

    @property
    def taken_bytes(self) -> int:
        return 16 * len(self) + sum(len(text) + 100 for text in self._distinct)

    def extend(self, length: int, moves: Iterable[Move]) -> None:
        """With the next `length` bytes of the document, which the moves count from."""
        for start, stop, text in islice(moves, MOST_EDITS - len(self)):
            # A text that is new stays in memory, so it counts for more.
            self._added_bytes += len(text) * (1 if text in self._distinct else 64)
            if self._added_bytes > _MOST_ADDED_BYTES:
                break
            self._bounds.extend((self._read_bytes + start, self._read_bytes + stop))
            self._texts.append(self._distinct.setdefault(text, text))
            self.size_bytes += len(text) - (stop - start)
        self._read_bytes += length
        self.size_bytes += length

    def __iter__(self) -> Iterator[Move]:
        return (Move(self._bounds[2 * at], self._bounds[2 * at + 1], text) for at, text in enumerate(self._texts))


class Editor:
    """Applies edits to a document that comes in pieces."""

    def __init__(self, edits: Edits) -> None:
        self._moves = iter(edits)
        self._move = next(self._moves, None)
        self._at = self._resume_at = 0

    def edited(self, piece: bytes) -> bytes:
        first, parts = self._at, []
        self._at += len(piece)
        while (move := self._move) and move.start < self._at:
            parts += [piece[max(0, self._resume_at - first) : move.start - first], move.text]
            self._resume_at, self._move = move.stop, next(self._moves, None)
        return b"".join((*parts, piece[max(0, self._resume_at - first) :]))
