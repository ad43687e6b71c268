"""What a tour is worth to the areas on it. No I/O."""

import math
from collections.abc import Sequence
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
