"""Wanted URLs: finding a reply for each at a peer, or having a peer with an uplink pull one.

A public origin's page is wanted with all that it needs. Each node reads that from the page, once it has it.
"""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field

from onboard.clock import moment, now_s
from onboard.fetch.documents import Documents
from onboard.fetch.mounts import Mounts
from onboard.fetch.stream import Pull
from onboard.fetch.supply import Supply
from onboard.fetch.versions import Versions
from onboard.rules.freshness import time_left_s
from onboard.rules.reply import StoredReply
from onboard.rules.requisites import Requisite, Walk
from skycache.protocol.reports import Want

RELAY_AGAIN_S = 120
_REST_S = 0.5
_AT_ONCE = 6
_MOST_REQUISITES = 1024  # of all pages together; the others' turn comes as these are delivered
_FRUITLESS_CONTACTS = 3  # after so many, what a page still lacks is taken not to exist

Company = frozenset[tuple[str, float | None]]  # who is in reach, and since when


@dataclass(slots=True)
class _Errand:
    pull: Pull
    had: StoredReply | None = None  # before the errand began; it was not good enough
    reply: StoredReply | None = None
    begun: bool = False
    relayed_s: float | None = None
    is_relayed: bool = False
    company: Company | None = None  # when it last ran
    read_id: str = ""  # the reply that `needs` were read from
    needs: list[Requisite] = field(default_factory=list)


@dataclass(slots=True)
class _Page:
    """What goes with a wanted URL."""

    read_id: str = ""  # the reply that the rest was last true of
    requisites: dict[str, _Errand] = field(default_factory=dict)
    arrived: int = 0  # how many of them are all here
    is_whole: bool = False
    fruitless: set[Company] = field(default_factory=set)  # since one last came


class Errands:
    def __init__(self, supply: Supply, versions: Versions, mounts: Mounts, documents: Documents) -> None:
        self.changes = 0
        self._supply, self._versions, self._mounts, self._documents = supply, versions, mounts, documents
        self._errands: dict[str, _Errand] = {}
        self._requisites: dict[str, _Errand] = {}
        self._pages: dict[str, _Page] = {}
        self._running: tuple[int, frozenset[str]] = 0, frozenset()  # the replies' ids, as of so many changes

    def set(self, wants: Iterable[Want]) -> None:
        """A URL outside this node's own origins is ignored, whoever wants it."""
        pulls = filter(None, map(self._mounts.pull_for, wants))
        self._errands = {pull.url: self._errands.get(pull.url) or _Errand(pull) for pull in pulls}
        self._pages = {url: page for url, page in self._pages.items() if url in self._errands}

    def reply_for(self, want: Want) -> StoredReply | None:
        errand = self._errands.get(want.name)
        return errand.reply if errand else None

    def requisites_of(self, want: Want) -> list[StoredReply]:
        page = self._pages.get(want.name)
        return [each.reply for each in page.requisites.values() if each.reply] if page else []

    def is_running(self, object_id: str) -> bool:
        if self._running[0] != self.changes:
            errands = *self._errands.values(), *self._requisites.values()
            self._running = self.changes, frozenset(errand.reply.id for errand in errands if errand.reply)
        return object_id in self._running[1]

    def has_filled(self, want: Want) -> bool:
        errand = self._errands.get(want.name)
        if not errand or not errand.reply or not self._is_here(errand):
            return False
        if not errand.pull.origin.settings.public:
            return errand.reply is not errand.had
        page = self._pages.get(want.name)
        if errand.reply is errand.had or not page or page.read_id != errand.reply.id:
            return False
        return page.is_whole or len(page.fruitless) > _FRUITLESS_CONTACTS

    def _is_here(self, errand: _Errand) -> bool:
        copy = self._supply.store.find(errand.reply.id) if errand.reply else None
        return bool(copy and copy.complete)

    def _company(self) -> Company:
        return frozenset((peer.name, peer.contacts.began_s) for peer in self._supply.peers.in_reach)

    async def keep_running(self) -> None:
        while True:
            for errand in list(self._errands.values()):
                await self._run(errand)
            for url, errand in list(self._errands.items()):
                is_public = errand.pull.origin.settings.public
                if is_public and url in self._errands and errand.reply and self._is_here(errand):
                    await self._follow(errand, errand.reply, self._pages.setdefault(url, _Page()))
            self._requisites = {url: each for page in self._pages.values() for url, each in page.requisites.items()}
            await asyncio.sleep(_REST_S)

    async def _follow(self, wanted: _Errand, reply: StoredReply, page: _Page) -> None:
        """Go through what a page needs, as far as that is known from what has come."""
        company = self._company()
        is_read = all(
            each.read_id == each.reply.id for each in page.requisites.values() if each.reply and self._is_here(each)
        )
        if page.read_id == reply.id and is_read and not company:
            return  # nothing has come, and nothing can
        walk, needed, is_whole = Walk(wanted.pull.url), {}, True
        while some := walk.take(_AT_ONCE):
            errands = [self._errand_for(each) if each.depth else wanted for each in some]
            others = (each for each in errands if each and each is not wanted)
            await asyncio.gather(*(self._run(e) for e in others if e.company != company or not self._is_here(e)))
            for role, errand in zip(some, errands, strict=True):
                if not walk.admits(role, errand.reply.size_bytes or 0 if errand and errand.reply else 0):
                    continue
                if errand and errand is not wanted:  # at once, so that the copying begins while the rest are found
                    self.changes += role.url not in page.requisites
                    needed[role.url] = page.requisites[role.url] = errand
                if errand and self._is_here(errand):
                    walk.add(role, await self._needs(errand, role))
                else:
                    is_whole = False
        self.changes += len(needed) != len(page.requisites)
        page.read_id, page.requisites, page.is_whole = reply.id, needed, is_whole
        if page.arrived != (arrived := self._arrived(page)):
            page.arrived, page.fruitless = arrived, set()
        if company and len(page.fruitless) <= _FRUITLESS_CONTACTS:
            page.fruitless.add(company)

    def _arrived(self, page: _Page) -> int:
        return sum(map(self._is_here, page.requisites.values()))

    def _errand_for(self, requisite: Requisite) -> _Errand | None:
        url = requisite.url
        is_new = url not in self._requisites and len(self._requisites) < _MOST_REQUISITES
        if is_new and (pull := self._mounts.pull_for(Want(name=url, pulled=True))):
            pull.most_bytes = requisite.most_bytes
            self._requisites[url] = _Errand(pull)
        return self._requisites.get(url)

    async def _needs(self, errand: _Errand, role: Requisite) -> list[Requisite]:
        if (reply := errand.reply) and errand.read_id != reply.id:
            copy = self._supply.store.acquire(reply)
            try:
                errand.needs = await self._documents.needs(copy, reply, errand.pull.origin, role)
            finally:
                self._supply.store.release(copy)
            errand.read_id = reply.id
        return errand.needs

    async def _run(self, errand: _Errand) -> None:
        pull, store, company = errand.pull, self._supply.store, self._company()
        reply = await self._versions.local(pull) or errand.reply
        if not errand.begun:
            copy = store.find(reply.id) if reply else None
            errand.begun, errand.had = True, reply if copy and copy.complete else None
        reply = await self._versions.from_peers(pull, reply)
        copy = store.find(reply.id) if reply else None
        is_done = reply and copy and copy.complete and time_left_s(reply, moment(), pull.origin.settings) > 0
        is_cut_short = errand.company != company and not errand.is_relayed  # the last contact may have ended too soon
        is_due = errand.relayed_s is None or now_s() - errand.relayed_s > RELAY_AGAIN_S or is_cut_short
        if not is_done and is_due and self._versions.relays():
            errand.relayed_s = now_s()
            relayed = await self._versions.through_a_relay(pull, reply)
            reply, errand.is_relayed = relayed or reply, relayed is not None
        if reply and reply.size_bytes == 0:  # there is no segment whose coming would store it
            copy = store.acquire(reply)
            await store.save(copy)
            store.release(copy)
        self.changes += (reply.id if reply else None) != (errand.reply.id if errand.reply else None)
        errand.reply, errand.company = reply, company
