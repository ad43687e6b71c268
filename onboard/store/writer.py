"""One thread makes every change to the store's files, in the order decided on the event loop.

What is decided while it works is done together, with one sync for all. So a thousand small files cost a card little
more than one large one.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from onboard.store.disk import Disk
from skycache.protocol.segments import Buffer

# Is given the error, or else the time of the files in ns.
Done = Callable[[OSError | int], None]


@dataclass
class _Turn:
    """Its deletions come first, so that room is freed before it is filled."""

    deletions: list[str] = field(default_factory=list)
    is_durable: bool = False
    closing: list[object] = field(default_factory=list)
    files: dict[str, Buffer] = field(default_factory=dict)
    waiting: list[Done] = field(default_factory=list)


class Writer:
    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._thread = ThreadPoolExecutor(1, "store-writer")
        self._turns: deque[_Turn] = deque()
        self._is_busy = False

    def _turn(self, *, anew: bool = False) -> _Turn:
        if anew or not self._turns:
            self._turns.append(_Turn())
        if not self._is_busy:
            self._is_busy = True
            asyncio.get_running_loop().call_soon(self._begin)
        return self._turns[-1]

    def write(self, files: Mapping[str, Buffer], done: Done) -> None:
        turn = self._turn()
        turn.files.update(files)
        turn.waiting.append(done)

    def delete(self, names: list[str], *, durably: bool = False, closing: Iterable[object] = ()) -> None:
        """The last close of a deleted file frees its blocks, so `closing` is let go of in the thread too."""
        turn = self._turn(anew=bool(self._turns) and not self._turns[-1].files.keys().isdisjoint(names))
        turn.deletions += names
        turn.closing += closing
        turn.is_durable |= durably

    async def settled(self) -> None:
        """Wait for the changes that have been decided so far."""
        event = asyncio.Event()
        self.write({}, lambda _: event.set())
        await event.wait()

    async def probe(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._disk.probe))

    def _begin(self) -> None:
        turn = self._turns.popleft()
        work = asyncio.wrap_future(self._thread.submit(self._work, turn))
        work.add_done_callback(lambda _: self._end(turn, work.result()))

    def _work(self, turn: _Turn) -> OSError | int:
        self._disk.delete(turn.deletions, durably=turn.is_durable)
        turn.closing.clear()
        try:
            return self._disk.write(turn.files) if turn.files else 0
        except OSError as error:
            return error
        finally:
            turn.files.clear()

    def _end(self, turn: _Turn, outcome: OSError | int) -> None:
        self._is_busy = False
        if self._turns:
            self._turn()
        for done in turn.waiting:
            done(outcome)

    async def close(self) -> None:
        while self._is_busy:
            await self.settled()
        self._thread.shutdown()
