"""The store's files. Everything here blocks, so the store calls it from threads.

The files are the truth, and their names say enough to rebuild the index:

    FORMAT                     the layout's version
    objects/ID.record          what the object is
    objects/ID.INDEX.HASH      one segment
    objects/ID.pin.NUMBER      present if the copy is here to stay; see `custody`. Format 1 had no number.
"""

import contextlib
import ctypes
import errno
import os
import re
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from onboard.rules.custody import UNSURE, Reading
from onboard.store import records
from onboard.store.copy import Copy
from onboard.store.open_files import OpenFile, open_quietly
from skycache.errors import UserError
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, Buffer, indices, on_disk_bytes, segment_bytes

FORMAT = 2

_NAME = re.compile(
    r"/(([0-9a-f]{32})\.(?:(record)|(pin)(?:\.(0|[1-9]\d{0,17}))?|(0|[1-9]\d{0,4})\.([0-9a-f]{64}))(\.part)?)(?=/)"
)
_SYNCED_SINGLY = 4  # with more files, it is quicker to sync the whole file system
_RECORD_BYTES = 8 << 20
_libc = ctypes.CDLL(None, use_errno=True)


def record_name(object_id: str) -> str:
    return f"{object_id}.record"


def pin_name(object_id: str, pin: int) -> str:
    return f"{object_id}.pin" if pin == UNSURE else f"{object_id}.pin.{pin}"


def segment_name(copy: Copy, index: int) -> str:
    return f"{copy.id}.{index}.{copy.hash_of(index)}"


def file_names(copy: Copy, segments: int, *, whole: bool) -> list[str]:
    """In the order to delete them: once the pin and the record are gone, a start after a power cut clears the rest."""
    names = [segment_name(copy, index) for index in indices(segments)]
    pins = [] if copy.pin is None else [pin_name(copy.id, copy.pin)]
    return [*pins, record_name(copy.id), *names] if whole else names


def sync_file_system(descriptor: int) -> None:
    if _libc.syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_durably(folder: Path, files: Mapping[str, Buffer]) -> int:
    """After a power cut, each file is either as it was or whole. Returns the last one's mtime in ns."""
    mtime_ns, singly = 0, len(files) <= _SYNCED_SINGLY
    within = os.open(folder, os.O_RDONLY)
    try:
        for name, data in files.items():
            descriptor = os.open(f"{name}.part", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666, dir_fd=within)
            try:
                rest = memoryview(data)
                while rest:
                    rest = rest[os.write(descriptor, rest) :]
                if singly:
                    os.fsync(descriptor)
                mtime_ns = os.fstat(descriptor).st_mtime_ns
            finally:
                os.close(descriptor)
        if not singly:
            sync_file_system(within)
        for name in files:
            os.replace(f"{name}.part", name, src_dir_fd=within, dst_dir_fd=within)
        os.fsync(within)
    except OSError:
        for name in files:
            with contextlib.suppress(OSError):
                os.unlink(f"{name}.part", dir_fd=within)
        raise
    finally:
        os.close(within)
    return mtime_ns


def _reading_of(error: OSError) -> Reading:
    if not is_loss(error):
        raise error
    return Reading.ABSENT if isinstance(error, FileNotFoundError) else Reading.FAILED


class Disk:
    def __init__(self, folder: Path, free_floor_bytes: int) -> None:
        self.folder = folder
        self.objects = folder / "objects"
        self._free_floor_bytes = free_floor_bytes
        self._undeleted: list[str] = []

    def check_format(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # a lost marker is written again
            if (found := int((self.folder / "FORMAT").read_text())) > FORMAT:
                raise UserError(f"{self.folder} was written by a newer Skycache (format {found}); upgrade this one")

    def prepare(self) -> None:
        self.objects.mkdir(exist_ok=True)
        marker = self.folder / "FORMAT"
        if not marker.exists() or marker.read_bytes() != b"%d\n" % FORMAT:
            self._write_format()
            sync_folder(self.folder.resolve().parent)

    def _write_format(self) -> None:
        write_durably(self.folder, {"FORMAT": b"%d\n" % FORMAT})

    def names(self) -> Iterator[Iterator[tuple[Any, ...]]]:
        """Our files' names, each with its parts. They come in sixteen lots, by the first digit of their id."""
        lots = {digit: bytearray(b"/") for digit in b"0123456789abcdef"}
        try:
            for entry in os.scandir(bytes(self.objects)):
                if (name := entry.name)[0] in lots:
                    lots[name[0]] += name + b"/"
        except FileNotFoundError:
            pass
        except OSError as error:
            raise UserError(f"cannot read {self.objects}: {error.strerror}; check its owner and the card") from None
        for digit in list(lots):
            yield map(re.Match.groups, _NAME.finditer(lots.pop(digit).decode("latin-1")))

    def read(self, name: str, most_bytes: int) -> bytes:
        descriptor = open_quietly(f"{self.objects}/{name}")
        try:
            return os.read(descriptor, min(most_bytes, os.fstat(descriptor).st_size))
        finally:
            os.close(descriptor)

    def read_record(self, object_id: str) -> tuple[Reading, records.Record | None, int]:
        """With the room that it takes."""
        try:
            data = self.read(record_name(object_id), _RECORD_BYTES)
            record = records.decode(data)
        except ValueError:
            return Reading.WRONG, None, 0
        except OSError as error:
            return _reading_of(error), None, 0
        return (Reading.SOUND, record, on_disk_bytes(len(data))) if record.id == object_id else (Reading.WRONG, None, 0)

    def size_by_files(self, copy: Copy) -> int:
        """A guess, for a copy whose record cannot be read."""
        if (last := copy.held.bit_length() - 1) < 0:
            return 0
        with contextlib.suppress(OSError):
            return last * SEGMENT_BYTES + min(
                SEGMENT_BYTES, (self.objects / segment_name(copy, last)).stat().st_size or 1
            )
        return (last + 1) * SEGMENT_BYTES

    def open_segment(self, copy: Copy, index: int, trusted_mtime_ns: int = -1) -> tuple[Reading, OpenFile | None]:
        """It is hashed unless it is as old as it was when it last was."""
        expected = copy.record.hashes[index] if isinstance(copy.record, Manifest) else copy.hash_of(index)
        length = SEGMENT_BYTES if copy.size_bytes is None else segment_bytes(copy.size_bytes, index)
        try:
            file = OpenFile(f"{self.objects}/{segment_name(copy, index)}", 0, length)
            if not stat.S_ISREG(file.status.st_mode):
                return Reading.FAILED, None
            if file.status.st_size == length and file.status.st_mtime_ns <= trusted_mtime_ns:
                file.warm(0, length)
                return Reading.SOUND, file
            file.length = min(file.status.st_size, SEGMENT_BYTES + 1)  # the hash decides, since our size may be wrong
            if file.digest() != expected:
                return Reading.WRONG, None
        except OSError as error:
            return _reading_of(error), None
        return (Reading.SOUND, file) if file.length == length else (Reading.FAILED, None)

    def doubtful(self, copies: Iterable[Copy]) -> list[tuple[str, int]]:
        """The segments that are not sound, or were not. Those that were hashed and have not changed are only opened."""

        def is_sound(copy: Copy, index: int) -> bool:
            with contextlib.suppress(OSError):
                status = OpenFile(f"{self.objects}/{segment_name(copy, index)}", 0, 0).status
                if copy.verified >> index & 1 and status.st_mtime_ns <= copy.verified_mtime_ns:
                    return status.st_size == segment_bytes(copy.size_bytes or 0, index)
            return self.open_segment(copy, index)[0] is Reading.SOUND

        segments = ((copy, index) for copy in copies for index in indices(copy.on_disk))
        return [
            (copy.id, index) for copy, index in segments if copy.unreadable >> index & 1 or not is_sound(copy, index)
        ]

    def surprises(self, copies: Iterable[Copy]) -> list[tuple[str, int]]:
        """The segments that can be opened though they were unreadable, or cannot though they were not."""

        def opens(copy: Copy, index: int) -> bool:
            with contextlib.suppress(OSError):
                os.close(open_quietly(f"{self.objects}/{segment_name(copy, index)}"))
                return True
            return False

        segments = ((copy, index) for copy in copies for index in indices(copy.on_disk))
        return [(copy.id, index) for copy, index in segments if opens(copy, index) != copy.held >> index & 1]

    def write(self, files: Mapping[str, Buffer]) -> int:
        self._require_room(sum(map(len, files.values())))
        return write_durably(self.objects, files)

    def probe(self) -> None:
        """Raises OSError unless the disk would take a segment."""
        self._require_room(SEGMENT_BYTES)
        self._write_format()

    def require_free(self, size_bytes: int) -> None:
        if shutil.disk_usage(self.folder).free - size_bytes < self._free_floor_bytes:
            raise OSError(errno.ENOSPC, "free space is at the floor set by free_floor")

    def _require_room(self, size_bytes: int) -> None:
        self.delete(())
        if self._undeleted:  # their room has been given away
            raise OSError(errno.EROFS, "files cannot be deleted")
        self.require_free(size_bytes)
        if not self.objects.is_dir():
            self.prepare()

    def delete(self, names: Iterable[str], *, durably: bool = False) -> None:
        """What cannot be deleted now is tried again before any write."""
        self._undeleted += names
        with contextlib.suppress(OSError):
            for done, name in enumerate(self._undeleted):
                try:
                    (self.objects / name).unlink(missing_ok=True)
                except OSError:
                    del self._undeleted[:done]
                    raise
            self._undeleted.clear()
            if durably:
                sync_folder(self.objects)


def is_loss(error: OSError) -> bool:
    """Whether the file itself is at fault, rather than something passing such as a lack of descriptors."""
    return error.errno not in (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
