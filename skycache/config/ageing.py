"""The ageing timer: how long a copy deserves its space (Park et al. 2024, Eq. 1; see docs/algorithms.md)."""

from dataclasses import dataclass
from typing import Self

from pydantic import Field, model_validator

from skycache.config.settings import Duration, Section

_NEWEST_WEIGHT = 0.25  # of the latest interval in the moving mean
_SHORTEST_INTERVAL_S = 0.001


class Ageing(Section):
    default_s: Duration = Field(86400, gt=0)
    reference_interval_s: Duration = Field(6 * 3600, gt=0)
    local_weight: float = Field(0.7, ge=0, le=1)
    shortest_s: Duration = 0
    longest_s: Duration = 14 * 86400
    delete_expired: bool = False

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.shortest_s <= self.default_s <= self.longest_s:
            raise ValueError("default must lie between shortest and longest; change one of the three")
        return self


def _mean(mean_s: float | None, last_s: float | None, now_s: float) -> float | None:
    if last_s is None:
        return mean_s
    interval_s = max(now_s - last_s, _SHORTEST_INTERVAL_S)
    return interval_s if mean_s is None else mean_s + _NEWEST_WEIGHT * (interval_s - mean_s)


@dataclass(slots=True)
class Timer:
    """Local requests come from this node's residents, remote ones from other nodes."""

    deadline_s: float
    local_requests: int = 0
    remote_requests: int = 0
    local_interval_s: float | None = None
    remote_interval_s: float | None = None
    last_local_s: float | None = None
    last_remote_s: float | None = None

    def length_s(self, ageing: Ageing) -> float:
        requests = self.local_requests + self.remote_requests
        if requests < 2:
            return ageing.default_s
        source_rate = self.local_requests / requests
        reference_s, alpha = ageing.reference_interval_s, ageing.local_weight
        local = alpha * source_rate * reference_s / (self.local_interval_s or reference_s)
        remote = (1 - alpha) * (1 - source_rate) * reference_s / (self.remote_interval_s or reference_s)
        return min(ageing.longest_s, max(ageing.shortest_s, ageing.default_s * (local + remote)))

    def requested(self, ageing: Ageing, now_s: float, *, local: bool) -> None:
        """Wind the timer up again. A request never shortens it."""
        if local:
            self.local_requests += 1
            self.local_interval_s = _mean(self.local_interval_s, self.last_local_s, now_s)
            self.last_local_s = now_s
        else:
            self.remote_requests += 1
            self.remote_interval_s = _mean(self.remote_interval_s, self.last_remote_s, now_s)
            self.last_remote_s = now_s
        self.deadline_s = max(self.deadline_s, now_s + self.length_s(ageing))
