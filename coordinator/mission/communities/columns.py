"""Which row of a table is its header, and which column gives each field."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import NamedTuple

from coordinator.mission.communities import values
from coordinator.mission.communities.headings import UNITS, meanings, words_in
from coordinator.mission.communities.tables import Line, Table
from coordinator.mission.communities.values import Cell, as_text
from skycache.errors import UserError

_TITLE_ROWS = 20
_SAMPLE_ROWS = 50
_SPELLINGS = ("name", "latitude", "longitude", "population", "elevation", "altitude", "height")
_FIELDS_IN_WORDS = {"ground_amsl_m": "height of the ground"}


@dataclass(frozen=True)
class Column:
    at: int
    labels: tuple[str, ...]  # its heading, and its HXL tag if it has one
    sample: tuple[Cell, ...]

    def __str__(self) -> str:
        return repr(self.labels[0][:60]) if self.labels else f"column {self.at + 1}"

    def of(self, line: Line) -> Cell:
        return line.cells[self.at] if self.at < len(line.cells) else ""

    @property
    def words(self) -> set[str]:
        return {word for label in self.labels for word in words_in(label)}

    @property
    def has_numbers(self) -> bool:
        return any(re.match(r"\W{0,2}\d", as_text(cell)) for cell in self.sample)


class Rank(NamedTuple):
    """The lowest is the likeliest."""

    empty: bool = False
    strange: int = 0
    untagged: bool = False
    sameness: int = 0
    tier: int = 0


@dataclass(frozen=True)
class Header:
    where: str
    columns: list[Column]
    candidates: dict[str, list[tuple[Rank, Column]]]  # by field, the likeliest first
    rows: list[Line]

    @property
    def missing(self) -> list[str]:
        needed = ["name"] if "position" in self.candidates else ["name", "latitude", "longitude"]
        return [field for field in needed if field not in self.candidates]


def in_words(field: str) -> str:
    return _FIELDS_IN_WORDS.get(field, field)


def header_of(table: Table) -> Header:
    """The first row that names the needed columns, or else the one that comes nearest."""
    headers = []
    for at in range(min(1 if table.is_map else _TITLE_ROWS, len(table.lines))):
        headers.append(_header_at(table, at))
        if not headers[-1].missing:
            break
    return min(headers, key=lambda header: len(header.missing), default=Header(table.where, [], {}, []))


def _header_at(table: Table, at: int) -> Header:
    first, *rows = table.lines[at:]
    headings, tags = list(map(as_text, first.cells)), []
    under = list(map(as_text, rows[0].cells)) if rows and not table.is_map else []
    filled = list(filter(None, under))
    if len(filled) > 1 and all(re.match("#[A-Za-z]", cell) for cell in filled):
        tags, rows = under, rows[1:]
    elif filled and all(set(words_in(cell)) <= UNITS | {"people"} for cell in filled):
        headings, rows = [" ".join(pair).strip() for pair in zip_longest(headings, under, fillvalue="")], rows[1:]
    rows = [row for row in rows if row.cells not in (first.cells, tags)]  # as in two exports pasted together
    columns = []
    for index, labels in enumerate(zip_longest(headings, tags, fillvalue="")):
        cells = (row.cells[index] for row in rows[:_SAMPLE_ROWS] if index < len(row.cells))
        columns.append(Column(index, tuple(filter(None, labels)), tuple(cell for cell in cells if cell != "")))
    candidates: dict[str, list[tuple[Rank, Column]]] = {}
    for rank, field, column in sorted(chain.from_iterable(map(_ranked, columns)), key=lambda each: each[0]):
        candidates.setdefault(field, []).append((rank, column))
    if table.is_map:
        candidates["position"] = [(Rank(), columns[0])]
    elif {"latitude", "longitude"} <= set(candidates):
        candidates.pop("position", None)
    if "position" in candidates:
        candidates = {field: each for field, each in candidates.items() if field not in ("latitude", "longitude")}
    if "name" not in candidates and (names := next(filter(_could_be_names, columns), None)):
        candidates["name"] = [(Rank(strange=1), names)]
    return Header(first.where, columns, candidates, rows)


def _could_be_names(column: Column) -> bool:
    """Under a heading that is not understood, words that differ in every row."""
    unknown = column.labels and column.sample and not any(map(meanings, column.labels))
    return bool(unknown) and not column.has_numbers and len(set(column.sample)) == len(column.sample)


def _is_position(cell: Cell) -> bool:
    try:
        values.position(cell)
    except ValueError:
        return False
    return True


def _ranked(column: Column) -> Iterator[tuple[Rank, str, Column]]:
    for label in column.labels:
        untagged = not label.startswith("#")
        for field, strange, tier in meanings(label):
            if field in ("name", "position"):
                if any(map(_is_position, column.sample[:5])) == (field == "position"):
                    # Villages differ from row to row, where their district or their kind does not.
                    variety = len(set(column.sample)) if field == "name" else 0
                    yield Rank(not column.sample, strange, untagged, -variety, tier), field, column
            elif column.has_numbers or not strange or (column.sample and field in ("latitude", "longitude")):
                yield Rank(not column.sample, strange, untagged, tier=tier), field, column


def chosen(header: Header) -> dict[str, Column]:
    """Raises UserError where a wrong choice would misplace a community."""
    _check_spelling(header)
    if header.missing:
        projected = any(column.words & {"easting", "northing", "utm", "mgrs"} for column in header.columns)
        cure = "export the places as WGS 84 degrees" if projected else "the header needs name, latitude and longitude"
        raise UserError(f"{header.where}: there is no column {header.missing[0]}; {cure}")
    for field, ((best_rank, best), *others) in header.candidates.items():
        for rank, other in others:
            if field in ("latitude", "longitude") and other.words & {"min", "minutes", "sec", "seconds"} - best.words:
                raise UserError(f"{header.where}: {other} is only a part of the {field}; give it in decimal degrees")
            if field != "name" and rank == best_rank and any(other.of(row) != best.of(row) for row in header.rows):
                raise UserError(
                    f"{header.where}: two columns could be the {in_words(field)}, {best} and {other}; "
                    "rename or remove one"
                )
    return {field: ranked[0][1] for field, ranked in header.candidates.items()}


def _check_spelling(header: Header) -> None:
    for column in header.columns:
        if column.labels and not any(map(meanings, column.labels)):
            word = "".join(word for word in words_in(column.labels[0]) if word not in UNITS)
            for close in difflib.get_close_matches(word, _SPELLINGS, n=1, cutoff=0.75 if header.missing else 0.85):
                field = meanings(close)[0].field
                wanted = field in header.missing or (field not in header.candidates and column.has_numbers)
                if wanted and close not in word:
                    raise UserError(f"{header.where}: there is no column {column}; did you mean {close}?")
