"""Park et al. 2024: Algorithm 1 (`greedy`), Algorithm 2 (`timer`) and Algorithm 3 (`movement`)."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from coordinator.planning.placement.base import Accesses, Strategy
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Decision, Item, Tour, World
from skycache.config.ageing import Timer
from skycache.protocol.segments import indices, mask_bytes

RELOCATION_S = 600


@dataclass
class Block:
    segments: int
    timer: Timer


class Greedy(Strategy):
    """One copy, on the nearest node with room for all of it. When none has, the oldest entry here gives way."""

    def __init__(self, settings: StrategySettings) -> None:
        super().__init__(settings)
        self.table: dict[str, dict[str, Block]] = {}  # by node, then by id
        self.posts: dict[str, tuple[str, str]] = {}

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        plannable = [node.name for node in world.nodes.values() if world.is_plannable(node)]
        self.table = {
            name: {i: b for i, b in self.table.get(name, {}).items() if i in world.items} for name in plannable
        }
        self.tidy(world)
        for area, item in world.requests:
            if item in world.items and world.items[item].is_for(area) and self.near(world, area):
                self.on_request(world, area, world.items[item])
        holdings = {
            name: [(item, block.segments) for item, block in blocks.items()] for name, blocks in self.table.items()
        }
        return Decision(holdings, posts=dict(self.posts))

    def near(self, world: World, area: str) -> dict[str, int]:
        return {name: hops for name, hops in world.hops[area].items() if name in self.table}

    def free_bytes(self, world: World, node: str) -> float:
        used = (mask_bytes(world.items[item].size_bytes, block.segments) for item, block in self.table[node].items())
        return world.nodes[node].room_bytes - sum(used)

    def record(self, world: World, node: str, item: Item, segments: int) -> None:
        block = self.table[node].setdefault(item.id, Block(0, Timer(world.now_s + self.settings.ageing.default_s)))
        block.segments |= segments

    def tidy(self, world: World) -> None:
        pass

    def on_request(self, world: World, area: str, item: Item) -> None:
        near = self.near(world, area)
        if any(item.id in self.table[name] for name in near):
            return
        node = next((name for name in near if self.free_bytes(world, name) >= item.size_bytes), next(iter(near)))
        if item.size_bytes <= world.nodes[node].room_bytes:
            while self.free_bytes(world, node) < item.size_bytes:
                del self.table[node][next(iter(self.table[node]))]
            self.record(world, node, item, item.whole[1])


class Timed(Greedy):
    """Adds copies where the nearest is far, splits over several nodes, ages by Eq. 1, and relocates."""

    _relocated_s = 0.0

    def tidy(self, world: World) -> None:
        for name, blocks in self.table.items():
            self.table[name] = {item: block for item, block in blocks.items() if block.timer.deadline_s > world.now_s}
        if world.now_s - self._relocated_s >= RELOCATION_S:
            self._relocated_s = world.now_s
            for item in sorted({item for blocks in self.table.values() for item in blocks}):
                self.relocate(world, world.items[item])

    def sources(self, world: World, area: str, item: Item) -> dict[str, int]:
        """Which node gives which segments: the nearest, and of those the one with the longest timer."""
        near, left, sources = self.near(world, area), item.whole[1], {}
        holders = [name for name in near if item.id in self.table[name]]
        for name in sorted(holders, key=lambda name: (near[name], -self.table[name][item.id].timer.deadline_s)):
            if given := self.table[name][item.id].segments & left:
                sources[name], left = given, left & ~given
        return sources

    def on_request(self, world: World, area: str, item: Item) -> None:
        near, wanted = self.near(world, area), item.whole[1]
        for name, segments in self.sources(world, area, item).items():
            self.table[name][item.id].timer.requested(self.settings.ageing, world.now_s, local=near[name] == 0)
            if near[name] < max(self.settings.hop_threshold, 1):
                wanted &= ~segments
        for name in near:
            free_bytes, taken = self.free_bytes(world, name), 0
            wanted &= ~self.table[name][item.id].segments if item.id in self.table[name] else -1
            for index in indices(wanted):
                if mask_bytes(item.size_bytes, taken | 1 << index) > free_bytes:
                    break
                taken |= 1 << index
            if taken:
                self.record(world, name, item, taken)
                wanted &= ~taken

    def relocate(self, world: World, item: Item) -> None:
        """The largest block goes where the requests' total delay is least, if there is room."""
        holders = [name for name, blocks in self.table.items() if item.id in blocks]
        source = max(holders, key=lambda name: self.table[name][item.id].segments.bit_count())
        asked = {
            area: counts[item.id]
            for area, counts in world.counts.items()
            if item.id in counts and area in world.areas and item.is_for(area)
        }
        far = world.physics.most_hops + 1

        def delay(name: str) -> float:
            others = [name, *(holder for holder in holders if holder != source)]
            return sum(
                count * min(world.hops[area].get(holder, far) for holder in others) for area, count in asked.items()
            )

        target = min(self.table, key=lambda name: (delay(name), name != source))
        block_bytes = mask_bytes(item.size_bytes, self.table[source][item.id].segments)
        if target not in holders and self.free_bytes(world, target) >= block_bytes:
            self.table[target][item.id] = self.table[source].pop(item.id)


class Moving(Timed):
    """The farthest holder flies to the requester until the total delay is under the threshold."""

    def near(self, world: World, area: str) -> dict[str, int]:
        """One that has been sent to an area counts as being there."""
        near = super().near(world, area)
        near |= {name: 0 for name, (post, _) in self.posts.items() if post == area and name in near}
        return dict(sorted(near.items(), key=lambda pair: pair[1]))

    def on_request(self, world: World, area: str, item: Item) -> None:
        near = self.near(world, area)
        delays = {name: near[name] for name in self.sources(world, area, item)}
        for name in sorted(delays, key=lambda name: -delays[name]):
            if delays[name] and sum(delays.values()) >= self.settings.hop_threshold and self._leave(world, name):
                self.posts[name], delays[name] = (area, "it holds what this area asks for"), 0
        super().on_request(world, area, item)

    def _leave(self, world: World, name: str) -> bool:
        """Only if another drone stays in its zone, or a secondary can come to cover it."""
        where = {node.name: self.posts.get(node.name, (node.area,))[0] for node in world.nodes.values()}
        zone = where[name]
        if not world.nodes[name].can_fly or zone is None:
            return False
        if Counter(where.values())[zone] > 1:
            return True
        waiting = [node for node in world.with_role("reserve") if node.can_fly and where[node.name] is None]
        if waiting:
            secondary = min(waiting, key=lambda node: math.dist(node.place, world.areas[zone]))
            self.posts[secondary.name] = zone, f"it covers for {name}"
        return bool(waiting)
