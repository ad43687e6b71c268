"""Segments opened for sending, without ever making the event loop wait for the disk.

A thread opens a segment and reads it, which leaves it in the page cache. For a short while after
that the loop may send from it directly. A slower reader has a thread read ahead again as it goes.
"""

import asyncio
import functools
import os
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from blake3 import blake3

from onboard.clock import now_s

WARM_S = 2.0
MAX_OPEN = 1024
_READ_BYTES = 256 << 10


@functools.cache
def _sink() -> int:
    return os.open(os.devnull, os.O_WRONLY)


def open_quietly(path: str | os.PathLike[str]) -> int:
    """For reading, without the write to the card that noting the time of access would be. Only an owner may do so."""
    try:
        return os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOATIME)
    except PermissionError:
        return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


class OpenFile:
    """Closed with its last reference, so a thread that still uses it can never meet a recycled descriptor."""

    __slots__ = ("fd", "length", "start", "status", "warm_until_s")

    def __init__(self, path: str | os.PathLike[str], start: int, length: int) -> None:
        self.fd = -1
        self.fd = open_quietly(path)
        self.status = os.fstat(self.fd)
        self.start, self.length = start, length
        self.warm_until_s = 0.0

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if self.fd >= 0:
            close(self.fd)

    def unchanged(self) -> bool:
        status = os.fstat(self.fd)
        return status.st_mtime_ns == self.status.st_mtime_ns and status.st_size == self.status.st_size

    def digest(self) -> str:
        """Blocks."""
        hasher = blake3()
        for offset in range(0, self.length, _READ_BYTES):
            hasher.update(os.pread(self.fd, min(_READ_BYTES, self.length - offset), self.start + offset))
        return hasher.hexdigest()

    def warm(self, offset: int, length: int) -> None:
        """Blocks until these bytes of the file are in the page cache."""
        try:
            os.sendfile(_sink(), self.fd, offset, length)  # reads without copying
        except OSError:
            os.pread(self.fd, length, offset)

    def read(self) -> bytes:
        """Blocks."""
        return os.pread(self.fd, self.length, self.start)


class FileSpan(NamedTuple):
    file: OpenFile
    offset: int
    length: int


class OpenFiles:
    def __init__(self) -> None:
        self._warm: dict[tuple[str, int], OpenFile] = {}
        self._opening: dict[tuple[str, int], asyncio.Task[OpenFile | None]] = {}

    def ready(self, object_id: str, index: int) -> OpenFile | None:
        file = self._warm.get((object_id, index))
        return file if file and now_s() < file.warm_until_s and file.unchanged() else None

    async def open(
        self, object_id: str, index: int, opener: Callable[[], Coroutine[Any, Any, OpenFile | None]]
    ) -> OpenFile | None:
        """Run `opener` once, however many readers want the segment."""
        key = object_id, index
        if key not in self._opening:
            self._opening[key] = asyncio.create_task(self._open(key, opener))
        return await asyncio.shield(self._opening[key])

    async def _open(
        self, key: tuple[str, int], opener: Callable[[], Coroutine[Any, Any, OpenFile | None]]
    ) -> OpenFile | None:
        self._warm.pop(key, None)
        try:
            file = await opener()
        finally:
            del self._opening[key]
        if file:
            file.warm_until_s = now_s() + WARM_S
            self._warm[key] = file
            if len(self._warm) > MAX_OPEN:
                del self._warm[next(iter(self._warm))]
        return file

    def forget(self, object_id: str, index: int) -> OpenFile | None:
        return self._warm.pop((object_id, index), None)

    def close_cold(self) -> None:
        now = now_s()
        self._warm = {key: file for key, file in self._warm.items() if now < file.warm_until_s}
