"""Where one aircraft hovers, and how it gets there: over terrain, or level above the heights that are known. No I/O."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from coordinator.settings import Flight
from skycache.geo import plane
from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.bounds import Bounds
from skycache.geo.costs import Costs
from skycache.geo.places import FlatMap, LatLon, Position, Way
from skycache.geo.profile import Lane, room
from skycache.geo.router import way_over
from skycache.geo.terrain import MAST_M, Terrain
from skycache.geo.terrain_hgt import tile_name

WELL_WITHIN = 0.9  # of a radio's range
_FARTHEST_SHIFT_M = 300  # of a stop, from where it was wanted
_SHIFT_STEP_M = 4
_KNOWN_WITHIN_M = 300  # a place's height says something about the ground this near
_LEAST_ROOM_M = 10
_WANDER_M = 2  # of a home's altitude

_T = TypeVar("_T")


class Unroutable(Exception):
    """The message says why, for the operator."""


class Goal(NamedTuple):
    """A stop, before it has been given a height and moved to where an aircraft may be."""

    place: LatLon
    hold_s: float = 0
    area: str | None = None  # whose radio it must reach


class Site(NamedTuple):
    """Where an area's radio is."""

    place: LatLon
    ground_amsl_m: float  # NaN in a void

    @property
    def antenna(self) -> Position:
        return Position(place=self.place, altitude_amsl_m=self.ground_amsl_m + MAST_M)


@dataclass(frozen=True)
class _Airways:
    flight: Flight
    range_m: float
    pad: Position
    bounds: Bounds
    airspace: Airspace
    costs: Costs

    def _places_near(self, wanted: LatLon, site: Site | None) -> Iterator[LatLon]:
        """The nearest first, and only those with room to wander."""
        most_m, is_none = min(_FARTHEST_SHIFT_M, WELL_WITHIN * self.range_m), True
        for center in dict.fromkeys((wanted, site.place if site else wanted)):
            for shift_m in range(0, int(most_m) + 1 if not site or center == site.place else 1, _SHIFT_STEP_M):
                for point in plane.around((0, 0), shift_m, 16)[: 16 if shift_m else 1]:
                    if self.airspace.has_room(place := FlatMap(center).place(point)):
                        is_none = False
                        yield place
        if is_none:
            raise Unroutable("it is outside the fence, or deep in a no-fly zone; redraw the fence, or move it")

    def _reaches(self, stop: Position, site: Site | None) -> bool:
        return not site or stop.distance_m(site.antenna) <= WELL_WITHIN * self.range_m

    def _beyond_the_limits(self, ground_amsl_m: float, lowest_m: float, highest_m: float) -> str:
        """Why a stop between these heights over this ground is not allowed, if the limits above home are the cause."""
        rise_m, bounds = ground_amsl_m - self.pad.altitude_amsl_m, self.bounds
        if rise_m + lowest_m > bounds.ceiling_above_home_m - _WANDER_M:
            needed_m = math.ceil((rise_m + lowest_m + _WANDER_M) / 10) * 10
            return f"its ground is {rise_m:.0f} m above the pad; raise ceiling_above_home_m to {needed_m} or more"
        if rise_m + highest_m < bounds.floor_above_home_m + _WANDER_M:
            needed_m = math.floor((rise_m + lowest_m - _WANDER_M) / 10) * 10
            return f"its ground is {-rise_m:.0f} m below the pad; lower floor_above_home_m to {needed_m} or less"
        return ""


@dataclass(frozen=True)
class OverTerrain(_Airways):
    terrain: Terrain

    @property
    def band(self) -> Band:
        return Band.of(self.terrain, self.bounds, self.pad)

    def _stop(self, goal: Goal, site: Site | None, lane: Lane) -> Position:
        band, ground_amsl_m = self.band, self.terrain.ground_amsl_m(site.place if site else goal.place)
        if math.isnan(ground_amsl_m):
            tile = tile_name(site.place if site else goal.place)
            raise Unroutable(f"the terrain has no data there; add the tile {tile}, or an edition of it with no voids")
        nearest_m = math.inf
        for place in self._places_near(goal.place, site):
            _, bottom_m, top_m = map(float, room(band, lane, *map(np.array, place)))
            if bottom_m + 1 <= top_m:
                usual_m = self.terrain.ground_amsl_m(place) + self.flight.height_m
                for altitude_m in (min(max(usual_m, bottom_m + 0.5), top_m - 0.5), bottom_m + 0.5):
                    stop = Position(place=place, altitude_amsl_m=round(altitude_m, 1))
                    if self._reaches(stop, site) and (not site or self.terrain.is_in_sight(stop, site.antenna)):
                        return stop
                    nearest_m = min(nearest_m, stop.distance_m(site.antenna) if site else 0)
        highest_m = min(band.ceiling_m, WELL_WITHIN * self.range_m)
        raise Unroutable(
            self._beyond_the_limits(ground_amsl_m, band.clearance_m + 10, highest_m)
            or (
                f"the nearest that a ferry may hover is {nearest_m:.0f} m from its anchor; that needs "
                f"line of sight and a range_m of {math.ceil(nearest_m / WELL_WITHIN)}, or else a lower clearance_m"
                if math.isfinite(nearest_m)
                else "the ground is too steep there, or partly unknown; raise ceiling_above_ground_m, or use finer data"
            )
        )

    def _way(self, start: Position, end: Position, lane: Lane) -> Way | None:
        return way_over(self.band, self.airspace, self.costs, start, end, lane)

    def _why_no_way(self, stop: Position) -> str:
        """What blocks the straight way, since no way round that was found."""
        if (corners := self.airspace.path(self.pad.place, stop.place)) is None:
            return "no way there keeps inside the fence; redraw it"
        legs = (self.band.samples(*leg)[:2] for leg in itertools.pairwise((self.pad.place, *corners, stop.place)))
        degrees = [np.concatenate(axis) for axis in zip(*legs, strict=True)]
        ground_m, bottom_m, top_m = room(self.band, Lane(), *degrees)
        worst = int(np.nan_to_num(bottom_m - top_m, nan=math.inf).argmax())
        place = LatLon(*(float(axis[worst]) for axis in degrees))
        if math.isnan(ground_m[worst]):
            return f"the terrain has no data on the way, at {place}, and no way round was found; add data for there"
        if why := self._beyond_the_limits(float(ground_m.max()), self.band.clearance_m + 10, math.inf):
            return why.replace("its ground is", "the ground on the way is")
        _, *free = room(replace(self.band, lowest_amsl_m=-math.inf), Lane(), *degrees)
        if free[0][worst] < free[1][worst] and bottom_m[worst] > top_m[worst]:
            return f"the ground on the way, at {place}, is too far below the pad; lower floor_above_home_m"
        needed_m = 10 * math.ceil((self.band.ceiling_m + max(0, bottom_m[worst] - top_m[worst]) + _LEAST_ROOM_M) / 10)
        return (
            f"the ground on the way is too steep for the band, as at {place}, and no way round was found; "
            f"raise ceiling_above_ground_m to about {needed_m}, or use finer terrain"
        )

    def lay(
        self, goals: Sequence[tuple[Goal, Site | None]], lane: Lane, *, once: bool
    ) -> tuple[list[Position], list[Way]]:
        """The stops, and the ways to them and between them. Two with no way between them are joined past the pad."""
        stops = [self._stop(goal, site, lane) for goal, site in goals]
        ways = [self._way(self.pad, stop, lane) for stop in dict.fromkeys(stops)]
        if blocked := [stop for stop, way in zip(dict.fromkeys(stops), ways, strict=True) if not way]:
            raise Unroutable(self._why_no_way(blocked[0]))
        return stops, list(filter(None, (*ways, *(self._way(*pair, lane) for pair in _pairs(stops, once=once)))))

    def lead_in(self, start: Position, stop: Position, highest_amsl_m: float, lane: Lane) -> Way | None:
        return self._way(start, stop, lane)


@dataclass(frozen=True)
class Level(_Airways):
    """One altitude for a whole route. It goes down to a stop only where the radio would not reach."""

    known: tuple[Position, ...]  # on the ground

    def _line(self, start: LatLon, end: LatLon) -> list[LatLon] | None:
        corners = self.airspace.path(start, end)
        return None if corners is None else list(dict.fromkeys((start, *corners, end)))

    def _ground_amsl_m(self, lines: Sequence[Sequence[LatLon]]) -> float:
        flat = FlatMap(self.pad.place)
        legs = [leg for line in lines for leg in itertools.pairwise(map(flat.point, (line[0], *line)))]
        return max(
            each.altitude_amsl_m
            for each in (self.pad, *self.known)
            if each is self.pad
            or any(plane.point_to_line_m(flat.point(each.place), *leg) < _KNOWN_WITHIN_M for leg in legs)
        )

    def _stop(self, above: Position, site: Site | None, lane: Lane) -> Position:
        if not site or self._reaches(above, site):
            return above
        floor_amsl_m = self.pad.altitude_amsl_m + self.bounds.floor_above_home_m + _WANDER_M
        for height_m in (self.flight.height_m + lane.number * lane.gap_m, self.flight.height_m):
            if self._reaches(stop := above.at(round(max(site.ground_amsl_m + height_m, floor_amsl_m))), site):
                return stop
        raise Unroutable(
            self._beyond_the_limits(site.ground_amsl_m, self.flight.height_m, WELL_WITHIN * self.range_m)
            or "a stop there is beyond the radio's range; lower height_m, or use a longer radio"
        )

    def lay(
        self, goals: Sequence[tuple[Goal, Site | None]], lane: Lane, *, once: bool
    ) -> tuple[list[Position], list[Way]]:
        places = [next(self._places_near(goal.place, site)) for goal, site in goals]
        pairs = _pairs(places, once=once)
        lines = {leg: self._line(*leg) for leg in [(self.pad.place, place) for place in places] + pairs}
        if None in lines.values():
            raise Unroutable("no way there keeps inside the fence; redraw it")
        near_amsl_m = self._ground_amsl_m([line for line in lines.values() if line])
        ground_amsl_m = max([near_amsl_m, *(site.ground_amsl_m for _, site in goals if site)])
        floor_amsl_m = self.pad.altitude_amsl_m + self.bounds.floor_above_home_m + _WANDER_M
        altitude_amsl_m = round(max(ground_amsl_m + self.flight.height_m, floor_amsl_m)) + lane.number * lane.gap_m
        if why := self._beyond_the_limits(ground_amsl_m, altitude_amsl_m - ground_amsl_m, math.inf):
            raise Unroutable(f"{why}, or give the mission terrain")
        stops = {
            place: self._stop(Position(place=place, altitude_amsl_m=altitude_amsl_m), site, lane)
            for place, (_, site) in zip(places, goals, strict=True)
        }
        ends = [(self.pad, stop) for stop in stops.values()] + [(stops[a], stops[b]) for a, b in pairs]
        ways = [_at(altitude_amsl_m, start, lines[start.place, end.place] or (), end) for start, end in ends]
        return [stops[place] for place in places], ways

    def lead_in(self, start: Position, stop: Position, highest_amsl_m: float, lane: Lane) -> Way | None:
        """It does not descend on the way, since whoever took it so high may have seen a hill."""
        if (line := self._line(start.place, stop.place)) is None:
            return None
        ceiling_amsl_m = self.pad.altitude_amsl_m + self.bounds.ceiling_above_home_m - _WANDER_M
        lowest_amsl_m = max(highest_amsl_m, round(self._ground_amsl_m([line]) + self.flight.height_m))
        altitude_amsl_m = max(lowest_amsl_m, min(start.altitude_amsl_m, ceiling_amsl_m))
        return _at(altitude_amsl_m, start, line, stop) if altitude_amsl_m <= ceiling_amsl_m else None


def _at(altitude_amsl_m: float, start: Position, line: Sequence[LatLon], end: Position) -> Way:
    level = (Position(place=place, altitude_amsl_m=altitude_amsl_m) for place in line)
    return tuple(dict.fromkeys((start, *level, end)))


def _pairs(stops: Sequence[_T], *, once: bool) -> list[tuple[_T, _T]]:
    """Each once, and in the same order whichever way it is flown."""
    legs = itertools.pairwise(stops if once else (*stops, stops[0]))
    return list(dict.fromkeys((a, b) if str(a) < str(b) else (b, a) for a, b in legs if a != b))
