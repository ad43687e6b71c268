"""New and changed library files wait here until nothing has them open for writing and they have been left alone."""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from onboard.clock import now_s
from skycache.protocol.folder import Found, look_at
from skycache.protocol.writers import Writers, writers_of

log = logging.getLogger(__name__)

QUIET_S = 3.0  # for writers that close the file between writes
BLIND_QUIET_S = 60.0  # where a writer cannot be seen at all
_LOGGED_AFTER_S = 4.0


class _Sight(NamedTuple):
    found: Found
    writers: Writers
    age_s: float


@dataclass(slots=True, eq=False)
class _Waiting:
    found: Found
    arrived_s: float
    quiet_since_s: float
    writers: Writers | None = None
    is_logged: bool = False


def _age_s(path: str) -> float:
    """By its dates. One far in the future was set by another clock than ours, so it is not recent either."""
    status, unix_s = os.stat(path), time.time()  # noqa: PTH116 - a Path for each of 100,000 files is slow
    return min(abs(unix_s - status.st_mtime), abs(unix_s - status.st_ctime))


def _look(found: Found, by_date: bool) -> _Sight | OSError | ValueError:
    try:
        return _Sight(look_at(found.name, found.path), writers_of(found.path), _age_s(found.path) if by_date else 0)
    except (OSError, ValueError) as error:
        return error


_Sights = list[_Sight | OSError | ValueError]


class Settling:
    def __init__(self, in_thread: Callable[[Callable[[], _Sights]], Awaitable[_Sights]] = asyncio.to_thread) -> None:
        self._in_thread = in_thread
        self._waiting: dict[str, _Waiting] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def names(self) -> list[str]:
        return list(self._waiting)

    def worth_a_look(self) -> list[str]:
        """One that was seen closed has nothing to show until its quiet is over."""
        overdue_s = now_s() - _LOGGED_AFTER_S
        return [
            name
            for name, waiting in self._waiting.items()
            if (self.due_in_s(name) or 0) <= 0 or (waiting.arrived_s < overdue_s and not waiting.is_logged)
        ]

    def found(self, name: str) -> Found | None:
        return self._waiting[name].found if name in self._waiting else None

    def __contains__(self, name: str) -> bool:
        return name in self._waiting

    def add(self, found: Found) -> None:
        now = now_s()
        waiting = self._waiting.setdefault(found.name, _Waiting(found, now, now))
        if waiting.found != found:
            waiting.found, waiting.quiet_since_s = found, now

    def remove(self, name: str) -> None:
        self._waiting.pop(name, None)

    def due_in_s(self, name: str) -> float | None:
        """None unless the file is known to be closed."""
        waiting = self._waiting.get(name)
        return waiting.quiet_since_s + QUIET_S - now_s() if waiting and waiting.writers is Writers.NONE else None

    async def take_finished(self, names: Iterable[str], *, by_date: bool = False) -> list[Found]:
        """The wall clock may be wrong, so `by_date` is only for a drive's arrival, when nothing has been seen yet."""
        batch = [self._waiting[name] for name in names if name in self._waiting]
        if not batch:
            return []
        started_s, finished = now_s(), []
        sights = await self._in_thread(lambda: [_look(waiting.found, by_date) for waiting in batch])
        for waiting, sight in zip(batch, sights, strict=True):
            if self._waiting.get(waiting.found.name) is not waiting:
                continue
            if isinstance(sight, FileNotFoundError | NotADirectoryError | ValueError):
                self.remove(waiting.found.name)  # the scan says why, if it is still there
            elif reason := self._reason_to_wait(waiting, sight, started_s):
                if not waiting.is_logged and started_s - waiting.arrived_s > _LOGGED_AFTER_S:
                    waiting.is_logged = True
                    log.warning("holding back %r: %s", waiting.found.path, reason)
            else:
                self.remove(waiting.found.name)
                finished.append(waiting.found)
        return finished

    def _reason_to_wait(self, waiting: _Waiting, sight: _Sight | OSError, looked_s: float) -> str | None:
        if isinstance(sight, OSError):
            waiting.writers = None
            return str(sight.strerror)
        # The moment of closing is not seen, so the quiet starts only once the file is found closed.
        if sight.found != waiting.found or Writers.SOME in (sight.writers, waiting.writers):
            waiting.quiet_since_s = now_s()
        elif sight.age_s:
            waiting.quiet_since_s = min(waiting.quiet_since_s, now_s() - sight.age_s)
        waiting.found, waiting.writers = sight.found, sight.writers
        quiet_s = looked_s - waiting.quiet_since_s
        if sight.writers is Writers.SOME:
            return "a program has it open for writing; it is served once that closes it"
        if sight.writers is Writers.NONE:
            return None if quiet_s >= QUIET_S else "it is still changing; it is served once it is left alone"
        if quiet_s >= BLIND_QUIET_S:
            return None
        return (
            f"it is served once it has not changed for {BLIND_QUIET_S:.0f} s, since the node can tell that a file"
            " is closed only on a local disk, and only as its owner or with CAP_LEASE"
        )
