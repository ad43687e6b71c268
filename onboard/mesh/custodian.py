"""Carrying out what `custody` decides of each copy, as listings and copies come."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterable

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.mesh.catalogue import Line
from onboard.mesh.peers import Peers
from onboard.mesh.plan_pages import PlanPages
from onboard.mesh.post import PostOffice
from onboard.mesh.unfinished import UnfinishedUploads
from onboard.rules.custody import UNSURE, Fate, Word, fate, fate_when_void, settled_pin
from onboard.store.copy import Copy
from onboard.store.packed import Packed
from onboard.store.store import Store
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import key_id_of

NAMELESS = "?"
_TICK_S = 0.25
_AT_ONCE = 256
_ROUND_SHARE = 0.1  # of the node's time, for going through the whole store


class Custodian:
    def __init__(self, store: Store, editions: Editions, post: PostOffice, peers: Peers, pages: PlanPages) -> None:
        self._store, self._editions, self._catalogue = store, editions, editions.catalogue
        self._post, self._peers, self._pages = post, peers, pages
        self.unfinished = UnfinishedUploads()
        self._turn = asyncio.Lock()
        self._changed: set[str] = set()
        self._unsure = Packed("d")  # when each was noted
        self._voided = Packed("d")  # likewise
        self._settled_as_of: object = None
        store.changes.listeners.append(self._changed.add)
        pages.on_planned = self._changed.add
        self._catalogue.on_listing.append(self._learn)
        self._catalogue.on_void.append(self._void)

    def uploaded(self, object_id: str) -> None:
        """Once it has its pin."""
        if (copy := self._store.copies.peek(object_id)) and copy.pin == UNSURE:
            self._unsure.put(object_id, now_s())  # only what the coordinator says from now on can settle it
        self._changed.add(object_id)

    async def give_up(self, ids: Iterable[str], latest: int) -> None:
        """The coordinator says, now, that its latest listing is this, and that the next is to free these."""
        for object_id in ids:
            if (copy := self._store.find(object_id)) and copy.pin == UNSURE:
                self._store.pin(copy, latest)
        await self._store.settled()

    def _word(self, copy: Copy, line: Line) -> Word:
        listing, post = line.listing, self._post
        if post.role == "ground":
            grounds = sum(each.role == "ground" and not each.revoked for each in post.mailbag.members.values())
            pins_here = (grounds == 1 and listing.library is None) or self._pages.is_rescued(copy.id)
        else:
            is_ours = post.role == "anchor" and listing.pinned and (not post.plan or listing.is_for(post.plan.area))
            pins_here = is_ours and (copy.pinned or self._pages.has(copy.id))
        return Word(line.number, listing.manifest.id if listing.manifest else None, pins_here)

    def _judge(self, object_id: str, line: Line | None) -> None:
        seen = self._store.copies.peek(object_id)
        if seen and line and not seen.gone:
            outcome = fate(object_id, seen.pin, self._word(seen, line), is_ground=self._post.role != "anchor")
            manifest = line.manifest(object_id)
            needs_record = manifest is not None and seen.record_bytes > 0 and not seen.recorded
            if (outcome is not Fate.KEEP or needs_record) and (copy := self._store.find(object_id)):
                self._carry_out(outcome, copy, line, manifest)
        if not seen or seen.gone or not seen.pinned or (line and line.manifest(object_id)):
            self.unfinished.remove(object_id)

    def _carry_out(self, outcome: Fate, copy: Copy, line: Line, manifest: Manifest | None) -> None:
        store = self._store
        if manifest is None:
            self._editions.replace(copy, line.listing.manifest)
            self.unfinished.remove(copy.id)
        elif copy.record_bytes:
            store.acquire(manifest)
            if not copy.recorded:
                store.revise(copy, manifest)
            if outcome is Fate.PIN:
                store.pin(copy, line.number)
            elif outcome is Fate.UNPIN:
                store.unpin(copy)
            store.release(copy)

    def _learn(self, key: str, line: Line) -> None:
        for object_id in self._store.copies.ids_of(key):
            self._judge(object_id, line)
            self._changed.add(object_id)

    def _void(self, key: str) -> None:
        """The listing is dead, but a newer one for the same bytes may be on its way. A master needs that one anyway."""
        for object_id in self._store.copies.ids_of(key):
            self._voided.put(object_id, now_s())
            self._changed.add(object_id)

    async def name_of(self, object_id: str) -> str | None:
        seen = self._store.copies.peek(object_id)
        record = seen and (seen.record or (await asyncio.to_thread(self._store.disk.read_record, object_id))[1])
        return record.name if isinstance(record, Manifest) else None

    async def _review(self, ids: list[str]) -> None:
        lines, unlisted = await self._catalogue.lines(map(key_id_of, ids)), []
        for object_id in ids:
            self._judge(object_id, line := lines.get(key_id_of(object_id)))
            if (seen := self._store.copies.peek(object_id)) and seen.pinned:
                if seen.pin == UNSURE and not self._unsure.get(object_id):
                    self._unsure.put(object_id, now_s())
                if not (line and line.manifest(object_id)) and object_id not in self.unfinished:
                    unlisted.append((object_id, seen.size_bytes or 0))
        for object_id, size_bytes in unlisted if self._post.role != "anchor" else ():
            top = (await self.name_of(object_id) or NAMELESS).partition("/")[0]
            self.unfinished.add(object_id, top, size_bytes)

    async def _due(self, noted: Packed, before_s: float) -> AsyncIterator[tuple[str, Line | None]]:
        due = (object_id for object_id, (noted_s,) in noted if noted_s < before_s)
        while some := list(itertools.islice(due, _AT_ONCE)):
            lines = await self._catalogue.lines(map(key_id_of, some))
            for object_id in some:
                if (row := noted.get(object_id)) and row[0] < before_s:
                    yield object_id, lines.get(key_id_of(object_id))
            await self._store.settled()

    async def _settle(self) -> None:
        level_s = max((link.level_s for link in self._peers.others), default=0)
        if self._settled_as_of == (as_of := (level_s, self._catalogue.changes)):
            return
        self._settled_as_of = as_of
        async for object_id, line in self._due(self._unsure, level_s):
            if not (copy := self._store.find(object_id)) or copy.pin != UNSURE:
                self._unsure.pop(object_id)
            elif (pin := settled_pin(object_id, self._word(copy, line) if line else None)) != UNSURE:
                self._store.pin(copy, pin)

    async def _drop_voided(self) -> None:
        """Once some party has said all that it knows, since a void crosses before the older listings do."""
        level_s = max((link.level_s for link in (*self._peers.others, *self._peers.all)), default=0)
        async for object_id, line in self._due(self._voided, level_s):
            self._voided.pop(object_id)
            if not line and (copy := self._store.find(object_id)):
                outcome = fate_when_void(copy.pin, is_ground=self._post.role != "anchor")
                if outcome is not Fate.KEEP:
                    (self._store.discard if outcome is Fate.DISCARD else self._store.unpin)(copy)

    async def catch_up(self) -> None:
        async with self._turn:
            while self._changed:
                await self._review([self._changed.pop() for _ in range(min(_AT_ONCE, len(self._changed)))])

    async def keep_watching(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self.catch_up()
            await self._settle()
            await self._drop_voided()

    async def keep_going_round(self) -> None:
        """At a start, since a power cut may have come between a listing and its outcome; and in a new area."""
        basis: object = None
        while True:
            plan = self._post.plan
            if basis == (basis := (self._post.archivist.topics.fresh_starts, plan and plan.area, self._pages.is_known)):
                await asyncio.sleep(1)
                continue
            ids = self._store.copies.ids()
            while some := list(itertools.islice(ids, _AT_ONCE)):
                began_s = now_s()
                self._changed.update(some)
                await self.catch_up()
                await asyncio.sleep((now_s() - began_s) / _ROUND_SHARE)
