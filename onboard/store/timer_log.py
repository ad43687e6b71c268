"""What the index remembers of each copy: its size and its timer.

Rows are only ever added, in packed batches, and the last for an id stands. A hit so costs the card 48 bytes, where a
row changed in place would cost it two pages. When most rows are outdated, the log is written afresh.
"""

import contextlib
import struct
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from blake3 import blake3

from onboard.store.copies import Copies
from onboard.store.index import CLOCK, TIMER_LOG, Index, Row
from skycache.protocol.segments import MAX_OBJECT_BYTES

_ROW = struct.Struct("<16sqIfIIff")  # an id, and the first fields of a `Rest`, with the deadline on the run clock
_CHECK_BYTES = 8
_BATCH_ROWS = 20_000
_UNPACKED = 4096


def sealed(rows: bytes) -> bytes:
    return blake3(rows).digest(_CHECK_BYTES) + rows


class TimerLog:
    def __init__(self, index: Index, copies: Copies, now_s: float) -> None:
        self.run_start_s = now_s  # when the node would have started, had it never stopped
        self._index, self._copies = index, copies
        self._rows = 0
        self._serials: list[int] = []
        self._touched: set[str] = set()
        index.on_reset.append(self.note_everything)

    async def read(self, now_s: float, latest_s: float) -> Iterator[dict[str, Row]]:
        """In sixteen lots, by the first digit of the id, so that few are unpacked at a time."""
        async for rows in self._index.rows(CLOCK):
            with contextlib.suppress(TypeError):
                self.run_start_s = now_s - rows[0][1]
        lots = [bytearray() for _ in range(16)]
        async for batches in self._index.rows(TIMER_LOG, 1):
            for serial, batch in batches:
                self._serials.append(serial)
                if isinstance(batch, bytes) and batch == sealed(batch[_CHECK_BYTES:]):  # or the records are read
                    self._rows += len(batch) // _ROW.size
                    for at in range(_CHECK_BYTES, len(batch), _ROW.size):
                        lots[batch[at] >> 4] += batch[at : at + _ROW.size]
        return (
            {
                row[0].hex(): (row[1], row[2], min(latest_s, self.run_start_s + row[3]), *row[4:])
                for row in _ROW.iter_unpack(lots.pop(0))
                if 0 <= row[1] <= MAX_OBJECT_BYTES and row[2]
            }
            for _ in range(16)
        )

    def touch(self, object_id: str) -> None:
        self._touched.add(object_id)
        if len(self._touched) >= _UNPACKED:
            self._note_touched()

    def note_changes(self, now_s: float) -> None:
        """For the index's next write."""
        self._note_touched()
        if self._rows > 2 * len(self._copies) + _UNPACKED:
            self.note_everything()
        self._index.note(CLOCK, 1, lambda: (1, now_s - self.run_start_s))

    def note_everything(self) -> None:
        for serial in self._serials:
            self._index.note(TIMER_LOG, serial, None)
        self._rows, self._serials = 0, []
        self._add(self._copies.resting)
        self._add(self._copies.rests(self._copies.awake_ids()))

    def _note_touched(self) -> None:
        touched, self._touched = self._touched, set()
        self._add(self._copies.rests(touched))

    def _add(self, rests: Iterable[tuple[str, Row]]) -> None:
        rows = (
            _ROW.pack(bytes.fromhex(object_id), rest[0], rest[1], rest[2] - self.run_start_s, *rest[3:7])
            for object_id, rest in rests
        )
        while batch := b"".join(islice(rows, _BATCH_ROWS)):
            self._rows += len(batch) // _ROW.size
            self._serials.append(serial := self._serials[-1] + 1 if self._serials else 1)
            self._index.note(TIMER_LOG, serial, partial(tuple, (serial, sealed(batch))))
