"""The place where a library lies, which may be missing, or be another drive from one moment to the next."""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from onboard.store.disk import is_loss
from onboard.store.drive_threads import DriveThreads, Stalled
from onboard.store.mount_table import MountTable
from onboard.store.open_files import open_quietly
from skycache.protocol.folder import Found, is_within, stamp_of
from skycache.protocol.writers import REMOTE

_FAT = ("vfat", "msdos", "exfat", "fuseblk", "fuse.exfat")  # `fuseblk` does not say which it is


class Changed(OSError):
    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "the file has changed")


def is_change(error: OSError) -> bool:
    """Rather than a fault of the drive."""
    return error.errno in (errno.ESTALE, errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


def complaint(folder: Path, error: OSError | None) -> str:
    """Why a library gives nothing, and the cure. No error means that it is empty."""
    if error is None:
        return f"the library {folder} has no files to serve; mount its drive, or put some in"
    if isinstance(error, FileNotFoundError):
        return f"the library {folder} is missing; mount its drive, or correct the path"
    cure = "let the node's user read it" if isinstance(error, PermissionError) else "check the path and the drive"
    return f"cannot read the library {folder}: {error.strerror}; {cure}"


class Drive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.threads = DriveThreads()
        self.root: str | None = None  # where it really is, while it can be read
        self.error: OSError | None = None
        self._mounts = MountTable()
        self._identity: tuple[str, int, int] | None = None
        self._absolute = str(folder.absolute())
        self._era = self._probed_era = 0
        self._turn = threading.Lock()

    def era(self) -> int:
        """A number that changes whenever the same paths may lead to another drive. Any thread may ask."""
        with self._turn:
            self._era += self._mounts.has_changed(self.root or self._absolute)
            return self._era

    def doubt(self) -> None:
        with self._turn:
            self._era += 1

    async def probe(self) -> bool:
        """Whether it is another folder than it was."""
        era = self.era()
        try:
            identity, self.error = await self.threads.run(self._identify), None
        except OSError as error:
            identity, self.error = None, error
            if isinstance(error, Stalled) or not is_loss(error):
                return False
        root, is_another = identity[0] if identity else None, identity != self._identity
        # A mounting has begun an era already, and a second would cut the downloads that began in it.
        is_news = root != self.root or (is_another and self._probed_era == self.era())
        self._identity, self.root, self._probed_era = identity, root, era + is_news
        if is_news:
            self.doubt()
        return is_another

    def _identify(self) -> tuple[str, int, int]:
        root = os.path.realpath(self.folder)
        with os.scandir(root) as entries:
            next(entries, None)
        status = Path(root).stat()
        return root, status.st_dev, status.st_ino

    def silent_places(self) -> tuple[str, ...]:
        """Folders under which another machine can make changes that this one is not told of."""
        return tuple(f"{mount.point.rstrip('/')}/" for mount in self._mounts.mounts if mount.kind.startswith(REMOTE))

    def has_coarse_times(self, path: str) -> bool:
        return self._mounts.kind_of(path).startswith(_FAT)

    def is_in_kernel(self, path: str) -> bool:
        """Elsewhere even `fstat` and `close` wait for a server."""
        return not self._mounts.kind_of(path).startswith(("fuse", *REMOTE))

    def open(self, found: Found, era: int) -> int:
        """Blocks. Raises Changed unless it is that very file, and in the library wherever links have been turned."""
        fd = open_quietly(found.path)
        try:
            try:
                real = os.readlink(f"/proc/self/fd/{fd}")  # noqa: PTH115
            except FileNotFoundError:
                real = os.path.realpath(found.path)
            root = self.root
            if not root or not is_within(real, root) or stamp_of(os.fstat(fd)) != found.stamp or self.era() != era:
                raise Changed
        except BaseException:
            os.close(fd)
            raise
        return fd

    @contextlib.contextmanager
    def reading(self, found: Found, era: int) -> Iterator[int]:
        """Blocks. Raises Changed at the end too, if the file did not stay as it was."""
        fd = self.open(found, era)
        try:
            yield fd
            if stamp_of(os.fstat(fd)) != found.stamp:
                raise Changed
        finally:
            os.close(fd)

    def close(self) -> None:
        self.threads.close()
        with self._turn:
            self._mounts.close()
