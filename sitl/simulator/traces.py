"""Request logs: CSV with `object` and `size_bytes` columns, or a web server's common or combined log."""

import csv
import gzip
import io
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from skycache.config.text import encoding_of
from skycache.errors import UserError

MAX_LINE_CHARACTERS = 1 << 16
_LOG_LINE = re.compile(r'[^\[]*\[([^]]+)] "(\S+) (.+?)(?: HTTP/[\d.]+)?" (\d{3}) (\d{1,15}|-)')
_COLUMNS = {
    "object": ("object", "obj_id", "object_id", "id", "key", "url", "path"),
    "size_bytes": ("size_bytes", "size", "bytes", "obj_size", "object_size"),
    "time_s": ("time_s", "time", "timestamp"),
}
_HEADER_LINES = 20


class Request(NamedTuple):
    time_s: float
    name: str
    size_bytes: int


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    try:
        with path.open("rb") as file:
            data = io.BufferedReader(gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file
            # Names only need to stay distinct, so bytes that are not UTF-8 are kept as they are.
            encoding = encoding_of(data.peek(4)[:4])
            text = io.TextIOWrapper(data, encoding, "surrogateescape" if encoding == "utf-8" else "replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), 1):
                if len(line) == MAX_LINE_CHARACTERS:
                    raise UserError(
                        f"{path}, line {number}: the line is too long for a request; check that this is a log"
                    )
                if line.strip(' \t\n,;\ufeff\x1a"|'):
                    yield number, line.strip(" \n\ufeff\x1a")
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}; check the file") from None


@lru_cache(64)
def _log_time_s(text: str) -> float:
    return datetime.strptime(text, "%d/%b/%Y:%H:%M:%S %z").timestamp()


def _from_log(lines: Iterable[tuple[int, str]], skipped: list[int]) -> Iterator[Request]:
    """Only whole, successful GETs say how large an object is."""
    for number, line in lines:
        try:
            match = _LOG_LINE.match(line)
            time_s = _log_time_s(match[1] if match else "")
        except ValueError:
            skipped.append(number)
            continue
        if match and (match[2], match[4]) == ("GET", "200") and match[5].strip("0-"):
            yield Request(time_s, match[3], int(match[5]))


def _size_bytes(text: str) -> int:
    """Bytes come whole, so a separator before three digits groups thousands."""
    digits = re.sub(r"[\s'’]", "", text)
    digits = re.sub("[.,]", "", digits) if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", digits) else digits
    if not 0 <= (size := float(digits.replace(",", "."))) < 1e15 or size % 1:
        raise ValueError(text)
    return int(size)


def _from_csv(lines: Iterable[tuple[int, str]], delimiter: str, header: list[str], path: Path) -> Iterator[Request]:
    at = {
        column: next((header.index(name) for name in names if name in header), -1) for column, names in _COLUMNS.items()
    }
    for number, line in lines:
        cells = _cells(line, delimiter)
        try:
            size_text = cells[at["size_bytes"]]
            size_bytes = int(size_text) if size_text.isdigit() and len(size_text) < 16 else _size_bytes(size_text)
            time_s = float(cells[at["time_s"]].replace(",", ".")) if at["time_s"] >= 0 else 0
            if not math.isfinite(time_s) or not cells[at["object"]] or any(cells[len(header) :]):
                raise ValueError(line)
        except (ValueError, IndexError):
            if _names(cells) == header:  # two exports, joined
                continue
            raise UserError(
                f"{path}, line {number}: {line!r:.60} is not a row of {', '.join(header)}; mend or remove it"
            ) from None
        yield Request(time_s, cells[at["object"]], size_bytes)


def _cells(line: str, delimiter: str) -> list[str]:
    return [
        cell.strip()
        for cell in (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    ]


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in cells]


def read_trace(path: Path, skipped: list[int]) -> Iterator[Request]:
    """`skipped` is given the numbers of a log's lines that could not be read."""
    lines = _lines(path)
    for number, line in itertools.islice(lines, _HEADER_LINES):
        if _LOG_LINE.match(line):
            return _from_log(itertools.chain([(number, line)], lines), skipped)
        for delimiter in ",;\t|":
            header = _names(_cells(line, delimiter))
            if all(set(header) & set(_COLUMNS[column]) for column in ("object", "size_bytes")):
                return _from_csv(lines, delimiter, header, path)
    raise UserError(
        f"{path} is neither an access log nor CSV with a header; the columns are time_s,client,object,size_bytes"
    )
