"""Where PX4's own Return would go, since it knows neither hills nor no-fly zones. No I/O.

By default it climbs to RTL_RETURN_ALT and flies straight home. With RTL_TYPE 2 it flies straight to the nearest
waypoint of its mission, and follows that to its landing.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from onboard.flight.parameters import ALONG_THE_MISSION
from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.network import points
from skycache.geo.places import FlatMap, Position

CURE = f"set RTL_TYPE to {ALONG_THE_MISSION}, so that it follows the mission"
_STEP_M = 20
_LEAST_CLEARANCE_M = 10


def along(line: Iterable[Position]) -> Iterator[Position]:
    for start, end in itertools.pairwise(line):
        steps = math.ceil(start.across_m(end) / _STEP_M)
        yield from (start.toward(end, step / steps) for step in range(1, steps + 1))


def _meets(start: Position, end: Position, airspace: Airspace, band: Band | None) -> str:
    if not airspace.permits(start.place, end.place) and airspace.permits(start.place):
        return "would cross the fence or a no-fly zone"
    if band:
        ground_amsl_m = band.terrain.extremes_amsl_m(*band.samples(start.place, end.place)[:2])[1]
        line_amsl_m = np.linspace(start.altitude_amsl_m, end.altitude_amsl_m, len(ground_amsl_m))
        if not (line_amsl_m - ground_amsl_m > min(_LEAST_CLEARANCE_M, band.clearance_m)).all():
            return "would not clear the ground"
    return ""


def hazard(starts: Iterable[Position], home: Position, return_m: float, airspace: Airspace, band: Band | None) -> str:
    """What it would meet on the straight way home, from the first of these that has anything in its way."""
    for start in starts:
        altitude_amsl_m = max(start.altitude_amsl_m, home.altitude_amsl_m + return_m)
        if what := _meets(start.at(altitude_amsl_m), home.at(altitude_amsl_m), airspace, band):
            return f"from {start.place} {what}"
    return ""


def unsafe_shortcut(line: Sequence[Position], airspace: Airspace, band: Band | None) -> tuple[int, float] | None:
    """A leg, and how far along it, from where the nearest waypoint lies beyond something. The first is no waypoint."""
    corners = points(FlatMap(line[0].place), line)
    for leg, (start, end) in enumerate(itertools.pairwise(corners)):
        steps = int(math.dist(start[:2], end[:2]) / _STEP_M)
        shares = np.arange(1, steps) / steps
        distances_m = np.linalg.norm((start + shares[:, None] * (end - start))[:, None] - corners[1:], axis=2)
        unsafe = [
            float(share)
            for share, nearest in zip(shares, distances_m.argmin(axis=1) + 1, strict=True)
            if line[nearest] not in line[leg : leg + 2]
            and _meets(line[leg].toward(line[leg + 1], share), line[nearest], airspace, band)
        ]
        if unsafe:
            return leg, unsafe[len(unsafe) // 2]
    return None
