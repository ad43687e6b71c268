"""Silva et al.'s model: people walking the streets of a town, whose phones ask each other before the server."""

import bisect
import itertools
import math
import random
from typing import ClassVar

from pydantic import Field

from coordinator.planning.planner import Planner
from coordinator.planning.world import Access, Item, NodeView, World
from onboard.store.policies import Priority
from sitl.simulator.scenario import Counts, Method, Progress, Scenario, Tally, Zipf, items_of
from sitl.simulator.store import SimulatedStore
from skycache.config.settings import Size
from skycache.geo.plane import Point
from skycache.protocol.segments import key_id_of

_STEP_S = 2
_PASSING_S = 5
_PLAN_S = 2000


class Crowd(Scenario):
    metric: ClassVar[str] = "hit_ratio"

    users: int = Field(ge=1, le=2000)
    objects: int = Field(ge=1, le=10_000)
    capacity_bytes: Size = Field(gt=0)
    size_shape: float = Field(gt=0.1)  # of a Weibull distribution, scaled so that the largest just fills a phone
    zipf: float = Field(ge=0, le=10)
    request_interval_s: float = Field(gt=0, alias="request_interval_s")
    search_s: float = Field(ge=0, alias="search_s")
    range_m: float = Field(gt=0)
    link_bytes: Size = Field(gt=0)  # each second
    width_m: float = Field(gt=0)
    height_m: float = Field(gt=0)
    block_m: float = Field(ge=10)

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        chance, zipf, tally = random.Random(seed), Zipf(self.objects, self.zipf), Tally()
        sizes = [chance.weibullvariate(1, self.size_shape) for _ in range(self.objects)]
        items = items_of([size * self.capacity_bytes / max(sizes) for size in sizes])
        walks = [_Walk(self, chance) for _ in range(self.users)]
        stores = [SimulatedStore(self.capacity_bytes, method.policy) for _ in walks]
        counts, planner, plan_s = Counts(), Planner(method.planner), 0.0
        by_id = {item.id: item for item in items}
        for number in range(int(self.duration_s / self.request_interval_s)):
            now_s, user, item = number * self.request_interval_s, chance.randrange(self.users), items[zipf.draw(chance)]
            if now_s >= plan_s:
                plan_s += _PLAN_S
                self._advise(planner, items, stores, counts.at(now_s), now_s)
                progress(now_s / self.duration_s)
            if stores[0].ledger.planned:
                self._copy_in_passing(walks, stores, by_id, now_s, tally)
            counts.add(item.id, now_s)
            source, delay_s = (
                ("local", 0.0) if stores[user].has(item) else self._search(walks, stores, user, item, now_s)
            )
            stores[user].read(item, now_s)
            tally.uplink_bytes += item.size_bytes * (source == "origin")
            if now_s >= self.warm_up_s:
                tally.count(source, delay_s)
        return tally.figures()

    @staticmethod
    def _advise(
        planner: Planner, items: list[Item], stores: list[SimulatedStore], counts: dict[str, float], now_s: float
    ) -> None:
        """The server tells every phone the popularity, or its plan. Nothing comes from the server unasked."""
        phone = NodeView("phone", "anchor", stores[0].ledger.capacity_bytes, "town")
        world = World(
            now_s,
            {i.id: i for i in items},
            {"phone": phone},
            {"town": (0, 0)},
            {"town": counts},
            access={"town": [Access("phone", 1)]},
        )
        planned = dict(planner.plan(world).holdings.get("phone", ()))
        for store in stores:
            store.ledger.plan(planned)
            store.ledger.policy.advise(None, {key_id_of(item): count for item, count in counts.items()})

    def _copy_in_passing(
        self, walks: list["_Walk"], stores: list[SimulatedStore], items: dict[str, Item], now_s: float, tally: Tally
    ) -> None:
        """As a node does with any peer: what its plan lacks, for as long as the contact lasts."""
        places = sorted((walk.at(now_s), user) for user, walk in enumerate(walks))
        for (here, one), (there, other) in itertools.pairwise(places):
            later_s = now_s + min(self.request_interval_s, _PASSING_S)
            if max(math.dist(here, there), math.dist(walks[one].at(later_s), walks[other].at(later_s))) <= self.range_m:
                room_bytes = self.link_bytes * (later_s - now_s)
                for giver, taker in ((stores[one], stores[other]), (stores[other], stores[one])):
                    for item in (items[each] for each in taker.ledger.planned):
                        if item.size_bytes <= room_bytes and giver.has(item) and not taker.has(item):
                            taker.put(item, item.whole[1], now_s)
                            room_bytes -= item.size_bytes
                            tally.copied_bytes += item.size_bytes

    def _search(
        self, walks: list["_Walk"], stores: list[SimulatedStore], user: int, item: Item, now_s: float
    ) -> tuple[str, float]:
        here, reach_m = walks[user].at(now_s), self.range_m + 2 * _Walk.FASTEST_M_S * self.search_s
        near = [
            other for other, walk in enumerate(walks) if other != user and math.dist(walk.at(now_s), here) <= reach_m
        ]
        transfer_s = item.size_bytes / self.link_bytes

        def in_reach(other: int, at_s: float) -> bool:
            return math.dist(walks[other].at(at_s), walks[user].at(at_s)) <= self.range_m

        for other in near:
            if isinstance(policy := stores[other].ledger.policy, Priority) and in_reach(other, now_s):
                policy.heard_of(key_id_of(item.id), now_s)
        holders = [other for other in near if stores[other].has(item)]
        for wait_s in range(0, int(self.search_s) + 1, _STEP_S) if holders else ():
            for other in holders:
                if in_reach(other, now_s + wait_s) and in_reach(other, now_s + wait_s + transfer_s):
                    stores[other].read(item, now_s, local=False)
                    return "peer", wait_s + transfer_s
        return "origin", self.search_s + transfer_s


class _Walk:
    """From crossing to crossing of a grid of streets by a shortest way, with a pause at each goal."""

    FASTEST_M_S = 1.5

    def __init__(self, town: Crowd, chance: random.Random) -> None:
        def crossing() -> Point:
            return tuple(
                town.block_m * chance.randint(0, int(side_m / town.block_m)) for side_m in (town.width_m, town.height_m)
            )  # type: ignore[return-value]

        self._times_s, self._places = [0.0], [crossing()]
        while self._times_s[-1] < town.duration_s + 3600:
            here, goal, speed_m_s = self._places[-1], crossing(), chance.uniform(0.5, self.FASTEST_M_S)
            for place in (chance.choice(((here[0], goal[1]), (goal[0], here[1]))), goal, goal):
                self._times_s.append(
                    self._times_s[-1] + (math.dist(self._places[-1], place) / speed_m_s or chance.uniform(1, 120))
                )
                self._places.append(place)

    def at(self, now_s: float) -> Point:
        leg = bisect.bisect(self._times_s, now_s, hi=len(self._times_s) - 1)
        (x0, y0), (x1, y1) = self._places[leg - 1 : leg + 1]
        along = (now_s - self._times_s[leg - 1]) / (self._times_s[leg] - self._times_s[leg - 1])
        return x0 + along * (x1 - x0), y0 + along * (y1 - y0)
