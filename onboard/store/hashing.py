"""Hashing a library in short steps, so that no file waits for a larger one and no file stays open for long."""

import asyncio
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from onboard.clock import now_s
from onboard.store.drive import Changed, Drive
from onboard.store.library_file import LibraryFile, Progress
from skycache.protocol.content_types import content_type_of, corrected, described
from skycache.protocol.folder import Found
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, digest, indices, segment_bytes, segment_count
from skycache.runtime.daemon import Signal

_FILES_A_STEP = 128
_STEP_S = 0.1
_WORK_S, _REST_S = 4.0, 1.5  # `umount` fails while any file is open, so it must be given its chance


class _Task(NamedTuple):
    found: Found
    progress: Progress
    recalled: Manifest | None
    ends: int


def _segment(fd: int, found: Found, index: int) -> bytes:
    data, length = b"", segment_bytes(found.size_bytes, index)
    while len(data) < length:  # a fault shows as a short read first, and as an error only at the next
        if not (more := os.pread(fd, length - len(data), index * SEGMENT_BYTES + len(data))):
            raise Changed
        data += more
    return data


def _type_of(found: Found, beginning: bytes) -> str:
    return described(found.name, beginning, is_all=len(beginning) == found.size_bytes)


def _confirm(fd: int, found: Found, recalled: Manifest, ends: int) -> Manifest | None:
    """None if the bytes are others. An older release may have known less of its type."""
    manifest = recalled
    for index in indices(ends):
        if digest(data := _segment(fd, found, index)) != recalled.hashes[index]:
            return None
        if index == 0 and (now := _type_of(found, data)) != corrected(found.name, recalled.content_type):
            manifest = Manifest.of(found.name, found.size_bytes, recalled.hashes, now)
    return manifest


def _advance(fd: int, found: Found, before: Progress, until_s: float) -> Progress:
    progress = Progress(before.content_type or content_type_of(found.name), before.hashes.copy())
    for index in range(len(progress.hashes), segment_count(found.size_bytes)):
        data = _segment(fd, found, index)
        if index == 0:
            progress.content_type = _type_of(found, data)
        progress.hashes.append(digest(data))
        if now_s() > until_s:
            break
    return progress


def _work(drive: Drive, era: int, tasks: list[_Task]) -> list[Manifest | Progress | OSError | None]:
    """Blocks. Gives the outcomes of as many as there was time for."""
    outcomes: list[Manifest | Progress | OSError | None] = []
    until_s = now_s() + _STEP_S
    for found, progress, recalled, ends in tasks:
        try:
            with drive.reading(found, era) as fd:
                outcome = _confirm(fd, found, recalled, ends) if recalled else _advance(fd, found, progress, until_s)
            outcomes.append(outcome)
        except OSError as error:
            outcomes.append(OSError(error.errno, error.strerror))  # without the frames, which hold a segment
        if now_s() > until_s:
            break
    return outcomes


class Hasher:
    """`hashed` hears of a manifest with the segments that were read, or of None if the one on record is wrong."""

    def __init__(
        self,
        drive: Drive,
        hashed: Callable[[LibraryFile, Manifest | None, int], None],
        failed: Callable[[LibraryFile, OSError], None],
    ) -> None:
        self._drive, self._hashed, self._failed = drive, hashed, failed
        self._small: dict[LibraryFile, None] = {}
        self._large: dict[LibraryFile, None] = {}
        self._stepping: dict[LibraryFile, asyncio.Task[None]] = {}
        self._added = Signal()

    def __len__(self) -> int:
        return len(self._small) + len(self._large)

    def _queue(self, file: LibraryFile) -> dict[LibraryFile, None]:
        return self._small if file.found.size_bytes <= SEGMENT_BYTES else self._large

    def add(self, file: LibraryFile) -> None:
        """To be hashed; or confirmed, if it has a manifest."""
        self._queue(file)[file] = None
        self._added.send()

    def remove(self, file: LibraryFile) -> None:
        self._queue(file).pop(file, None)

    async def finish(self, file: LibraryFile, most_bytes: float) -> None:
        """Out of turn, unless it takes the hashing of more than this."""

        def is_short() -> bool:
            return file.manifest is not None or file.found.size_bytes <= most_bytes

        if is_short():
            self.add(file)
        while is_short() and file in self._queue(file):
            await self._step([file])

    async def keep_hashing(self, may_begin: asyncio.Event) -> None:
        rested_s = now_s()
        while await may_begin.wait():
            if not self:
                await self._added.wait()
                rested_s = now_s()
            elif now_s() > rested_s + _WORK_S:
                await asyncio.sleep(_REST_S)
                rested_s = now_s()
            else:
                await self._step(self._next())

    def _next(self) -> list[LibraryFile]:
        """The newest of the small, since a notice must not wait for a whole drive. Then the smallest of the rest."""
        if not self._small:
            return [min(self._large, key=lambda file: file.found.size_bytes)]
        files = [self._small.popitem()[0] for _ in range(min(_FILES_A_STEP, len(self._small)))]
        self._small |= dict.fromkeys(reversed(files))
        return files

    async def _step(self, files: list[LibraryFile]) -> None:
        if idle := [file for file in files if file not in self._stepping]:
            self._stepping |= dict.fromkeys(idle, asyncio.create_task(self._take_a_step(idle)))
        await asyncio.shield(self._stepping[(idle or files)[0]])

    async def _take_a_step(self, files: list[LibraryFile]) -> None:
        era = self._drive.era()
        tasks = [_Task(file.found, self._progress_of(file, era), file.manifest, file.ends) for file in files]
        try:
            outcomes = await self._drive.threads.run(partial(_work, self._drive, era, tasks))
        except OSError as error:
            outcomes = [error] * len(files)
        finally:
            for file in files:
                del self._stepping[file]
        for file, task, outcome in zip(files, tasks, outcomes, strict=False):
            if file in self._queue(file) and file.manifest is task.recalled and self._drive.era() == era:
                self._conclude(file, outcome, era)

    @staticmethod
    def _progress_of(file: LibraryFile, era: int) -> Progress:
        return file.progress if file.progress and file.progress.era == era else Progress()

    def _conclude(self, file: LibraryFile, outcome: Manifest | Progress | OSError | None, era: int) -> None:
        found = file.found
        if isinstance(outcome, Progress) and len(outcome.hashes) < segment_count(found.size_bytes):
            file.progress, outcome.era = outcome, era
            return
        self.remove(file)
        if isinstance(outcome, OSError):
            self._failed(file, outcome)
        elif isinstance(outcome, Progress):
            file.progress = None
            manifest = Manifest.of(found.name, found.size_bytes, outcome.hashes, outcome.content_type)
            self._hashed(file, manifest, manifest.all_segments)
        else:
            self._hashed(file, outcome, file.ends)
