"""The stored replies for a URL: finding the one for a request, here or at a peer, and replacing it."""

from collections.abc import Iterable
from dataclasses import replace

from onboard.clock import moment, now_s
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.mesh.peer import Peer
from onboard.rules.reply import StoredReply
from onboard.rules.storing import MAX_VARIANTS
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
        replies = [each for each in await self._all(pull.url) if pull.selects(each) and self._can_be_completed(each)]
        best = _best_of(pull, replies)
        if best and len(replies) > 1 and pull.keeps_copies:
            if self._is_stored(best):
                self._discard(each for each in replies if each is not best)  # they were kept until this had all come
            elif self.is_cut_off(pull) and not self._is_at_hand(best):
                return self._spare(pull, replies) or best
        return best

    async def spare(self, pull: Pull, in_place_of: str = "") -> StoredReply | None:
        """A good copy that is all here, for when a newer one fails. If there is one, the id that is named goes."""
        replies = await self._all(pull.url)
        if spare := self._spare(pull, (each for each in replies if each.id != in_place_of)):
            self._discard(each for each in replies if each.id == in_place_of)
        return spare

    def _spare(self, pull: Pull, replies: Iterable[StoredReply]) -> StoredReply | None:
        good = (each for each in replies if each.status < 400 and pull.selects(each) and self._is_here(each))
        return _best_of(pull, good) if pull.keeps_copies else None

    def _is_here(self, reply: StoredReply) -> bool:
        copy = self._store.find(reply.id)
        return bool(copy and self._supply.has_all_of(copy))

    def _is_stored(self, reply: StoredReply) -> bool:
        copy = self._store.find(reply.id)
        return bool(copy and copy.complete)

    def is_cut_off(self, pull: Pull) -> bool:
        return pull.origin.uplink.left_bytes() <= 0 and not self.relays()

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
                if not superseded and pull.selects(reply) and self._can_be_completed(reply):
                    best = _better(pull, best, reply)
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

    async def through_a_relay(self, pull: Pull, ours: StoredReply | None) -> StoredReply | None:
        """The reply that a peer with an uplink would give one of its own residents, unless ours is better."""
        for peer in self.relays():
            asked, record = moment(), await peer.pull(pull.as_want)
            if isinstance(record, StoredReply) and record.url == pull.url and pull.selects(record):
                if ours and pull.is_error(record) and not pull.is_error(ours):
                    return None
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
        kept = [reply.id for reply in others if not pull.selects(reply)][: MAX_VARIANTS - 1]
        if by and by.status < 300 and not self._is_stored(by) and (spare := self._spare(pull, others)):
            kept.append(spare.id)
        self._discard(reply for reply in others if reply.id not in kept)

    def _discard(self, replies: Iterable[StoredReply]) -> None:
        for reply in replies:
            if copy := self._store.find(reply.id):
                self._store.discard(copy)

    async def invalidate(self, url: str, *, keep: bool) -> None:
        """With `keep`, the replies stay, but their age is forgotten, so that the origin is asked before their use."""
        self._supply.outdated.note(key_id(url), now_s())
        if not keep:
            for each in self._store.copies.versions(key_id(url)):
                self._store.discard(each)
        for reply in await self._all(url) if keep else ():
            if copy := self._store.find(reply.id):
                age_s, received = reply.age_at_s(moment()), reply.received._replace(boot="")
                self._store.revise(copy, replace(reply, age_s=age_s, received=received))


def _best_of(pull: Pull, replies: Iterable[StoredReply]) -> StoredReply | None:
    if pull.keeps_copies:  # the last to come wins, since a cache on the way may have called it the older
        now = moment()
        return max(
            replies,
            key=lambda each: (not pull.is_error(each), each.age_is_known(now), each.received.monotonic_s),
            default=None,
        )
    best = None
    for reply in replies:
        best = _better(pull, best, reply)
    return best


def _better(pull: Pull, best: StoredReply | None, other: StoredReply) -> StoredReply:
    if best is None:
        return other
    if pull.is_error(best) != pull.is_error(other):
        return other if pull.is_error(best) else best
    now = moment()
    # A second's margin, so that two nodes do not keep taking the same reply from each other.
    ours, theirs = (
        (not best.age_is_known(now), best.age_at_s(now)),
        (not other.age_is_known(now), other.age_at_s(now) + 1),
    )
    return other if theirs < ours else best
