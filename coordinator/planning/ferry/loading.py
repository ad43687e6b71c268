"""What ferries must bring so that anchors come to hold their plans, and how long to hover for it. No I/O."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from coordinator.planning.ferry.timetable import passing_s
from coordinator.planning.world import BASE, Part, Placement, Sortie, Tour, World
from skycache.protocol.segments import mask_bytes

_PASSED_OVER = 200  # too large for the room that is left; after so many, the ferry counts as full
_OWED_HOLDS = 10  # counting further would change no sortie that is booked


def lacking(world: World, node: str, parts: Iterable[Part]) -> list[Part]:
    held = world.nodes[node].holdings
    return [(item, rest) for item, mask in parts if (rest := mask & ~held.get(item, 0))] if held else list(parts)


def bytes_in(world: World, parts: Iterable[Part]) -> int:
    return sum(mask_bytes(world.items[item].size_bytes, mask) for item, mask in parts)


def _bytes_up_to(world: World, parts: Iterable[Part], most_bytes: float) -> float:
    total_bytes = 0
    for item, mask in parts:
        if (total_bytes := total_bytes + mask_bytes(world.items[item].size_bytes, mask)) > most_bytes:
            return most_bytes
    return total_bytes


def deliveries(world: World, turns: Iterable[Sequence[str]], lacks: Placement, room_bytes: float) -> list[Part]:
    """For one group of areas after another. In a group the anchors take turns, so that none is starved."""
    groups = ([lacks.get(node.name, ()) for area in areas for node in world.servers[area]] for areas in turns)
    queue = itertools.chain.from_iterable(turn for queues in groups for turn in itertools.zip_longest(*queues))
    load: dict[str, int] = {}
    passed_over = 0
    for item, mask in filter(None, queue):
        more_bytes = mask_bytes(world.items[item].size_bytes, mask & ~load.get(item, 0))
        if more_bytes <= room_bytes or not load:  # a ferry takes what it can of something too large for it
            load[item], room_bytes = load.get(item, 0) | mask, room_bytes - more_bytes
        elif (passed_over := passed_over + 1) > _PASSED_OVER:
            break
    return list(load.items())


def is_loaded(world: World, sortie: Sortie, lacks: Placement, room_bytes: float) -> bool:
    """Whether its ferry has as much as there will be time to hand over."""
    crossing_bytes = sum(call.hold_s for call in sortie.calls) * world.physics.link_bytes_per_s
    return not lacking(world, sortie.ferry, deliveries(world, [sortie.areas], lacks, min(room_bytes, crossing_bytes)))


def owed_s(world: World, lacks: Placement) -> dict[str, float]:
    """For each area, the hover that would bring what its anchors lack, and what its residents have asked for."""
    rate, owed = world.physics.link_bytes_per_s, {}
    for area in world.ferried:
        wanted = [world.items[item].whole for item in world.waiting.get(area, ())]
        parts = itertools.chain(wanted, *(lacks.get(node.name, ()) for node in world.servers[area]))
        owed[area] = _bytes_up_to(world, parts, _OWED_HOLDS * world.physics.longest_hold_s * rate) / rate
    return owed


def with_holds(world: World, tour: Tour, lacks: Placement) -> Tour:
    """Long enough for what is to cross, in doublings so that a route is not changed for every file."""
    physics = world.physics
    crossing_bytes = (physics.longest_hold_s + 2 * physics.range_m / physics.speed_m_s) * physics.link_bytes_per_s
    most_bytes = min(crossing_bytes, *(world.nodes[ferry].room_bytes for ferry in tour.ferries))
    spare_s, visits = physics.endurance_s - tour.lap_s, []
    for visit in tour.visits:
        names = tour.ferries[:1] if visit.area == BASE else [node.name for node in world.servers[visit.area]]
        parts = (part for name in names for part in lacks.get(name, ()))
        needed_s = _bytes_up_to(world, parts, most_bytes) / physics.link_bytes_per_s - passing_s(visit, physics)
        doublings = math.ceil(math.log2(max(1, needed_s / physics.least_hold_s)))
        hold_s = min(physics.least_hold_s * 2**doublings, physics.longest_hold_s)
        hold_s = hold_s if hold_s - visit.hold_s <= spare_s else visit.hold_s
        spare_s -= hold_s - visit.hold_s
        visits.append(visit._replace(hold_s=max(hold_s, visit.hold_s)))
    return replace(tour, visits=tuple(visits))
