"""What each node has reported, opened and kept ready for the planner and the console. No I/O."""

import contextlib
import math
from dataclasses import dataclass, field

from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Envelope
from skycache.protocol.mailbag import FROM_NODES, Held, Mailbag, author_of
from skycache.protocol.reports import Demand, Holdings, NodeTime, Offer, Status, Want, Wants


@dataclass
class Reported:
    name: str
    status: Status | None = None
    status_held: Held | None = None
    holdings: dict[str, dict[str, int]] = field(default_factory=dict)  # by slot
    demand: dict[str, tuple[dict[str, float], Held]] = field(default_factory=dict)
    wants: tuple[Want, ...] = ()
    offer: Offer | None = None
    direct_s: float = -math.inf  # when it last spoke to the coordinator itself
    listening: int = 0  # its requests that are waiting for news now
    merged: dict[str, int] | None = None  # its holdings, until a page changes

    def age_s(self, now_s: float) -> float | None:
        """Of the newest sign of life."""
        if self.status_held is None:
            return None
        return min(self.status_held.age_s(now_s), 0 if self.listening else now_s - self.direct_s)

    def heard_s(self, now_s: float) -> float:
        """When its last report was written."""
        return now_s - self.status_held.age_s(now_s) if self.status_held else -math.inf

    def is_direct(self, now_s: float) -> bool:
        return self.listening > 0 or now_s - self.direct_s < 3

    def clock(self, now_s: float) -> NodeTime | None:
        """The least that its clock can say now. Time in a carrier is left out: only the carrier vouches for it."""
        if self.status is None or self.status_held is None:
            return None
        since_s = max(0, now_s - self.status_held.received_s) * 0.9995  # two crystals never quite agree
        return NodeTime(boot=self.status.time.boot, monotonic_s=self.status.time.monotonic_s + since_s)

    def held(self, object_id: str) -> int:
        if self.merged is None:
            self.merged = {}
            for page in self.holdings.values():
                self.merged |= page
        return self.merged.get(object_id, 0)


class Fleet:
    def __init__(self, mailbag: Mailbag) -> None:
        self.nodes: dict[str, Reported] = {}
        self._mailbag = mailbag
        mailbag.on_change.append(lambda envelope: self._open(mailbag.at(envelope.slot)))
        mailbag.on_removal.append(self._forget)

    def read(self, archive: Archive) -> None:
        archive.on_change.append(lambda held, _: self._open(held))
        archive.on_removal.append(self._forget)

    def __getitem__(self, name: str) -> Reported:
        return self.nodes.get(name) or self.nodes.setdefault(name, Reported(name))

    def has_dropped_out(self, name: str, now_s: float) -> bool:
        """Whether each node that it last had in reach has since reported without it."""
        node = self[name]
        neighbours = [self[link.node] for link in node.status.links] if node.status else []
        return not node.is_direct(now_s) and all(
            each.status
            and each.heard_s(now_s) > node.heard_s(now_s)
            and all(link.node != name for link in each.status.links)
            for each in neighbours
        )

    def _open(self, held: Held | None) -> None:
        if not held or (envelope := held.envelope).kind not in FROM_NODES:
            return
        node = self[author_of(envelope)]
        with contextlib.suppress(ValueError):  # from a later release, or a node gone wrong: its last sound word stands
            if envelope.kind == "status":
                node.status, node.status_held = Status.model_validate_json(envelope.body), held
            elif envelope.kind == "holdings":
                node.holdings[envelope.slot], node.merged = Holdings.model_validate_json(envelope.body).segments, None
            elif envelope.kind == "demand":
                node.demand[envelope.slot] = Demand.model_validate_json(envelope.body).requests, held
            elif envelope.kind == "wants":
                node.wants = Wants.model_validate_json(envelope.body).wants
            else:
                node.offer = Offer.model_validate_json(envelope.body)

    def _forget(self, envelope: Envelope) -> None:
        if envelope.kind == "status" and not self._mailbag.at(envelope.slot):
            self.nodes.pop(author_of(envelope), None)
        elif node := self.nodes.get(author_of(envelope)):
            node.holdings.pop(envelope.slot, None)
            node.demand.pop(envelope.slot, None)
            node.merged = None
