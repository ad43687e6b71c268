"""Rows of cells from a CSV file, a workbook or a map."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from coordinator.mission.communities.values import Cell
from skycache.config.cautions import caution
from skycache.config.text import listed, read_bytes
from skycache.config.workbooks import is_workbook, sheets_of
from skycache.geo.maps import binary_features, text_in
from skycache.geo.maps.feature import Feature, Point, text_of
from skycache.geo.maps.geojson import from_geojson, parse_json
from skycache.geo.maps.kml import from_kml

MAX_ROWS = 20_000
MAX_COLUMNS = 2000
_LONGEST_CELL = 500  # more than any name or number, so that a longer one is still refused


class Line(NamedTuple):
    where: str
    cells: list[Cell]


class Table(NamedTuple):
    where: str
    lines: list[Line]
    sheet: str | None = None
    is_map: bool = False  # its first row is the header, and its first column the geometry
    fault: str = ""  # it counts only if this proves to be the right way to split the text


def tables_in(path: Path) -> list[Table]:
    """A workbook's sheets, a text as each delimiter would split it, or a map's one table. Raises ValueError."""
    data = read_bytes(path)
    if is_workbook(data):
        return [_sheet(name, rows, path) for name, rows in sheets_of(data).items()]
    if (features := binary_features(data, path)) is not None:
        return [_map(features, path)]
    text = text_in(data, path)
    if text.lstrip().startswith(("<?xml", "<kml")):
        return [_map(list(from_kml(text)), path)]
    if text.lstrip().startswith(("{", "[{")):
        return [_map(list(from_geojson(parse_json(text))), path)]
    delimiters = [delimiter for delimiter in ",;\t|" if delimiter in text] or [","]
    return [_split(text, delimiter, path) for delimiter in delimiters]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return text_of(value).replace("\ufeff", "").replace("\u200b", "").replace("\0", "").strip()[:_LONGEST_CELL]


def _lines(rows: Iterable[tuple[str, Iterable[object]]]) -> list[Line]:
    lines: list[Line] = []
    for where, row in rows:
        cells = ["" if value == "" else _cell(value) for value in row]
        while cells and cells[-1] == "":
            cells.pop()
        if len(cells) > MAX_COLUMNS or len(lines) > MAX_ROWS:
            raise ValueError(f"a list may have {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns; keep only the mission's")
        if cells:
            lines.append(Line(where, cells))
    return lines


def _split(text: str, delimiter: str, path: Path) -> Table:
    """An empty row is put at the end, since a quote that is left open would swallow it with all the others."""
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    fault = ""

    def rows() -> Iterator[tuple[str, list[str]]]:
        nonlocal fault
        line, last_line = 1, text.count("\n") + 2
        try:
            for cells in reader:
                if cells and reader.line_num == last_line:
                    fault = f"{path}, line {line}: a quote is never closed; close it, or remove it"
                if cells:
                    yield f"{path}, line {line}", cells
                line = reader.line_num + 1
        except csv.Error as error:
            fault = f"{path}, line {line}: this is not valid CSV ({error}); export it again"

    lines = _lines(rows())
    return Table(str(path), lines, fault=fault)


def _sheet(name: str, rows: list[list[object]], path: Path) -> Table:
    where = f"{path}, sheet {name!r}"
    return Table(where, _lines((f"{where}, row {number}", row) for number, row in enumerate(rows, 1)), name)


def _map(features: list[Feature], path: Path) -> Table:
    """Beside pins, an outline is the mission's area. With no pins, the outlines are the communities."""
    numbered = list(enumerate(features, 1))
    has_pins = any(feature.points for feature in features)
    others = {number: each for number, each in numbered if each.has_lines or (each.polygons and has_pins)}
    if others:
        names = [repr(text_of(each.properties.get("name"))[:60] or number) for number, each in others.items()]
        caution(f"{path}: these features are not points, and are not used: {listed(names)}")
    if not has_pins and any(feature.polygons for feature in features):
        caution(f"{path}: each community is placed in the middle of its outline; give points to choose the places")
    numbered = [(number, each) for number, each in numbered if number not in others]
    keys = list(dict.fromkeys(key for _, each in numbered for key in each.properties))
    rows = (
        (f"{path}, feature {number}", [_place(each, number), *map(each.properties.get, keys)])
        for number, each in numbered
    )
    return Table(str(path), _lines([(str(path), ["geometry", *keys])]) + _lines(rows), is_map=True)


def _place(feature: Feature, number: int) -> str:
    points = feature.points or [_middle(rings[0]) for rings in feature.polygons[:1]]
    if len(feature.points) > 1:
        raise ValueError(f"feature {number} has several points; give each community one")
    return "".join(f"POINT ({' '.join(f'{float(part):.9f}' for part in point[:3])})" for point in points)


def _middle(ring: list[Point]) -> Point:
    return [(min(point[axis] for point in ring) + max(point[axis] for point in ring)) / 2 for axis in (0, 1)]
