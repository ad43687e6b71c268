"""What this node's residents ask for, counted so that no one phone can outvote the rest. No I/O.

Clients are told apart by Python's salted hash of their address, which differs at each start and never leaves memory.
"""

from dataclasses import dataclass, field

from skycache.protocol.reports import DEMAND_HALF_LIFE_S, MAX_WANTS, Demand, Want
from skycache.protocol.segments import key_id

REPEAT_S = 600  # one client's requests for one name count once in this time...
VOTES = 60  # ...and for this many names
WANTS_PER_CLIENT = 32
WANT_KEPT_S = 86400
USER_S = 300
_CLIENTS = 4096
_UNREPORTED_NAMES = 2400  # what fits one report; only a node that belongs to no fleet gathers so many


@dataclass(slots=True)
class _Client:
    since_s: float
    seen_s: float
    names: set[str] = field(default_factory=set)


@dataclass(slots=True)
class Wanted:
    want: Want
    asked_s: float
    first_asked_s: float
    askers: set[int] = field(default_factory=set)
    awaited_until_s: float = 0


class DemandBook:
    def __init__(self) -> None:
        self.wanted: dict[str, Wanted] = {}
        self.want_changes = 0
        self.votes = self.dropped_wants = 0
        self.counts: dict[str, tuple[float, float]] = {}  # of the report being gathered: weight, and as of when
        self._clients: dict[int, _Client] = {}

    def seen(self, client: str, now_s: float) -> _Client:
        known = self._clients.get(hash(client))
        if known is None or now_s - known.since_s > REPEAT_S:
            self._clients.pop(hash(client), None)
            known = self._clients[hash(client)] = _Client(now_s, now_s)
            if len(self._clients) > _CLIENTS:
                del self._clients[next(iter(self._clients))]
        known.seen_s = now_s
        return known

    def users(self, now_s: float) -> int:
        return sum(now_s - client.seen_s < USER_S for client in self._clients.values())

    def requested(self, name: str, client: str, now_s: float) -> None:
        names = self.seen(client, now_s).names
        if name not in names and len(names) < VOTES:
            names.add(name)
            self.votes += 1
            if (key := key_id(name)) in self.counts or len(self.counts) < _UNREPORTED_NAMES:
                self.counts[key] = _faded(*self.counts.get(key, (0, now_s)), now_s) + 1, now_s

    def report(self, now_s: float) -> Demand:
        return Demand(requests={key: round(_faded(*count, now_s), 2) for key, count in self.counts.items()})

    def unmet(self, want: Want, client: str, now_s: float, awaited_until_s: float = 0) -> bool:
        """Remember a want until it has been filled. False if this client has too many already."""
        wanted = self.wanted.get(want.name)
        if wanted is None:
            if sum(other.askers == {hash(client)} for other in self.wanted.values()) >= WANTS_PER_CLIENT:
                return False
            if len(self.wanted) >= MAX_WANTS:
                self.dropped_wants += 1
                self.forget(min(self.wanted.values(), key=lambda other: (other.want.askers, other.asked_s)).want.name)
            wanted = self.wanted[want.name] = Wanted(want, now_s, now_s)
            self.want_changes += 1
        wanted.asked_s = now_s
        if awaited_until_s > wanted.awaited_until_s + 1:
            wanted.awaited_until_s = awaited_until_s
            self.want_changes += 1
        if len(wanted.askers) < _CLIENTS:
            wanted.askers.add(hash(client))
        segments = (
            None if want.segments is None or wanted.want.segments is None else want.segments | wanted.want.segments
        )
        self._update(wanted, segments=segments, askers=max(wanted.want.askers, len(wanted.askers)))
        return True

    def still_lacking(self, name: str, segments: int) -> None:
        if segments:
            self._update(self.wanted[name], segments=segments)
        else:
            self.forget(name)

    def forget(self, name: str) -> None:
        if self.wanted.pop(name, None):
            self.want_changes += 1

    def forget_old(self, now_s: float) -> None:
        for name in [name for name, wanted in self.wanted.items() if now_s - wanted.asked_s > WANT_KEPT_S]:
            self.forget(name)

    def _update(self, wanted: Wanted, **changes: object) -> None:
        want = wanted.want.model_copy(update=changes)
        self.want_changes += want != wanted.want
        wanted.want = want


def _faded(weight: float, as_of_s: float, now_s: float) -> float:
    return float(weight * 0.5 ** ((now_s - as_of_s) / DEMAND_HALF_LIFE_S))
