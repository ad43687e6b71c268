"""Where each thing goes on the forecast's map. x and y are percent of its width and height, from the north-west."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from coordinator.drawing.marks import round_step, shortened, width_px
from coordinator.mission.forecast import Forecast
from skycache.geo.fence import Zone
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain import Box

_SMALLEST_M = 100
_FENCE_TIMES = 2.5  # a fence that is so much larger than the mission is not shown whole
_DOT_PX, _LINE_PX = 7, 15

_Room = tuple[float, float, float, float]  # left, top, right and bottom, in pixels


class Label(NamedTuple):
    text: str
    place: LatLon
    right_px: float  # from the place to the middle of the text
    down_px: float


def outline(zone: Zone) -> list[LatLon]:
    if zone.center and zone.radius_m:
        turns = np.linspace(0, math.tau, 72, endpoint=False)
        return [zone.center.moved(zone.radius_m * math.sin(turn), zone.radius_m * math.cos(turn)) for turn in turns]
    return list(zone.polygon or ())


class Sheet:
    """The part of the world that the map shows."""

    def __init__(self, places: list[LatLon], fence: Iterable[Zone]) -> None:
        self._flat = FlatMap(places[0])
        points = np.array([self._flat.point(place) for place in places])
        corners = [self._flat.point(corner) for zone in fence if zone.inclusion for corner in outline(zone)]
        fenced = np.vstack([points, *corners])
        if np.ptp(fenced, axis=0).max() <= _FENCE_TIMES * max(_SMALLEST_M, np.ptp(points, axis=0).max()):
            points = fenced
        size_m = np.ptp(points, axis=0)
        size_m = np.maximum(size_m + size_m.max() / 12, _SMALLEST_M)
        self.width_m, self.height_m = np.maximum(size_m, size_m[::-1] * (1, 0.6)).tolist()
        east_m, north_m = (points.min(axis=0) + points.max(axis=0)) / 2
        self._west_m, self._north_m = float(east_m - self.width_m / 2), float(north_m + self.height_m / 2)

    @property
    def box(self) -> Box:
        north_deg, west_deg = self._flat.degrees(self._west_m, self._north_m)
        south_deg = north_deg - self.height_m / self._flat.north_m_deg
        return Box(south_deg, west_deg, north_deg, west_deg + self.width_m / self._flat.east_m_deg)

    @property
    def scale_bar_m(self) -> float:
        return round_step(self.width_m / 9)

    def xy(self, place: LatLon) -> tuple[float, float]:
        east_m, north_m = self._flat.point(place)
        x, y = (east_m - self._west_m) / self.width_m, (self._north_m - north_m) / self.height_m
        return round(100 * x, 2), round(100 * y, 2)

    def points(self, places: Iterable[LatLon]) -> str:
        return " ".join(f"{x},{y}" for x, y in map(self.xy, places))

    def labels(self, named: list[tuple[str, LatLon]], sheet_px: float) -> Iterator[Label]:
        """Each in turn takes a side of its dot that is free at this width. One with no room is left out."""
        high_px = sheet_px * self.height_m / self.width_m
        dots = [(x * sheet_px / 100, y * high_px / 100) for x, y in (self.xy(place) for _, place in named)]
        taken: list[_Room] = [(x - 4, y - 4, x + 4, y + 4) for x, y in dots]
        for (name, place), (x, y) in zip(named, dots, strict=True):
            half_px = width_px(text := shortened(name)) / 2
            aside_px, above_px = half_px + _DOT_PX + 2, _LINE_PX / 2 + _DOT_PX
            inward_px = min(max(x, half_px), sheet_px - half_px) - x
            sides = [(inward_px, -above_px), (inward_px, above_px), (aside_px, 0), (-aside_px, 0)]
            for right_px, down_px in [*sides, *((h, v) for h in (half_px, -half_px) for v in (-above_px, above_px))]:
                left, top = x + right_px - half_px, y + down_px - _LINE_PX / 2
                room = left, top, left + 2 * half_px, top + _LINE_PX
                is_inside = min(left, top, sheet_px - room[2], high_px - room[3]) > -1
                if is_inside and not any(_overlap(room, other) for other in taken):
                    taken.append(room)
                    yield Label(text, place, round(right_px), round(down_px))
                    break


def _overlap(one: _Room, other: _Room) -> bool:
    return one[0] < other[2] and other[0] < one[2] and one[1] < other[3] and other[1] < one[3]


def sheet_of(forecast: Forecast) -> Sheet | None:
    """None if nothing has a place."""
    places = [
        *filter(None, [forecast.base]),
        *forecast.pads.values(),
        *(service.place for service in forecast.communities.values()),
        *(waypoint.place for sortie in forecast.sorties for waypoint in sortie.track),
    ]
    return Sheet(places, forecast.fence) if places else None
