"""How much of what anchors miss their ferries can fetch to order, in time and with the room that they have. No I/O."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coordinator.planning.ferry.timetable import cycle_s, fetching
from coordinator.planning.world import BASE, Tour, World
from skycache.protocol.plans import AWAITED_SHARE, PLANNED_SHARE

_MISSED = 0.5  # of the requests at an anchor
_SIZES = 2000  # objects whose sizes stand for the library's


class Service(NamedTuple):
    """For one area."""

    in_time: float  # the share of its misses that a ferry could fetch
    fitting: float  # the share of those that there is room for, smallest first


class Orders:
    def __init__(self, world: World, requests_per_s: Mapping[str, float]) -> None:
        self._world, self._requests_per_s = world, requests_per_s
        self._heard = {node.area for node in world.nodes.values() if node.area and node.is_heard}
        self._sizes = sorted(item.room_bytes for item in itertools.islice(world.items.values(), _SIZES)) or [1]
        self._bytes_per_miss = [total / len(self._sizes) for total in itertools.accumulate(self._sizes)]
        self._known: dict[Tour, tuple[dict[str, float], float]] = {}

    def services(self, tours: Sequence[Tour]) -> dict[str, Service]:
        sums: dict[str, tuple[float, float, float]] = {}
        for tour in tours:
            shares, fitting = self.of(tour)
            for area, share in shares.items():
                late, offered, aboard = sums.get(area, (1, 0, 0))
                weight = share * len(tour.ferries)
                sums[area] = late * (1 - share) ** len(tour.ferries), offered + weight, aboard + weight * fitting
        # Ferries leave the same large objects behind, so a second one adds time but hardly any room.
        return {area: Service(1 - late, aboard / (offered or 1)) for area, (late, offered, aboard) in sums.items()}

    def of(self, tour: Tour) -> tuple[dict[str, float], float]:
        """What one ferry could fetch in time for each area, and the share of that which fits aboard."""
        if tour not in self._known:
            physics, visits = self._world.physics, Counter(visit.area for visit in tour.visits)
            shares = fetching(tour, physics, self._heard)
            rates = (self._requests_per_s[area] * shares[area] / min(visits[area], visits[BASE]) for area in shares)
            misses = _MISSED * cycle_s(tour, physics) * sum(rates)
            planned_bytes = min(self._world.nodes[ferry].room_bytes for ferry in tour.ferries)
            room_bytes = AWAITED_SHARE / PLANNED_SHARE * planned_bytes
            fitting = bisect.bisect(self._bytes_per_miss, room_bytes / misses if misses else math.inf)
            self._known[tour] = shares, fitting / len(self._sizes)
        return self._known[tour]

    def largest_bytes(self, service: Service) -> float:
        """Of what still fits."""
        return math.inf if service.fitting > 0.999 else self._sizes[int(service.fitting * len(self._sizes))]
