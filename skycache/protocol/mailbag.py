"""The envelopes that grow with the fleet: the newest in each slot, and only those with the right signature. No I/O.

Those that grow with the library are in the `archive`.
"""

import logging
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from skycache.protocol.envelopes import KINDS, MAX_BODY_CHARACTERS, OFFERED_SLOTS, Cursor, Envelope, Kind, Member
from skycache.protocol.keys import Identity, is_sealed_by, next_number
from skycache.protocol.reports import SHARDS
from skycache.protocol.topics import is_archived

log = logging.getLogger(__name__)

FROM_AUTHORITY: tuple[Kind, ...] = ("member", "order", "plan", "listing")
FROM_NODES = tuple(kind for kind in KINDS if kind not in FROM_AUTHORITY)

_NODE_ROLES = ("anchor", "ferry", "reserve", "ground")
_PART = re.compile("0|[1-9][0-9]{0,4}")
_PARTS = {"demand": SHARDS, "holdings": 1 << 16}
# With a fixed set of slots, these bound what one node can make another store.
_MOST_CHARACTERS = {"status": 64 << 10, "wants": 512 << 10, "demand": 64 << 10, "holdings": 512 << 10}


class Held(NamedTuple):
    envelope: Envelope
    mark: int  # its place in this mailbag's log
    received_s: float

    def age_s(self, now_s: float) -> float:
        return self.envelope.age_s + max(0, now_s - self.received_s)

    def aged(self, now_s: float) -> Envelope:
        return replace(self.envelope, age_s=round(min(self.age_s(now_s), 1e12), 1))


def author_of(envelope: Envelope) -> str:
    """The node that a report comes from, or that a plan or order is for."""
    return envelope.key.partition("/")[0]


class Mailbag:
    def __init__(self, identity: Identity, report_budget_characters: int) -> None:
        self.identity = identity
        self.members: dict[str, Member] = {}
        self.rejected = self.dropped = 0  # for a wrong signature; for lack of room
        self.on_change: list[Callable[[Envelope], None]] = []
        self.on_removal: list[Callable[[Envelope], None]] = []
        self.on_dismissal: list[Callable[[str], None]] = []  # a member's key has been revoked or replaced
        self.run = secrets.token_hex(6)
        self._mark = 0
        self._lanes: dict[str, dict[str, Held]] = {kind: {} for kind in KINDS}
        self._room_characters = report_budget_characters

    def get(self, kind: Kind, key: str) -> Held | None:
        return self._lanes[kind].get(key)

    def at(self, slot: str) -> Held | None:
        kind, _, key = slot.partition("/")
        return self._lanes.get(kind, {}).get(key)

    def all_of(self, kind: Kind) -> Iterator[Held]:
        return iter(self._lanes[kind].values())

    def number(self, slot: str) -> int:
        held = self.at(slot)
        return held.envelope.number if held else 0

    def member(self, name: str) -> Member | None:
        """A member in good standing."""
        member = self.members.get(name)
        return member if member and not member.revoked else None

    def post(self, kind: Kind, key: str, body: str, now_s: float) -> Envelope:
        envelope = self.identity.seal(kind, key, next_number(self.number(f"{kind}/{key}")), body)
        self.keep(envelope, now_s)
        return envelope

    def receive(self, envelope: Envelope, now_s: float) -> bool:
        """Keep it if it is news and genuine. A late or repeated envelope changes nothing."""
        if is_archived(envelope.slot) or envelope.number <= self.number(envelope.slot):
            return False
        if not self.is_genuine(envelope):
            self.rejected += 1
            return False
        if not self._make_room(envelope):
            self.drop(envelope)
            return False
        return self.keep(envelope, now_s)

    def drop(self, envelope: Envelope) -> None:
        """Count a report that there is no room for."""
        self.dropped += 1
        if self.dropped.bit_count() == 1:
            log.warning("there is no room to carry the report %s (%d so far)", envelope.slot, self.dropped)

    def is_genuine(self, envelope: Envelope) -> bool:
        if envelope.kind in FROM_AUTHORITY:
            return is_sealed_by(self.identity.authority, envelope)
        name, slash, part = envelope.key.partition("/")
        member = self.member(name)
        return (
            member is not None
            and member.role in (("ground",) if envelope.kind == "offer" else _NODE_ROLES)
            and (
                bool(_PART.fullmatch(part)) and int(part) < _PARTS[envelope.kind]
                if envelope.kind in _PARTS
                else not slash
            )
            and len(envelope.body) <= _MOST_CHARACTERS.get(envelope.kind, MAX_BODY_CHARACTERS)
            and is_sealed_by(member.public_key, envelope)
        )

    def keep(self, envelope: Envelope, now_s: float) -> bool:
        """For an envelope that is known to be genuine."""
        if envelope.number <= self.number(envelope.slot):
            return False
        self._take_out(envelope.kind, envelope.key)
        self._room_characters -= _cost(envelope)
        self._mark += 1
        self._lanes[envelope.kind][envelope.key] = Held(envelope, self._mark, now_s)
        if envelope.kind == "member":
            self._enrol(envelope.key, Member.model_validate_json(envelope.body))
        for listener in self.on_change:
            listener(envelope)
        return True

    def offer_again(self, kind: Kind, key: str) -> None:
        if held := self._lanes[kind].pop(key, None):
            self._mark += 1
            self._lanes[kind][key] = held._replace(mark=self._mark)

    def _enrol(self, name: str, member: Member) -> None:
        before, self.members[name] = self.members.get(name), member
        if before and before != member:  # what the old key said no longer counts
            for kind in FROM_NODES:
                self._remove(kind, name)
            for listener in self.on_dismissal:
                listener(name)

    def _make_room(self, envelope: Envelope) -> bool:
        """The bulkiest and least pressing reports give way, oldest first."""
        old = self.get(envelope.kind, envelope.key)
        needed = _cost(envelope) - (_cost(old.envelope) if old else 0)
        for kind in reversed(FROM_NODES) if needed > max(0, self._room_characters) else ():
            for key, held in list(self._lanes[kind].items()):
                if (
                    needed > self._room_characters
                    and held is not old
                    and author_of(held.envelope) != self.identity.name
                ):
                    self._remove(kind, key)
                    self.drop(held.envelope)
            if kind == envelope.kind:
                break
        return needed <= max(0, self._room_characters)

    def _take_out(self, kind: Kind, key: str) -> Held | None:
        if held := self._lanes[kind].pop(key, None):
            self._room_characters += _cost(held.envelope)
        return held

    def _remove(self, kind: Kind, key: str) -> None:
        if held := self._take_out(kind, key):
            for listener in self.on_removal:
                listener(held.envelope)

    def since(
        self, cursor: Cursor, suits: Callable[[Envelope], bool], kinds: Iterable[Kind] = KINDS
    ) -> tuple[list[Held], Cursor]:
        """The next page of what has come since the cursor, most pressing first."""
        marks = dict(cursor.marks) if cursor.run == self.run else {}
        page: list[Held] = []
        for kind in kinds:
            newer = []
            for held in reversed(self._lanes[kind].values()):
                if held.mark <= marks.get(kind, 0):
                    break
                newer.append(held)
            while newer and len(page) < OFFERED_SLOTS:
                held = newer.pop()
                marks[kind] = held.mark
                if suits(held.envelope):
                    page.append(held)
        return page, Cursor(run=self.run, marks=marks)

    def lacking(self, offers: Mapping[str, int]) -> list[str]:
        own = (slot for slot in offers if slot.partition("/")[0] in KINDS and not is_archived(slot))
        return [slot for slot in own if offers[slot] > self.number(slot)]


def _cost(envelope: Envelope) -> int:
    return 0 if envelope.kind in FROM_AUTHORITY else len(envelope.body) + 400
