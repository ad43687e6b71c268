"""Zhong et al., MDC²: `mdc2-probabilistic`, `mdc2-stable`, and their baseline `random`."""

import functools
import math
from collections.abc import Iterator, Sequence

from coordinator.planning.placement import fluid
from coordinator.planning.placement.base import Accesses, Strategy, filled, parts_of, suits
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Decision, Item, NodeView, Tour, World
from skycache.protocol.reports import DEMAND_HALF_LIFE_S

_REQUEST_DELAY_S = 0.1
_FASTEST = 2  # a second, for any transition; it keeps the number of steps small


def _rounded(rate: float) -> float:
    """To half an octave, so that the model is solved for a few dozen cases and not for every item."""
    return 2 ** (round(2 * math.log2(min(rate, _FASTEST))) / 2) if rate > 1e-7 else 0


@functools.lru_cache(1 << 16)
def _service_rate(size_bytes: int, link_bytes_per_s: float) -> float:
    return _rounded(1 / (_REQUEST_DELAY_S + size_bytes / link_bytes_per_s))


class Random(Strategy):
    """Each drone fills itself at random, and keeps what it has."""

    def __init__(self, settings: StrategySettings) -> None:
        super().__init__(settings)
        self.shelves: dict[str, list[Item]] = {}
        self._began_s: float | None = None

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        self._began_s = world.now_s if self._began_s is None else self._began_s
        nodes = [node for node in world.nodes.values() if world.is_plannable(node)]
        for node in nodes:  # a drone that has been handed over to another area brings its content along
            self.shelves[node.name] = [item for item in self.shelves.get(node.name, ()) if item.id in world.items]
        home = {each.node: area for area in access for each in access[area] if world.nodes[each.node].role == "ferry"}
        for area in world.areas:
            self.place_area(world, area, [node for node in nodes if (node.area or home.get(node.name)) == area])
        return Decision({node.name: parts_of(self.shelves[node.name]) for node in nodes})

    def place_area(self, world: World, area: str, nodes: list[NodeView]) -> None:
        for node in nodes:
            if not self.shelves[node.name]:
                items = [item for item in world.items.values() if suits(item, node)]
                self.shelves[node.name] = filled(self.chance.sample(items, len(items)), node.room_bytes)

    def shares(self, world: World, area: str, nodes: list[NodeView]) -> Iterator[tuple[Item, float]]:
        """Each item with its φ, the most asked for first."""
        demand = world.demand.by_item(area, list(world.items))
        memory_s = DEMAND_HALF_LIFE_S / math.log(2)
        span_s = max(self.settings.frame_s, memory_s * -math.expm1(-(world.now_s - (self._began_s or 0)) / memory_s))
        leaving = _rounded(len(nodes) / sum(min(node.stay_s, 1e7) + 1 for node in nodes))
        slots = (
            sum(node.room_bytes for node in nodes)
            * len(demand)
            / (sum(i.room_bytes for i in world.items.values()) or 1)
        )
        characteristic_s = max(slots, 1) * span_s / (sum(demand.values()) or 1)

        @functools.cache
        def share(request: float, service: float) -> float:
            eviction = _rounded(fluid.che_eviction_rate(request, characteristic_s))
            rates = fluid.Rates(request, service, eviction, leaving, leaving)
            return fluid.best_share(rates, self.settings.frame_s, self.settings.pending_weight)

        for item in sorted(world.items.values(), key=lambda item: -demand[item.id]):
            request = _rounded(demand[item.id] / span_s / len(nodes))
            yield item, share(request, _service_rate(item.size_bytes, world.physics.link_bytes_per_s))


class Probabilistic(Random):
    """Algorithm 1: each drone takes each content with probability φ, and what it has had longest gives way."""

    def place_area(self, world: World, area: str, nodes: list[NodeView]) -> None:
        shares = list(self.shares(world, area, nodes)) if nodes else []
        for node in nodes:
            taken = [item for item, share in shares if suits(item, node) and self.chance.random() < share]
            self.shelves[node.name] = filled(dict.fromkeys((*taken, *self.shelves[node.name])), node.room_bytes)


class StablePreferred(Random):
    """Algorithm 2: the copies go to the drones that will stay longest, of those that still have room."""

    def place_area(self, world: World, area: str, nodes: list[NodeView]) -> None:
        stablest = sorted(nodes, key=lambda node: (node.role == "ferry", -node.stay_s))
        free = {node.name: node.room_bytes for node in nodes}
        taken: dict[str, list[Item]] = {node.name: [] for node in nodes}
        for item, share in self.shares(world, area, nodes) if nodes else ():
            takers = [node.name for node in stablest if item.room_bytes <= free[node.name] and suits(item, node)]
            for name in takers[: max(self.settings.least_copies, int(share * len(nodes)))]:
                taken[name].append(item)
                free[name] -= item.room_bytes
        for node in nodes:
            self.shelves[node.name] = filled(
                dict.fromkeys((*taken[node.name], *self.shelves[node.name])), node.room_bytes
            )
