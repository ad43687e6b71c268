"""A folder served where it lies. It is never copied or changed, and does not count against the capacity."""

import asyncio
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from onboard.clock import now_s
from onboard.store.changes import Changes
from onboard.store.disk import is_loss
from onboard.store.index import LIBRARY, Index, Row
from onboard.store.open_files import OpenFile
from skycache.protocol.folder import Found, look_at, read_manifest, stamp_of, walk
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, segment_bytes

log = logging.getLogger(__name__)

RESCAN_S = 3.0
_TRUSTED_S = 1.0
_SCAN_SHARE = 0.01  # of the node's time, for folders so large that a scan takes long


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
        self._by_id: dict[str, _File] = {}
        self._hashing: dict[_File, asyncio.Task[None]] = {}
        self._problems: set[str] = set()
        self.name_changes = 0
        self._stop = threading.Event()
        self._listed = asyncio.Event()
        if folder is None:
            self._listed.set()

    def manifests(self) -> Iterator[Manifest]:
        return (file.manifest for file in self._by_id.values() if file.manifest)

    async def names(self) -> list[str]:
        """Hashed yet or not."""
        await self._listed.wait()
        return list(self._files)

    def size_bytes(self, name: str) -> int | None:
        return self._files[name].found.size_bytes if name in self._files else None

    def manifest(self, object_id: str) -> Manifest | None:
        file = self._by_id.get(object_id)
        return file.manifest if file else None

    async def named(self, name: str) -> Manifest | None:
        """The file as it is now. One that has not been hashed yet jumps the queue."""
        if not self._listed.is_set():
            await self._listed.wait()
        file = self._files.get(name)
        if file and now_s() - file.seen_s > _TRUSTED_S:
            file.seen_s = now_s()
            try:
                self._found(await asyncio.to_thread(look_at, name, file.found.path))
            except (OSError, ValueError):
                self._lost(name)
            file = self._files.get(name)
        if file and file.manifest is None:
            await self._hash(file)
        return file.manifest if file else None

    async def open_segment(self, object_id: str, index: int) -> OpenFile | None:
        """None if the file is no longer the one that was hashed."""
        file = self._by_id.get(object_id)
        if file is None or file.manifest is None:
            return None
        found, expected, verified = file.found, file.manifest.hashes[index], file.verified >> index & 1

        def open_and_check() -> OpenFile | None:
            try:
                opened = OpenFile(found.path, index * SEGMENT_BYTES, segment_bytes(found.size_bytes, index))
                if not verified or stamp_of(opened.status) != found.stamp:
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
                if not self._listed.is_set():
                    await self._recall_hashes()
                    self._listed.set()
                new = [file for file in self._files.values() if file.manifest is None]
                for file in sorted(new, key=lambda file: file.found.size_bytes):
                    await self._hash(file)
                await asyncio.sleep(max(RESCAN_S, scan_s / _SCAN_SHARE))
        finally:
            self._stop.set()

    async def _scan(self, folder: Path) -> None:
        known = {name: file.found for name, file in self._files.items()}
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
            self._lost(name)
        for problem in sorted(problems - self._problems):
            log.warning("%s", problem)
        self._problems = problems

    async def _recall_hashes(self) -> None:
        async for rows in self._index.rows(LIBRARY):
            for name, stamp, content_type, hashes in rows:
                file = self._files.get(name)
                try:
                    if file and file.found.stamp == stamp:
                        self._shelve(
                            file,
                            Manifest.of(file.found.name, file.found.size_bytes, hashes.split(), content_type),
                        )
                        continue
                except (ValueError, TypeError, AttributeError):
                    pass  # a damaged row: the file is hashed again
                self._index.note(LIBRARY, name, None)

    def _found(self, found: Found) -> None:
        file = self._files.get(found.name)
        if file is None or file.found != found:
            self._lost(found.name)
            self._files[found.name] = _File(found)
            self.name_changes += 1

    def _lost(self, name: str) -> None:
        file = self._files.pop(name, None)
        self.name_changes += file is not None
        if file and file.manifest:
            del self._by_id[file.manifest.id]
            self._changes.note(file.manifest.id)
            self._index.note(LIBRARY, name, None)

    def _shelve(self, file: _File, manifest: Manifest) -> None:
        file.manifest = manifest
        self._by_id[manifest.id] = file
        self._changes.note(manifest.id)

    async def _hash(self, file: _File) -> None:
        async def hash_once() -> None:
            try:
                manifest = await asyncio.to_thread(read_manifest, file.found, self._stop)
            except OSError:
                return  # still being written, or gone: the next scan will know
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
