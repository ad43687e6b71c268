"""The node's post office: its mailbag, kept across restarts, and what the envelopes for it say."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from functools import partial

from onboard.clock import WallClock, now_s
from onboard.store.index import ENVELOPES, Row
from onboard.store.store import Store
from skycache.protocol.cards import ENVELOPE
from skycache.protocol.envelopes import KINDS, Envelope
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Held, Mailbag
from skycache.protocol.plans import LISTING, PLAUSIBLE_UNIX_S, TIMETABLE, Listing, Plan, Timetable
from skycache.runtime.daemon import Signal

log = logging.getLogger(__name__)

CARRIED_CHARACTERS = 16 << 20  # of other nodes' reports


class PostOffice:
    def __init__(
        self, identity: Identity, store: Store, wall: WallClock, on_listing: Callable[[Listing], None]
    ) -> None:
        self.name, self.role = identity.name, identity.member.role
        self.mailbag = Mailbag(identity, CARRIED_CHARACTERS)
        self.plan: Plan | None = None
        self._timetable: Timetable | None = None
        self._dated_by_wall = 0  # a timetable from before a restart, since its age leaves out the time switched off
        self.changed = Signal()
        self.pressing = asyncio.Event()  # something came that should not wait for the next batch to be written
        self._store, self._wall, self._on_listing = store, wall, on_listing
        self._pokes: list[Callable[[], None]] = []
        self.mailbag.on_change.append(self._open)

    @property
    def plan_number(self) -> int:
        return self.mailbag.number(f"plan/{self.name}")

    def timetable(self) -> tuple[Timetable, float] | None:
        """With its age. None if there is none, or if its age cannot be known."""
        if not self._timetable or not (held := self.mailbag.get("plan", TIMETABLE)):
            return None
        if held.envelope.number != self._dated_by_wall:
            return self._timetable, held.age_s(now_s())
        if (unix_s := self._wall.unix_s()) is None or self._timetable.unix_s < PLAUSIBLE_UNIX_S:
            return None
        return self._timetable, max(held.age_s(now_s()), unix_s - self._timetable.unix_s)

    async def load(self) -> None:
        """Signatures are checked again for what gives authority, in case the folder was another fleet's."""
        stored: list[tuple[Envelope, float]] = []
        async for rows in self._store.index.rows(ENVELOPES):
            for _, text, run_s in rows:
                with contextlib.suppress(ValueError, TypeError):  # a damaged one will be offered again
                    stored.append((ENVELOPE.validate_json(text), now_s() - max(0, self._store.run_s() - run_s)))
        stored.sort(key=lambda pair: KINDS.index(pair[0].kind))
        is_ours = bool(stored) and self.mailbag.is_genuine(stored[0][0])
        for envelope, received_s in stored:
            if envelope.kind in ("member", "order", "plan") or not is_ours:
                self.mailbag.receive(envelope, received_s)
            else:
                self.mailbag.keep(envelope, received_s)
        self._dated_by_wall = self.mailbag.number(f"plan/{TIMETABLE}")
        self.mailbag.on_change.append(self._save)
        self.mailbag.on_removal.append(lambda envelope: self._store.index.note(ENVELOPES, envelope.slot, None))
        self._store.index.on_reset.append(self._save_all)
        self.mailbag.receive(self.mailbag.identity.card, now_s())

    def _save(self, envelope: Envelope) -> None:
        if held := self.mailbag.at(envelope.slot):
            self._store.index.note(ENVELOPES, envelope.slot, partial(self._row, held))
        if envelope.kind in ("member", "listing"):
            self.pressing.set()

    def _save_all(self) -> None:
        for kind in KINDS:
            for held in self.mailbag.all_of(kind):
                self._save(held.envelope)

    def _row(self, held: Held) -> Row:
        return held.envelope.slot, ENVELOPE.dump_json(held.aged(now_s())).decode(), self._store.run_s()

    def _open(self, envelope: Envelope) -> None:
        try:
            if envelope.kind == "listing":
                self._on_listing(LISTING.validate_json(envelope.body))
            elif envelope.slot == f"plan/{self.name}":
                self.plan = Plan.model_validate_json(envelope.body)
            elif envelope.slot == f"plan/{TIMETABLE}":
                self._timetable = Timetable.model_validate_json(envelope.body)
        except ValueError:
            log.warning("the envelope %s cannot be read; this node may need an upgrade", envelope.slot)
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
