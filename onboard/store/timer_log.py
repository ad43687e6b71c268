"""What the index remembers of each copy: its size and its timer.

Rows are only ever added, in packed batches, and the last for an id stands. A hit so costs the card 48 bytes, where a
row changed in place would cost it two pages. When most rows are outdated, the log is written afresh.
"""

import struct
from collections.abc import AsyncIterator, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from blake3 import blake3

from onboard.store.index import TIMER_LOG, Index
from skycache.protocol.segments import MAX_OBJECT_BYTES

_ROW = struct.Struct("<16sqIfIIff")  # an id, and the first fields of a `Rest`, with the deadline on the run clock
_CHECK_BYTES = 8
_BATCH_ROWS = 20_000


def sealed(rows: bytes) -> bytes:
    return blake3(rows).digest(_CHECK_BYTES) + rows


class TimerLog:
    def __init__(self, index: Index) -> None:
        self.rows = 0
        self._index = index
        self._serials: list[int] = []

    async def read(self, run_start_s: float, latest_s: float) -> AsyncIterator[Iterator[tuple[str, tuple[Any, ...]]]]:
        async for batches in self._index.rows(TIMER_LOG, 1):
            for serial, batch in batches:
                self._serials.append(serial)
                if isinstance(batch, bytes) and batch == sealed(batch[_CHECK_BYTES:]):  # or the records are read
                    self.rows += len(batch) // _ROW.size
                    yield (
                        (row[0].hex(), (row[1], row[2], min(latest_s, run_start_s + row[3]), *row[4:]))
                        for row in _ROW.iter_unpack(batch[_CHECK_BYTES:])
                        if 0 <= row[1] <= MAX_OBJECT_BYTES and row[2]
                    )

    def add(self, rests: Iterable[tuple[str, tuple[Any, ...]]], run_start_s: float) -> None:
        rows = (
            _ROW.pack(bytes.fromhex(object_id), rest[0], rest[1], rest[2] - run_start_s, *rest[3:7])
            for object_id, rest in rests
        )
        while batch := b"".join(islice(rows, _BATCH_ROWS)):
            self.rows += len(batch) // _ROW.size
            self._serials.append(serial := self._serials[-1] + 1 if self._serials else 1)
            self._index.note(TIMER_LOG, serial, partial(tuple, (serial, sealed(batch))))

    def clear(self) -> None:
        for serial in self._serials:
            self._index.note(TIMER_LOG, serial, None)
        self.rows, self._serials = 0, []
