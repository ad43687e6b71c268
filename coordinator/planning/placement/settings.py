"""The choice of strategy, and each one's parameters. docs/algorithms.md explains them."""

from typing import Literal

from pydantic import Field

from skycache.config.ageing import Ageing
from skycache.config.settings import Section, Size

StrategyName = Literal[
    "auto",
    "greedy",
    "timer",
    "movement",
    "duplicate",
    "scd",
    "mdc2-probabilistic",
    "mdc2-stable",
    "random",
    "geo",
    "popularity",
    "none",
]


class StrategySettings(Section):
    strategy: StrategyName = "auto"
    seed: int = 0
    partitions: int | None = Field(None, ge=1)  # of the ferry tours; `auto` and `scd` find their own if this is unset
    delivery_share: float = Field(0.7, gt=0, le=1)  # of a ferry, for bringing anchors what they lack

    urgent_weight: float = Field(10, ge=1)
    miss_worth_bytes: Size = Field(1_000_000_000, gt=0)  # a miss of this size counts double, for its uplink bytes
    copy_worth_bytes: Size = Field(10_000_000_000, gt=0)  # copying this much must win at least one request
    stickiness: float = Field(0.2, ge=0)
    reserve_gain: float = Field(0.01, ge=0)  # the share of all requests that a reserve must win to be flown

    hop_threshold: float = Field(2, ge=0)
    ageing: Ageing = Ageing()

    duplication: float | None = Field(None, ge=0, le=1)

    pending_weight: float = Field(0.8, ge=0, le=1)
    frame_s: float = Field(20, gt=0, alias="frame_s")
    least_copies: int = Field(1, ge=0)

    rep_max: int = Field(20, ge=0)
