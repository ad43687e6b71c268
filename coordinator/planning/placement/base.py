"""What every strategy has in common. No I/O."""

import random
from collections.abc import Iterable, Mapping, Sequence

from coordinator.planning.ferry.tours import within_battery
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Access, Decision, Item, NodeView, Part, Tour, World

Accesses = Mapping[str, Sequence[Access]]


class Strategy:
    """By itself it places nothing, and leaves each node to its own eviction policy."""

    def __init__(self, settings: StrategySettings) -> None:
        self.settings = settings
        self.chance = random.Random(settings.seed)

    def tours(self, world: World, ferries: Sequence[str]) -> Sequence[Tour]:
        return within_battery(world, ferries, self.settings.partitions or 1)

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        return Decision({})


def by_popularity(world: World) -> list[Item]:
    pooled = world.demand.pooled
    return sorted(world.items.values(), key=lambda item: (-pooled.get(item.id, 0), item.id))


def suits(item: Item, node: NodeView) -> bool:
    return item.is_for(node.area) or node.role == "ferry"


def filled(items: Iterable[Item], room_bytes: float) -> list[Item]:
    """In order, passing over what does not fit."""
    taken = []
    for item in items:
        if item.room_bytes <= room_bytes:
            taken.append(item)
            room_bytes -= item.room_bytes
    return taken


def parts_of(items: Iterable[Item]) -> list[Part]:
    return [item.whole for item in items]


def got(accesses: Iterable[Access], holders: Mapping[str, Mapping[str, object] | set[str]], item: str) -> float:
    """The share of an area's requests for an item that these holders would serve."""
    share = 0.0
    for access in accesses:
        if item in holders.get(access.node, ()):
            share = access.added_to(share)
    return share
