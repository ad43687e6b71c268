"""What a tour is worth to the areas on it. No I/O."""

import math
from collections.abc import Container, Iterator, Sequence
from typing import Literal

from coordinator.world import BASE, Access, Physics, Tour, Visit, World
from skycache import px4


def tour_of(world: World, ferries: Sequence[str], areas: Sequence[str]) -> Tour:
    """From the base, round these areas, and back."""
    stops = [BASE, *areas]
    places = [world.areas.get(stop, world.base) for stop in (*stops, BASE)]
    legs_s = [math.dist(places[at], places[at + 1]) / world.physics.speed_m_s + px4.TURN_S for at in range(len(stops))]
    return Tour(
        tuple(ferries),
        tuple(Visit(stop, world.physics.least_hold_s, leg_s) for stop, leg_s in zip(stops, legs_s, strict=True)),
    )


def cycle_s(tour: Tour, physics: Physics) -> float:
    """A lap, with its share of the time spent changing batteries."""
    laps = physics.endurance_s / tour.lap_s
    return tour.lap_s + (physics.swap_s / max(1, math.floor(laps)) if math.isfinite(laps) else 0)


def passing_s(physics: Physics) -> float:
    """In reach of a stop, coming and going."""
    return 2 * physics.range_m / physics.speed_m_s


def coverage(tour: Tour, physics: Physics) -> dict[str, float]:
    """For each area, the share of its requests that one ferry reaches within their tolerable delay."""
    cycle, elapsed_s = cycle_s(tour, physics), 0.0
    ends: dict[str, list[tuple[float, float]]] = {}
    for visit in tour.visits:
        elapsed_s += visit.hold_s
        ends.setdefault(visit.area, []).append(
            (elapsed_s, visit.hold_s + passing_s(physics) + physics.tolerable_delay_s)
        )
        elapsed_s += visit.leg_s
    return {
        area: sum(min(window_s, (end_s - own[at - 1][0]) % cycle or cycle) for at, (end_s, window_s) in enumerate(own))
        / cycle
        for area, own in ends.items()
        if area != BASE
    }


def _approaches(tour: Tour, physics: Physics) -> Iterator[tuple[str, float, float, float]]:
    """For each visit to an area in a lap: when the ferry is there, when it last left the base, and when, before
    that, it last left this area."""
    clock_s, half_s = 0.0, passing_s(physics) / 2
    left_s: dict[str, float] = {}
    heard_s: dict[str, float] = {}
    for lap in range(2):
        for visit in tour.visits:
            if lap and visit.area != BASE:
                yield visit.area, clock_s, left_s.get(BASE, -math.inf), heard_s.get(visit.area, -math.inf) + half_s
            heard_s = dict(left_s) if visit.area == BASE else heard_s
            left_s[visit.area] = clock_s + visit.hold_s
            clock_s += visit.hold_s + visit.leg_s


def fetching(tour: Tour, physics: Physics, heard: Container[str]) -> dict[str, float]:
    """For each area, the share of its requests for which one ferry could fetch anything from the base in time.

    The base knows at once what the areas in `heard` ask for. The others' requests are carried there first.
    """
    cycle, shares = cycle_s(tour, physics), dict.fromkeys(tour.areas, 0.0)
    known_s: dict[str, float] = {}
    for area, there_s, loaded_s, carried_s in _approaches(tour, physics):
        newest_s = loaded_s if area in heard else carried_s
        oldest_s = max(there_s - physics.tolerable_delay_s, known_s.get(area, newest_s - tour.lap_s))
        known_s[area] = newest_s
        shares[area] = min(tour.lap_s / cycle, shares[area] + max(0, newest_s - oldest_s) / cycle)
    return shares


def leads_s(tour: Tour, physics: Physics) -> dict[str, float]:
    """The shortest time from the base's reach to each area's."""
    leads: dict[str, float] = {}
    for area, there_s, loaded_s, _ in _approaches(tour, physics):
        leads[area] = min(leads.get(area, tour.lap_s), max(0, there_s - loaded_s - passing_s(physics)))
    return leads


def period_s(tours: Sequence[Tour], area: str, physics: Physics) -> float | None:
    rate = sum(
        len(tour.ferries) * sum(visit.area == area for visit in tour.visits) / cycle_s(tour, physics) for tour in tours
    )
    return 1 / rate if rate else None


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
