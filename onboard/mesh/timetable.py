"""When a ferry will next be here, from the plan and from the visits so far."""

from onboard.mesh.peer import Peer
from onboard.mesh.peers import Peers
from onboard.mesh.post import PostOffice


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

    def next_ferry_in_s(self, now_s: float) -> float | None:
        period_s = self._planned_period_s
        if period_s is None:  # a ferry that only passes by brings nothing for us
            return None
        ferries = self._ferries()
        due_s = [peer.contacts.next_in_s(period_s * len(ferries), now_s) for peer in ferries]
        return min((seconds for seconds in due_s if seconds is not None), default=None if ferries else period_s)

    def delivery_in_s(self, first_asked_s: float, now_s: float) -> float | None:
        """One visit takes the want away, and the one after brings the content."""
        due_s, ferries = self.next_ferry_in_s(now_s), self._ferries()
        if due_s is None or any(peer.in_reach or (peer.contacts.ended_s or 0) > first_asked_s for peer in ferries):
            return due_s
        periods_s = [peer.contacts.period_s for peer in ferries if peer.contacts.period_s]
        return due_s + min(periods_s, default=self._planned_period_s or 0)

    def ferry_is_due_by(self, deadline_s: float, now_s: float) -> bool:
        due_s = self.next_ferry_in_s(now_s)
        return due_s is not None and now_s + due_s <= deadline_s
