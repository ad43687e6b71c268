"""Routes for a fleet: inside the fence, clear of the ground, and round every other aircraft's pad. No I/O.

Nothing here changes, so the planner's thread and the controller can share it. New facts make a new `Routes`.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from coordinator.movement.airways import Goal, Level, OverTerrain, Site, Unroutable
from coordinator.movement.separation import Separation
from coordinator.settings import Flight
from skycache.geo.airspace import Airspace
from skycache.geo.bounds import Bounds
from skycache.geo.costs import Costs
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position, Way
from skycache.geo.profile import Lane
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import MAX_STOPS, Route, Stop
from skycache.protocol.tracks import EXTRA_ITEMS, track

SAME_PAD_M = 4
_PLANNING_MARGIN_M = 1  # beyond the gate's own, so that rounding never makes it refuse
_KEEP_OUTS = 200
_MOST_LAYERS = 40
_WANDER_M = 3  # more than `layer_m` between lines, since no aircraft keeps exactly to its own
_LANE_REACH_M = 300  # from its pad, for a sortie. Farther out, sorties to different places have parted.


class Aircraft(NamedTuple):
    pad: LatLon
    ground_amsl_m: float | None  # there; None until its autopilot has said, where there is no terrain
    bounds: Bounds
    follows_ways: bool = True


class Routes:
    def __init__(
        self,
        flight: Flight,
        range_m: float,
        terrain: Terrain | None,
        sites: Mapping[str, Site],
        aircraft: Mapping[str, Aircraft],
    ) -> None:
        self.flight, self.range_m, self.terrain, self.sites, self.aircraft = flight, range_m, terrain, sites, aircraft
        self._layers_m = flight.layer_m + _WANDER_M
        self.separation = Separation(flight.separation_m, self._layers_m - (0 if terrain else 0.5))
        self._airways = functools.cache(self._airways_of)
        self._laid = functools.lru_cache(4096)(self._lay)

    def costs(self, name: str) -> Costs:
        bounds = self.aircraft[name].bounds
        return Costs(min(self.flight.speed_m_s, bounds.top_speed_m_s), bounds.wind_m_s)

    def _keep_out(self, name: str, radius_m: float) -> tuple[Zone, ...]:
        own = self.aircraft[name].pad
        nearest = sorted((each.pad for other, each in self.aircraft.items() if other != name), key=own.distance_m)
        return tuple(Zone(inclusion=False, center=pad, radius_m=radius_m) for pad in sorted(nearest[:_KEEP_OUTS]))

    def _airways_of(self, name: str) -> OverTerrain | Level:
        flight, (place, ground_amsl_m, bounds, _) = self.flight, self.aircraft[name]
        if ground_amsl_m is None:
            raise Unroutable("its autopilot has no home position yet")
        if math.isnan(ground_amsl_m):
            raise Unroutable(f"the terrain has no data at the pad of {name}; add a tile that has, or move it")
        apart_m = flight.separation_m + SAME_PAD_M
        for other, each in self.aircraft.items():
            if other != name and each.pad.distance_m(place) <= apart_m:
                raise Unroutable(
                    f"the pads of {name} and {other} are within {apart_m:g} m (separation_m, and GPS); move one"
                )
        keep_out = self._keep_out(name, flight.separation_m + _PLANNING_MARGIN_M)
        airspace = Airspace(place, bounds.zones, bounds.margin_m + _PLANNING_MARGIN_M, keep_out)
        if not airspace.permits(place):
            raise Unroutable(f"the pad of {name} is outside the fence, or within its margin; move it")
        airspace = airspace.roomier if airspace.roomier.permits(place) else airspace
        common = flight, self.range_m, Position(place=place, altitude_amsl_m=ground_amsl_m), bounds, airspace
        if self.terrain:
            return OverTerrain(*common, self.costs(name), self.terrain)
        known = [(each.pad, each.ground_amsl_m) for each in self.aircraft.values()] + list(self.sites.values())
        heights = tuple(Position(place=at, altitude_amsl_m=amsl_m) for at, amsl_m in known if amsl_m is not None)
        return Level(*common, self.costs(name), heights)

    def _lanes(self, name: str, *, once: bool) -> list[Lane]:
        """Its own first, so that aircraft which plan apart from one another still tend to keep apart."""
        airways, own = self._airways(name), list(self.aircraft).index(name)
        if isinstance(airways, Level):
            room_m = airways.bounds.ceiling_above_home_m - self.flight.height_m
            count = min(_MOST_LAYERS, max(1, int(room_m // self._layers_m) + 1))
            return [
                Lane(number, count, self._layers_m) for number in dict.fromkeys((own % count * once, *range(count)))
            ]
        gap_m = 2 * self.flight.layer_m
        if (count := min(len(self.aircraft), Lane.most(airways.band, gap_m))) == 1:
            return [Lane()]
        lanes = [Lane((own + step) % count, count, gap_m) for step in range(count)]
        near = [lanes[0]._replace(center=airways.pad.place, reach_m=_LANE_REACH_M), Lane()]
        return near + lanes if once else [*lanes, Lane()]

    def _lay(self, name: str, goals: tuple[Goal, ...], lane: Lane, once: bool) -> Route | str:
        airways = self._airways(name)
        try:
            stops, ways = airways.lay(
                [(goal, self.sites.get(goal.area or "") if goal.area is not None else None) for goal in goals],
                lane,
                once=once,
            )
        except Unroutable as error:
            return str(error)
        if len(stops) > MAX_STOPS:
            return f"it has more than {MAX_STOPS} stops; add a ferry"
        route = Route(
            stops=tuple(
                Stop(place=stop.place, altitude_amsl_m=stop.altitude_amsl_m, area=goal.area or None)
                for stop, goal in zip(stops, goals, strict=True)
            ),
            altitude_amsl_m=max(each.altitude_amsl_m for way in ways for each in way),
            speed_m_s=airways.costs.speed_m_s,
            keep_out=self._keep_out(name, self.flight.separation_m),
            once=once,
            pad=airways.pad,
            ways=tuple(ways),
        )
        # A tour's missions need hold only two stops and the way home, which is never more than a lap has.
        needed, most = len(track(route, airways.costs)) + EXTRA_ITEMS, airways.bounds.most_waypoints
        if needed > most:
            return f"the route needs {needed} waypoints, and most_waypoints is {most}; raise that, or the ceiling"
        return route

    def choices(self, name: str, goals: Sequence[Goal], *, once: bool = False) -> Iterator[tuple[Lane, Route]]:
        """The same stops in each lane where they can be flown, the best first. Raises Unroutable if there is none."""
        bare, reasons = tuple(goal._replace(hold_s=0) for goal in goals), []
        lanes = self._lanes(name, once=once)
        for lane in lanes:
            if isinstance(route := self._laid(name, bare, lane, once), str):
                reasons.append((lane.number, lane.of, route))
                continue
            stops = (
                stop.model_copy(update={"hold_s": goal.hold_s}) for stop, goal in zip(route.stops, goals, strict=True)
            )
            route = route.model_copy(update={"stops": tuple(stops)})
            yield lane, route if self.aircraft[name].follows_ways else self._for_the_first_release(route)
        if len(reasons) == len(lanes):
            raise Unroutable(min(reasons)[2])  # that of the lowest and widest lane

    def _for_the_first_release(self, route: Route) -> Route:
        """Its gate flies level and straight from stop to stop, for ever, so each corner must be a stop."""
        if self.terrain or route.once or any(stop.altitude_amsl_m != route.altitude_amsl_m for stop in route.stops):
            raise Unroutable("its node can fly only level laps; upgrade Skycache on it")
        corners = {
            (way[0].place, way[-1].place): way[1:-1]
            for each in route.ways
            for way in (each, each[::-1])
            if route.pad not in way
        }
        stops = []
        for stop, following in itertools.pairwise((*route.stops, route.stops[0])):
            stops += [stop, *(Stop(place=each.place) for each in corners.get((stop.place, following.place), ()))]
        if len(stops) > MAX_STOPS:
            raise Unroutable(f"the route needs more than {MAX_STOPS} waypoints; simplify the fence")
        return route.model_copy(update={"stops": tuple(stops)})

    def lead_in(self, name: str, start: Position, route: Route, stop: Stop, lane: Lane) -> Way | None:
        with contextlib.suppress(Unroutable):
            return self._airways(name).lead_in(start, route.position(stop), route.altitude_amsl_m, lane)
        return None

    def charge_s(self, name: str, route: Route) -> float:
        """For one sortie or one lap, from takeoff to landing."""
        return track(route, self.costs(name))[-1].reached.charge_s


def are_alike(old: Route, new: Route) -> bool:
    """Whether the new one is not worth an order. A hold may be off by a doubling."""
    if (len(old.stops), old.speed_m_s, old.once) != (len(new.stops), new.speed_m_s, new.once):
        return False
    pads = [[zone.center for zone in route.keep_out if zone.center] for route in (old, new)]
    same_pads = len(pads[0]) == len(pads[1]) and all(a.distance_m(b) <= SAME_PAD_M for a, b in zip(*pads, strict=True))
    return (
        same_pads
        and abs(old.altitude_amsl_m - new.altitude_amsl_m) <= SAME_PAD_M
        and all(
            old.position(a).distance_m(new.position(b)) <= 2 * SAME_PAD_M and b.hold_s <= 2 * a.hold_s <= 4 * b.hold_s
            for a, b in zip(old.stops, new.stops, strict=True)
        )
    )
