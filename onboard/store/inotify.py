"""Linux's word of changes in folders. A watch does not keep a drive from being unmounted."""

import contextlib
import ctypes
import errno
import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

# From sys/inotify.h
MODIFY, ATTRIB, MOVED_FROM, MOVED_TO, CREATE, DELETE = 0x2, 0x4, 0x40, 0x80, 0x100, 0x200
UNMOUNT, OVERFLOW, IGNORED = 0x2000, 0x4000, 0x8000
_ONLY_FOLDERS = 0x1000000

_WANTED = MODIFY | ATTRIB | MOVED_FROM | MOVED_TO | CREATE | DELETE | _ONLY_FOLDERS
_HEAD = struct.Struct("iIII")
_READ_BYTES = 64 << 10
_READS = 16  # at a time, so that a storm cannot hold the event loop


class Event(NamedTuple):
    watch: int
    mask: int
    leaf: str


class Inotify:
    """Events wait in the kernel until they are asked for, where it merges those of a long write into one."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._fd = -1
        self.is_short = False  # a limit has been met

    def open(self) -> None:
        if self._fd < 0 and hasattr(self._libc, "inotify_init1"):
            self._fd = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            self.is_short = self._fd < 0

    def watch(self, path: str) -> int | None:
        """Blocks. A folder has one number, by whatever path it is reached."""
        if self._fd < 0:
            return None
        watch: int = self._libc.inotify_add_watch(self._fd, os.fsencode(path), _WANTED)
        if watch < 0 and ctypes.get_errno() == errno.ENOSPC:
            self.is_short = True
        return watch if watch >= 0 else None

    def unwatch(self, watch: int) -> None:
        self._libc.inotify_rm_watch(self._fd, watch)

    def events(self) -> Iterator[Event]:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_READS if self._fd >= 0 else 0):
                data, at = os.read(self._fd, _READ_BYTES), 0
                while at < len(data):
                    watch, mask, _, length = _HEAD.unpack_from(data, at)
                    at += _HEAD.size + length
                    yield Event(watch, mask, os.fsdecode(data[at - length : at].rstrip(b"\0")))

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)
