"""The lines of the portal's lists, and which names make them. A site is one line, named by its folder."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import ClassVar, Literal, NamedTuple

from onboard.mesh.names import Names
from onboard.rules.words import has_words, words_in
from onboard.zim import About
from skycache.protocol.content_types import UNKNOWN, content_type_of
from skycache.protocol.sites import Tile, tile_of

State = Literal["here", "partly", "coming", "askable"]

_FURNITURE = ("image/", "font/", "text/css", "text/javascript", "text/xml", "text/vtt", "application/json", UNKNOWN)
_MOST_COLUMNS = 4096


@dataclass(frozen=True)
class Item:
    kind: ClassVar[str] = "file"
    name: str
    size_bytes: int
    content_type: str
    state: State
    due_s: float | None = None
    age_s: float | None = None
    urgent: bool = False
    may_be_out_of_date: bool = False
    text: str = ""

    @property
    def is_away(self) -> bool:
        return self.state in ("coming", "askable")

    @property
    def leaf(self) -> str:
        return self.name.removesuffix("/").rpartition("/")[2]


@dataclass(frozen=True, kw_only=True)
class Site(Item):
    kind: ClassVar[str] = "site"
    files: int
    entry: str

    @property
    def is_map(self) -> bool:
        return tile_of(self.entry) is not None


@dataclass(frozen=True, kw_only=True)
class Book(Item):
    """A Kiwix archive."""

    kind: ClassVar[str] = "book"
    about: About | None


@dataclass(frozen=True)
class Folder:
    kind: ClassVar[str] = "folder"
    name: str
    files: int


class Tiles(NamedTuple):
    """A folder of map tiles. The corners are those of its deepest zoom."""

    least_zoom: int
    first: Tile
    last: Tile
    counts_from_the_south: bool

    def corners_deg(self) -> list[tuple[float, float]]:
        """Latitude and longitude, in web Mercator."""
        side, sign = 1 << self.first.zoom, -1 if self.counts_from_the_south else 1
        return [
            (sign * math.degrees(math.atan(math.sinh(math.pi * (1 - 2 * y / side)))), 360 * x / side - 180)
            for x, y in ((self.first.x, self.first.y), (self.last.x + 1, self.last.y + 1))
        ]


def in_folder(names: Names, folder: str) -> Iterator[str]:
    return chain(names.folders(folder), names.files(folder))


def found_by(names: Names, query: str) -> Iterator[str]:
    """A site stands for its files if its own name will do. If not, its pages and documents are found."""
    words, after = words_in(query), ""
    while True:
        for name in names.matching(query, after):
            site = names.site_of(name)
            is_named = site is not None and has_words(site, words)
            if site and (is_named or tile_of(names.entry_of(site) or "")):
                yield from [site] if is_named else []
                after = site
                break
            if not site or not content_type_of(name).startswith(_FURNITURE) or "." not in name.rpartition("/")[2]:
                yield name
        else:
            return


def _numbered(folders: Iterable[str]) -> list[str]:
    return [each for each in islice(folders, _MOST_COLUMNS) if each[:-1].rpartition("/")[2].isdecimal()]


def tiles_in(names: Names, folder: str) -> Tiles | None:
    """None if it is no map that a browser can draw by itself, as vector tiles are not."""
    top = tile_of(names.entry_of(folder) or "")
    if not top or top.suffix.lower().endswith((".pbf", ".mvt")):
        return None
    columns = _numbered(names.folders(_numbered(names.folders(folder))[-1]))
    sampled = (columns[0], columns[len(columns) // 2], columns[-1]) if columns else ()
    tiles = [tile for each in sampled for tile in map(tile_of, islice(names.files(each), _MOST_COLUMNS)) if tile]
    xs, ys = zip(*((tile.x, tile.y) for tile in tiles or [top]), strict=True)
    some = (tiles or [top])[0]
    is_tms = names.spelt("tilemapresource.xml", folder) is not None  # gdal2tiles writes it for these only
    return Tiles(top.zoom, some._replace(x=min(xs), y=min(ys)), some._replace(x=max(xs), y=max(ys)), is_tms)
