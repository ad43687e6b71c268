"""What a page needs in order to be whole: which files, in what order, and where to stop."""

import heapq
import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple, get_args

from onboard.rules import links
from onboard.rules.links import Kind, Syntax
from onboard.rules.public_sites import Site, locate

MOST_FILES = 256
MOST_BYTES = 32 << 20
LARGEST_BYTES = 8 << 20  # of one file
_DEEPEST = 8
_MOST_REFERENCES = 8192
_LONGEST_URL = 2048

_ORDER = {kind: at for at, kind in enumerate(get_args(Kind))}


class Requisite(NamedTuple):
    url: str
    kind: Kind
    depth: int = 0

    @property
    def most_bytes(self) -> float:
        """The page itself may be of any size, and so may what it redirects to."""
        return math.inf if self.kind == "redirect" else LARGEST_BYTES

    def is_read_as(self, syntax: Syntax | None) -> bool:
        """A page that comes in a picture's place is an error page, and what it needs is not needed."""
        return syntax in ("css", "script") or (syntax == "html" and self.kind in ("redirect", "frame"))


def named_in(data: bytes, syntax: Syntax, url: str, content_type: str, sites: tuple[Site, ...]) -> list[Requisite]:
    """The most needed first. Films and recordings are left until someone plays them."""
    found: dict[str, Kind] = {}
    for reference in islice(links.needs(data, syntax, url, content_type), _MOST_REFERENCES):
        if reference.kind != "media" and len(reference.url) <= _LONGEST_URL and (place := locate(reference.url, sites)):
            found.setdefault(place[0].url + place[1], reference.kind)
    return sorted((Requisite(*pair) for pair in found.items()), key=lambda each: _ORDER[each.kind])[:MOST_FILES]


class Walk:
    """From a page through all that it needs: styles and scripts before fonts, and those before pictures."""

    def __init__(self, url: str) -> None:
        self.left_bytes = MOST_BYTES
        self._left_files = 1 + MOST_FILES
        self._seen = {url}
        self._queue = [(0, 0, Requisite(url, "redirect"))]

    def take(self, most: int) -> list[Requisite]:
        """Empty at the end."""
        count = min(most, len(self._queue), self._left_files if self.left_bytes > 0 else 0)
        self._left_files -= count
        return [heapq.heappop(self._queue)[2] for _ in range(count)]

    def admits(self, requisite: Requisite, size_bytes: int) -> bool:
        """Counts it, if there is room."""
        if requisite.kind != "redirect" and size_bytes > min(LARGEST_BYTES, self.left_bytes):
            return False
        self.left_bytes -= size_bytes
        return True

    def add(self, parent: Requisite, named: Iterable[Requisite]) -> None:
        for url, kind, _ in named if parent.depth < _DEEPEST else ():
            if url not in self._seen and len(self._seen) < _MOST_REFERENCES:
                self._seen.add(url)
                own = Requisite(url, parent.kind if kind == "redirect" else kind, parent.depth + 1)
                heapq.heappush(self._queue, (_ORDER[own.kind], len(self._seen), own))
