"""A miss: waiting for a ferry as long as the resident will, and saying honestly when to come back."""

import math

from onboard.clock import now_s
from onboard.mesh.demand import DemandBook
from onboard.mesh.peers import Peers
from onboard.mesh.timetable import Timetable
from onboard.metrics import Metrics
from onboard.rules.fields import preferred_wait_s
from onboard.serve.messages import Refusal, Request, Response, plain
from skycache.config.units import format_duration
from skycache.protocol.reports import Want

LONGEST_WAIT_S = 3600
RETRY_AFTER_S = 30  # when there is no timetable to go by


class Wait:
    def __init__(self, timetable: Timetable, peers: Peers, metrics: Metrics, deadline_s: float) -> None:
        self.saw_a_ferry = False
        self._timetable, self._peers, self._metrics, self.deadline_s = timetable, peers, metrics, deadline_s

    @property
    def ferry_is_due(self) -> bool:
        return self._timetable.ferry_is_due_by(self.deadline_s, now_s())

    async def for_a_ferry(self) -> bool:
        """False at once if none is due in time. Otherwise True, when it is worth looking again."""
        began_s = now_s()
        if not self.ferry_is_due:
            return False
        await self._pause()
        self._metrics.ferry_wait_s.inc(now_s() - began_s)
        return True

    async def for_any_news(self) -> bool:
        """The same, for a node that has no timetable yet."""
        if self._timetable.knows_catalogue or now_s() >= self.deadline_s:
            return False
        await self._pause()
        return True

    async def _pause(self) -> None:
        await self._peers.changed.wait(min(0.5, self.deadline_s - now_s()))
        self.saw_a_ferry |= any(peer.role == "ferry" for peer in self._peers.in_reach)


class WaitingRoom:
    def __init__(self, timetable: Timetable, peers: Peers, demand: DemandBook, metrics: Metrics) -> None:
        self.timetable = timetable
        self.tolerable_delay_s = 0.0
        self._peers, self._demand, self._metrics = peers, demand, metrics

    def enter(self, request: Request) -> Wait:
        asked_s = preferred_wait_s(request.fields)
        usual_s = 0 if request.wants_a_page else self.tolerable_delay_s  # a page that says when beats a blank screen
        wait_s = min(usual_s if asked_s is None else asked_s, LONGEST_WAIT_S)
        return Wait(self.timetable, self._peers, self._metrics, now_s() + wait_s)

    def want(self, want: Want, request: Request, wait: Wait | None = None) -> bool:
        """Whether it has been noted. A node with no peers has nobody to tell."""
        until_s = wait.deadline_s if wait and wait.ferry_is_due else 0
        return self.has_peers and self._demand.unmet(want, request.client, now_s(), until_s)

    @property
    def has_peers(self) -> bool:
        return bool(self._peers.all)

    def is_wanted(self, name: str) -> bool:
        return name in self._demand.wanted

    def strike_off(self, name: str) -> None:
        self._demand.forget(name)

    def delivery_in_s(self, name: str) -> float | None:
        wanted = self._demand.wanted.get(name)
        return self.timetable.delivery_in_s(wanted.first_asked_s if wanted else now_s(), now_s())

    def not_yet(self, name: str, anyway: str = "") -> Response:
        """`anyway` is where to open what there is of it."""
        due_s = self.delivery_in_s(name)
        text = "This is not here yet."
        if name in self._demand.wanted:
            text += " It has been asked for"
            text += (
                "; try again later."
                if due_s is None
                else f", and a ferry should bring it in about {format_duration(due_s)}."
            )
        # The next ferry may well have it aboard.
        next_s = self.timetable.next_ferry_in_s(now_s(), after_this=True)
        retry_s = RETRY_AFTER_S if next_s is None else max(1, math.ceil(next_s))
        response = plain(503, text, ("retry-after", str(retry_s)), ("cache-status", "skycache; fwd=miss"))
        response.source, response.refusal = "none", Refusal(text, name in self._demand.wanted, due_s, anyway)
        return response
