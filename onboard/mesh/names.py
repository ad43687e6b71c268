"""The catalogue in the order of its names, for browsing and searching: a table beside the archive's. It blocks."""

import json
import sqlite3
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from skycache.protocol.plans import Listing

_FOLDED = str.maketrans("_-.ىةـ", "   يه ")  # as people type them: separators as spaces, and Arabic letters that vary
_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS names (
        name TEXT PRIMARY KEY, folded TEXT NOT NULL, depth INTEGER NOT NULL, areas TEXT, urgent INTEGER NOT NULL,
        lapses INTEGER NOT NULL, published_unix_s REAL NOT NULL) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS notices ON names (urgent, published_unix_s) WHERE urgent OR areas IS NOT NULL",
    "CREATE TABLE IF NOT EXISTS levelled (once INTEGER PRIMARY KEY)",
)
_FOR_AREA = "(areas IS NULL OR :area IS NULL OR EXISTS (SELECT 1 FROM json_each(areas) WHERE value = :area))"
_WITHIN = "name >= :low AND name < :high"


def folded(text: str) -> str:
    """Without case or accents."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return (
        letters.translate(_FOLDED)
        if letters.isascii()
        else "".join(c for c in letters if not unicodedata.combining(c)).translate(_FOLDED)
    )


def after(folder: str) -> str:
    """The first text that sorts after every name in a folder, which is empty or ends with a slash."""
    return f"{folder[:-1]}0" if folder else "\U0010ffff\U0010ffff"


def prepare(database: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        database.execute(statement)


def is_levelled(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT 1 FROM levelled").fetchone() is not None


def note_levelled(database: sqlite3.Connection) -> None:
    database.execute("INSERT OR IGNORE INTO levelled VALUES (1)")


def put(database: sqlite3.Connection, listing: Listing) -> None:
    if listing.manifest is None:
        return remove(database, listing.name)
    name, areas = listing.name, json.dumps(listing.all_areas) if listing.all_areas else None
    terms = areas, listing.urgent, listing.valid_until_unix_s is not None, listing.published_unix_s
    database.execute("REPLACE INTO names VALUES (?, ?, ?, ?, ?, ?, ?)", (name, folded(name), name.count("/"), *terms))
    return None


def remove(database: sqlite3.Connection, name: str) -> None:
    database.execute("DELETE FROM names WHERE name = ?", (name,))


class Names:
    """Those that are for an area, or for any if it is None, and have not lapsed."""

    def __init__(
        self, database: sqlite3.Connection | None, area: str | None, has_lapsed: Callable[[str], bool]
    ) -> None:
        self._database, self._area, self._has_lapsed = database, area, has_lapsed

    def _where(self, condition: str, order: str = "name", **values: object) -> Iterator[str]:
        query = f"SELECT name, lapses FROM names WHERE {condition} AND {_FOR_AREA} ORDER BY {order}"
        rows = self._database.execute(query, values | {"area": self._area}) if self._database else ()
        return (name for name, lapses in rows if not (lapses and self._has_lapsed(name)))

    def urgent(self) -> Iterator[str]:
        return self._where("(urgent OR areas IS NOT NULL) AND urgent = 1", "published_unix_s DESC")

    def local(self) -> Iterator[str]:
        condition = "(urgent OR areas IS NOT NULL) AND urgent = 0 AND :area IS NOT NULL"
        return self._where(condition, "published_unix_s DESC")

    def matching(self, words: Sequence[str]) -> Iterator[str]:
        conditions = (f"(instr(folded, :w{at}) OR instr(name, :w{at}))" for at in range(len(words)))
        return self._where(" AND ".join(("1", *conditions)), **{f"w{at}": word for at, word in enumerate(words)})

    def has(self, name: str) -> bool:
        return any(self._where("name = :name", name=name))

    def under(self, folder: str) -> Iterator[str]:
        return self._where(_WITHIN, low=folder, high=after(folder))

    def files(self, folder: str) -> Iterator[str]:
        return self._where(f"{_WITHIN} AND depth = :depth", low=folder, high=after(folder), depth=folder.count("/"))

    def folders(self, folder: str) -> Iterator[str]:
        """Each with its closing slash."""
        low, bounds = folder, {"high": after(folder), "depth": folder.count("/")}
        while name := next(self._where(f"{_WITHIN} AND depth > :depth", "name", low=low, **bounds), None):
            yield (child := name[: name.index("/", len(folder)) + 1])
            low = after(child)

    def count(self, folder: str) -> int:
        if not self._database:
            return 0
        values = {"low": folder, "high": after(folder), "area": self._area}
        query = f"SELECT count(*), total(lapses) FROM names WHERE {_WITHIN} AND {_FOR_AREA}"
        count, lapsing = self._database.execute(query, values).fetchone()
        return sum(1 for _ in self.under(folder)) if lapsing else int(count)
