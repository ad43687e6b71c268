"""Geolocation-based UAV-assisted caching: `geo`, and its baseline `popularity`."""

import itertools
import math
from collections.abc import Mapping, Sequence

from coordinator.planning.placement.base import Accesses, Strategy, filled, got, parts_of, suits
from coordinator.planning.world import Decision, Item, NodeView, Tour, World

_LOCAL_SHARES = 50  # the most that the exhaustive search tries
_EXCHANGED = 30  # of a node's least preferred, for each candidate


def _is_mover(node: NodeView) -> bool:
    return node.role in ("ferry", "reserve")


class Popularity(Strategy):
    """Every node holds what is most popular over the whole network."""

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        pooled = world.demand.pooled
        ranked = sorted(world.items.values(), key=lambda item: (-pooled.get(item.id, 0), item.id))
        nodes = [node for node in world.nodes.values() if world.is_plannable(node)]
        return Decision(
            {node.name: parts_of(filled((i for i in ranked if suits(i, node)), node.room_bytes)) for node in nodes}
        )


class Geolocation(Strategy):
    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        self._access = access
        self._demand = {area: world.demand.by_item(area, list(world.items)) for area in world.areas}
        self._holders: dict[str, set[str]] = {}
        nodes = [node for node in world.nodes.values() if world.is_plannable(node)]
        preferences = {node.name: self._preferences(world, node) for node in nodes}
        shelves = {node.name: self._best_split(node, *preferences[node.name]) for node in nodes}
        self._holders = {name: {item.id for item in items} for name, items in shelves.items()}
        for node in nodes:
            self._exchange(node, shelves[node.name], preferences[node.name][1])
        return Decision({name: parts_of(items) for name, items in shelves.items()}, posts=self._route(world))

    def _gain(self, node: str, item: Item) -> float:
        """What a copy on this node adds to those on the others."""
        gain = 0.0
        for area, accesses in self._access.items():
            if item.is_for(area) and (own := next((each for each in accesses if each.node == node), None)):
                before = got((each for each in accesses if each is not own), self._holders, item.id)
                gain += self._demand[area][item.id] * (own.added_to(before) - before)
        return gain

    def _preferences(self, world: World, node: NodeView) -> tuple[Mapping[Item, float], Mapping[Item, float]]:
        """For local and for common content, as if no other node held anything. Movers carry common content only."""
        gains = {item: self._gain(node.name, item) for item in world.items.values()}
        ranked = sorted(gains, key=lambda item: -gains[item])
        local = {item: gains[item] for item in ranked if item.area and item.is_for(node.area) and not _is_mover(node)}
        return local, {item: gains[item] for item in ranked if item.area is None}

    @staticmethod
    def _best_split(node: NodeView, local: Mapping[Item, float], common: Mapping[Item, float]) -> list[Item]:
        fitting = filled(local, node.room_bytes)
        counts = {*range(0, len(fitting), math.ceil(len(fitting) / _LOCAL_SHARES) or 1), len(fitting)}
        splits = (filled((*fitting[:count], *common), node.room_bytes) for count in sorted(counts))
        return max(splits, key=lambda items: sum(local.get(item) or common.get(item, 0) for item in items))

    def _exchange(self, node: NodeView, shelf: list[Item], common: Mapping[Item, float]) -> None:
        """Algorithm 2. It stops when `rep_max` candidates in a row have failed."""
        held, failures = self._holders[node.name], 0
        gains = {item: self._gain(node.name, item) for item in shelf if item.area is None}
        free_bytes = node.room_bytes - sum(item.room_bytes for item in shelf)
        for candidate in [item for item in common if item.id not in held]:
            if failures >= self.settings.rep_max:
                return
            gain, failures = self._gain(node.name, candidate), failures + 1
            for old in itertools.islice(sorted(gains, key=gains.__getitem__), _EXCHANGED):
                if gain > gains[old] and candidate.room_bytes <= free_bytes + old.room_bytes:
                    shelf[shelf.index(old)], free_bytes = candidate, free_bytes + old.room_bytes - candidate.room_bytes
                    held ^= {old.id, candidate.id}
                    del gains[old]
                    gains[candidate], failures = gain, 0
                    break

    def _route(self, world: World) -> dict[str, tuple[str, str]]:
        """Algorithm 3: each period, a mover goes where it can complete the most deliveries, given its flight there."""
        posts = {}
        for node in world.with_role("reserve"):
            held = self._holders.get(node.name, set())

            def deliveries(area: str, node: NodeView = node, held: set[str] = held) -> tuple[float, float]:
                flight_s = math.dist(node.place, world.areas[area]) / world.physics.speed_m_s
                waiting = sum(item in held for item in world.waiting.get(area, ())) * (
                    flight_s < world.physics.tolerable_delay_s
                )
                return waiting, sum(self._demand[area][item] for item in sorted(held)) * max(
                    0, 1 - flight_s / self.settings.frame_s
                )

            if node.can_fly and world.areas:
                posts[node.name] = max(world.areas, key=deliveries), "it can complete the most deliveries there"
        return posts
