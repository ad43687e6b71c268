"""Checking a whole store while no daemon is using it."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from onboard.metrics import Metrics
from onboard.store.copy import Copy
from onboard.store.disk import Disk, file_names, segment_name
from onboard.store.index import FILE_NAME, Index
from onboard.store.ledger import Ledger
from onboard.store.open_files import OpenFile
from onboard.store.policies import Policy
from onboard.store.records import Record
from onboard.store.store import Store
from skycache.config.ageing import Ageing
from skycache.errors import UserError
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import indices, segment_bytes
from skycache.runtime.database import claim_folder


@dataclass
class Report:
    objects: int = 0
    segments: int = 0
    size_bytes: int = 0
    problems: list[str] = field(default_factory=list)
    repaired: bool = False


def _is_sound(disk: Disk, copy: Copy, record: Record, index: int) -> bool:
    length = segment_bytes(record.size_bytes or 0, index)
    if length <= 0 or (isinstance(record, Manifest) and record.hashes[index] != copy.hash_of(index)):
        return False
    with contextlib.suppress(OSError):
        file = OpenFile(disk.objects / segment_name(copy, index), 0, length)
        return file.status.st_size == length and file.digest() == copy.hash_of(index)
    return False


def _index_is_sound(folder: Path) -> bool:
    """On a copy, since even reading a SQLite database may write to it."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(OSError, sqlite3.Error):
        for name in (FILE_NAME, f"{FILE_NAME}-wal"):
            if (folder / name).exists():
                shutil.copyfile(folder / name, Path(scratch, name))
        with contextlib.closing(sqlite3.connect(Path(scratch, FILE_NAME))) as database:
            database.execute("SELECT count(*) FROM copies")
            return database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    return False


def _examine(disk: Disk, report: Report) -> list[str]:
    """The files to delete."""
    copies, doomed = disk.survey()
    report.problems += [f"{name}: left over from interrupted work" for name in doomed]
    for copy in copies.values():
        if not (read := disk.read_record(copy)):
            report.problems.append(f"{copy.id}: its record is damaged, so its segments cannot be used")
            doomed += file_names(copy, copy.held, whole=True)
            continue
        record = read[0]
        report.objects += 1
        for index in indices(copy.held):
            if _is_sound(disk, copy, record, index):
                report.segments += 1
                report.size_bytes += segment_bytes(record.size_bytes or 0, index)
            else:
                name = record.name if isinstance(record, Manifest) else record.url
                cure = "; this is the master copy, so publish it again" if copy.pinned else ""
                report.problems.append(f"{name}: segment {index} does not match its hash{cure}")
                doomed.append(segment_name(copy, index))
    return doomed


async def check_store(folder: Path, *, repair: bool) -> Report:
    if not (folder / "objects").is_dir() and not (folder / "FORMAT").exists():
        raise UserError(f"there is no store in {folder}; name the node's folder with --data or --config")
    lock, disk, report = claim_folder(folder, "--data"), Disk(folder, 0), Report()
    try:
        disk.check_format()
        doomed = _examine(disk, report)
        if index_is_bad := not _index_is_sound(folder):
            report.problems.append(f"{FILE_NAME}: missing or damaged")
        if repair and report.problems:
            disk.delete(doomed, durably=True)
            if index_is_bad:
                Index(folder).delete()
            await _rebuild_index(disk)
            report.repaired = _index_is_sound(folder) and not any((disk.objects / name).exists() for name in doomed)
    finally:
        os.close(lock)
    return report


async def _rebuild_index(disk: Disk) -> None:
    store = Store(disk, Ledger(1 << 62, Policy(), Ageing(longest=1e9)), Metrics())
    try:
        await store.load()
        await store.flush()
    finally:
        await store.close()
