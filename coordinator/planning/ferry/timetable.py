"""What a tour is worth to the areas on it. No I/O."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import Literal

from coordinator.planning.world import BASE, Access, Physics, Tour, Visit, World
from skycache.geo.costs import Costs
from skycache.geo.plane import Point, edges

_SHORTENED = 0.4  # of a leg, at most, at each end


def _cut_corner(before: Point, corner: Point, after: Point, most_m: float) -> Point:
    """Toward both neighbours: all of `most_m` where the way turns back, and none where it goes straight on."""
    x = y = 0.0
    for other in (before, after):
        share = min(most_m / (math.dist(corner, other) or 1), _SHORTENED) / 2
        x, y = x + share * (other[0] - corner[0]), y + share * (other[1] - corner[1])
    return round(x), round(y)


def tour_of(world: World, ferries: Sequence[str], areas: Sequence[str], stand_off_m: float = 0) -> Tour:
    """From the base, round these areas, and back."""
    stops, physics = [BASE, *areas], world.physics
    places = [world.areas.get(stop, world.base) for stop in stops]
    offsets = [_cut_corner(places[at - 1], *leg, stand_off_m) for at, leg in enumerate(edges(places))]
    turns = [(x + east_m, y + north_m) for (x, y), (east_m, north_m) in zip(places, offsets, strict=True)]
    legs_s = [Costs(physics.speed_m_s).leg(math.dist(*leg)).flight_s for leg in edges(turns)]
    visits = zip(stops, legs_s, offsets, strict=True)
    return Tour(tuple(ferries), tuple(Visit(stop, physics.least_hold_s, leg_s, at) for stop, leg_s, at in visits))


def cycle_s(tour: Tour, physics: Physics) -> float:
    """A lap, with its share of the time spent changing batteries."""
    laps = physics.endurance_s / tour.lap_s
    return tour.lap_s + ((physics.swap_s + physics.vertical_s) / max(1, math.floor(laps)) if math.isfinite(laps) else 0)


def passing_s(visit: Visit, physics: Physics) -> float:
    """In reach of a stop, coming and going."""
    return 2 * (physics.range_m - math.hypot(*visit.offset)) / physics.speed_m_s


def coverage(tour: Tour, physics: Physics) -> dict[str, float]:
    """For each area, the share of its requests that one ferry reaches within their tolerable delay."""
    cycle, elapsed_s = cycle_s(tour, physics), 0.0
    ends: dict[str, list[tuple[float, float]]] = {}
    for visit in tour.visits:
        elapsed_s += visit.hold_s
        ends.setdefault(visit.area, []).append(
            (elapsed_s, visit.hold_s + passing_s(visit, physics) + physics.tolerable_delay_s)
        )
        elapsed_s += visit.leg_s
    return {
        area: sum(min(window_s, (end_s - own[at - 1][0]) % cycle or cycle) for at, (end_s, window_s) in enumerate(own))
        / cycle
        for area, own in ends.items()
        if area != BASE
    }


def _approaches(tour: Tour, physics: Physics) -> Iterator[tuple[str, float, float, float]]:
    """For each visit to an area in a lap: when the ferry is well within its reach, when it was last so at the base,
    and when, before that, it was last so at this area."""
    clock_s = 0.0
    left_s: dict[str, float] = {}
    heard_s: dict[str, float] = {}
    for lap in range(2):
        for visit in tour.visits:
            near_s = passing_s(visit, physics) / 4
            if lap and visit.area != BASE:
                yield visit.area, clock_s - near_s, left_s.get(BASE, -math.inf), heard_s.get(visit.area, -math.inf)
            heard_s = dict(left_s) if visit.area == BASE else heard_s
            left_s[visit.area] = clock_s + visit.hold_s + near_s
            clock_s += visit.hold_s + visit.leg_s


def fetching(tour: Tour, physics: Physics, heard: Container[str]) -> dict[str, float]:
    """For each area, the share of its requests for which one ferry could fetch anything from the base in time.

    The base knows at once what the areas in `heard` ask for. The others' requests are carried there first.
    """
    cycle, windows_s = cycle_s(tour, physics), dict.fromkeys(tour.areas, 0.0)
    known_s: dict[str, float] = {}
    spared_s: dict[str, float] = {}
    for area, there_s, loaded_s, carried_s in _approaches(tour, physics):
        newest_s = loaded_s if area in heard else carried_s
        oldest_s, taken_s = there_s - physics.tolerable_delay_s, known_s.get(area, newest_s - tour.lap_s)
        window_s = max(0, newest_s - max(oldest_s, taken_s))
        if area not in known_s:  # what is asked during a change of battery is lost, unless the delay has time to spare
            spared_s[area] = (cycle - tour.lap_s) * min(1, max(0, taken_s - oldest_s) / (physics.swap_s or 1))
        known_s[area] = newest_s
        windows_s[area] += window_s
    return {area: (min(tour.lap_s, window_s) + spared_s[area]) / cycle for area, window_s in windows_s.items()}


def leads_s(tour: Tour, physics: Physics) -> dict[str, float]:
    """The shortest time from the base to each area."""
    leads: dict[str, float] = {}
    for area, there_s, loaded_s, _ in _approaches(tour, physics):
        leads[area] = min(leads.get(area, tour.lap_s), max(0, there_s - loaded_s))
    return leads


def period_s(tours: Sequence[Tour], area: str, physics: Physics) -> float | None:
    rate = sum(
        len(tour.ferries) * sum(visit.area == area for visit in tour.visits) / cycle_s(tour, physics) for tour in tours
    )
    return 1 / rate if rate else None


def promised_tours(world: World, tours: Sequence[Tour]) -> list[Tour]:
    """With only the ferries that are flying, cleared to, or carried round by someone."""
    idle = {
        node.name for node in world.nodes.values() if node.duty and not node.duty.is_cleared and not node.duty.is_flying
    }
    return [replace(tour, ferries=tuple(ferry for ferry in tour.ferries if ferry not in idle)) for tour in tours]


def access_of(world: World, tours: Sequence[Tour]) -> dict[str, list[Access]]:
    if world.access is not None:
        return {area: list(world.access.get(area, ())) for area in world.areas}
    access = {
        area: [Access(name, value) for name, hops in near.items() if (value := 1 - hops * world.physics.hop_cost) > 0]
        for area, near in world.hops.items()
    }
    # Ferries come in turn only by a timetable that is given. Left to themselves they drift, as buses do.
    adds: Literal["turns", "chance"] = "chance" if world.tours is None else "turns"
    for tour in tours:
        for area, share in coverage(tour, world.physics).items():
            access[area] += [Access(ferry, share, adds) for ferry in tour.ferries]
    return access
