"""A list of communities in CSV, as a spreadsheet exports it."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from skycache.config.text import read_text
from skycache.errors import UserError

_HEADINGS = {
    "name": "name community village settlement site place nombre comunidad nom communaute",
    "latitude": "latitude lat latitud y",
    "longitude": "longitude lon long lng longitud x",
    "population": "population people residents pop poblacion habitantes habitants",
    "ground_amsl_m": "ground elevation elev altitude alt altitud",
}
_COLUMNS = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_NEEDED = ("name", "latitude", "longitude")
_TITLE_ROWS = 20
_DEGREES = re.compile(
    r"([NSEW]?)([-+]?\d+(?:[.,]\d+)?(?:E[-+]?\d+(?=$))?)°?(?:(\d+(?:[.,]\d+)?)['′’](?:(\d+(?:[.,]\d+)?)(?:\"|″|”|''))?)?([NSEW]?)"
)

Row = dict[str, object]


def _words(heading: str) -> list[str]:
    return re.findall("[a-z]+", unicodedata.normalize("NFKD", heading).encode("ascii", "ignore").decode().lower())


def _column(heading: str) -> str | None:
    """By its first word, so that a unit may follow: `Latitude (deg)`, `ground_amsl_m`."""
    words = _words(heading)
    return _COLUMNS.get(words[0]) if words and not {"id", "code", "type"} & set(words) else None


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        if any(cells := [" ".join(cell.replace("\ufeff", "").replace("\u200b", "").split()) for cell in cells]):
            yield reader.line_num, cells


def _table(text: str, path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header is the first row that names the needed columns, by whichever delimiter makes it do so."""
    nearest: tuple[int, int, list[str]] = 0, 1, []
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for _, (line, cells) in zip(range(_TITLE_ROWS), rows, strict=False):
            columns = list(map(_column, cells))
            if set(_NEEDED) <= set(columns):
                _check_header(cells, f"{path}, line {line}")
                return cells, rows
            nearest = max(nearest, (len(set(_NEEDED) & set(columns)), line, cells), key=lambda each: each[0])
    _check_header(nearest[2], f"{path}, line {nearest[1]}")
    missing = [column for column in _NEEDED if column not in map(_column, nearest[2])]
    raise UserError(
        f"{path}, line {nearest[1]}: there is no column {missing[0]}; the header needs name, latitude and longitude"
    )


def _check_header(cells: list[str], where: str) -> None:
    columns = list(map(_column, cells))
    for cell, column in zip(cells, columns, strict=True):
        if column and columns.count(column) > 1:
            raise UserError(f"{where}: two columns could be the {column}; rename or remove one")
        if column == "ground_amsl_m" and {"ft", "feet"} & set(_words(cell)):
            raise UserError(f"{where}: {cell!r:.40} is in feet; give metres above sea level")
        close = difflib.get_close_matches("".join(_words(cell)), [*_HEADINGS, "elevation"], n=1, cutoff=0.75)
        if not column and close and _column(close[0]) not in columns:
            raise UserError(f"{where}: there is no column {cell!r:.40}; did you mean {close[0]}?")


def _plain(text: str) -> str:
    return re.sub(r"\s", "", text).lstrip("'").replace("−", "-").replace("–", "-").upper()


def _degrees(text: str, sides: str) -> float:
    match = _DEGREES.fullmatch(_plain(text))
    if not match or (match[1] + match[5]) not in ("", *sides) or (match[2][0] == "-" and match[1] + match[5]):
        raise ValueError("write it in degrees, like 47.3977")
    parts = [abs(float((part or "0").replace(",", "."))) for part in match.group(2, 3, 4)]
    return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (
        -1 if match[2][0] == "-" or match[1] + match[5] == sides[1] else 1
    )


def _amount(text: str, decimal_marks: set[str], *, whole: bool) -> float:
    """`1,200` is settled by the decimal mark of the file's coordinates, or by people coming whole."""
    number = re.sub("['’]", "", _plain(text)).removesuffix("M")
    if grouped := re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", number):
        could_be_decimal = len(re.findall("[.,]", number)) == 1 and not whole
        if could_be_decimal and len(decimal_marks) != 1:
            raise ValueError("it could have thousands or decimals; write it with no separator")
        if not could_be_decimal or grouped[1] not in decimal_marks:
            number = number.replace(grouped[1], "")
    if not re.fullmatch(r"[-+]?\d+([.,]\d+)?(E[-+]?\d{1,2})?", number):
        raise ValueError("write a plain number")
    return float(number.replace(",", "."))


def read_communities(path: Path) -> list[tuple[str, Row]]:
    """Each row's fields, after the words that say where it stands."""
    try:
        header, rest = _table(read_text(path), path)
        rows = [(line, cells) for line, cells in rest if cells != header]
    except csv.Error as error:
        raise UserError(f"{path} is not valid CSV: {error}; export it again") from None
    columns = list(map(_column, header))
    marks = {
        mark
        for _, cells in rows
        for column, cell in zip(columns, cells, strict=False)
        for mark in ".,"
        if column in _NEEDED[1:] and mark in cell
    }
    communities = []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cells[max(at for at, cell in enumerate(header) if cell) + 1 :]):
            raise UserError(
                f"{where}: the row has more cells than the header; put quotes round values with commas, "
                "or export with semicolons"
            )
        given = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}
        if missing := [column for column in _NEEDED if column not in given]:
            raise UserError(f"{where}: the row has no {missing[0]}; fill it in, or delete the row")
        row: Row = {"name": given.pop("name")}
        for column, cell in given.items():
            try:
                sides = {"latitude": "NS", "longitude": "EW"}.get(column)
                row[column] = _degrees(cell, sides) if sides else _amount(cell, marks, whole=column == "population")
            except ValueError as error:
                raise UserError(f"{where}: {cell!r:.40} is not a usable {column}; {error}") from None
        communities.append((where, row))
    if not communities:
        raise UserError(f"{path} lists no communities; add a row for each")
    return communities
