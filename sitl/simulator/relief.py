"""Communities with no infrastructure, and tastes of their own: drawn at random, or taken from a mission file."""

import math
import random
from collections.abc import Iterator

from pydantic import Field

from coordinator.planning.world import Item, Physics
from sitl.simulator.fleet import Fleet, Setting, Site
from sitl.simulator.scenario import Method, Progress, Scenario, Zipf, items_of
from skycache.config.settings import Size
from skycache.protocol.segments import manifest_bytes, on_disk_bytes


class Relief(Scenario):
    anchors: int = Field(ge=1, le=200)
    uplinks: int = Field(ge=0)
    ferries: int = Field(ge=0, le=100)
    side_m: float = Field(gt=0)
    population_spread: float = Field(ge=1)
    speed_m_s: float = Field(gt=0)
    battery_s: float = Field(gt=0, alias="battery_s")
    swap_s: float = Field(ge=0, alias="swap_s")
    range_m: float = Field(gt=0)
    height_m: float = Field(0, ge=0)
    least_hold_s: float = Field(Physics.least_hold_s, ge=1, alias="least_hold_s")
    longest_hold_s: float = Field(Physics.longest_hold_s, ge=1, alias="longest_hold_s")
    longest_gap_s: float = Field(Physics.longest_gap_s, gt=0, alias="longest_gap_s")
    link_mbit_s: float = Field(gt=0, alias="link_mbit_s")
    objects: int = Field(ge=1, le=200_000)
    median_size_bytes: Size = Field(gt=0)
    size_sigma: float = Field(ge=0, le=3)
    storage_share: float = Field(gt=0, le=2)  # of the library, on each drone
    zipf: float = Field(ge=0, le=10)
    local_share: float = Field(ge=0, le=1)
    reshuffled_share: float = Field(ge=0, le=1)
    requests_per_s: float = Field(gt=0, le=1000, alias="requests_per_s")
    tolerable_delay_s: float = Field(ge=0, alias="tolerable_delay_s")
    plan_every_s: float = Field(gt=0, alias="plan_every_s")

    @property
    def library_bytes(self) -> float:
        """On average."""
        return self.objects * self.median_size_bytes * math.exp(self.size_sigma**2 / 2)

    def physics(self) -> Physics:
        rate = self.link_mbit_s * 125_000
        return Physics(
            self.tolerable_delay_s,
            self.speed_m_s,
            self.range_m,
            rate,
            self.battery_s,
            self.swap_s,
            self.least_hold_s,
            max(self.least_hold_s, self.longest_hold_s),
            self.longest_gap_s,
            height_m=self.height_m,
        )

    def setting(self, library_bytes: int, chance: random.Random) -> Setting:
        capacity_bytes, uplinked = (
            self.storage_share * library_bytes,
            chance.sample(range(self.anchors), min(self.uplinks, self.anchors)),
        )
        sites = [
            Site(
                f"community {number}",
                (chance.uniform(0, self.side_m), chance.uniform(0, self.side_m)),
                self.population_spread ** (number / max(1, self.anchors - 1)),
                capacity_bytes,
                number in uplinked,
            )
            for number in range(self.anchors)
        ]
        return Setting(
            sites,
            [capacity_bytes] * self.ferries,
            (self.side_m / 2, self.side_m / 2),
            self.physics(),
            self.plan_every_s,
        )

    def fly(self, method: Method, seed: int, progress: Progress) -> Fleet:
        chance = random.Random(seed)
        sizes = [chance.lognormvariate(math.log(self.median_size_bytes), self.size_sigma) for _ in range(self.objects)]
        items = items_of(sizes, lambda size: on_disk_bytes(size) + manifest_bytes(size))
        setting = self.setting(sum(item.size_bytes for item in items), chance)
        fleet = Fleet(setting, items, method, self.warm_up_s)
        fleet.run(self.duration_s, Residents(self, setting, items, chance).asking, progress)
        return fleet

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        return self.fly(method, seed, progress).tally.figures()


class Residents:
    def __init__(self, scenario: Relief, setting: Setting, items: list[Item], chance: random.Random) -> None:
        self._scenario, self._sites, self._chance = scenario, setting.sites, chance
        self._zipf = Zipf(len(items), scenario.zipf)
        self._common = chance.sample(items, len(items))
        self._own = {site.name: chance.sample(items, len(items)) for site in setting.sites}
        self._next_s, self._has_shifted = 0.0, False

    def asking(self, now_s: float) -> Iterator[tuple[str, Item]]:
        scenario, chance = self._scenario, self._chance
        if now_s >= scenario.duration_s / 2 and not self._has_shifted:
            self._has_shifted = True
            for ranking in (self._common, *self._own.values()):
                ranks = chance.sample(range(len(ranking)), round(scenario.reshuffled_share * len(ranking)))
                for rank, item in zip(ranks, chance.sample([ranking[rank] for rank in ranks], len(ranks)), strict=True):
                    ranking[rank] = item
        while self._next_s <= now_s:
            self._next_s += chance.expovariate(scenario.requests_per_s)
            [site] = chance.choices(self._sites, [site.population for site in self._sites])
            ranking = self._own[site.name] if chance.random() < scenario.local_share else self._common
            yield site.name, ranking[self._zipf.draw(chance)]
