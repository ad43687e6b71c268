"""The envelopes that grow with the library, in a SQLite database: the newest in each slot, and only genuine ones.

Everything here blocks if the database is a file. The caller commits.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from blake3 import blake3

from skycache.protocol.envelopes import KINDS, OFFERED_SLOTS, Cursor, Envelope, Kind, Summary
from skycache.protocol.keys import next_number
from skycache.protocol.mailbag import FROM_NODES, Held, Mailbag
from skycache.protocol.reports import SHARDS
from skycache.protocol.tallies import BLOCK_BITS, Tallies, whole_blocks
from skycache.protocol.topics import LISTINGS, NOTHING, TOP, VOID, is_archived, topic_of
from skycache.protocol.voids import Void, Voids

REPORT_CHARACTERS = 128 << 20  # of one node's holdings: over three million files
_TIE_BITS = 9  # the first release gave many listings one number, so some bits of the print order those

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS envelopes (
        mark INTEGER PRIMARY KEY, slot TEXT NOT NULL UNIQUE, topic TEXT NOT NULL, place INTEGER NOT NULL,
        print INTEGER NOT NULL, characters INTEGER NOT NULL, received_s REAL NOT NULL, age_s REAL NOT NULL,
        age_is_whole INTEGER NOT NULL, signature TEXT NOT NULL, body TEXT NOT NULL)""",
    "CREATE INDEX IF NOT EXISTS by_place ON envelopes (topic, place, print, characters)",
)
_COLUMNS = "slot, place, body, signature, age_s, age_is_whole, mark, received_s, print"
_HELD = f"SELECT {_COLUMNS} FROM envelopes"
_SPAN = "topic = ? AND place >= ? AND place < ?"


def _print_of(envelope: Envelope) -> int:
    """40 bits, so that SQLite can add up eight million."""
    return int.from_bytes(blake3(f"{envelope.slot} {envelope.number}".encode()).digest(5))


class Archive:
    def __init__(self, database: sqlite3.Connection, mailbag: Mailbag, last_mark: int = 0) -> None:
        """The mailbag says who is a member. Marks go on from `last_mark`, so that cursors stay good."""
        self.database, self.identity, self._mailbag = database, mailbag.identity, mailbag
        self.on_change: list[Callable[[Held, int], None]] = []  # with the number that it replaces, or 0
        self.on_removal: list[Callable[[Envelope], None]] = []
        self.summaries: dict[str, Summary] = {}
        self._changed: set[str] = set()
        self._characters: dict[str, int] = {}
        self._tallies = defaultdict[str, Tallies](Tallies)
        self._voids = Voids()
        for statement in _SCHEMA:
            database.execute(statement)
        self._add_up()
        self._earlier_mark = database.execute("SELECT coalesce(max(mark), 0) FROM envelopes").fetchone()[0]
        self.mark = max(last_mark, self._earlier_mark)
        for held in self.under(f"plan/{VOID}/"):
            self._voids.put(Void.model_validate_json(held.envelope.body))

    def _add_up(self) -> None:
        """Block by block, since one query that grouped them would sort every row."""
        next_row = "SELECT topic, place FROM envelopes WHERE (topic, place) > (?, ?) ORDER BY topic, place LIMIT 1"
        totals = f"SELECT count(*), sum(print), max(place), sum(characters) FROM envelopes WHERE {_SPAN}"
        topic, last = "", -1
        while row := self.database.execute(next_row, (topic, last)).fetchone():
            topic, end = row[0], min(TOP, (row[1] >> BLOCK_BITS) + 1 << BLOCK_BITS)
            count, total, last, characters = self.database.execute(totals, (*row, end)).fetchone()
            if not count:
                raise sqlite3.DatabaseError("an index is damaged")
            before = self.summaries.get(topic, NOTHING)
            self._summarise(topic, Summary(before.size + count, before.print + total, last), characters)
            self._tallies[topic].add(last, count, total)

    def changed_topics(self) -> dict[str, Summary]:
        """Since this was last called."""
        changed, self._changed = self._changed, set()
        return {topic: self.summaries.get(topic, NOTHING) for topic in changed}

    # Reading

    def _held(self, row: Sequence[Any]) -> Held:
        slot, place, body, signature, age_s, age_is_whole, mark, received_s, _ = row
        kind, _, key = slot.partition("/")
        is_whole = bool(age_is_whole) and mark > self._earlier_mark  # nobody counted while this party was off
        return Held(Envelope(kind, key, place >> _TIE_BITS, body, signature, age_s, is_whole), mark, received_s)

    def at(self, slot: str) -> Held | None:
        row = self.database.execute(f"{_HELD} WHERE slot = ?", (slot,)).fetchone()
        return self._held(row) if row else None

    def at_each(self, slots: Sequence[str]) -> Iterator[Held]:
        """Those that are held. In one step, since a thread waits for Python's lock again after each."""
        query = f"SELECT json_group_array(json_array({_COLUMNS})) FROM json_each(?) JOIN envelopes ON slot = value"
        return map(self._held, json.loads(self.database.execute(query, (json.dumps(slots),)).fetchone()[0]))

    def listed_ids(self, keys: Sequence[str]) -> dict[str, str | None]:
        """Of the names that have a listing; None where it is a withdrawal."""
        listed_id = "iif(json_valid(body), json_extract(body, '$.manifest.id'), NULL)"
        joined = "json_each(?) JOIN envelopes ON slot = 'listing/' || value"
        query = f"SELECT json_group_object(value, {listed_id}) FROM {joined}"
        return dict(json.loads(self.database.execute(query, (json.dumps(keys),)).fetchone()[0]))

    def under(self, prefix: str) -> Iterator[Held]:
        return map(self._held, self.database.execute(f"{_HELD} WHERE slot >= ?1 AND slot < ?1 || '~'", (prefix,)))

    def slots(self, topic: str) -> dict[str, int]:
        """With their numbers, oldest first."""
        query = f"SELECT slot, place >> {_TIE_BITS} FROM envelopes WHERE topic = ? ORDER BY place"
        return dict(self.database.execute(query, (topic,)))

    def number(self, slot: str) -> int:
        row = self.database.execute("SELECT place FROM envelopes WHERE slot = ?", (slot,)).fetchone()
        return row[0] >> _TIE_BITS if row else 0

    def last_number(self, topic: str) -> int:
        return max(0, self.summaries.get(topic, NOTHING).last >> _TIE_BITS)

    def summary(self, topic: str, low: int, high: int) -> Summary:
        if (whole := self.summaries.get(topic, NOTHING)).last < low:
            return NOTHING
        if low == 0 and whole.last < high:
            return whole
        first, end = whole_blocks(low, high)
        parts = [self._sum(topic, low, first), self._sum(topic, end, high)]
        parts += (block[1:] for block in self._tallies[topic].within(first, end))
        size, total = map(sum, zip(*parts, strict=True))
        last = self.database.execute(f"SELECT max(place) FROM envelopes WHERE {_SPAN}", (topic, low, high)).fetchone()
        return Summary(size, total, last[0]) if size else NOTHING

    def _sum(self, topic: str, low: int, high: int) -> tuple[int, int]:
        query = f"SELECT count(*), coalesce(sum(print), 0) FROM envelopes WHERE {_SPAN}"
        size, total = self.database.execute(query, (topic, low, high)).fetchone()
        return size, total

    def prints(self, topic: str, low: int, high: int) -> tuple[int, ...]:
        rows = self.database.execute(f"SELECT print FROM envelopes WHERE {_SPAN}", (topic, low, high))
        return tuple(row[0] for row in rows)

    def place_below(self, topic: str, low: int, high: int, count: int) -> int | None:
        """Of the envelope that is this many from the newest."""
        first, end = whole_blocks(low, high)
        for start, size, _ in ((end, *self._sum(topic, end, high)), *self._tallies[topic].within(first, end)):
            if size >= count:
                break
            high, count = start, count - size
        query = f"SELECT place FROM envelopes WHERE {_SPAN} ORDER BY place DESC LIMIT 1 OFFSET ?"
        row = self.database.execute(query, (topic, low, high, count - 1)).fetchone()
        return row[0] if row else None

    def newest_first(self, topic: str, low: int = 0, high: int = TOP) -> Iterator[tuple[int, int, Held]]:
        """Each with its place and its print."""
        for row in self.database.execute(f"{_HELD} WHERE {_SPAN} ORDER BY place DESC", (topic, low, high)):
            yield row[1], row[-1], self._held(row)

    # Changing

    def post(self, kind: Kind, key: str, body: str, now_s: float, after_number: int = 0) -> Envelope:
        last = self.last_number(topic_of(Envelope(kind, key, 0, body, "")))
        envelope = self.identity.seal(kind, key, next_number(max(last, after_number)), body)
        self.keep(envelope, now_s)
        return envelope

    def receive(self, envelope: Envelope, now_s: float) -> bool:
        """Keep it if it is news and genuine. A late or repeated envelope changes nothing."""
        if not self._is_news(envelope.slot, envelope.number, replaced := self.number(envelope.slot)):
            return False
        if not self._mailbag.is_genuine(envelope):
            self._mailbag.rejected += 1
            return False
        if envelope.kind in FROM_NODES and self._characters.get(topic_of(envelope), 0) > REPORT_CHARACTERS:
            held = self.at(envelope.slot)
            if len(envelope.body) > (len(held.envelope.body) if held else 0):
                self._mailbag.drop(envelope)
                return False
        self._file(envelope, replaced, now_s)
        return True

    def _is_news(self, slot: str, number: int, held_number: int) -> bool:
        is_void = slot.startswith("listing/") and number in self._voids
        return is_archived(slot) and not is_void and number > held_number

    def keep(self, envelope: Envelope, now_s: float) -> bool:
        """For an envelope that is known to be genuine."""
        if is_news := self._is_news(envelope.slot, envelope.number, replaced := self.number(envelope.slot)):
            self._file(envelope, replaced, now_s)
        return is_news

    def _file(self, envelope: Envelope, replaced: int, now_s: float) -> None:
        if replaced:
            self._take_out(envelope.slot)
        topic, print_ = topic_of(envelope), _print_of(envelope)
        place, characters = envelope.number << _TIE_BITS | print_ % (1 << _TIE_BITS), len(envelope.body)
        self.mark += 1
        filing = self.mark, envelope.slot, topic, place, print_, characters, now_s
        row = *filing, envelope.age_s, envelope.age_is_whole, envelope.signature, envelope.body
        self.database.execute("INSERT INTO envelopes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        size, total, last = self.summaries.get(topic, NOTHING)
        self._summarise(topic, Summary(size + 1, total + print_, max(last, place)), characters)
        self._tallies[topic].add(place, 1, print_)
        for listener in self.on_change:
            listener(Held(envelope, self.mark, now_s), replaced)
        if envelope.slot.startswith(f"plan/{VOID}/"):
            self._obey(Void.model_validate_json(envelope.body))

    def _summarise(self, topic: str, summary: Summary, more_characters: int) -> None:
        self.summaries[topic] = summary
        self._characters[topic] = self._characters.get(topic, 0) + more_characters
        self._changed.add(topic)

    def _take_out(self, slot: str) -> None:
        query = "SELECT mark, topic, place, print, characters FROM envelopes WHERE slot = ?"
        mark, topic, place, print_, characters = self.database.execute(query, (slot,)).fetchone()
        self.database.execute("DELETE FROM envelopes WHERE mark = ?", (mark,))
        size, total, last = self.summaries[topic]
        if place == last:
            query = "SELECT coalesce(max(place), -1) FROM envelopes WHERE topic = ?"
            last = self.database.execute(query, (topic,)).fetchone()[0]
        self._summarise(topic, Summary(size - 1, total - print_, last), -characters)
        self._tallies[topic].add(place, -1, -print_)

    def _remove(self, topic: str, low: int = 0, high: int = TOP) -> None:
        while row := self.database.execute(f"{_HELD} WHERE {_SPAN} LIMIT 1", (topic, low, high)).fetchone():
            envelope = self._held(row).envelope
            self._take_out(envelope.slot)
            for listener in self.on_removal:
                listener(envelope)

    def _obey(self, void: Void) -> None:
        self._voids.put(void)
        for run in void.runs():
            for topic in LISTINGS:
                self._remove(topic, run.start << _TIE_BITS, run.stop << _TIE_BITS)

    def clear(self) -> None:
        self._voids = Voids()
        for topic in list(self.summaries):
            self._remove(topic)

    def forget(self, node: str) -> None:
        """What a key that has been revoked or replaced said, and was told."""
        for kind in ("holdings", "demand", "plan"):
            self._remove(f"{kind}/{node}")

    # For the first release, which trades every envelope by offering its slot; see `exchange`.

    def since(
        self, cursor: Cursor, suits: Callable[[Envelope], bool], kinds: Iterable[Kind] = KINDS
    ) -> tuple[list[Held], Cursor]:
        mark, page = cursor.marks.get("archive", 0) if cursor.run == self._mailbag.run else 0, list[Held]()
        for held in map(self._held, self.database.execute(f"{_HELD} WHERE mark > ? ORDER BY mark", (mark,))):
            envelope, mark = held.envelope, held.mark
            is_readable = envelope.kind != "holdings" or int(envelope.key.partition("/")[2]) < SHARDS
            if is_readable and envelope.kind in kinds and suits(envelope):
                page.append(held)
            if len(page) == OFFERED_SLOTS:
                break
        return page, Cursor(run=self._mailbag.run, marks={"archive": mark})

    def lacking(self, offers: Mapping[str, int]) -> list[str]:
        return [slot for slot, number in offers.items() if self._is_news(slot, number, self.number(slot))]
