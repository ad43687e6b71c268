"""Eviction policies: each gives a copy a rank, and the lowest gives way first. No I/O.

A rank may only rise, except when `epoch` changes. docs/algorithms.md gives the formulas and their sources.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from skycache.node_settings import PolicyName
from skycache.protocol.segments import key_id_of

if TYPE_CHECKING:
    from onboard.store.copy import Copy

_REMEMBERED = 20_000


class Policy:
    """Least recently used, and the base of the rest."""

    contested = False  # whether a newcomer must outrank what it would displace

    def __init__(self) -> None:
        self.epoch = 0
        self.clock = 0
        self.population = 0
        self.contact_bytes: float | None = None  # what one contact carries, if contacts end
        self.fleet_popularity: Mapping[str, float] = {}  # by key id

    def advise(self, contact_bytes: float | None, fleet_popularity: Mapping[str, float]) -> None:
        self.contact_bytes, self.fleet_popularity = contact_bytes, fleet_popularity

    def added(self, copy: "Copy") -> None:
        copy.rank = self.clock

    def requested(self, copy: "Copy", now_s: float, *, local: bool) -> None:
        self.clock += 1
        copy.rank = self.clock

    def rank(self, copy: "Copy") -> float:
        return copy.rank

    def yields(self, victim: "Copy", newcomer: "Copy", displaced: int) -> bool:
        return not self.contested or self.rank(victim) <= self.rank(newcomer)

    def displaced(self, victim: "Copy", newcomer: "Copy") -> None:
        """The newcomer has been given the victim's room."""

    def removed(self, copy: "Copy") -> None:
        """The copy has gone, or never got room."""


class LeastRecentlyStored(Policy):
    def added(self, copy: "Copy") -> None:
        self.clock += 1
        copy.rank = self.clock

    def requested(self, copy: "Copy", now_s: float, *, local: bool) -> None:
        pass


class ByTimer(Policy):
    def rank(self, copy: "Copy") -> float:
        return copy.timer.deadline_s


class _Remembering(Policy):
    """Remembers for a while what an absent name was worth, so that it need not start again from nothing."""

    contested = True

    def __init__(self) -> None:
        super().__init__()
        self._absent: dict[str, tuple[float, int]] = {}

    def removed(self, copy: "Copy") -> None:
        if copy.weight:
            self._absent.pop(key_id_of(copy.id), None)
            self._absent[key_id_of(copy.id)] = copy.weight, self.clock
            if len(self._absent) > _REMEMBERED:
                self._absent = dict(list(self._absent.items())[_REMEMBERED // 4 :])

    def _worth(self, copy: "Copy", *, local: bool) -> float:
        """A peer's request is worth only the part of the object that one contact can carry."""
        return 1 if local or not self.contact_bytes else min(1, self.contact_bytes / (copy.size_bytes or 1))


class MostHits(_Remembering):
    """Greedy dual size frequency, with a memory and a test for admission."""

    _MEMORY_POPULATIONS = 2  # the half-life of that memory, in requests for each stored object
    _FEW = 16

    def __init__(self) -> None:
        super().__init__()
        self._floor = 0.0

    def added(self, copy: "Copy") -> None:
        weight, clock = self._absent.pop(key_id_of(copy.id), (0, self.clock))
        faded = weight * 0.5 ** ((self.clock - clock) / (self._MEMORY_POPULATIONS * max(self.population, 1)))
        copy.weight = faded + copy.timer.local_requests + copy.timer.remote_requests
        self._raise(copy)

    def requested(self, copy: "Copy", now_s: float, *, local: bool) -> None:
        self.clock += 1
        copy.weight += self._worth(copy, local=local)
        self._raise(copy)

    def _raise(self, copy: "Copy") -> None:
        copy.rank = max(copy.rank, self._floor + max(copy.weight, 1) / (copy.size_bytes or 1 << 20))

    def yields(self, victim: "Copy", newcomer: "Copy", displaced: int) -> bool:
        # A few copies that were asked for only once always make way, so that a larger file gets its chance.
        return victim.rank <= newcomer.rank or (displaced < self._FEW and victim.weight <= 1)

    def displaced(self, victim: "Copy", newcomer: "Copy") -> None:
        self._floor = max(self._floor, min(victim.rank, newcomer.rank))


class MostBytes(_Remembering):
    """Least frequently used, with fading counts. Weights are logarithms, and rise with time instead of fading."""

    _HALF_LIFE_REQUESTS = 3500

    def __init__(self) -> None:
        super().__init__()
        self._level = 1.0

    def added(self, copy: "Copy") -> None:
        copy.weight = self._absent.pop(key_id_of(copy.id), (0, 0))[0]
        if requests := copy.timer.local_requests + copy.timer.remote_requests:
            copy.weight = self._level + math.log2(requests)

    def requested(self, copy: "Copy", now_s: float, *, local: bool) -> None:
        self._level += 1 / max(self._HALF_LIFE_REQUESTS, 4 * self.population)
        earlier = 2 ** (copy.weight - self._level) if copy.weight else 0
        copy.weight = max(copy.weight, self._level + math.log2(earlier + self._worth(copy, local=local)))

    def rank(self, copy: "Copy") -> float:
        return copy.weight or self._level


class Priority(Policy):
    """Silva et al. 2021, Eqs. 1 to 8, and its reduced forms."""

    contested = True
    INTERVAL_S = 10_000
    NEWEST_WEIGHT = 0.1

    def __init__(self, terms: str, capacity_bytes: int) -> None:
        super().__init__()
        self._terms, self._largest_bytes = terms, max(capacity_bytes, 3)
        self._requests: dict[str, float] = {}  # the moving average, with the present interval so far
        self._interval = 0
        self._unheard_of = 1.0  # the fleet's popularity of a name that it has not reported

    def requested(self, copy: "Copy", now_s: float, *, local: bool) -> None:
        self.heard_of(key_id_of(copy.id), now_s)

    def advise(self, contact_bytes: float | None, fleet_popularity: Mapping[str, float]) -> None:
        if (contact_bytes, fleet_popularity) != (self.contact_bytes, self.fleet_popularity):
            super().advise(contact_bytes, fleet_popularity)
            self._unheard_of = min(fleet_popularity.values(), default=2) / 2
            self.epoch += 1

    def heard_of(self, key_id: str, now_s: float) -> None:
        """A request by this device or a neighbour."""
        if (interval := int(now_s // self.INTERVAL_S)) != self._interval or len(self._requests) > 2 * _REMEMBERED:
            kept = (1 - self.NEWEST_WEIGHT) ** min(abs(interval - self._interval), 1000)
            largest = sorted(self._requests.items(), key=lambda item: -item[1])[:_REMEMBERED]
            self._requests, self._interval = {key: mean * kept for key, mean in largest}, interval
            self.epoch += 1
        self._requests[key_id] = self._requests.get(key_id, 0) + self.NEWEST_WEIGHT

    def rank(self, copy: "Copy") -> float:
        key_id, size_bytes = key_id_of(copy.id), max(copy.size_bytes or 0, 2)  # the logarithm is 0 at size 1
        popularity = self.fleet_popularity.get(key_id, self._unheard_of) * self._requests.get(key_id, 0)
        transmission = (self.contact_bytes or 1) / size_bytes
        dissemination = popularity / math.log(size_bytes, self._largest_bytes)
        ranks = {"dp": dissemination, "tp": transmission, "popularity": popularity, "size": 1 / size_bytes}
        return ranks.get(self._terms, transmission * dissemination)


def make_policy(name: PolicyName, capacity_bytes: int) -> Policy:
    if name.startswith("priority"):
        return Priority(name.partition("-")[2], capacity_bytes)
    return {
        "hits": MostHits,
        "bytes": MostBytes,
        "timer": ByTimer,
        "lru": Policy,
        "lrs": LeastRecentlyStored,
    }[name]()
