"""How ferries serve: by laps of a tour where a battery lasts for several, and otherwise by sorties. No I/O."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from coordinator.planning.ferry.rounds import TURNAROUND_S, Round, on_pad_s, round_of, trip_for
from coordinator.planning.ferry.timetable import period_s
from coordinator.planning.ferry.tours import within_battery
from coordinator.planning.world import Physics, Sortie, Tour, World
from skycache.config.units import format_duration


class Service(NamedTuple):
    tours: Sequence[Tour]
    round_: Round | None = None  # if the aircraft fly sorties; then the first of `tours` stands for those


def aircraft_of(world: World) -> list[str]:
    """The ferries that are ours to route. The others are carried round by someone."""
    return [
        node.name for node in world.with_role("ferry") if world.charts and world.charts.flies(node.name) and node.duty
    ]


def with_reach(world: World) -> World:
    """With the areas that no ferry can reach, and the reason for each."""
    aircraft, charts = aircraft_of(world), world.charts
    if not charts or not aircraft or any(n.can_fly and not n.duty for n in world.with_role("ferry")):
        return world
    far = [area for area in world.cut_off if not trip_for(charts, aircraft, (area,), 0)]
    return replace(world, unreachable={area: str(charts.trip(aircraft[0], (area,))) for area in far})


def service_of(world: World, laps: Sequence[Tour]) -> Service:
    """`laps` are a strategy's tours, made on a flat map. They stand if they can be flown, and leave nobody out."""
    aircraft, charts = aircraft_of(world), world.charts
    if not charts or not aircraft or not world.ferried:
        return Service(laps)
    timed = [charts.timed(tour) if set(tour.ferries) <= set(aircraft) else tour for tour in laps]
    tours = [tour for tour in timed if tour]
    trips = [trip for area in world.ferried if (trip := trip_for(charts, aircraft, (area,), 0))]
    is_near = all(2 * trip.charge_s <= max(map(charts.fresh_s, aircraft)) for trip in trips)
    is_whole = not laps or (len(tours) == len(laps) and {a for tour in tours for a in tour.areas} >= set(world.ferried))
    if not trips or (is_near and is_whole):
        return Service(tours)
    round_ = round_of(world, charts, aircraft)
    carried = [node.name for node in world.with_role("ferry") if node.can_fly and not node.duty]
    return Service(
        [round_.as_tour(aircraft, on_pad_s(world.physics.swap_s)), *within_battery(world, carried, 1)], round_
    )


def gaps_s(sorties: Iterable[Sortie]) -> dict[str, float]:
    """The longest between two visits, for each area that has two."""
    times_s: dict[str, list[float]] = {}
    for sortie in sorties:
        for call in sortie.calls if sortie.is_firm else ():
            times_s.setdefault(call.area, []).append(sortie.takeoff_s + call.after_s)
    return {area: max(b - a for a, b in itertools.pairwise(sorted(own))) for area, own in times_s.items() if own[1:]}


def shortfalls(world: World, service: Service, sorties: Sequence[Sortie]) -> dict[str, str]:
    """For each area that is not visited within `longest_gap`: what it would take."""
    physics, count = world.physics, len({ferry for tour in service.tours for ferry in tour.ferries})
    gaps = (
        gaps_s(sorties)
        if service.round_
        else {area: period_s(service.tours, area, physics) or 0 for area in world.ferried}
    )
    trips = service.round_.trips if service.round_ else {}
    alone_s = {
        area: trip.flight_s + physics.least_hold_s + TURNAROUND_S for group, trip in trips.items() for area in group
    }

    def needed(gap_s: float) -> int:
        round_ = service.round_
        return max(count + 1, round_.ferries_needed if round_ else math.ceil(count * gap_s / physics.longest_gap_s))

    return {
        area: _what_it_takes(gap_s, alone_s.get(area, 0), needed(gap_s), physics)
        for area, gap_s in gaps.items()
        if gap_s > physics.longest_gap_s
    }


def _what_it_takes(gap_s: float, sortie_s: float, ferries: int, physics: Physics) -> str:
    """Two sorties to one place are not flown at once, so more ferries cannot come oftener than one takes."""
    found = (
        f"visits are up to {format_duration(gap_s)} apart, and longest_gap is {format_duration(physics.longest_gap_s)}"
    )
    relaxed = f'longest_gap = "{math.ceil(gap_s / 300) * 5}min"'
    if sortie_s > physics.longest_gap_s:
        return f"{found}; one sortie takes {format_duration(sortie_s)}, so it would take a nearer base, or {relaxed}"
    return f"{found}; it would take about {ferries} ferries, or {relaxed}"
