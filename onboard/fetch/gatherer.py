"""Fetching what a public origin's page needs, so that it is whole when the uplink has gone."""

import asyncio
import contextlib

from onboard.clock import moment, now_s
from onboard.fetch.documents import Documents, syntax_in
from onboard.fetch.failures import Unavailable
from onboard.fetch.mounts import Mounts
from onboard.fetch.need import Need
from onboard.fetch.origin import OriginReply
from onboard.fetch.puller import Found, Puller
from onboard.fetch.recent import Recent
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.rules.keeping import REDIRECTS
from onboard.rules.reply import StoredReply
from onboard.rules.requisites import LARGEST_BYTES, Requisite, Walk
from skycache.protocol.reports import Want
from skycache.runtime.daemon import Tasks

_AGAIN_S = 600
_SOON_AGAIN_S = 10  # after a failure
_JUST_ASKED_S = 60
_MOST_PAGES = 64
_PAGES_AT_ONCE = 2
_FILES_AT_ONCE = 3


class Gatherer:
    def __init__(self, puller: Puller, supply: Supply, mounts: Mounts, tasks: Tasks) -> None:
        self.documents = Documents(supply)
        self._puller, self._store, self._mounts, self._tasks = puller, supply.store, mounts, tasks
        self._peers = supply.peers
        self._waiting: set[str] = set()
        self._turn = asyncio.Semaphore(_PAGES_AT_ONCE)
        self._rests_until = Recent()

    def follow(self, pull: Pull, reply: StoredReply) -> None:
        """In the background, and at the cost of whoever asked for the page."""
        is_page = reply.status in REDIRECTS or (reply.status == 200 and syntax_in(reply.fields) == "html")
        is_due = reply.id not in self._waiting and now_s() > self._rests_until.when_s(reply.id)
        has_a_source = pull.origin.uplink.left_bytes(pull.client) > 0 or bool(self._peers.in_reach)
        if pull.origin.settings.public and is_page and is_due and has_a_source and len(self._waiting) < _MOST_PAGES:
            self._waiting.add(reply.id)
            self._tasks.start(self._gather(pull, reply.id))

    async def _gather(self, page: Pull, object_id: str) -> None:
        walk, outcomes = Walk(page.url), []
        try:
            async with self._turn:
                while some := walk.take(_FILES_AT_ONCE):
                    outcomes += await asyncio.gather(*(self._fetch(each, walk, page.client) for each in some))
        finally:
            self._waiting.remove(object_id)
            self._rests_until.note(object_id, now_s() + (_AGAIN_S if all(outcomes) else _SOON_AGAIN_S))

    async def _fetch(self, requisite: Requisite, walk: Walk, client: str) -> bool:
        """False if it is worth trying again soon."""
        if not (pull := self._mounts.pull_for(Want(name=requisite.url, pulled=True), client)):
            return True
        # What nobody has asked for must leave budget for what they will.
        left_bytes = pull.origin.uplink.left_bytes(client) or LARGEST_BYTES * 2 * _FILES_AT_ONCE  # a relay has its own
        pull.most_bytes = min(LARGEST_BYTES, walk.left_bytes, left_bytes / (2 * _FILES_AT_ONCE))
        with contextlib.suppress(Unavailable):
            found = await self._find(pull, is_page=not requisite.depth)
            if isinstance(found, OriginReply):
                found.close()
                return found.status < 500 and found.status != 429
            try:
                most_bytes = pull.most_bytes if requisite.depth and not found.copy.complete else LARGEST_BYTES
                is_here = await self.documents.bring(found.copy, Need(client, pull, metered=True), most_bytes)
                size_bytes = found.copy.size_bytes
                if walk.admits(requisite, int(most_bytes) if size_bytes is None else size_bytes) and is_here:
                    if size_bytes == 0:  # there is no segment whose coming would store it
                        await self._store.save(found.copy)
                    walk.add(requisite, await self.documents.needs(found.copy, found.reply, pull.origin, requisite))
            finally:
                self._store.release(found.copy)
            return True
        return False

    async def _find(self, pull: Pull, *, is_page: bool) -> Found | OriginReply:
        stored = await self._puller.versions.local(pull)
        if stored and (is_page or (stored.age_is_known(now := moment()) and stored.age_at_s(now) < _JUST_ASKED_S)):
            return Found(self._store.acquire(stored), stored)
        return await self._puller.get(pull, "GET")
