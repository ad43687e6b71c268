"""The node's post office: its mailbag and its archive, kept across restarts, and what the envelopes for it say."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from onboard.clock import WallClock, now_s
from onboard.mesh.archivist import Archivist
from onboard.mesh.catalogue import Catalogue
from onboard.rules import carrying
from onboard.rules.carrying import Standing
from onboard.store.index import ENVELOPES, Row
from onboard.store.store import Store
from onboard.store.thrift import OFTEN, RARELY
from skycache.protocol.archive import Archive
from skycache.protocol.cards import ENVELOPE
from skycache.protocol.envelopes import KINDS, Envelope
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Held, Mailbag
from skycache.protocol.plans import PLAUSIBLE_UNIX_S, TIMETABLE, Plan, Timetable
from skycache.protocol.topics import LISTINGS, is_archived, owner_of
from skycache.runtime.daemon import Signal

log = logging.getLogger(__name__)

CARRIED_CHARACTERS = 16 << 20  # of other nodes' reports in the mailbag
_UNSAVED_NUMBERS = 1 << 20  # more than a node can use between two commits


class PostOffice:
    def __init__(self, identity: Identity, store: Store, wall: WallClock, catalogue: Catalogue) -> None:
        self.name, self.role = identity.name, identity.member.role
        self.mailbag = Mailbag(identity, CARRIED_CHARACTERS)
        self.archivist, self.catalogue = Archivist(store.disk.folder, self.mailbag), catalogue
        self.run_s = store.run_s  # the archive's clock
        self.standing: Callable[[], Standing] = lambda: Standing(self.name, self.role)
        self.plan: Plan | None = None
        self.first_number = 0  # for its own reports: above any that a power cut may have made it forget
        self._timetable: Timetable | None = None
        self._dated_by_wall = 0  # a timetable from before a restart, since its age leaves out the time switched off
        self.changed = Signal()
        self._store, self._wall = store, wall
        self._pokes: list[Callable[[], None]] = []
        self._dismissed: list[str] = []
        self.mailbag.on_change.append(self._open)
        self.archivist.on_change.append(self._stir)
        catalogue.read_from(self.archivist)

    @property
    def plan_number(self) -> int:
        return self.mailbag.number(f"plan/{self.name}")

    def timetable(self) -> tuple[Timetable, float] | None:
        """With its age. None if there is none, or if its age cannot be known."""
        if not self._timetable or not (held := self.mailbag.get("plan", TIMETABLE)):
            return None
        if held.envelope.number != self._dated_by_wall:
            return self._timetable, held.age_s(now_s())
        if (unix_s := self._wall.fleet_unix_s()) is None or self._timetable.unix_s < PLAUSIBLE_UNIX_S:
            return None
        return self._timetable, max(held.age_s(now_s()), unix_s - self._timetable.unix_s)

    def takes(self, giver: Standing, topic: str) -> bool:
        owner = self.mailbag.member(owner_of(topic))
        return carrying.takes(topic, self.standing(), giver, owner.role if owner else None)

    async def load(self) -> None:
        """Signatures are checked again for what gives authority, in case the folder was another fleet's."""
        stored = await self._read_index()
        stored.sort(key=lambda pair: KINDS.index(pair[0].kind))
        is_ours = bool(stored) and self.mailbag.is_genuine(stored[0][0])
        for envelope, run_s in stored:
            keep = (
                self.mailbag.receive
                if envelope.kind in ("member", "order", "plan") or not is_ours
                else self.mailbag.keep
            )
            keep(envelope, now_s() - max(0, self.run_s() - run_s))
        await self.archivist.run(self._look_over)
        self._dated_by_wall = self.mailbag.number(f"plan/{TIMETABLE}")
        self.mailbag.on_change.append(self._save)
        self.mailbag.on_removal.append(lambda envelope: self._store.index.note(ENVELOPES, envelope.slot, None))
        self.mailbag.on_dismissal.append(self._dismissed.append)
        self._store.index.on_reset.append(self._save_all)
        self.mailbag.receive(self.mailbag.identity.card, now_s())

    async def _read_index(self) -> list[tuple[Envelope, float]]:
        """Format 1 kept every envelope there. Those of the archive move to it."""
        stored: list[tuple[Envelope, float]] = []
        moved: list[str] = []
        async for rows in self._store.index.rows(ENVELOPES):
            moving: list[tuple[Envelope, float]] = []
            for slot, text, run_s in rows:
                with contextlib.suppress(ValueError, TypeError):  # a damaged one will be offered again
                    envelope = replace(ENVELOPE.validate_json(text), age_is_whole=False)
                    (moving if is_archived(envelope.slot) else stored).append((envelope, float(run_s)))
                    moved += [slot] * is_archived(envelope.slot)
            if moving:
                await self.archivist.run(lambda archive, moving=moving: [archive.keep(*each) for each in moving])  # type: ignore[misc]
        if moved:
            await self.archivist.commit()
        for slot in moved if self.archivist.is_on_the_card else ():
            self._store.index.note(ENVELOPES, slot, None)
        return stored

    def _look_over(self, archive: Archive) -> None:
        for topic in list(archive.summaries):
            newest = next(archive.newest_first(topic), None)
            is_foreign = newest and topic in LISTINGS and not self.mailbag.is_genuine(newest[2].envelope)
            if is_foreign:
                archive.clear()
                break
            if (member := self.mailbag.members.get(owner_of(topic))) and member.revoked:
                archive.forget(owner_of(topic))
        own = (archive.last_number(f"{kind}/{self.name}") for kind in ("holdings", "demand"))
        self.first_number = max(own) + _UNSAVED_NUMBERS

    async def keep_tidy(self) -> None:
        while True:
            while self._dismissed:
                await self.archivist.run(partial(Archive.forget, node=self._dismissed.pop()))
                self.archivist.topics.fresh_starts += 1
            await asyncio.sleep(1)

    def _save(self, envelope: Envelope) -> None:
        index = self._store.index
        if held := self.mailbag.at(envelope.slot):
            index.note(ENVELOPES, envelope.slot, partial(self._row, held))
        if envelope.kind == "member" or envelope.slot == f"order/{self.name}":  # a revocation must outlive a power cut
            index.thrift.press()
        elif envelope.key == self.name and envelope.kind in ("plan", "wants"):
            index.thrift.hurry(now_s(), RARELY if envelope.kind == "plan" else OFTEN)

    def save_soon(self) -> None:
        """After a contact, since what it brought may now be nowhere else on its way."""
        self._store.index.thrift.hurry(now_s())
        self.archivist.thrift.hurry(now_s())

    def _save_all(self) -> None:
        for kind in KINDS:
            for held in self.mailbag.all_of(kind):
                self._save(held.envelope)

    def _row(self, held: Held) -> Row:
        return held.envelope.slot, ENVELOPE.dump_json(held.aged(now_s())).decode(), self.run_s()

    def _open(self, envelope: Envelope) -> None:
        try:
            if envelope.slot == f"plan/{self.name}":
                self.plan = Plan.model_validate_json(envelope.body)
            elif envelope.slot == f"plan/{TIMETABLE}":
                self._timetable = Timetable.model_validate_json(envelope.body)
        except ValueError:
            log.warning("the envelope %s cannot be read; this node may need an upgrade", envelope.slot)
        self._stir()

    def _stir(self) -> None:
        self.changed.send()
        for poke in self._pokes:
            poke()

    def is_current(self, card: Envelope) -> bool:
        self.mailbag.receive(card, now_s())
        return self.mailbag.number(card.slot) == card.number

    def hear_the_time(self, unix_s: float | None, *, from_coordinator: bool) -> None:
        if unix_s is not None:
            self._wall.set(unix_s, "coordinator" if from_coordinator else "peer")

    @contextlib.contextmanager
    def notifying(self, poke: Callable[[], None]) -> Iterator[None]:
        self._pokes.append(poke)
        try:
            yield
        finally:
            self._pokes.remove(poke)
