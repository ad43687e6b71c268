"""Whether a file is open for writing. Linux refuses a read lease on one that is, whoever holds it."""

import enum
import fcntl
import functools
import os
import signal
import sys
import time
from pathlib import Path

# These also refuse a lease whenever their server has not handed the file over to this machine.
_SERVER_DECIDES = ("nfs", "cifs", "smb")
# Here the writer may be on another machine, where no lease can see it.
REMOTE = (*_SERVER_DECIDES, "9p", "afs", "ceph", "fuse.", "vboxsf", "virtiofs")


class Writers(enum.Enum):
    NONE = enum.auto()
    SOME = enum.auto()
    UNKNOWN = enum.auto()  # another user's file without CAP_LEASE, or a file system that cannot say


def is_being_written(path: str) -> bool:
    """True only if that is certain; this process counts too. It never waits, and never raises."""
    try:
        return writers_of(path) is Writers.SOME
    except OSError:
        return False


def writers_of(path: str) -> Writers:
    """Raises OSError if the file cannot be opened."""
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except BlockingIOError:
        return Writers.SOME  # a file server holds it for a client, who may have writes still to send
    try:
        writers, kind = _try_lease(fd), _file_system(os.fstat(fd).st_dev)
    finally:
        os.close(fd)
    return Writers.UNKNOWN if kind.startswith(_SERVER_DECIDES if writers is Writers.SOME else REMOTE) else writers


def _try_lease(fd: int) -> Writers:
    if sys.platform != "linux":
        return Writers.UNKNOWN
    try:
        # A writer that arrives during the lease has us signalled. SIGIO would kill; SIGURG is ignored.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return Writers.SOME
    except OSError:
        return Writers.UNKNOWN
    return Writers.NONE


def _file_system(device: int) -> str:
    return _mounts(int(time.monotonic())).get(f"{os.major(device)}:{os.minor(device)}", "")


@functools.lru_cache(maxsize=1)
def _mounts(_second: int) -> dict[str, str]:
    """The type of each device's file system. Mounts come and go, so it is read afresh each second."""
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().decode("latin-1").split("\n")
    except FileNotFoundError:
        return {}
    return {line.split(" ")[2]: line.partition(" - ")[2].split(" ")[0] for line in lines if line}
