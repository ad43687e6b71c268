"""Parts of library files opened for sending. They let go of the drive while a phone is slow, so it can be unmounted."""

import os
import threading
import weakref
from collections.abc import Callable
from functools import partial

from onboard.clock import now_s
from onboard.store.drive import Changed, Drive
from onboard.store.open_files import WARM_S, OpenFile
from skycache.protocol.folder import Found

_CLAIM_S = 3.0
_GRACE_S = 0.5


class DriveFile(OpenFile):
    """A sender calls `warm`, and then `unchanged` just before it sends. In between, the file stays open."""

    __slots__ = ("__weakref__", "_claims", "_drive", "_era", "_found", "_is_parked", "_may_ask", "_turn", "_used_s")

    def __init__(self, drive: Drive, found: Found, era: int, start: int, length: int) -> None:
        self.fd = -1
        self._drive, self._found, self._era = drive, found, era
        self.fd = drive.open(found, era)
        self.status = os.fstat(self.fd)
        self.start, self.length = start, length
        self.warm_until_s = self._used_s = 0.0
        self._claims: list[None] = []  # a count that two threads can change
        self._is_parked, self._may_ask = False, drive.is_in_kernel(found.path)
        self._turn = threading.Lock()

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if self.fd >= 0:
            self._drive.threads.post(partial(close, self.fd))

    def unchanged(self) -> bool:
        try:
            return not self._is_parked and (not self._may_ask or super().unchanged())
        except OSError:
            return False
        finally:
            del self._claims[-1:]

    def warm(self, offset: int, length: int) -> None:
        def claim_and_warm() -> None:
            with self._turn:
                self._wake()
                OpenFile.warm(self, offset, length)
                self._claims.append(None)
                self._used_s = now_s()

        self._drive.threads.call(claim_and_warm)

    def read(self) -> bytes:
        def wake_and_read() -> bytes:
            with self._turn:
                self._wake()
                return OpenFile.read(self)

        return self._drive.threads.call(wake_and_read)

    @property
    def is_idle(self) -> bool:
        now = now_s()
        is_claimed = self._claims and now < self._used_s + _CLAIM_S
        return not self._is_parked and not is_claimed and now > self.warm_until_s + _GRACE_S

    def park(self) -> None:
        """Blocks. The descriptor keeps its number, so that a late reader gets nothing, and never another file."""
        if self._turn.acquire(blocking=False):
            try:
                if self.is_idle:
                    nothing = os.open(os.devnull, os.O_RDONLY)
                    self._is_parked = True
                    self._claims.clear()
                    self._become(nothing)
            finally:
                self._turn.release()

    def _wake(self) -> None:
        if self._is_parked:
            self._become(self._drive.open(self._found, self._era))
            self._is_parked = False
        elif not OpenFile.unchanged(self):
            raise Changed

    def _become(self, fd: int) -> None:
        try:
            os.dup2(fd, self.fd, inheritable=False)
        finally:
            os.close(fd)


class DriveFiles:
    def __init__(self, drive: Drive) -> None:
        self._drive = drive
        self._open: weakref.WeakSet[DriveFile] = weakref.WeakSet()

    async def open(self, found: Found, era: int, start: int, length: int, digest: str | None = None) -> OpenFile | None:
        """None if these bytes do not have that digest. Raises OSError."""

        def open_and_read() -> DriveFile | None:
            file = DriveFile(self._drive, found, era, start, length)
            try:
                if digest:
                    return file if file.digest() == digest else None
                OpenFile.warm(file, start, length)
                if length and not os.pread(file.fd, 1, start + length - 1):  # warming stops at a fault in silence
                    raise Changed
            except OSError:
                file.park()  # the error holds on to it
                raise
            return file

        file = await self._drive.threads.run(open_and_read)
        if file:
            file.warm_until_s = now_s() + WARM_S
            self._open.add(file)
        return file

    def park_the_idle(self) -> None:
        if not self._drive.threads.is_late and (idle := [file for file in self._open if file.is_idle]):
            self._drive.threads.post(lambda: list(map(DriveFile.park, idle)))
