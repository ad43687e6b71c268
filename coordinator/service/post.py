"""The coordinator's mailbag and archive: saving them, and who is told of what."""

import asyncio
import contextlib
import itertools
import sqlite3
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from coordinator.service.state.database import ENVELOPES, TROUBLE, Database, Deposed
from skycache.errors import UserError
from skycache.protocol.archive import Archive
from skycache.protocol.cards import ENVELOPE
from skycache.protocol.envelopes import KINDS, Envelope, Kind, Summary
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import FROM_AUTHORITY, Held, Mailbag
from skycache.protocol.plans import TIMETABLE
from skycache.protocol.topics import Topics, is_archived, owner_of, topic_of
from skycache.runtime.daemon import Signal

REPORT_CHARACTERS = 2 << 30
_ADDRESSED: tuple[Kind, ...] = ("order", "plan")
_KEPT_AT_ONCE = 200
_FIRST_WORD_S, _NEXT_WORD_S = 5, 2  # that nodes take to begin handing back a lost catalogue, and to go on

now_s = time.monotonic


def _is_addressed(envelope: Envelope) -> bool:
    return envelope.kind in _ADDRESSED and envelope.key != TIMETABLE and not is_archived(envelope.slot)


class PostOffice:
    def __init__(self, identity: Identity, database: Database) -> None:
        self.mailbag = Mailbag(identity, REPORT_CHARACTERS)
        self.archive, self.topics = Archive(sqlite3.connect(":memory:", isolation_level=None), self.mailbag), Topics()
        self.news = Signal()  # for everyone
        self.mail: defaultdict[str, Signal] = defaultdict(Signal)  # for one node
        self._database = database
        self._saved_ahead: Envelope | None = None
        self._is_issuing = False
        self._waiting_until_s = self._learning_until_s = 0.0
        self._direct: set[str] = set()
        self._carriers: set[str] = set()
        self.mailbag.on_change.append(self._announce)
        self.mailbag.on_dismissal.append(self.archive.forget)

    async def load(self, unix_s: float) -> None:
        """`unix_s` is the date by the clock that dated the rows."""
        stored: dict[Kind, list[tuple[Envelope, float]]] = {kind: [] for kind in KINDS}
        async for rows in self._database.rows(ENVELOPES):
            for _, text, saved_unix_s in rows:
                envelope = ENVELOPE.validate_json(text)
                stored[envelope.kind].append((envelope, max(0, unix_s - saved_unix_s)))
        if stored["member"] and not self.mailbag.is_genuine(stored["member"][0][0]):
            raise UserError("the database belongs to a fleet with other keys; use its key, or another database")
        for count, (envelope, since_s) in enumerate(pair for kind in KINDS for pair in stored[kind]):
            # As if received now: an order's date must never run ahead of its addressee's clock.
            bag = self.archive if is_archived(envelope.slot) else self.mailbag
            bag.keep(replace(envelope, age_s=envelope.age_s + since_s), now_s())
            if count % 1000 == 0:
                await asyncio.sleep(0)
        self.mailbag.on_change.append(lambda envelope: self._save(self.mailbag.at(envelope.slot)))
        self.archive.on_change.append(self._archived)
        self._waiting_until_s = 0 if stored["member"] else now_s() + _FIRST_WORD_S
        for removals in (self.mailbag.on_removal, self.archive.on_removal):
            removals.append(lambda envelope: self._database.note(ENVELOPES, envelope.slot, None))

    @property
    def may_be_learning(self) -> bool:
        """Whether the fleet may still be handing back listings that the database has lost."""
        return now_s() < self._waiting_until_s or self.is_learning

    @property
    def is_learning(self) -> bool:
        """Whether it is doing so."""
        return now_s() < self._learning_until_s

    def _archived(self, held: Held, replaced: int) -> None:
        self._save(held)
        if held.envelope.kind == "listing" and held.envelope is not self._saved_ahead:
            self._learning_until_s = now_s() + _NEXT_WORD_S

    def _save(self, held: Held | None) -> None:
        if held and held.envelope is not self._saved_ahead:
            self._database.note(ENVELOPES, held.envelope.slot, partial(self._row, held))

    @staticmethod
    def _row(held: Held) -> tuple[str, str, float]:
        return held.envelope.slot, ENVELOPE.dump_json(held.aged(now_s())).decode(), time.time()

    def _announce(self, envelope: Envelope) -> None:
        if _is_addressed(envelope):
            for name in (envelope.key, *(() if envelope.key in self._direct else self._carriers)):
                self.mail[name].send()
        elif envelope.kind in FROM_AUTHORITY:
            self.news.send()

    def announce_topics(self) -> None:
        """Not in the middle of a publication, so that no node sets out with half of it."""
        if self._is_issuing:
            return
        for topic, summary in self.archive.changed_topics().items():
            self.topics[topic] = summary
            if not (owner := owner_of(topic)):
                self.news.send()
            elif topic.startswith("plan/"):
                for name in (owner, *(() if owner in self._direct else self._carriers)):
                    self.mail[name].send()

    async def issue(self, envelopes: Sequence[Envelope]) -> None:
        """They are saved in one transaction before any node can hear of them, so a crash leaves all or none."""
        if not self._database.leads:
            raise Deposed
        signed_s = now_s()
        for envelope in envelopes:
            self._save(Held(envelope, 0, signed_s))
        with contextlib.suppress(*TROUBLE):  # a withdrawal goes out all the same, and the operator is told
            await self._database.flush()
        self._is_issuing = True
        try:
            for count, envelope in enumerate(envelopes, 1):
                self._saved_ahead = envelope
                self.archive.keep(envelope, signed_s)
                if count % _KEPT_AT_ONCE == 0:
                    await asyncio.sleep(0)
        finally:
            self._is_issuing = False
            self.announce_topics()

    def sign(self, kind: Kind, key: str, body: str) -> int:
        """The coordinator signs only while it leads."""
        if not self._database.leads:
            raise Deposed
        return self.mailbag.post(kind, key, body, now_s()).number

    def suits(self, caller: str, envelope: Envelope) -> bool:
        """A node is given others' plans and orders only if it might be their way to them."""
        if is_archived(envelope.slot):
            return self._suits_topic(caller, topic_of(envelope))
        is_ours = not _is_addressed(envelope) or envelope.key == caller
        return is_ours or (caller in self._carriers and envelope.key not in self._direct)

    def _suits_topic(self, caller: str, topic: str) -> bool:
        if (owner := owner_of(topic)) in ("", caller):
            return True
        roles = {member.role for name in (owner, caller) if (member := self.mailbag.member(name))}
        return (
            topic.startswith("plan/") and caller in self._carriers and owner not in self._direct and roles != {"ferry"}
        )

    def topics_for(self, caller: str, mark: int) -> dict[str, Summary]:
        return self.topics.since(mark, partial(self._suits_topic, caller))

    def note_whereabouts(self, everyone: set[str], direct: set[str], carriers: set[str]) -> None:
        """What is for a node that has just left must now be offered to those who might carry it."""
        away = everyone - direct if carriers - self._carriers else self._direct - direct
        self._direct, self._carriers = direct, carriers
        for name, kind in itertools.product(away, _ADDRESSED):
            self.mailbag.offer_again(kind, name)
        for topic in (f"plan/{name}" for name in away):
            self.topics[topic] = self.topics[topic]
        for name in carriers if away else ():
            self.mail[name].send()
