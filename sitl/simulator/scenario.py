"""What every scenario has: its settings, a method to try, and the tally of a run."""

import bisect
import itertools
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self, get_args

from pydantic import Field, model_validator

from coordinator.planning.placement.settings import StrategyName, StrategySettings
from coordinator.planning.world import Item
from skycache.config.settings import SettingsFile
from skycache.node_settings import DEFAULT_POLICY, PolicyName
from skycache.protocol.reports import DEMAND_HALF_LIFE_S
from skycache.protocol.segments import object_id

METHODS = tuple(dict.fromkeys((*get_args(StrategyName)[:-1], *get_args(PolicyName))))

Progress = Callable[[float], None]


@dataclass
class Tally:
    """Requests count once the warm-up is over. Bytes and energy count from the start."""

    sources: Counter[str] = field(default_factory=Counter)
    delay_s: float = 0
    uplink_bytes: float = 0
    copied_bytes: float = 0
    flown_m: float = 0
    flight_s: float = 0
    extra: dict[str, float] = field(default_factory=dict)

    def count(self, source: str, delay_s: float) -> None:
        self.sources[source] += 1
        self.delay_s += delay_s

    def figures(self, hit_sources: Sequence[str] = ("local", "peer", "ferry")) -> dict[str, float]:
        requests = self.sources.total() or 1
        in_time = sum(count for source, count in self.sources.items() if source not in ("origin", "none"))
        return {
            "availability": in_time / requests,
            "hit_ratio": sum(self.sources[source] for source in hit_sources) / requests,
            "local_ratio": self.sources["local"] / requests,
            "mean_delay_s": self.delay_s / requests,
            "uplink_bytes": round(self.uplink_bytes),
            "copied_bytes": round(self.copied_bytes),
            "flown_m": round(self.flown_m),
            "flight_s": round(self.flight_s),
            "requests": self.sources.total(),
            **self.extra,
        }


@dataclass(frozen=True)
class Method:
    """A paper's strategy runs over plain LRU stores, and a paper's eviction policy runs with no plan."""

    planner: StrategySettings
    policy: PolicyName


class Scenario(SettingsFile):
    metric: ClassVar[str] = "availability"

    model: str
    description: str = ""
    duration_s: float = Field(gt=0, le=30 * 86400, alias="duration_s")
    warm_up_s: float = Field(0, ge=0, alias="warm_up_s")
    policy: PolicyName | None = None
    planner: StrategySettings = StrategySettings()

    @model_validator(mode="after")
    def _measures_something(self) -> Self:
        if self.warm_up_s >= self.duration_s:
            raise ValueError("warm_up_s leaves nothing of duration_s to measure; shorten it")
        return self

    def method(self, name: str, seed: int) -> Method:
        is_strategy = name in get_args(StrategyName)
        chosen = self.planner.model_dump(by_alias=True, exclude_unset=True)
        settings = {**chosen, "strategy": name if is_strategy else "none", "seed": seed}
        policy = self.policy or (DEFAULT_POLICY if name == "auto" else "lru") if is_strategy else name
        return Method(StrategySettings.model_validate(settings), policy)  # type: ignore[arg-type]

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        raise NotImplementedError


def items_of(sizes_bytes: Sequence[float], overhead: Callable[[int], int] = lambda size: size) -> list[Item]:
    sizes = [max(1, round(size)) for size in sizes_bytes]
    return [Item(object_id(str(number), ""), size, overhead(size)) for number, size in enumerate(sizes)]


class Zipf:
    def __init__(self, count: int, skew: float) -> None:
        weights = [rank**-skew for rank in range(1, count + 1)]
        self._sums = list(itertools.accumulate(weights))
        self.shares = [weight / self._sums[-1] for weight in weights]

    def draw(self, chance: random.Random) -> int:
        return bisect.bisect(self._sums, chance.random() * self._sums[-1], hi=len(self._sums) - 1)


class Counts:
    """Requests that fade as a node's do."""

    def __init__(self) -> None:
        self._weights: dict[str, float] = {}

    def add(self, item: str, now_s: float) -> None:
        self._weights[item] = self._weights.get(item, 0) + 2 ** (now_s / DEMAND_HALF_LIFE_S)

    def copy(self) -> "Counts":
        other = Counts()
        other._weights = dict(self._weights)
        return other

    def at(self, now_s: float) -> dict[str, float]:
        faded = 2 ** (-now_s / DEMAND_HALF_LIFE_S)
        return {item: weight * faded for item, weight in self._weights.items()}
