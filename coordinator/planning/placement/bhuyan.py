"""Bhuyan et al. 2022: full duplication (`duplicate`), and smart cache duplication (`scd`)."""

import zlib
from collections.abc import Sequence

from coordinator.planning.ferry.timetable import coverage
from coordinator.planning.ferry.tours import within_battery
from coordinator.planning.placement.base import Accesses, Strategy, by_popularity, filled, parts_of, suits
from coordinator.planning.world import Decision, Item, NodeView, Tour, World

_DUPLICATIONS = (0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.98, 1)
_REVIEW_S = 1800

Shelves = dict[str, list[Item]]


class Duplicate(Strategy):
    """Every anchor holds the most popular. There is then nothing for a ferry to add."""

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        ranked = by_popularity(world)
        anchors = [node for node in world.nodes.values() if node.area]
        return Decision(
            {node.name: parts_of(filled((i for i in ranked if suits(i, node)), node.room_bytes)) for node in anchors}
        )


class SmartDuplication(Strategy):
    """A share λ of each anchor is common. The rest is its own, and ferries carry that to the others."""

    _best: tuple[float, float] | None = None  # λ, and when it was found

    def tours(self, world: World, ferries: Sequence[str]) -> Sequence[Tour]:
        if self.settings.partitions or not ferries:
            return super().tours(world, ferries)
        ranked = by_popularity(world)
        choices = [within_battery(world, ferries, parts) for parts in sorted({1, 2, len(ferries)})]
        return max(
            choices, key=lambda tours: availability(world, tours, ranked, self._duplication(world, tours, ranked))
        )

    def _duplication(self, world: World, tours: Sequence[Tour], ranked: list[Item]) -> float:
        if self.settings.duplication is not None:
            return self.settings.duplication
        return max(reversed(_DUPLICATIONS), key=lambda share: availability(world, tours, ranked, share))

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        ranked = by_popularity(world)
        if self._best is None or world.now_s - self._best[1] > _REVIEW_S:
            self._best = self._duplication(world, tours, ranked), world.now_s
        shelves, loads = arrangement(world, tours, ranked, self._best[0])
        legs = {ferry: {area: parts_of(loads[area]) for area in tour.areas} for tour in tours for ferry in tour.ferries}
        return Decision({name: parts_of(items) for name, items in shelves.items()}, legs=legs)


def arrangement(world: World, tours: Sequence[Tour], ranked: list[Item], duplication: float) -> tuple[Shelves, Shelves]:
    """What each anchor holds, and what a ferry carries as it nears each area."""
    shelves: Shelves = {}
    loads: Shelves = {}
    toured = {area for tour in tours for area in tour.areas}
    for tour in tours:
        anchors = [node for area in tour.areas for node in world.servers[area]]
        exclusive = _deal(anchors, ranked, duplication, shelves)
        room_bytes = min(world.nodes[ferry].room_bytes for ferry in tour.ferries)
        for area in tour.areas:
            here = {item.id for node in world.servers[area] for item in shelves[node.name]}
            loads[area] = filled((item for item in exclusive if item.id not in here), room_bytes)
    _deal(
        [node for area, nodes in world.servers.items() if area not in toured for node in nodes],
        ranked,
        duplication,
        shelves,
    )
    return shelves, loads


def _deal(anchors: list[NodeView], ranked: list[Item], duplication: float, shelves: Shelves) -> list[Item]:
    """Fills `shelves`, and gives the exclusive items. A hash deals them, so that a new plan moves few."""
    if not anchors:
        return []
    least_bytes = min(node.room_bytes for node in anchors)
    slot_bytes = min((item.room_bytes for item in ranked), default=0)
    common = filled(
        (item for item in ranked if item.area is None),
        min(least_bytes, duplication * least_bytes + slot_bytes / 2 - 1e-6),
    )
    common_ids, exclusive = {item.id for item in common}, []
    free = {node.name: node.room_bytes - sum(item.room_bytes for item in common) for node in anchors}
    shelves |= {node.name: list(common) for node in anchors}
    for item in ranked:
        if max(free.values()) < slot_bytes:
            break
        takers = [node.name for node in anchors if item.room_bytes <= free[node.name] and suits(item, node)]
        if takers and item.id not in common_ids:
            taker = max(takers, key=lambda name: hash((zlib.crc32(name.encode()), zlib.crc32(item.id.encode()))))
            shelves[taker].append(item)
            free[taker] -= item.room_bytes
            exclusive.append(item)
    return exclusive


def availability(world: World, tours: Sequence[Tour], ranked: list[Item], duplication: float) -> float:
    """The paper's Eq. 4, summed over what each anchor really holds, as its Eq. 3 does only at λ = 1."""
    shelves, loads = arrangement(world, tours, ranked, duplication)
    pooled, totals = world.demand.pooled, world.demand.totals
    reached = {
        area: min(1, share * len(tour.ferries))
        for tour in tours
        for area, share in coverage(tour, world.physics).items()
    }
    served = 0.0
    for area, nodes in world.servers.items():
        local = {item.id for node in nodes for item in shelves[node.name]}
        ferried = sum(pooled.get(item.id, 0) for item in loads.get(area, ()))
        served += totals[area] * (sum(pooled.get(item, 0) for item in sorted(local)) + reached.get(area, 0) * ferried)
    return served / ((sum(totals.values()) * sum(pooled.values())) or 1)
