"""The beginnings of segments whose transfer was cut, so that the next one goes on from there, from any peer.

They are in `begun/ID.INDEX`, unchecked and so never served. A power cut may spoil one: the segment's hash then fails,
and it is fetched again from its start.
"""

import asyncio
import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from onboard.store.disk import Disk

MOST_BYTES = 32 << 20
_MOST_FILES = 256


class Begun:
    def __init__(self, disk: Disk, capacity_bytes: int) -> None:
        self._disk, self._folder = disk, disk.folder / "begun"
        self._most_bytes = min(MOST_BYTES, capacity_bytes)
        self._lengths: dict[str, int] = {}  # the least recently extended first
        self._thread = ThreadPoolExecutor(1, "begun")

    def load(self) -> None:
        """Blocks."""
        with contextlib.suppress(OSError):
            files = sorted((file.stat().st_mtime_ns, file.name, file.stat().st_size) for file in self._folder.iterdir())
            self._lengths = {name: length for _, name, length in files}

    def _later(self, work: Callable[[Path], object], name: str) -> None:
        """What fails here costs only a longer transfer."""

        def quietly() -> None:
            with contextlib.suppress(OSError):
                work(self._folder / name)

        self._thread.submit(quietly)

    async def read(self, name: str, into: memoryview) -> int:
        """Gives the number of bytes."""

        def read() -> int:
            with contextlib.suppress(OSError), (self._folder / name).open("rb") as file:
                return file.readinto(into)
            return 0

        return await asyncio.wrap_future(self._thread.submit(read)) if name in self._lengths else 0

    def extend(self, name: str, offset: int, data: bytes) -> None:
        def write(path: Path) -> None:
            self._disk.require_free(len(data))
            self._folder.mkdir(exist_ok=True)
            with path.open("ab") as file:
                if file.tell() >= offset:
                    file.truncate(offset)
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())

        self._lengths.pop(name, None)
        self._lengths[name] = offset + len(data)
        self._later(write, name)
        while sum(self._lengths.values()) > self._most_bytes or len(self._lengths) > _MOST_FILES:
            self.forget(next(iter(self._lengths)))

    def forget(self, name: str) -> None:
        if self._lengths.pop(name, None) is not None:
            self._later(Path.unlink, name)

    def close(self) -> None:
        self._thread.shutdown()
