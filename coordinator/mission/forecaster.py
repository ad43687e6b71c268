"""Working out a forecast, with the planner, the schedule and the routes that the coordinator will use. No I/O."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coordinator.mission.file import Mission
from coordinator.mission.forecast import Forecast, ForecastSortie, ForecastVisit, Service
from coordinator.mission.survey import survey
from coordinator.movement.airways import Goal, Unroutable
from coordinator.movement.charts import RouteCharts
from coordinator.movement.passages import Contact, Laps, contacts, joined, lapping
from coordinator.movement.traffic import Busy, Traffic, clear_route
from coordinator.planning.ferry import service as ferry_service
from coordinator.planning.ferry.rounds import on_pad_s
from coordinator.planning.ferry.schedule import foreseen
from coordinator.planning.ferry.timetable import cycle_s, passing_s
from coordinator.planning.planner import Planner
from coordinator.planning.world import BASE, Tour, World
from coordinator.settings import Flight
from skycache.geo.band import Band
from skycache.geo.costs import MARGIN
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Route
from skycache.protocol.tracks import lap_end, track

DAY_S = 86_400


class _Flight(NamedTuple):
    aircraft: str
    route: Route
    takeoff_s: float
    flight_s: float
    is_fresh: bool  # its battery
    contacts: list[Contact]
    laps: int = 1


def _sorties(world: World, charts: RouteCharts, service: ferry_service.Service) -> tuple[list[_Flight], dict[str, str]]:
    assert service.round_
    sorties, flights, flown = (
        foreseen(world, charts, service.round_, ferry_service.aircraft_of(world), DAY_S),
        [],
        set(),
    )
    for sortie in sorties:
        if route := charts.route_of(sortie):
            met = [each.later(sortie.takeoff_s) for each in contacts(charts.routes, sortie.ferry, route)]
            is_fresh = sortie.swap or sortie.ferry not in flown
            flights.append(_Flight(sortie.ferry, route, sortie.takeoff_s, sortie.flight_s, is_fresh, met))
            flown.add(sortie.ferry)
    return flights, ferry_service.shortfalls(world, service, sorties)


def _with_full_holds(world: World, charts: RouteCharts, tour: Tour) -> Tour:
    """The longest that the battery allows, and that keep `longest_gap` if the shortest do."""
    physics, hold_s = world.physics, world.physics.longest_hold_s
    is_kept = cycle_s(tour, physics) <= physics.longest_gap_s * len(tour.ferries)
    while hold_s > physics.least_hold_s:
        longer = replace(tour, visits=tuple(visit._replace(hold_s=hold_s) for visit in tour.visits))
        if charts.timed(longer) and not (
            is_kept and cycle_s(longer, physics) > physics.longest_gap_s * len(tour.ferries)
        ):
            return longer
        hold_s /= 2
    return tour


def _laps(charts: RouteCharts, tour: Tour, traffic: list[Traffic], warnings: list[str]) -> Iterator[_Flight]:
    routes = charts.routes
    for turn, ferry in enumerate(tour.ferries):
        try:
            route = clear_route(routes, Traffic(ferry, []), charts.lap_goals(ferry, tour), traffic)
        except Busy as error:
            warnings.append(f"{ferry}: {error}; raise the ceiling, or lower layer_m")
            continue
        traffic.append(Traffic(ferry, [route]))
        laps = Laps.of(routes, ferry, route)
        count = laps.most(charts.fresh_s(ferry))
        flight_s, one_lap = laps.flight_s(count), contacts(routes, ferry, route)
        met = joined(lapping(one_lap, laps, count))
        for takeoff_s in np.arange(
            turn * tour.lap_s / len(tour.ferries), DAY_S, flight_s + on_pad_s(routes.flight.swap_s)
        ):
            later = [each.later(float(takeoff_s)) for each in met]
            yield _Flight(ferry, route, float(takeoff_s), min(flight_s, DAY_S - float(takeoff_s)), True, later, count)


def _carried(world: World, tour: Tour) -> Iterator[Contact]:
    """By a ferry that has no autopilot."""
    for turn in range(len(tour.ferries)):
        for at_s in np.arange(turn / len(tour.ferries), DAY_S / cycle_s(tour, world.physics)) * cycle_s(
            tour, world.physics
        ):
            after_s = float(at_s)
            for visit in tour.visits:
                yield Contact(visit.area, after_s, after_s + visit.hold_s + passing_s(visit, world.physics))
                after_s += visit.hold_s + visit.leg_s


def _described(name: str, flights: Sequence[_Flight], charts: RouteCharts) -> ForecastSortie:
    routes, (aircraft, route, first_s, *_) = charts.routes, flights[0]
    waypoints = track(route, routes.costs(aircraft))
    legs = list(itertools.pairwise(each.position for each in waypoints))
    first = next(at for at, each in enumerate(waypoints) if each.stop == 0)
    last, more = first if route.once else waypoints.index(lap_end(waypoints, route)), flights[0].laps - 1
    flown = legs + legs[first:last] * more
    flight_s, charge_s = (
        whole + more * (ended - begun)
        for whole, begun, ended in zip(*(waypoints[at].reached for at in (-1, first, last)), strict=True)
    )
    heights_m = []
    if routes.terrain and route.pad:
        band = Band.of(routes.terrain, routes.aircraft[aircraft].bounds, route.pad)
        for start, end in (leg for leg in legs if route.pad not in leg):
            *degrees, along_m = band.samples(start.place, end.place)
            line_m = np.linspace(start.altitude_amsl_m, end.altitude_amsl_m, len(along_m))
            heights_m += (line_m - routes.terrain.surface_amsl_m(*degrees)).tolist()
    return ForecastSortie(
        name=name,
        aircraft=aircraft,
        visits=[
            ForecastVisit(
                community=area, position=each.position, after_s=round(each.reached.flight_s), hold_s=each.hold_s
            )
            for each in waypoints
            if each.stop is not None and (area := route.stops[each.stop].area)
        ],
        track=[each.position for each in waypoints],
        holds_s=[each.hold_s for each in waypoints],
        speed_m_s=route.speed_m_s,
        distance_m=round(sum(start.across_m(end) for start, end in flown)),
        climb_m=round(sum(max(0, end.altitude_amsl_m - start.altitude_amsl_m) for start, end in flown)),
        flight_s=round(flight_s),
        battery_percent=round(100 * MARGIN * charge_s / routes.flight.endurance_s),
        least_clearance_m=round(min(heights_m), 1) if heights_m else None,
        greatest_height_m=round(max(heights_m), 1) if heights_m else None,
        first_takeoff_s=round(first_s),
        flights_per_day=len(flights),
        laps=flights[0].laps,
    )


def _distinct(flights: Sequence[_Flight], charts: RouteCharts) -> Iterator[ForecastSortie]:
    """Each is named for its aircraft and its places, in letters that any file system takes."""
    kinds: dict[tuple[str, tuple[str, ...]], list[_Flight]] = {}
    for flight in sorted(flights, key=lambda flight: flight.takeoff_s):
        kinds.setdefault((flight.aircraft, tuple(stop.area for stop in flight.route.stops if stop.area)), []).append(
            flight
        )
    for number, ((aircraft, areas), same) in enumerate(kinds.items(), 1):
        words = "".join(letter if letter.isalnum() else " " for letter in " ".join(dict.fromkeys(areas))).split()
        yield _described(f"{number:02}-{aircraft[:30]}-{'-'.join(words)[:30]}".rstrip("-"), same, charts)


def _served(mission: Mission, world: World, area: str, met: Sequence[Contact]) -> dict[str, float]:
    """One visit hands over no more than the ferry and the anchor each have room for."""
    rooms_bytes = [max(node.room_bytes for node in nodes) for nodes in (world.with_role("ferry"), world.servers[area])]
    each_bytes = [min(*rooms_bytes, (each.until_s - each.from_s) * mission.radio.rate_bytes) for each in met]
    gaps_s = [after.from_s - before.from_s for before, after in itertools.pairwise(met)]
    return {
        "visits_per_day": len(met),
        "first_visit_s": round(met[0].from_s),
        "longest_gap_s": round(max(gaps_s, default=DAY_S)),
        "megabytes_per_day": round(sum(each_bytes) / 1e6),
    }


def _stations(mission: Mission, charts: RouteCharts, warnings: list[str]) -> list[Traffic]:
    """Of the anchors that hover."""
    traffic: list[Traffic] = []
    places = {area.name: area.place for area in mission.areas}
    for node in (node for node in mission.node if node.autopilot and node.community):
        try:
            goals = [Goal(places[node.community or ""], 0, node.community)]
            traffic.append(Traffic(node.name, [clear_route(charts.routes, Traffic(node.name, []), goals, traffic)]))
        except Unroutable as error:
            warnings.append(f"{node.name} cannot hover over {node.community}: {error}")
    return traffic


def _why_not(world: World, area: str) -> str:
    if not world.servers[area]:
        return f'it has no anchor; add a [[node]] with role = "anchor" and community = "{area}"'
    if not world.with_role("ferry"):
        return "it is out of the base's radio reach, and the mission has no ferry; add one"
    return world.unreachable.get(area, "no ferry's tour has room for it; add a ferry, or give the ferries autopilots")


def forecast_of(mission: Mission, terrain: Terrain | None) -> Forecast:
    """For a day of flying round the clock, with always more to deliver than there is time for."""
    world, charts, origin, warnings = survey(mission, terrain)
    world, limits = ferry_service.with_reach(world), mission.flight or Flight(authority="off")
    ferries = [node.name for node in world.with_role("ferry")]
    service = ferry_service.service_of(world, Planner(mission.planner).strategy.tours(world, ferries))
    flights, shortfalls = _sorties(world, charts, service) if charts and service.round_ else ([], {})
    tours, traffic = service.tours[bool(service.round_) :], _stations(mission, charts, warnings) if charts else []
    met: list[Contact] = []
    for tour in tours:
        if charts and all(map(charts.flies, tour.ferries)):
            with contextlib.suppress(Unroutable):
                flights += _laps(charts, _with_full_holds(world, charts, tour), traffic, warnings)
        else:
            met += _carried(world, tour)
    shortfalls = shortfalls or ferry_service.shortfalls(world, service, ())
    met = joined(
        each for each in (*met, *(each for flight in flights for each in flight.contacts)) if each.from_s < DAY_S
    )
    communities, unreachable = {}, {}
    for area in mission.areas:
        own, figures = [each for each in met if each.area == area.name != BASE], {}
        if own:
            figures = _served(mission, world, area.name, own)
        elif is_linked := bool(world.servers[area.name]) and area.name not in world.cut_off:
            figures = {"megabytes_per_day": round(mission.radio.rate_bytes * DAY_S / 1e6)}
        else:
            unreachable[area.name] = _why_not(world, area.name)
        amsl_m = terrain.ground_amsl_m(area.place) if terrain else area.ground_amsl_m
        communities[area.name] = Service(
            place=area.place,
            population=area.population,
            ground_amsl_m=round(amsl_m) if amsl_m is not None and math.isfinite(amsl_m) else None,
            served_by="ferry" if own else "link" if is_linked else "nothing",
            **figures,
        )
    flying = {flight.aircraft for flight in flights}
    for ferry in (ferry for ferry in ferry_service.aircraft_of(world) if charts and ferry not in flying and flying):
        why = charts and next(
            (trip for area in world.ferried if isinstance(trip := charts.trip(ferry, (area,)), str)), ""
        )
        warnings += [f"{ferry} would stay on its pad: {why}"] if why else []
    by_reason: dict[str, list[str]] = {}
    for name, reason in shortfalls.items():
        by_reason.setdefault(reason, []).append(name)
    return Forecast(
        name=mission.name,
        sorties=list(_distinct(flights, charts)) if charts else [],
        communities=communities,
        unreachable=unreachable,
        batteries_per_day=sum(flight.is_fresh for flight in flights),
        flight_hours_per_day=round(sum(flight.flight_s for flight in flights) / 3600, 1),
        warnings=[
            *warnings,
            *(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items()),
            *mission.input_warnings(),
        ],
        base=origin if any(node.role == "ground" and node.home for node in mission.node) else None,
        pads={name: each.pad for name, each in charts.routes.aircraft.items()} if charts else {},
        fence=limits.fence,
        clearance_m=limits.clearance_m,
        ceiling_above_ground_m=limits.ceiling_above_ground_m,
        longest_gap_s=limits.longest_gap_s,
    )


def cautions_of(forecast: Forecast) -> list[str]:
    return [*(f"{name} is out of reach: {why}" for name, why in forecast.unreachable.items()), *forecast.warnings]
