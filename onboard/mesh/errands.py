"""Wanted URLs: finding a reply for each at a peer, or having a peer with an uplink pull one."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

from onboard.clock import moment, now_s
from onboard.fetch.mounts import Mounts
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.fetch.versions import Versions
from onboard.rules.freshness import time_left_s
from onboard.rules.reply import StoredReply
from skycache.protocol.reports import Want

RELAY_AGAIN_S = 120
_REST_S = 0.5


@dataclass(slots=True)
class _Errand:
    pull: Pull
    had: StoredReply | None = None  # before the errand began; it was not good enough
    reply: StoredReply | None = None
    begun: bool = False
    relayed_s: float | None = None


class Errands:
    def __init__(self, supply: Supply, versions: Versions, mounts: Mounts) -> None:
        self.changes = 0
        self._supply, self._versions, self._mounts = supply, versions, mounts
        self._errands: dict[str, _Errand] = {}

    def set(self, wants: Iterable[Want]) -> None:
        """A URL outside this node's own origins is ignored, whoever wants it."""
        pulls = filter(None, map(self._mounts.pull_for, wants))
        self._errands = {pull.url: self._errands.get(pull.url) or _Errand(pull) for pull in pulls}

    def reply_for(self, want: Want) -> StoredReply | None:
        errand = self._errands.get(want.name)
        return errand.reply if errand else None

    def is_running(self, object_id: str) -> bool:
        return any(errand.reply and errand.reply.id == object_id for errand in self._errands.values())

    def has_filled(self, want: Want) -> bool:
        errand = self._errands.get(want.name)
        if not errand or not errand.reply or errand.reply is errand.had:
            return False
        copy = self._supply.store.find(errand.reply.id)
        return bool(copy and copy.complete)

    async def keep_running(self) -> None:
        while True:
            for errand in list(self._errands.values()):
                await self._run(errand)
            await asyncio.sleep(_REST_S)

    async def _run(self, errand: _Errand) -> None:
        pull, store = errand.pull, self._supply.store
        reply = await self._versions.local(pull) or errand.reply
        if not errand.begun:
            copy = store.find(reply.id) if reply else None
            errand.begun, errand.had = True, reply if copy and copy.complete else None
        reply = await self._versions.from_peers(pull, reply)
        copy = store.find(reply.id) if reply else None
        is_done = reply and copy and copy.complete and time_left_s(reply, moment(), pull.origin.settings) > 0
        is_due = errand.relayed_s is None or now_s() - errand.relayed_s > RELAY_AGAIN_S
        if not is_done and is_due and self._versions.relays():
            errand.relayed_s = now_s()
            reply = await self._versions.through_a_relay(pull) or reply
        if reply and reply.size_bytes == 0:  # there is no segment whose coming would store it
            copy = store.acquire(reply)
            await store.save(copy)
            store.release(copy)
        self.changes += (reply.id if reply else None) != (errand.reply.id if errand.reply else None)
        errand.reply = reply
