"""Which villages share a sortie, and how long a ferry may stay at each. No I/O."""

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.planning.world import BASE, Charts, Tour, Trip, Visit, World

TURNAROUND_S = 30  # from landing to the next takeoff, with the same battery and the usual warning
BOOT_S = 60  # more, after a new one: the autopilot and the node start again, and the warning is longer
_NEIGHBOURS = 4
_GAP_SHARE = 0.9  # of `longest_gap`, that a round may take: the rest is for delays

Group = tuple[str, ...]


class Round(NamedTuple):
    """Each village once."""

    trips: dict[Group, Trip]
    hold_s: float  # the longest at each
    slack: float  # how many times longer it could take, and still keep to `longest_gap`
    ferries_needed: int  # for that

    def as_tour(self, ferries: Sequence[str], swap_s: float) -> Tour:
        """For placement, which asks only how often ferries come."""
        visits = []
        for group, trip in self.trips.items():
            marks_s = (0, *trip.arrivals_s, trip.flight_s + swap_s)
            visits += [
                Visit(area, self.hold_s if area else 0, marks_s[at + 1] - marks_s[at])
                for at, area in enumerate((BASE, *group))
            ]
        return Tour(tuple(ferries), tuple(visits))


def on_pad_s(swap_s: float) -> float:
    """From landing to the next takeoff, with a change of battery."""
    return swap_s + TURNAROUND_S + BOOT_S


def trip_for(charts: Charts, ferries: Sequence[str], group: Group, hold_s: float) -> Trip | None:
    """Of the first ferry whose battery lasts for it."""
    for ferry in ferries:
        trip = charts.trip(ferry, group)
        if isinstance(trip, Trip) and trip.charge_s + hold_s * len(group) <= charts.fresh_s(ferry):
            return trip
    return None


def _grouped(world: World, charts: Charts, ferries: Sequence[str], hold_s: float) -> dict[Group, Trip]:
    """Clarke and Wright's savings: sorties are joined end to end, those that save the most first."""
    places, physics = {area: world.areas[area] for area in world.ferried}, world.physics
    trips: dict[Group, Trip] = {(area,): trip for area in places if (trip := trip_for(charts, ferries, (area,), 0))}
    pairs = {
        (min(area, other), max(area, other))
        for area, place in places.items()
        for other in heapq.nsmallest(_NEIGHBOURS + 1, places, key=lambda each: math.dist(place, places[each]))
        if other != area
    }

    def saved_m(pair: tuple[str, str]) -> float:
        one, other = (places[area] for area in pair)
        return math.dist(world.base, one) + math.dist(world.base, other) - math.dist(one, other)

    for one, other in sorted(sorted(pairs), key=saved_m, reverse=True):
        head, tail = (next((group for group in trips if area in (group[0], group[-1])), ()) for area in (one, other))
        if not head or not tail or head == tail or len(trips) <= len(ferries):
            continue
        joined = (head if head[-1] == one else head[::-1]) + (tail if tail[0] == other else tail[::-1])
        across_m = sum(
            itertools.starmap(
                math.dist, itertools.pairwise((world.base, *(places[area] for area in joined), world.base))
            )
        )
        if across_m / physics.speed_m_s + hold_s * len(joined) < max(map(charts.fresh_s, ferries)):
            trip = trip_for(charts, ferries, joined, hold_s)
            if trip and trip.flight_s < trips[head].flight_s + trips[tail].flight_s:
                del trips[head], trips[tail]
                trips[joined] = trip
    return trips


def _at_work(groups: int, ferries: int) -> float:
    """Ferries that leave together come back together, so a round takes a whole number of sorties."""
    return groups / math.ceil(groups / ferries)


def round_of(world: World, charts: Charts, ferries: Sequence[str]) -> Round:
    """With the longest holds that let every village be visited in time; or with full ones, if none does."""
    physics, found = world.physics, []
    gap_s = _GAP_SHARE * physics.longest_gap_s
    for hold_s in (physics.longest_hold_s, physics.least_hold_s):
        found.append(trips := _grouped(world, charts, ferries, hold_s))
        busy_s = sum(trip.flight_s + on_pad_s(physics.swap_s) for trip in trips.values())
        stops, allowed_s = sum(map(len, trips)), gap_s * _at_work(len(trips), len(ferries))
        most_s = min(physics.longest_hold_s, (allowed_s - busy_s) // stops)
        if most_s >= physics.least_hold_s:
            return Round(trips, most_s, allowed_s / (busy_s + stops * most_s), len(ferries))
    least_s = busy_s + stops * physics.least_hold_s
    if least_s <= physics.longest_gap_s * len(ferries):  # it may just do
        return Round(trips, physics.least_hold_s, 1, len(ferries) + 1)
    enough = (count for count in range(1, len(trips) + 1) if least_s <= gap_s * _at_work(len(trips), count))
    return Round(found[0], physics.longest_hold_s, 1, next(enough, math.ceil(least_s / gap_s)))
