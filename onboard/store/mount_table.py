"""What is mounted at, above and below a folder. Asking never touches a drive, so it cannot hang."""

import contextlib
import os
import re
import select
from pathlib import Path
from typing import NamedTuple

from skycache.protocol.folder import is_within

_TABLE = Path("/proc/self/mountinfo")


class Mount(NamedTuple):
    point: str
    kind: str
    identity: tuple[bytes, ...]


def parse(table: bytes) -> list[Mount]:
    mounts = []
    for fields in (line.split(b" ") for line in table.split(b"\n") if line):
        point = re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), fields[4])
        kind = fields[fields.index(b"-", 6) + 1]
        mounts.append(Mount(os.fsdecode(point), os.fsdecode(kind), tuple(fields[:4])))
    return mounts


def _around(mounts: list[Mount], folder: str) -> list[Mount]:
    return [mount for mount in mounts if is_within(folder, mount.point) or is_within(mount.point, folder)]


def may_concern(folder: str, before: list[Mount], after: list[Mount]) -> bool:
    """Of a change that the kernel announced. A drive that takes another's place can get all of its numbers."""
    return before == after or _around(before, folder) != _around(after, folder)


class MountTable:
    def __init__(self) -> None:
        self._poll, self._fd = select.poll(), -1
        self.mounts: list[Mount] = []
        with contextlib.suppress(FileNotFoundError):
            self._fd = os.open(_TABLE, os.O_RDONLY)
            self._poll.register(self._fd, select.POLLPRI)
            self.mounts = parse(_TABLE.read_bytes())

    def has_changed(self, folder: str) -> bool:
        """Since it was last asked."""
        if not self._poll.poll(0):
            return False
        before = self.mounts
        with contextlib.suppress(OSError):  # out of descriptors: it then counts as a change
            self.mounts = parse(_TABLE.read_bytes())
        return may_concern(folder, before, self.mounts)

    def kind_of(self, path: str) -> str:
        """The type of the file system that holds it."""
        above = (mount for mount in reversed(self.mounts) if path.startswith(mount.point))
        holders = (mount for mount in above if is_within(path, mount.point))
        return max(holders, key=lambda mount: len(mount.point), default=Mount("", "", ())).kind

    def close(self) -> None:
        if self._fd >= 0:
            self._poll.unregister(self._fd)
            os.close(self._fd)
            self._fd = -1
