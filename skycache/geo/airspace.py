"""Where one vehicle may fly: whether a whole leg is allowed, and the shortest way round what is not."""

import heapq
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray

from skycache.geo import plane
from skycache.geo.fence import Zone
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.plane import Point

CLEARANCE_M = 3  # beyond the margin, for the corners of a detour: a vehicle does not fly a corner exactly
_CUT_M = 2
MAX_LEGS_TRIED = 20_000


class _Shape:
    def __init__(self, zone: Zone, origin: LatLon, margin_m: float) -> None:
        self.inclusion, self.margin_m, self.radius_m = zone.inclusion, margin_m, zone.radius_m or 0
        self.corners = [origin.offset_m(corner) for corner in zone.polygon or ([zone.center] if zone.center else [])]
        self._sides = list(plane.edges(self.corners))

    def permits(self, start: Point, end: Point) -> bool:
        if self.radius_m and self.inclusion:
            return max(math.dist(self.corners[0], point) for point in (start, end)) < self.radius_m - self.margin_m
        if self.radius_m:
            return plane.point_to_line_m(self.corners[0], start, end) > self.radius_m + self.margin_m
        if any(plane.lines_come_within(start, end, *side, self.margin_m) for side in self._sides):
            return False
        return plane.surrounds(self.corners, start) == self.inclusion

    def turning_points(self) -> list[Point]:
        if self.radius_m and self.inclusion:
            return []
        reach_m = self.radius_m + self.margin_m + CLEARANCE_M
        count = 16 if self.radius_m > 50 else 8
        return [point for corner in self.corners for point in plane.around(corner, reach_m, count)]


class Airspace:
    """With no inclusion zone among `zones`, nothing is allowed. `keep_out` needs no margin of its own."""

    def __init__(self, origin: LatLon, zones: Sequence[Zone], margin_m: float, keep_out: Iterable[Zone] = ()) -> None:
        self.zones, self.margin_m, self._origin = tuple(zones), margin_m, origin
        self._is_bounded = any(zone.inclusion for zone in zones)
        self._shapes = [_Shape(zone, origin, margin_m) for zone in zones]
        self._keep_out = tuple(zone for zone in keep_out if not zone.inclusion)
        self._shapes += [_Shape(zone, origin, 0) for zone in self._keep_out]
        self._paths: dict[tuple[LatLon, LatLon], list[LatLon] | None] = {}

    @cached_property
    def roomier(self) -> "Airspace":
        """For laying lines in: PX4 cuts the corners of its own, and the margin is for the aircraft to keep."""
        keep_out = (
            zone.model_copy(update={"radius_m": zone.radius_m and zone.radius_m + _CUT_M}) for zone in self._keep_out
        )
        return Airspace(self._origin, self.zones, self.margin_m + _CUT_M, keep_out)

    def _permits(self, start: Point, end: Point) -> bool:
        return self._is_bounded and all(shape.permits(start, end) for shape in self._shapes)

    def permits(self, start: LatLon, end: LatLon | None = None) -> bool:
        return self._permits(self._origin.offset_m(start), self._origin.offset_m(end or start))

    def permits_each(
        self, latitudes_deg: NDArray[np.floating], longitudes_deg: NDArray[np.floating]
    ) -> NDArray[np.bool]:
        """Roughly, for very many places at once. It leaves out `keep_out`."""
        flat = FlatMap(self._origin)
        east_m, north_m = flat.metres(latitudes_deg, longitudes_deg)
        allowed = np.full(latitudes_deg.shape, self._is_bounded)
        for zone in self.zones:
            if zone.center:
                shape = shapely.Point(flat.point(zone.center)).buffer(zone.radius_m or 0)
            else:
                shape = shapely.Polygon([flat.point(corner) for corner in zone.polygon or ()])
            shape = shape.buffer(-self.margin_m if zone.inclusion else self.margin_m)
            allowed &= shapely.contains_xy(shape, east_m, north_m) == zone.inclusion
        return allowed

    @cached_property
    def _turning_points(self) -> list[Point]:
        return [point for shape in self._shapes for point in shape.turning_points() if self._permits(point, point)]

    def has_room(self, place: LatLon) -> bool:
        """To hover there, and wander a little."""
        point = self._origin.offset_m(place)
        return all(self._permits(point, near) for near in plane.around(point, CLEARANCE_M, 8))

    def path(self, start: LatLon, end: LatLon) -> list[LatLon] | None:
        """The corners between the two; None if there is no way."""
        if len(self._paths) > 2000:
            self._paths.clear()
        if (start, end) not in self._paths:
            corners = self._search(self._origin.offset_m(start), self._origin.offset_m(end))
            self._paths[start, end] = None if corners is None else [self._origin.moved(*point) for point in corners]
        return self._paths[start, end]

    def _search(self, start: Point, end: Point) -> list[Point] | None:
        """A* over the turning points. A leg is checked only when it is the most promising one left."""
        if self._permits(start, end):
            return []
        if not self._permits(start, start) or not self._permits(end, end):
            return None
        open_points = {*self._turning_points, end}
        before: dict[Point, Point] = {}
        queue = [(math.dist(start, point) + math.dist(point, end), 0.0, start, point) for point in open_points]
        heapq.heapify(queue)
        tried = 0
        while queue and tried < MAX_LEGS_TRIED and end not in before:
            _, flown_m, here, there = heapq.heappop(queue)
            tried += there in open_points
            if there in open_points and self._permits(here, there):
                open_points.remove(there)
                before[there], flown_m = here, flown_m + math.dist(here, there)
                for point in open_points:
                    heapq.heappush(
                        queue,
                        (flown_m + math.dist(there, point) + math.dist(point, end), flown_m, there, point),
                    )
        if end not in before:
            return None
        corners = [before[end]]
        while corners[-1] != start:
            corners.append(before[corners[-1]])
        return corners[-2::-1]
