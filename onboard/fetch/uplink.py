"""The uplink's byte budget and rate. They cover origins and metered peers alike."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable

from pydantic import BaseModel

from onboard.clock import now_s
from onboard.fetch.failures import OriginFailed
from onboard.metrics import Metrics
from skycache.node_settings import UplinkSettings

REQUEST_BYTES = 1000  # about what the heads of a request and its reply cost
_BURST_S = 0.25


class Spending(BaseModel):
    """Periods count the node's running time, so that neither a restart nor a wrong clock renews the budget."""

    began_run_s: float = 0
    spent_bytes: int = 0


class Uplink:
    def __init__(
        self, settings: UplinkSettings, spending: Spending, run_s: Callable[[], float], metrics: Metrics
    ) -> None:
        self.settings, self.spending = settings, spending
        self._run_s, self._metrics = run_s, metrics
        self._by_client: Counter[str] = Counter()
        self._free_at_s = 0.0
        metrics.uplink_left_bytes.set_function(self.left_bytes)

    def left_bytes(self, client: str = "") -> float:
        if self._renewed_in_s() <= 0:
            self.spending.began_run_s, self.spending.spent_bytes = self._run_s(), 0
            self._by_client.clear()
        budget_bytes = self.settings.budget_bytes
        if not self.settings.enabled or budget_bytes is None:
            return math.inf if self.settings.enabled else 0
        own_bytes = budget_bytes * self.settings.client_share - self._by_client[client] if client else math.inf
        return max(0, min(budget_bytes - self.spending.spent_bytes, own_bytes))

    def _renewed_in_s(self) -> float:
        return self.spending.began_run_s + self.settings.period_s - self._run_s()

    def require(self, client: str) -> None:
        if not self.settings.enabled:
            raise OriginFailed("This node has no uplink, and no node in reach has this.", 503)
        if self.left_bytes(client) <= 0:
            whose = "The uplink's budget" if self.left_bytes() <= 0 else "This device's share of the uplink"
            raise OriginFailed(f"{whose} is spent for now.", 503, self._renewed_in_s())

    async def spend(self, size_bytes: int, client: str) -> None:
        """Raises OriginFailed if the budget was already spent, and waits as long as the rate demands."""
        self.require(client)
        self._metrics.uplink_bytes.inc(size_bytes)
        self.spending.spent_bytes += size_bytes
        if self.settings.budget_bytes is not None and client:
            self._by_client[client] += size_bytes
        if self.settings.rate_bytes:
            self._free_at_s = max(self._free_at_s, now_s() - _BURST_S) + size_bytes / self.settings.rate_bytes
            await asyncio.sleep(max(0, self._free_at_s - now_s()))
