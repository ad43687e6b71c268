"""The store's files. Everything here blocks, so the store calls it from threads.

The files are the truth, and their names say enough to rebuild the index:

    FORMAT                     the layout's version
    objects/ID.record          what the object is
    objects/ID.INDEX.HASH      one segment
    objects/ID.pin             present if an operator put the object here to stay
"""

import contextlib
import errno
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from onboard.store import records
from onboard.store.copy import Copy
from skycache.config.ageing import Timer
from skycache.errors import UserError
from skycache.protocol.segments import MAX_SEGMENTS, SEGMENT_BYTES, Buffer, indices, on_disk_bytes

FORMAT = 1

_NAME = re.compile(r"([0-9a-f]{32})\.(?:(record)|(pin)|(0|[1-9]\d{0,4})\.([0-9a-f]{64}))(\.part)?")


def record_name(copy: Copy) -> str:
    return f"{copy.id}.record"


def pin_name(copy: Copy) -> str:
    return f"{copy.id}.pin"


def segment_name(copy: Copy, index: int) -> str:
    return f"{copy.id}.{index}.{copy.hash_of(index)}"


def file_names(copy: Copy, segments: int, *, whole: bool) -> list[str]:
    """In the order to delete them: once the record is gone, a start after a power cut clears the rest."""
    names = [segment_name(copy, index) for index in indices(segments)]
    return [record_name(copy), *names, *[pin_name(copy)] * copy.pinned] if whole else names


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_durably(folder: Path, files: Mapping[str, Buffer]) -> int:
    """After a power cut, each file is either as it was or whole. Returns the last one's mtime in ns."""
    mtime_ns = 0
    for name, data in files.items():
        part = folder / f"{name}.part"
        try:
            with part.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                mtime_ns = os.fstat(file.fileno()).st_mtime_ns
            part.replace(folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                part.unlink()
            raise
    sync_folder(folder)
    return mtime_ns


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

    def survey(self) -> tuple[dict[str, Copy], list[str]]:
        """The copies that the names describe, and the leftovers of interrupted work."""
        copies: dict[str, Copy] = {}
        litter = []
        for entry in os.scandir(self.objects) if self.objects.is_dir() else ():
            if not (match := _NAME.fullmatch(entry.name)):
                continue
            object_id, record, pin, index, hash_hex, part = match.groups()
            copy = copies.get(object_id) or copies.setdefault(object_id, Copy(object_id, None, Timer(0)))
            if part or (index and (int(index) >= MAX_SEGMENTS or copy.held >> int(index) & 1)):
                litter.append(entry.name)
            elif record:
                copy.recorded = True
                copy.record_bytes = 1  # the true figure comes from the index, or from reading it
            elif pin:
                copy.pinned = True
            else:
                copy.held |= 1 << int(index)
                copy.set_hash(int(index), hash_hex)
        for copy in [copy for copy in copies.values() if not copy.record_bytes]:
            litter += file_names(copies.pop(copy.id), copy.held, whole=True)[1:]
        return copies, litter

    def read_record(self, copy: Copy) -> tuple[records.Record, int] | None:
        """The record and the room that it takes; None if it is lost or damaged."""
        try:
            data = (self.objects / record_name(copy)).read_bytes()
            record = records.decode(data)
        except ValueError:
            return None
        except OSError as error:
            if is_loss(error):
                return None
            raise
        return (record, on_disk_bytes(len(data))) if record.id == copy.id else None

    def write(self, files: Mapping[str, Buffer]) -> int:
        self._require_room(sum(map(len, files.values())))
        return write_durably(self.objects, files)

    def probe(self) -> None:
        """Raises OSError unless the disk would take a segment."""
        self._require_room(SEGMENT_BYTES)
        self._write_format()

    def _require_room(self, size_bytes: int) -> None:
        self.delete(())
        if self._undeleted:  # their room has been given away
            raise OSError(errno.EROFS, "files cannot be deleted")
        if shutil.disk_usage(self.folder).free - size_bytes < self._free_floor_bytes:
            raise OSError(errno.ENOSPC, "free space is at the floor set by free_floor")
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
