"""Mission Planner's list of items, and ArduPilot's plain list of latitudes and longitudes."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from skycache.config.cautions import caution
from skycache.geo.fence_files.drawn import Drawn, zones_of
from skycache.geo.fence_items import FenceItem, shapes_of
from skycache.geo.places import LatLon

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
_PLACE = re.compile(rf"{_NUMBER}(?:\s*[;,]\s+|\s+|\s*;|\s*,(?=[^,]*\.)){_NUMBER}[\s;,]*")


def from_waypoints(text: str) -> Iterator[Drawn]:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if (version := lines[0][1][7:].strip(" \t,;")) != "110":
        raise ValueError(f"QGC WPL version {version!r:.20} is unknown; save it as version 110")
    items = []
    for number, line in lines[1:]:
        cells = line.replace(",", ".").split() if len(line.split()) >= 11 else re.split(r"\s*,\s*", line)
        try:
            if not line.startswith("#"):
                items.append(FenceItem(int(cells[3]), float(cells[4]), LatLon(float(cells[8]), float(cells[9]))))
                float(cells[10])  # a line cut short may have lost digits of its longitude
        except (ValueError, IndexError):
            raise ValueError(f"line {number}: this is not a row of twelve numbers; save the file again") from None
    return map(Drawn, shapes_of(items))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if content := " ".join(line.partition("#")[0].split()):
            yield number, content


def is_point_list(text: str) -> bool:
    return any(_PLACE.fullmatch(line) for _, line in islice(_lines(text), 1))


def from_point_list(text: str, path: Path) -> Iterator[Drawn]:
    """A fence begins with its return point and a polygon does not. The corner that closes the ring tells which."""
    places = []
    for number, line in _lines(text):
        if not (match := _PLACE.fullmatch(line)):
            raise ValueError(f"line {number}: this is not a latitude and a longitude; correct it, or delete it")
        places.append(tuple(float(part.replace(",", ".")) for part in match.groups()))
    if len(places) < 4 or places[0] == places[-1]:
        corners = places
    elif places[1] == places[-1]:
        corners = places[1:]
    else:
        returns = zones_of([{"polygon": places[1:]}])[0].contains(LatLon(*places[0]))
        cure = "repeat the first corner as the last line"
        if not returns and path.suffix.lower() == ".fen":
            raise ValueError(f"the return point is outside a ring that is not closed; if no line is lost, {cure}")
        first = "the return point" if returns else "a corner"
        caution(f"{path}: the ring is not closed, and its first line is read as {first}; to be sure, {cure}")
        corners = places[1:] if returns else places
    yield Drawn({"polygon": corners})
