"""A folder served where it lies. It is never copied or changed, and does not count against the capacity."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from onboard.clock import now_s
from onboard.store.changes import Changes
from onboard.store.disk import is_loss
from onboard.store.index import LIBRARY, Index, Row
from onboard.store.open_files import OpenFile
from onboard.store.settling import Settling
from skycache.protocol.folder import Found, look_at, read_manifest, stamp_of, walk
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, key_id_of, segment_bytes
from skycache.protocol.writers import is_being_written

log = logging.getLogger(__name__)

RESCAN_S = 3.0
_RECHECK_S = 0.5
_TRUSTED_S = 1.0
_SCAN_SHARE = 0.01  # of the node's time, for folders so large that a scan takes long
_RECHECK_SHARE = 0.1


@dataclass(slots=True, eq=False)
class _File:
    found: Found
    manifest: Manifest | None = None
    verified: int = 0
    seen_s: float = 0

    def row(self) -> Row:
        assert self.manifest
        return self.found.name, self.found.stamp, self.manifest.content_type, " ".join(self.manifest.hashes)


class Library:
    def __init__(self, folder: Path | None, index: Index, changes: Changes) -> None:
        self._folder = folder
        self._index = index
        self._changes = changes
        self._files: dict[str, _File] = {}
        self._settling = Settling()
        self._by_key: dict[str, _File] = {}
        self._hashing: dict[_File, asyncio.Task[None]] = {}
        self._problems: set[str] = set()
        self.name_changes = 0
        self.on_name: list[Callable[[str], None]] = []  # hear of each that comes or goes
        self._stop = threading.Event()
        self._scanned = asyncio.Event()
        self._listed = asyncio.Event()  # later: each file of the first scan has been looked at
        if folder is None:
            self._scanned.set()
            self._listed.set()

    def __len__(self) -> int:
        return len(self._by_key)

    def _with_id(self, object_id: str) -> _File | None:
        file = self._by_key.get(key_id_of(object_id))
        return file if file and file.manifest and file.manifest.id == object_id else None

    def ids_of(self, key_id: str) -> list[str]:
        file = self._by_key.get(key_id)
        return [file.manifest.id] if file and file.manifest else []

    def manifests(self) -> Iterator[Manifest]:
        return (file.manifest for file in self._by_key.values() if file.manifest)

    async def names(self) -> list[str]:
        """Of the finished files, hashed yet or not."""
        await self._listed.wait()
        return list(self._files)

    def size_bytes(self, name: str) -> int | None:
        return self._files[name].found.size_bytes if name in self._files else None

    def manifest(self, object_id: str) -> Manifest | None:
        file = self._with_id(object_id)
        return file.manifest if file else None

    async def named(self, name: str) -> Manifest | None:
        """The file as it is now, if it is finished. One that has not been hashed yet jumps the queue."""
        if not self._scanned.is_set():
            await self._scanned.wait()
        file = self._files.get(name)
        if file and now_s() - file.seen_s > _TRUSTED_S:
            file.seen_s = now_s()
            try:
                self._found(await asyncio.to_thread(look_at, name, file.found.path))
            except (OSError, ValueError):
                self._lost(name)
        if name in self._settling:
            await self._admit([name])
            if (due_in_s := self._settling.due_in_s(name)) is not None:
                await asyncio.sleep(due_in_s + 0.01)  # the loop's timers can be a little early
                await self._admit([name])
        file = self._files.get(name)
        if file and file.manifest is None:
            await self._hash(file)
        return file.manifest if file else None

    async def open_segment(self, object_id: str, index: int) -> OpenFile | None:
        """None if the file is no longer the one that was hashed."""
        file = self._with_id(object_id)
        if file is None or file.manifest is None:
            return None
        found, expected, verified = file.found, file.manifest.hashes[index], file.verified >> index & 1

        def open_and_check() -> OpenFile | None:
            try:
                opened = OpenFile(found.path, index * SEGMENT_BYTES, segment_bytes(found.size_bytes, index))
                has_changed = stamp_of(opened.status) != found.stamp
                if has_changed and is_being_written(found.path):
                    return None  # even if this segment is intact, the writer may reach it while it is being sent
                if has_changed or not verified:
                    return opened if opened.digest() == expected else None
                opened.warm(opened.start, opened.length)
            except OSError as error:
                if is_loss(error):
                    return None
                raise
            return opened

        opened = await asyncio.to_thread(open_and_check)
        if opened:
            file.verified |= 1 << index
        elif self._files.get(found.name) is file:
            self._lost(found.name)
            self._found(found)
        return opened

    async def keep_current(self) -> None:
        try:
            while self._folder:
                started_s = now_s()
                await self._scan(self._folder)
                scan_s = now_s() - started_s
                if not self._scanned.is_set():
                    await self._recall_hashes()
                    self._scanned.set()
                if not self._listed.is_set():
                    await self._admit(self._settling.files())
                    self._listed.set()
                await self._take_in(until_s=now_s() + max(RESCAN_S, scan_s / _SCAN_SHARE))
        finally:
            self._stop.set()

    async def _take_in(self, until_s: float) -> None:
        """Between scans, which can be minutes apart, hash each known file as soon as it is finished."""
        hashed_at = None
        while (started_s := now_s()) < until_s:
            await self._admit(self._settling.files())
            pause_s = max(_RECHECK_S, (now_s() - started_s) / _RECHECK_SHARE)
            if hashed_at != self.name_changes:
                hashed_at = self.name_changes
                new = [file for file in self._files.values() if file.manifest is None]
                for file in sorted(new, key=lambda file: file.found.size_bytes):
                    await self._hash(file)
            await asyncio.sleep(min(pause_s, until_s - now_s()))

    async def _admit(self, names: Iterable[str]) -> None:
        for found in await self._settling.take_finished(names, by_date=not self._listed.is_set()):
            self._finished(found)

    async def _scan(self, folder: Path) -> None:
        known = {name: file.found for name, file in self._files.items()} | self._settling.files()
        problems: set[str] = set()

        def differences() -> list[Found]:
            """Leaves in `known` what has gone."""
            try:
                return [found for found in walk(folder, problems.add) if known.pop(found.name, None) != found]
            except OSError as error:
                problems.add(f"cannot read the library {folder}: {error.strerror}")
                return []

        for found in await asyncio.to_thread(differences):
            self._found(found)
        for name in known:
            self._settling.remove(name)
            self._lost(name)
        for problem in sorted(problems - self._problems):
            log.warning("%s", problem)
        self._problems = problems

    async def _recall_hashes(self) -> None:
        """A file that is as it was when it was hashed was finished then, and need not wait again."""
        files = self._settling.files()
        async for rows in self._index.rows(LIBRARY):
            for name, stamp, content_type, hashes in rows:
                found = files.get(name)
                try:
                    if found and found.stamp == stamp:
                        manifest = Manifest.of(found.name, found.size_bytes, hashes.split(), content_type)
                        self._settling.remove(found.name)
                        self._shelve(self._finished(found), manifest)
                        continue
                except (ValueError, TypeError, AttributeError):
                    pass  # a damaged row: the file is hashed again
                self._index.note(LIBRARY, name, None)

    def _found(self, found: Found) -> None:
        file = self._files.get(found.name)
        if file is None or file.found != found:
            self._lost(found.name)
            self._settling.add(found)

    def _finished(self, found: Found) -> _File:
        file = self._files[found.name] = _File(found)
        self._tell(found.name)
        return file

    def _tell(self, name: str) -> None:
        self.name_changes += 1
        for listener in self.on_name:
            listener(name)

    def _lost(self, name: str) -> None:
        file = self._files.pop(name, None)
        if file:
            self._tell(name)
        if file and file.manifest:
            del self._by_key[key_id_of(file.manifest.id)]
            self._changes.note(file.manifest.id)
            self._index.note(LIBRARY, name, None)

    def _shelve(self, file: _File, manifest: Manifest) -> None:
        file.manifest = manifest
        self._by_key[key_id_of(manifest.id)] = file
        self._changes.note(manifest.id)

    async def _hash(self, file: _File) -> None:
        async def hash_once() -> None:
            try:
                manifest = await asyncio.to_thread(read_manifest, file.found, self._stop)
            except OSError:
                return  # changed again, or gone: the next scan will know
            finally:
                del self._hashing[file]
            if self._files.get(file.found.name) is file:
                self._shelve(file, manifest)
                file.verified = manifest.all_segments
                self._index.note(LIBRARY, manifest.name, file.row)

        if file.manifest is None:
            if file not in self._hashing:
                self._hashing[file] = asyncio.create_task(hash_once())
            await asyncio.shield(self._hashing[file])
