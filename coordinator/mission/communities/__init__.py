"""A list of communities, as a spreadsheet, a survey or a map program saves it."""

import re
from collections.abc import Iterator
from pathlib import Path

from coordinator.mission.communities import values
from coordinator.mission.communities.columns import Column, Header, chosen, header_of, in_words
from coordinator.mission.communities.headings import in_feet, is_longitude_first
from coordinator.mission.communities.tables import MAX_COLUMNS, Line, Table, tables_in
from coordinator.mission.communities.values import as_text
from skycache.config.cautions import caution
from skycache.config.text import listed
from skycache.errors import UserError
from skycache.geo.maps import refusing

Row = dict[str, object]

_PLACING = ("latitude", "longitude", "position")
_OPTIONAL = ("population", "ground_amsl_m")
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?", re.IGNORECASE)
_REMARK = re.compile(r"#|(?:(?:grand |sub)?totals?|sum|sources?|notes?)\b", re.IGNORECASE)


def read_communities(path: Path) -> list[tuple[str, Row]]:
    """Each row's fields, after the words that say where it stands."""
    with refusing(path, "community"):
        table, header = _likeliest(tables_in(path), path)
    columns = chosen(header)
    if remarks := [line for line in header.rows if _is_remark(line, columns)]:
        shown = listed([repr(as_text(next(filter(None, line.cells)))[:40]) for line in remarks])
        caution(f"{path}: these rows are totals or remarks, and are not used: {shown}")
    lines = [line for line in header.rows if not _is_remark(line, columns)]
    if not lines:
        raise UserError(f"{path} lists no communities; add a row for each")
    if table.sheet is None:
        _check_widths(header, lines)
    reader = _RowReader(header, columns)
    communities = [(line.where, reader.read(line)) for line in lines]
    for text in (*_about_columns(header, reader), *_about_gaps([row for _, row in communities], reader)):
        caution(f"{path}: {text}")
    return communities


def _likeliest(tables: list[Table], path: Path) -> tuple[Table, Header]:
    def doubt(pair: tuple[Table, Header]) -> tuple[int, bool, int]:
        table, header = pair
        return len(header.missing), not header.rows, -len(header.candidates) if table.sheet is None else 0

    if not (filled := [table for table in tables if table.lines or table.fault]):
        raise ValueError("it lists no communities; add a header, and a row for each")
    table, header = min(((table, header_of(table)) for table in filled), key=doubt)
    if table.fault:
        raise UserError(table.fault)
    if others := [repr(each.sheet) for each in filled if each.sheet != table.sheet]:
        caution(f"{path}: only the sheet {table.sheet!r} is read, and not {listed(others)}")
    return table, header


def _is_remark(line: Line, columns: dict[str, Column]) -> bool:
    placed = any(re.search(r"\d", as_text(columns[field].of(line))) for field in _PLACING if field in columns)
    first = as_text(next(filter(None, line.cells), ""))
    return bool(_TOTAL.fullmatch(first) or (not placed and _REMARK.match(first)))


def _check_widths(header: Header, lines: list[Line]) -> None:
    for line in lines:
        if len(line.cells) > len(header.columns):
            raise UserError(
                f"{line.where}: the row has more cells than the header; put quotes round values with commas, "
                "or export with semicolons"
            )


class _RowReader:
    def __init__(self, header: Header, columns: dict[str, Column]) -> None:
        self.columns = columns
        placing = [column.of(line) for field, column in columns.items() if field in _PLACING for line in header.rows]
        texts = [as_text(cell) for cell in placing]
        self._marks = {mark for mark in ".," for text in texts if mark in text}
        if "position" in columns and "." in self._marks:  # the comma only parts the pair
            self._marks = {"."}
        height = columns.get("ground_amsl_m")
        units = [each for each in header.columns if height and each.words & {"unit", "units", "uom"}]
        self.unit = next((each for each in units if any(in_feet(as_text(cell)) for cell in each.sample)), None)
        self._in_feet = height is not None and any(map(in_feet, height.labels))
        # A survey's geopoint comes with its accuracy, or with a heading like _gps_altitude.
        self.heights_by_phone = height is not None and (
            bool(height.words & {"gps", "geopoint"})
            or height.labels[0].startswith("_")
            or any(each.words ^ height.words == {"altitude", "accuracy"} for each in header.columns)
        )

    def read(self, line: Line) -> Row:
        row: Row = {}
        for field in ("name", *_PLACING, *_OPTIONAL):  # a height of its own comes after, and replaces, a position's
            if (column := self.columns.get(field)) is None:
                continue
            if (cell := column.of(line)) == "" and field not in _OPTIONAL:
                raise UserError(f"{line.where}: the row has no {field}; fill it in, or delete the row")
            try:
                if field not in _OPTIONAL or not values.is_unknown(cell):
                    row |= self._fields(field, column, line)
            except ValueError as error:
                raise UserError(f"{line.where}: {cell!r:.40} is not a usable {in_words(field)}; {error}") from None
        return row

    def _fields(self, field: str, column: Column, line: Line) -> Row:
        """A phone or a map writes a height of 0 where it has none."""
        cell = column.of(line)
        match field:
            case "name":
                return {field: as_text(cell)}
            case "latitude" | "longitude":
                return {field: values.degrees(cell, "NS" if field == "latitude" else "EW")}
            case "population":
                return {field: values.amount(cell, self._marks, whole=True)}
            case "position":
                place = values.position(cell, longitude_first=is_longitude_first(column.labels[0]))
                return {"latitude": place[0], "longitude": place[1]} | ({"ground_amsl_m": place[2]} if place[2] else {})
        feet = in_feet(as_text(self.unit.of(line))) if self.unit and self.unit.of(line) else self._in_feet
        height_m = values.height_m(cell, self._marks, in_feet=feet)
        return {field: height_m} if height_m or not self.heights_by_phone else {}


def _about_columns(header: Header, reader: _RowReader) -> Iterator[str]:
    used = {column.at for column in (*reader.columns.values(), reader.unit) if column}
    rivals = {column.at: field for field, ranked in header.candidates.items() for _, column in ranked}
    filled = {at for line in header.rows for at, cell in enumerate(line.cells) if cell != ""}
    columns = {at: Column(at, (), ()) for at in filled} | {each.at: each for each in header.columns if each.labels}
    unused = [
        f"{column} (the {in_words(rivals[at])} is read from {reader.columns[rivals[at]]})"
        if at in rivals
        else f"{column}"
        for at, column in sorted(columns.items())
        if at not in used
    ]
    if unused:
        absent = [field for field in _OPTIONAL if field not in reader.columns]
        cure = f"; if one is the {' or '.join(absent)}, head it so" if absent else ""
        yield f"these columns are not used: {listed(unused, MAX_COLUMNS)}{cure}"
    for field, ((rank, column), *_) in header.candidates.items():
        if rank.strange and field not in _PLACING:
            yield f"{column} is read as the {in_words(field)}; if it is not, rename it"


def _about_gaps(rows: list[Row], reader: _RowReader) -> Iterator[str]:
    for field in _OPTIONAL:
        names = [str(row["name"]) for row in rows if field not in row]
        if names and (field in reader.columns or len(names) < len(rows)):
            yield f"no {in_words(field)} is given for {listed(names)}; fill it in"
    if any("ground_amsl_m" in row for row in rows):
        if "ground_amsl_m" not in reader.columns:
            yield "the heights are read from the positions, as metres above sea level; check them against a map"
        elif reader.heights_by_phone:
            yield "a GPS's altitude can be tens of metres from the height above sea level; check it against a map"
