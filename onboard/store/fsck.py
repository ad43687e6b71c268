"""Checking a whole store while no daemon is using it. Only what has been read and is wrong is deleted."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from onboard.metrics import Metrics
from onboard.rules.custody import Reading, may_delete
from onboard.store import index
from onboard.store.copy import Copy
from onboard.store.disk import Disk, segment_name
from onboard.store.ledger import Ledger
from onboard.store.policies import Policy
from onboard.store.recovery import survey
from onboard.store.resting import Rest, copy_of
from onboard.store.store import Store
from skycache.config.ageing import Ageing
from skycache.config.text import counted
from skycache.errors import UserError
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import indices, mask_of
from skycache.runtime.database import claim_folder

_BARRED = "cannot be read; check its owner and the card"
_RESTORED = "; the fleet brings it back if any node has it, and otherwise publish it again"


@dataclass
class Report:
    objects: int = 0
    segments: int = 0
    size_bytes: int = 0
    problems: list[str] = field(default_factory=list)
    repaired: bool = False
    repairable: bool = True  # by deleting files and building the index again


def _is_sound(database: Path) -> bool:
    """On a copy, since even reading a SQLite database may write to it."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(OSError, sqlite3.Error):
        for name in (database.name, f"{database.name}-wal"):
            if database.with_name(name).exists():
                shutil.copyfile(database.with_name(name), Path(scratch, name))
        with contextlib.closing(sqlite3.connect(Path(scratch, database.name))) as opened:
            opened.execute("SELECT count(*) FROM envelopes")
            return opened.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    return False


def _examine_copy(disk: Disk, copy: Copy, report: Report, doomed: list[str], keeps_masters: bool) -> bool:
    """Whether deleting mends all that is wrong with it."""
    reading, copy.record, _ = disk.read_record(copy.id)
    name = copy.record.name if isinstance(copy.record, Manifest) else copy.record.url if copy.record else copy.id
    if not (is_mended := copy.record is not None):
        lost = "is damaged; start the node, and it writes it again from the catalogue"
        report.problems.append(f"{name}: its record {_BARRED if reading is Reading.FAILED else lost}")
    report.objects += 1
    if keeps_masters and copy.pinned and (absent := mask_of(0, copy.size_bytes or 0) & ~copy.held):
        report.problems.append(f"{name}: it lacks {counted(absent.bit_count(), 'segment')}{_RESTORED}")
        is_mended = False
    for segment in indices(copy.held):
        reading, file = disk.open_segment(copy, segment)
        if file:
            report.segments += 1
            report.size_bytes += file.length
        elif may_delete(reading, is_pinned=copy.pinned):
            report.problems.append(f"{name}: segment {segment} does not match its hash{_RESTORED * copy.pinned}")
            doomed.append(segment_name(copy, segment))
        else:
            report.problems.append(f"{name}: segment {segment} {_BARRED}")
            is_mended = False
    return is_mended


def _examine(disk: Disk, report: Report, keeps_masters: bool) -> tuple[list[str], bool]:
    """The files to delete, and whether that mends everything."""
    found = survey(disk)
    doomed = [*found.litter, *found.useless]
    report.problems += [f"{name}: left over from interrupted work" for name in found.litter]
    report.problems += [
        f"{name.removesuffix('.record')}: its record is damaged, so its segments cannot be used"
        for name in found.useless
        if name.endswith(".record")
    ]
    resting = (copy_of(object_id, Rest._make(row)) for object_id, row in found.resting)
    mended = [
        _examine_copy(disk, copy, report, doomed, keeps_masters)
        for copies in (found.awake.values(), resting)
        for copy in copies
    ]
    return doomed, all(mended)


async def check_store(folder: Path, *, repair: bool, keeps_masters: bool = True) -> Report:
    """On a node that keeps no masters, a pinned file that is not whole may simply be on its way."""
    if not (folder / "objects").is_dir() and not (folder / "FORMAT").exists():
        raise UserError(f"there is no store in {folder}; name the node's folder with --data or --config")
    lock, disk, report = claim_folder(folder, "--data"), Disk(folder, 0), Report()
    try:
        disk.check_format()
        doomed, report.repairable = _examine(disk, report, keeps_masters)
        databases = [folder / index.FILE_NAME, *folder.glob(index.MAIL_FILE_NAME)]
        damaged = [database for database in databases if not _is_sound(database)]
        report.problems += [f"{database.name}: missing or damaged" for database in damaged]
        if repair and report.problems:
            disk.delete(doomed, durably=True)
            for database in damaged:
                index.delete_database(database)
            await _rebuild_index(disk)
            is_clear = not any((disk.objects / name).exists() for name in doomed)
            report.repaired = report.repairable and is_clear and _is_sound(databases[0])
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
