"""The stored replies for a URL: finding the one for a request, here or at a peer, and replacing it."""

from onboard.clock import moment, now_s
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.mesh.peer import Peer
from onboard.rules.reply import StoredReply
from onboard.rules.storing import MAX_VARIANTS, is_selected_by
from skycache.protocol.segments import key_id, mask_of


class Versions:
    def __init__(self, supply: Supply) -> None:
        self._supply, self._store = supply, supply.store

    async def _all(self, url: str) -> list[StoredReply]:
        for copy in self._store.copies.versions(key_id(url)):
            if copy.record is None:
                await self._store.record_of(copy)
        copies = self._store.copies.versions(key_id(url))
        return [c.record for c in copies if not c.gone and isinstance(c.record, StoredReply) and c.record.url == url]

    async def local(self, pull: Pull) -> StoredReply | None:
        best = None
        for reply in await self._all(pull.url):
            if is_selected_by(reply, pull.request) and self._can_be_completed(reply):
                best = _younger(best, reply)
        return best

    def _can_be_completed(self, reply: StoredReply) -> bool:
        if reply.size_bytes is None:
            return bool(self._supply.pumps(reply.id))
        return bool(reply.validator) or self._is_at_hand(reply)

    async def from_peers(self, pull: Pull, best: StoredReply | None) -> StoredReply | None:
        """`best`, unless a peer has a younger reply."""
        key = key_id(pull.url)
        await self._supply.peers.ask_about([key], hastily=True, metered=False)
        for peer, object_id in self._supply.peers.versions(key)[: 2 * MAX_VARIANTS]:
            asked = moment()
            record = await peer.fetch_record(object_id)
            if isinstance(record, StoredReply) and record.url == pull.url and record.size_bytes is not None:
                reply = record.taken_over(asked)
                superseded = now_s() - reply.age_s < self._supply.outdated.when_s(key)
                if not superseded and is_selected_by(reply, pull.request) and self._can_be_completed(reply):
                    best = _younger(best, reply)
        return best and self._adopt(best)

    async def at_hand(self, pull: Pull) -> bool:
        """Whether some reply, however old, could be given in whole without any uplink."""
        local = await self.local(pull)
        return self._is_at_hand(local) or self._is_at_hand(await self.from_peers(pull, local))

    def _is_at_hand(self, reply: StoredReply | None) -> bool:
        if reply is None or reply.size_bytes is None or self._supply.pumps(reply.id):
            return reply is not None
        copy = self._store.find(reply.id)
        return not mask_of(0, reply.size_bytes) & ~self._supply.peers.mask(reply.id) & ~(copy.held if copy else 0)

    def relays(self) -> list[Peer]:
        return [peer for peer in self._supply.peers.in_reach if peer.has_uplink and not peer.metered]

    async def through_a_relay(self, pull: Pull) -> StoredReply | None:
        """The reply that a peer with an uplink would give one of its own residents."""
        for peer in self.relays():
            asked, record = moment(), await peer.pull(pull.as_want)
            if isinstance(record, StoredReply) and record.url == pull.url and is_selected_by(record, pull.request):
                return self._adopt(record.taken_over(asked)) if record.size_bytes is not None else None
        return None

    def _adopt(self, reply: StoredReply) -> StoredReply | None:
        copy = self._store.copies.get(reply.id)
        if copy and copy.size_bytes != reply.size_bytes:
            return None
        if copy and copy.record is not reply:
            self._store.revise(copy, reply)
        return reply

    async def supersede(self, pull: Pull, by: StoredReply | None) -> None:
        """Drop what a newer reply to this request replaces, and the oldest variants past the limit."""
        now = moment()
        others = [reply for reply in await self._all(pull.url) if not by or reply.id != by.id]
        others.sort(key=lambda reply: reply.age_at_s(now))
        kept = [reply.id for reply in others if not is_selected_by(reply, pull.request)][: MAX_VARIANTS - 1]
        for reply in others:
            if reply.id not in kept and (copy := self._store.find(reply.id)):
                self._store.discard(copy)

    def invalidate(self, url: str) -> None:
        self._supply.outdated.note(key_id(url), now_s())
        for copy in self._store.copies.versions(key_id(url)):
            self._store.discard(copy)


def _younger(best: StoredReply | None, other: StoredReply) -> StoredReply:
    if best is None:
        return other
    now = moment()
    # A second's margin, so that two nodes do not keep taking the same reply from each other.
    ours, theirs = (
        (not best.age_is_known(now), best.age_at_s(now)),
        (not other.age_is_known(now), other.age_at_s(now) + 1),
    )
    return other if theirs < ours else best
