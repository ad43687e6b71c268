"""The things that `auto` places, as parallel lists: a plan is made for a hundred thousand of them. No I/O."""

import bisect
import itertools
import math
import operator
from collections.abc import Iterable

from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Item, Part, World
from skycache.protocol.segments import SEGMENT_BYTES, mask_bytes, mask_of

_RUNS_PER_NODE = 8
_CANDIDATES = 1.3  # times what the best-served area can reach


class Units:
    """An object, or a run of the segments of one that is too large for a node. Only those that could be chosen."""

    def __init__(self, world: World, settings: StrategySettings, reach_bytes: float, node_bytes: float) -> None:
        self.parts: list[Part] = []
        self.sizes: list[int] = []
        self.places: dict[str, list[int]] = {}
        self._world = world
        self._per_byte: list[float] = []  # what a request is worth, for each byte of room
        self._scoped: list[tuple[int, Item]] = []
        run_bytes = max(1, int(node_bytes / _RUNS_PER_NODE / SEGMENT_BYTES)) * SEGMENT_BYTES
        for item in _candidates(world, reach_bytes):
            worth = (settings.urgent_weight if item.urgent else 1) + item.size_bytes / settings.miss_worth_bytes
            if item.room_bytes <= node_bytes:
                self._add(item, item.whole[1], item.room_bytes, worth)
                continue
            for start in range(0, item.size_bytes, run_bytes):
                mask = mask_of(start, min(start + run_bytes, item.size_bytes))
                # A little more for the earlier runs, since a film is watched from its beginning.
                self._add(
                    item,
                    mask,
                    mask_bytes(item.size_bytes, mask) + item.room_bytes - item.size_bytes,
                    worth * (1 - 0.01 * start / item.size_bytes),
                )
        self._shares = world.demand.shares([item for item, _ in self.parts])
        self._rows: dict[str, list[float]] = {}

    def _add(self, item: Item, mask: int, size_bytes: int, worth: float) -> None:
        self.places.setdefault(item.id, []).append(len(self.parts))
        if item.area:
            self._scoped.append((len(self.parts), item))
        self.parts.append((item.id, mask))
        self.sizes.append(size_bytes)
        self._per_byte.append(worth / item.room_bytes)

    def density(self, area: str) -> list[float]:
        """An area's expected requests for each unit, weighted, for each byte."""
        if area not in self._rows:
            demand = self._world.demand.row(area, self.places, self._shares)
            row = self._rows[area] = [requests * worth for requests, worth in zip(demand, self._per_byte, strict=True)]
            for place, item in self._scoped:
                row[place] *= item.is_for(area)
        return self._rows[area]

    def discount(self, area: str, fetched: float, largest_bytes: float) -> None:
        """Ferries fetch a share of the area's misses, up to a size. A copy of those saves only their room aboard."""
        if fetched and math.isfinite(largest_bytes):
            weights = (1 - fetched * max(0, 1 - size / largest_bytes) for size in self.sizes)
            self._rows[area] = list(map(operator.mul, self.density(area), weights))

    def among(self, parts: Iterable[Part]) -> set[int]:
        places, own = self.places, self.parts
        return {place for item, mask in parts for place in places.get(item, ()) if not own[place][1] & ~mask}

    def merged(self, places: Iterable[int]) -> list[Part]:
        parts = [self.parts[place] for place in places]
        if len(self.places) == len(self.parts):
            return parts
        masks: dict[str, int] = {}
        for item, mask in parts:
            masks[item] = masks.get(item, 0) | mask
        return list(masks.items())


def _candidates(world: World, reach_bytes: float) -> list[Item]:
    """The best for each byte over the whole fleet, and whatever could stand out in some one area."""
    items = [item for item in world.items.values() if item.size_bytes]
    shares = world.demand.shares([item.id for item in items])
    densities = [share / item.room_bytes for share, item in zip(shares, items, strict=True)]
    order = sorted(range(len(items)), key=densities.__getitem__, reverse=True)
    enough = (
        bisect.bisect(list(itertools.accumulate(items[at].room_bytes for at in order)), _CANDIDATES * reach_bytes) + 1
    )
    favourites = world.demand.favourites
    rest = (items[at] for at in order[enough:])
    return [
        *(items[at] for at in order[:enough]),
        *(i for i in rest if i.id in favourites or i.area or i.urgent or len(items) < 5000),
    ]
