"""Plain tours: every ferry round all the areas, or each round a part of them. No I/O."""

import itertools
import math
from collections.abc import Sequence

from coordinator.planning.ferry.timetable import tour_of
from coordinator.planning.world import Tour, World

_UNTANGLED_STOPS = 80


def in_order(world: World, areas: Sequence[str]) -> list[str]:
    """Nearest neighbour from the base, then with crossings taken out."""
    left, order, at = set(areas), [], world.base
    while left:
        order.append(min(left, key=lambda area: (math.dist(at, world.areas[area]), area)))
        left.remove(order[-1])
        at = world.areas[order[-1]]
    is_tangled = len(order) <= _UNTANGLED_STOPS
    while is_tangled:
        is_tangled = False
        places = [world.base, *(world.areas[area] for area in order), world.base]
        for first, last in itertools.combinations(range(len(order)), 2):
            a, b, c, d = places[first], places[first + 1], places[last + 1], places[last + 2]
            if math.dist(a, c) + math.dist(b, d) < math.dist(a, b) + math.dist(c, d) - 1e-6:
                order[first : last + 1] = reversed(order[first : last + 1])
                is_tangled = True
                break
    return order


def partitioned(world: World, ferries: Sequence[str], parts: int) -> list[Tour]:
    """Sectors as seen from the base, turned to whichever way makes the longest tour shortest."""
    x, y = world.base
    areas = sorted(world.ferried, key=lambda area: math.atan2(world.areas[area][1] - y, world.areas[area][0] - x))
    parts = min(parts, len(ferries), len(areas))
    choices = []
    for turn in range(min(len(areas), 1 if parts == 1 else 8)) if parts else ():
        ring = areas[turn:] + areas[:turn]
        sectors = [ring[len(ring) * part // parts : len(ring) * (part + 1) // parts] for part in range(parts)]
        choices.append(
            [tour_of(world, ferries[part::parts], in_order(world, sector)) for part, sector in enumerate(sectors)]
        )
    return min(choices, key=lambda tours: max(tour.lap_s for tour in tours), default=[])


def within_battery(world: World, ferries: Sequence[str], parts: int) -> list[Tour]:
    """With more parts if need be. Past that, the stops that cost the most flying are left out."""
    endurance_s = world.physics.endurance_s
    tours = partitioned(world, ferries, parts)
    if any(tour.lap_s > endurance_s for tour in tours):
        tours = partitioned(world, ferries, len(ferries))
    for at, tour in enumerate(tours):
        while tours[at].lap_s > endurance_s and (areas := tours[at].areas):
            farthest = max(areas, key=lambda area: math.dist(world.base, world.areas[area]))
            tours[at] = tour_of(world, tour.ferries, [area for area in areas if area != farthest])
    return [tour for tour in tours if tour.areas]
