"""Published names in the order that people expect, for browsing, searching and finding sites. It blocks.

The catalogue's are in a table beside the archive's, and those of a node's own library in one like it.
"""

import functools
import heapq
import json
import math
import re
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from onboard.rules.words import folded, sort_key, words_in
from skycache.protocol.plans import Listing
from skycache.protocol.sites import INDEX_PAGES, folders_above, goes_with_its_site, marked_folder, parent_of

_SCHEMA = (
    """CREATE TABLE names (
        place TEXT PRIMARY KEY, name TEXT NOT NULL, folded TEXT NOT NULL, depth INTEGER NOT NULL, id TEXT,
        size_bytes INTEGER NOT NULL, areas TEXT, urgent INTEGER NOT NULL, lapses INTEGER NOT NULL,
        published_unix_s REAL NOT NULL) WITHOUT ROWID""",
    "CREATE INDEX notices ON names (urgent, published_unix_s DESC) WHERE urgent OR areas IS NOT NULL",
    "CREATE INDEX archives ON names (depth) WHERE name LIKE '%.zim'",
    "CREATE TABLE IF NOT EXISTS levelled (once INTEGER PRIMARY KEY)",
)
_FOR_AREA = "(areas IS NULL OR :area IS NULL OR EXISTS (SELECT 1 FROM json_each(areas) WHERE value = :area))"
_WITHIN = "place >= :low AND place < :high"
_URGENT = "(urgent OR areas IS NOT NULL) AND urgent = 1"
_LOCAL = "(urgent OR areas IS NOT NULL) AND urgent = 0 AND :area IS NOT NULL"
_LAST = "\U0010ffff"
_ONE_SPELLING = re.compile(r"(?:[a-z]+|0|[1-9][0-9]*)(?:\.[a-z]+)?")
_FIRST_TILES = 20  # numbers sort first, so a folder's first files tell whether it is a map


class Row(NamedTuple):
    place: str
    name: str
    id: str | None  # None in a library's own table
    size_bytes: int
    published_unix_s: float


def _rough_place(part: str) -> str:
    """The same for every letter case."""
    stem, _, suffix = part.rpartition(".")
    return f"{sort_key(stem)}\x02{sort_key(suffix)}\x03" if stem else f"{sort_key(part)}\x02\x03"


def _exact_place(part: str) -> str:
    return _rough_place(part) + ("" if _ONE_SPELLING.fullmatch(part) else f"{zlib.crc32(part.encode()):08x}")


@functools.lru_cache(256)
def _folder_place(folder: str) -> str:
    return "".join(f"{_exact_place(part)}\x01" for part in folder.split("/")[:-1])


def place_of(name: str) -> str:
    """It sorts as people expect, and a folder's is the beginning of its files'. It is stored, so it is a format."""
    folder = parent_of(name)
    return _folder_place(folder) + (_exact_place(name[len(folder) :]) if name != folder else "")


def prepare(database: sqlite3.Connection, listings: Iterable[Listing] = ()) -> None:
    """`listings` fill the table, if there is none yet."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'names'").fetchone():
        database.execute("SAVEPOINT filling")
        for statement in _SCHEMA:
            database.execute(statement)
        for listing in listings:
            put(database, listing)
        database.execute("RELEASE filling")


def is_levelled(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT 1 FROM levelled").fetchone() is not None


def note_levelled(database: sqlite3.Connection) -> None:
    database.execute("INSERT OR IGNORE INTO levelled VALUES (1)")


def _put(database: sqlite3.Connection, name: str, *rest: object) -> None:
    row = place_of(name), name, folded(name), name.count("/"), *rest
    database.execute("REPLACE INTO names VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)


def put(database: sqlite3.Connection, listing: Listing) -> None:
    if manifest := listing.manifest:
        areas = json.dumps(listing.all_areas) if listing.all_areas else None
        terms = areas, listing.urgent, listing.valid_until_unix_s is not None, listing.published_unix_s
        _put(database, listing.name, manifest.id, manifest.size_bytes, *terms)
    else:
        remove(database, listing.name)


def put_own(database: sqlite3.Connection, name: str, size_bytes: int) -> None:
    _put(database, name, None, size_bytes, None, False, False, 0)


def remove(database: sqlite3.Connection, name: str) -> None:
    database.execute("DELETE FROM names WHERE place = ?", (place_of(name),))


def _under(folder: str) -> dict[str, object]:
    return {"low": (place := place_of(folder)), "high": place + _LAST, "depth": folder.count("/")}


class Names:
    """Those that are for an area, or for any if it is None, and have not lapsed. Folders end with a slash."""

    def __init__(
        self, databases: Sequence[sqlite3.Connection], area: str | None, has_lapsed: Callable[[str], bool]
    ) -> None:
        self._databases, self._area, self._has_lapsed = databases, area, has_lapsed
        self.entry_of: Callable[[str], str | None] = functools.cache(self._entry_of)

    def _rows(self, condition: str, order: str = "place", **values: object) -> Iterator[Row]:
        query = f"SELECT {', '.join(Row._fields)}, lapses FROM names WHERE {condition} AND {_FOR_AREA}"
        tables = (each.execute(f"{query} ORDER BY {order}", values | {"area": self._area}) for each in self._databases)
        return (Row(*row) for *row, lapses in heapq.merge(*tables) if not (lapses and self._has_lapsed(row[1])))

    def _where(self, condition: str, order: str = "place", **values: object) -> Iterator[str]:
        return (row.name for row in self._rows(condition, order, **values))

    def under(self, folder: str) -> Iterator[Row]:
        return self._rows(_WITHIN, "place", **_under(folder))

    def files(self, folder: str, beginning: str = "") -> Iterator[str]:
        """`beginning` is that of their place within the folder."""
        low = place_of(folder) + beginning
        return self._where(f"{_WITHIN} AND depth = :depth", low=low, high=low + _LAST, depth=folder.count("/"))

    def folders(self, folder: str, beginning: str = "") -> Iterator[str]:
        low = place_of(folder) + beginning
        bounds = {"high": low + _LAST, "depth": folder.count("/")}
        while name := next(self._where(f"{_WITHIN} AND depth > :depth", "place", low=low, **bounds), None):
            yield (child := name[: name.index("/", len(folder)) + 1])
            low = place_of(child) + _LAST

    def beside(self, name: str) -> Iterator[str]:
        """The files of its folder whose names begin as its own does, but for the suffix."""
        folder = parent_of(name)
        return self.files(folder, sort_key(name[len(folder) :].rpartition(".")[0]))

    def archives(self) -> Iterator[str]:
        return iter(sorted(self._where("name LIKE '%.zim'", "depth"), key=place_of))

    def count(self, folder: str) -> tuple[int, int]:
        """Files and bytes."""
        query = f"SELECT count(*), total(size_bytes), total(lapses) FROM names WHERE {_WITHIN} AND {_FOR_AREA}"
        totals = [each.execute(query, _under(folder) | {"area": self._area}).fetchone() for each in self._databases]
        if any(lapsing for _, _, lapsing in totals):
            totals = [(1, row.size_bytes, 0) for row in self.under(folder)]
        return sum(each[0] for each in totals), int(sum(each[1] for each in totals))

    def spelt(self, name: str, within: str = "") -> str | None:
        """The file or folder of this name in any letter case, as on Windows or a Mac. The same case comes first."""
        return next(self._spellings(within, name), None)

    def _spellings(self, folder: str, rest: str) -> Iterator[str]:
        if not rest:
            yield folder
            return
        part, slash, rest = rest.partition("/")
        wanted, alike = folder + part + slash, (self.folders if slash else self.files)(folder, _rough_place(part))
        for each in sorted((each for each in alike if each.casefold() == wanted.casefold()), key=wanted.__ne__):
            yield from self._spellings(each, rest)

    def _entry_of(self, folder: str) -> str | None:
        """What makes it a site: its index page, or else a map tile."""
        for stem in ("index", "default"):
            pages = {name[len(folder) :].lower(): name for name in self.files(folder, f"{stem}\x02")}
            if page := next(filter(None, map(pages.get, INDEX_PAGES)), None):
                return page
        first = (row.name for row in islice(self.under(folder), _FIRST_TILES))
        return next((name for name in first if marked_folder(name) == folder), None)

    def site_of(self, name: str) -> str | None:
        return next(filter(self.entry_of, folders_above(name)), None)

    def parts_of(self, site: str, after: str = "") -> Iterator[Row]:
        """The listed files that travel with it. `after` is a row's place."""
        within = _under(site) | ({"low": f"{after}\x01"} if after else {})
        listed = self._rows(f"{_WITHIN} AND id IS NOT NULL", "place", **within)
        return (row for row in listed if goes_with_its_site(row.name, row.size_bytes))

    def _notices(self, condition: str) -> Iterator[str]:
        """The newest first. A site that has these terms stands for all its files, which are passed over unread."""
        given, moment, after = set[str](), math.inf, ""
        while True:
            as_old = self._rows(f"{condition} AND published_unix_s = :at AND place > :after", at=moment, after=after)
            older = self._rows(f"{condition} AND published_unix_s < :at", "published_unix_s DESC, place", at=moment)
            if not (row := next(chain(as_old, older), None)):
                return
            line, moment, after = row.name, row.published_unix_s, row.place
            entry = (site := self.site_of(row.name)) and self.entry_of(site)
            if site and entry and any(self._where(f"{condition} AND place = :entry", entry=place_of(entry))):
                line, after = site, place_of(site) + _LAST
            if line not in given:
                given.add(line)
                yield line

    def urgent(self) -> Iterator[str]:
        return self._notices(_URGENT)

    def local(self) -> Iterator[str]:
        return self._notices(_LOCAL)

    def matching(self, query: str, after: str = "") -> Iterator[str]:
        """The files that have all its words in their names. `after` is a folder to pass over, with all before it."""
        words = {f"w{at}": word for at, word in enumerate(words_in(query))}
        conditions = (f"(instr(replace(folded, ' ', ''), :{word}) OR instr(name, :{word}))" for word in words)
        low = place_of(after) + _LAST if after else ""
        return self._where(" AND ".join(("place >= :low", *conditions)), "place", low=low, **words)
