"""When a ferry will next be here, by the coordinator's timetable, or failing that by the visits so far."""

from onboard.mesh.peer import Peer
from onboard.mesh.peers import Peers
from onboard.mesh.post import PostOffice
from onboard.rules.arrivals import Arrivals


class Timetable:
    def __init__(self, peers: Peers, post: PostOffice | None) -> None:
        self._peers, self._post = peers, post

    @property
    def knows_catalogue(self) -> bool:
        """A node of a fleet that has had no news yet cannot tell a wrong name from one that it has not heard of."""
        if self._post is None or not (self._peers.all or self._peers.others):
            return True
        return self._post.plan is not None and not self._peers.are_catching_up

    @property
    def _planned_period_s(self) -> float | None:
        return self._post.plan.ferry_period_s if self._post and self._post.plan else None

    def _ferries(self) -> list[Peer]:
        return [peer for peer in self._peers.all if peer.role == "ferry" and peer.contacts.began_s is not None]

    def _arrivals(self, now_s: float) -> Arrivals | None:
        known, plan = self._post.timetable() if self._post else None, self._post.plan if self._post else None
        if not known or not plan or not (passages := known[0].areas.get(plan.area or "")):
            return None
        left_s = [peer.contacts.ended_s for peer in self._ferries() if peer.contacts.ended_s is not None]
        arrivals = Arrivals(passages, now_s - known[1], max(left_s, default=None))
        return arrivals if arrivals.coming(now_s) else None

    def next_ferry_in_s(self, now_s: float, *, after_this: bool = False) -> float | None:
        """`after_this` passes over one that is here now."""
        period_s, ferries = self._planned_period_s, self._ferries()
        is_here = any(peer.in_reach for peer in ferries)
        if arrivals := self._arrivals(now_s):
            return 0 if is_here and not after_this else arrivals.next_in_s(now_s, is_here=is_here)
        if period_s is None:  # a ferry that only passes by brings nothing for us
            return None
        due_s = [peer.contacts.next_in_s(period_s * len(ferries), now_s) for peer in ferries]
        return min((seconds for seconds in due_s if seconds is not None), default=None if ferries else period_s)

    def delivery_in_s(self, first_asked_s: float, now_s: float) -> float | None:
        """One visit takes the want away, and a later one brings the content."""
        ferries = self._ferries()
        is_taken = any(peer.in_reach or (peer.contacts.ended_s or 0) > first_asked_s for peer in ferries)
        arrivals = self._arrivals(now_s)
        if arrivals and (due_s := arrivals.delivery_in_s(first_asked_s, now_s, is_taken=is_taken)) is not None:
            return due_s
        if (due_s := self.next_ferry_in_s(now_s, after_this=True)) is None or is_taken:
            return due_s
        periods_s = [peer.contacts.period_s for peer in ferries if peer.contacts.period_s]
        return due_s + min(periods_s, default=self._planned_period_s or 0)

    def ferry_is_due_by(self, deadline_s: float, now_s: float) -> bool:
        """With the benefit of the doubt, since a refusal cannot be taken back."""
        due_s, arrivals = self.next_ferry_in_s(now_s), self._arrivals(now_s)
        early_s = arrivals.doubt_s(now_s) if arrivals else 0
        return due_s is not None and now_s < deadline_s and now_s + due_s - early_s <= deadline_s
