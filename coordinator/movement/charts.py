"""What the planner asks about flights, answered from the very routes that would be flown. No I/O."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from coordinator.movement.airways import WELL_WITHIN, Goal, Site, Unroutable
from coordinator.movement.routes import Routes
from coordinator.movement.separation import may_meet
from coordinator.planning.world import BASE, Sortie, Tour, Trip
from coordinator.settings import CoordinatorSettings, Station
from skycache.config.units import format_duration
from skycache.geo.costs import MARGIN
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Route
from skycache.protocol.tracks import lap_end, track

_LANE_COSTS = 1.25  # times as much as a way that may use the whole band, at most


def sites_of(
    settings: CoordinatorSettings, stations: Sequence[Station], terrain: Terrain | None, pads_amsl_m: Sequence[float]
) -> dict[str, Site]:
    """By area, and BASE. An anchor on a mast is where it stands. A place of unknown height counts as the highest."""
    places: dict[str, tuple[LatLon, float | None]] = {a.name: (a.place, a.ground_amsl_m) for a in settings.area}
    for station in reversed(stations):
        area = BASE if station.role == "ground" else station.area or station.name
        if station.home and (
            station.role == "ground" or (station.role == "anchor" and (station.flies is False or area not in places))
        ):
            known_amsl_m = places.get(area, (None, None))[1]
            places[area] = station.home, known_amsl_m if station.ground_amsl_m is None else station.ground_amsl_m
    if terrain:
        return {area: Site(place, terrain.ground_amsl_m(place)) for area, (place, _) in places.items()}
    highest_amsl_m = max([*pads_amsl_m, *(amsl_m for _, amsl_m in places.values() if amsl_m is not None)], default=0)
    guesses_amsl_m = {BASE: pads_amsl_m[0]} if pads_amsl_m else {}  # the base is where the ferries are
    return {
        area: Site(place, guesses_amsl_m.get(area, highest_amsl_m) if amsl_m is None else amsl_m)
        for area, (place, amsl_m) in places.items()
    }


class RouteCharts:
    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        self._sortie = functools.cache(self._sortie_of)
        self.timed = functools.lru_cache(256)(self._timed_lap)
        self.may_meet = functools.cache(self._may_meet)

    def flies(self, ferry: str) -> bool:
        aircraft = self.routes.aircraft.get(ferry)
        return aircraft is not None and aircraft.ground_amsl_m is not None

    def fresh_s(self, ferry: str) -> float:
        return self.routes.aircraft[ferry].bounds.fresh_s

    def _goal(self, ferry: str, area: str, hold_s: float, offset: tuple[float, float] = (0, 0)) -> Goal:
        if site := self.routes.sites.get(area):
            return Goal(site.place.moved(*offset) if any(offset) else site.place, hold_s, area)
        if area != BASE:
            raise Unroutable("nobody has said where it is; give its anchor a community or a home")
        return Goal(self.routes.aircraft[ferry].pad, hold_s)

    def goals(self, ferry: str, holds_s: Sequence[tuple[str, float]]) -> tuple[Goal, ...]:
        """For a sortie. One whose pad is out of the base's reach calls there first, to load."""
        pad, base = self.routes.aircraft[ferry].pad, self.routes.sites.get(BASE)
        is_far = base and base.place.distance_m(pad) > WELL_WITHIN * self.routes.range_m
        loading = [(BASE, self.routes.flight.longest_hold_s)] if is_far else []
        return tuple(self._goal(ferry, *call) for call in (*loading, *holds_s))

    def lap_goals(self, ferry: str, tour: Tour) -> tuple[Goal, ...]:
        return tuple(self._goal(ferry, visit.area, visit.hold_s, visit.offset) for visit in tour.visits)

    def _sortie_of(self, ferry: str, areas: tuple[str, ...]) -> tuple[Route, Trip] | str:
        """In the best lane that the battery allows."""
        routes, least_s = self.routes, math.inf
        holds_s = len(areas) * routes.flight.least_hold_s
        try:
            goals = self.goals(ferry, [(area, 0) for area in areas])
            for _, route in itertools.islice(routes.choices(ferry, goals, once=True), 2):
                waypoints = track(route, routes.costs(ferry))
                arrivals_s = [each.reached.flight_s for each in waypoints if each.stop is not None][-len(areas) :]
                trip = Trip(tuple(arrivals_s), *waypoints[-1].reached)
                if (least_s := min(least_s, trip.charge_s + holds_s)) <= self.fresh_s(ferry):
                    return route, trip
                if least_s > _LANE_COSTS * self.fresh_s(ferry):
                    break
        except Unroutable as error:
            return str(error)
        endurance_s = 60 * math.ceil(routes.flight.endurance_s * least_s / max(1, self.fresh_s(ferry)) / 60)
        distance_m = routes.aircraft[ferry].pad.distance_m(goals[-1].place)
        costs = routes.costs(ferry)
        wind = f" at {costs.speed_m_s:g} m/s against a wind of {costs.wind_m_s:g}" if costs.wind_m_s else ""
        if costs.wind_m_s >= costs.speed_m_s:
            return f"a ferry makes no way{wind}; raise speed_m_s"
        return (
            f"it is {distance_m / 1000:.1f} km away{wind}, and there and back "
            f"takes {format_duration(least_s * MARGIN)} of "
            f"battery, where a fresh one has {format_duration(self.fresh_s(ferry) * MARGIN)} above its reserve; "
            f"it would take an endurance of {endurance_s // 60}min, or a base nearer to it"
        )

    def trip(self, ferry: str, areas: tuple[str, ...]) -> Trip | str:
        found = self._sortie(ferry, areas)
        return found if isinstance(found, str) else found[1]

    def route(self, ferry: str, areas: tuple[str, ...], holds_s: Sequence[float] = ()) -> Route | None:
        if isinstance(found := self._sortie(ferry, areas), str):
            return None
        stops = list(found[0].stops)
        for at, hold_s in enumerate(holds_s, len(stops) - len(areas)):
            stops[at] = stops[at].model_copy(update={"hold_s": hold_s})
        return found[0].model_copy(update={"stops": tuple(stops)})

    def route_of(self, sortie: Sortie) -> Route | None:
        return self.route(sortie.ferry, sortie.areas, [call.hold_s for call in sortie.calls])

    def _may_meet(self, one: tuple[str, tuple[str, ...]], other: tuple[str, tuple[str, ...]]) -> bool:
        ours, theirs = self.route(*one), self.route(*other)
        return bool(ours and theirs and may_meet(ours.ways, theirs.ways, self.routes.separation))

    def lap(self, ferry: str, tour: Tour) -> Route:
        return next(self.routes.choices(ferry, self.lap_goals(ferry, tour)))[1]

    def _timed_lap(self, tour: Tour) -> Tour | None:
        try:
            routes = {ferry: self.lap(ferry, tour) for ferry in tour.ferries}
        except Unroutable:
            return None
        if any(self.routes.charge_s(ferry, route) > self.fresh_s(ferry) for ferry, route in routes.items()):
            return None
        route, costs = routes[tour.ferries[0]], self.routes.costs(tour.ferries[0])
        stops = [at for at, stop in enumerate(route.stops) if stop.hold_s]
        waypoints = track(route, costs)
        reached_s = [
            *(each.reached.flight_s for each in waypoints if each.stop in stops),
            lap_end(waypoints, route).reached.flight_s,
        ]
        legs_s = (
            after_s - before_s - visit.hold_s
            for visit, (before_s, after_s) in zip(tour.visits, itertools.pairwise(reached_s), strict=True)
        )
        return replace(
            tour, visits=tuple(visit._replace(leg_s=leg_s) for visit, leg_s in zip(tour.visits, legs_s, strict=True))
        )
