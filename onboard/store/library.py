"""A folder served where it lies. It is never copied or changed, and does not count against the capacity."""

import asyncio
import contextlib
import logging
import math
import os
import secrets
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from onboard.clock import now_s
from onboard.store.changes import Changes
from onboard.store.disk import is_loss
from onboard.store.drive import Drive, complaint, is_change
from onboard.store.drive_files import DriveFiles
from onboard.store.drive_threads import Stalled
from onboard.store.hashing import Hasher
from onboard.store.index import Index
from onboard.store.library_file import LibraryFile, Unhashed
from onboard.store.open_files import OpenFile
from onboard.store.remembered import Remembered
from onboard.store.settling import Settling
from onboard.store.tree import MOST_LOGGED
from onboard.store.watcher import POLL_S, TICK_S, Watcher
from skycache.config.text import counted
from skycache.protocol.content_types import described
from skycache.protocol.folder import Found, look_at
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, key_id, key_id_of, segment_bytes

log = logging.getLogger(__name__)

HASHED_FIRST_BYTES = 32 << 20  # a resident waits for the hash of a file up to this size
RETRY_S = 30.0
_LONGEST_RETRY_S = 3600.0  # a bad sector can hold up the whole drive for minutes each time
_RECHECK_S = 0.5
_TRUSTED_S = 1.0
_RECALL_WAIT_S = 2.0
_ADMITTED_AT_ONCE = 128
_SNIFFED_BYTES = 64 << 10


class Library:
    def __init__(self, folder: Path | None, index: Index, changes: Changes) -> None:
        self._is_set, self._changes = folder is not None, changes
        self._drive = Drive(folder or Path("/"))
        self._watcher = Watcher(self._drive, self, self._written)
        self._open_files, self._remembered = DriveFiles(self._drive), Remembered(index)
        self._settling = Settling(self._drive.threads.run)
        self._hasher = Hasher(self._drive, self._hashed, self._failed)
        self._files: dict[str, LibraryFile] = {}
        self._by_key: dict[str, LibraryFile] = {}
        self._unreadable: dict[LibraryFile, None] = {}
        self._era = self._drive.era()
        self._complaint = ""
        self.name_changes = 0
        self.on_name: list[Callable[[str], None]] = []  # hear of each that comes or goes
        self._arrived = asyncio.Event()  # the drive that is there now has been read, and its hashes recalled
        self._listed = asyncio.Event()  # that has happened once, or cannot
        if folder is None:
            self._listed.set()

    def __len__(self) -> int:
        return len(self._by_key)

    def _with_id(self, object_id: str) -> LibraryFile | None:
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

    @property
    def is_set(self) -> bool:
        return self._is_set

    @property
    def is_faulty(self) -> bool:
        """It is missing, empty, unreadable or hung."""
        return bool(self._complaint)

    def counts(self) -> dict[str, int]:
        unhashed = max(0, len(self._files) - len(self._by_key) - len(self._unreadable))
        return {
            "hashed": len(self._by_key),
            "unhashed": unhashed,
            "unfinished": len(self._settling),
            "unreadable": len(self._unreadable),
            "skipped": self._watcher.tree.skipped,
        }

    async def named(self, name: str) -> Manifest | None:
        """The file as it is now, if it is finished and can be read. This waits for its hash, however large it is."""
        file = await self._current(name, math.inf)
        return file.manifest if file and file.is_confirmed else None

    async def unhashed(self, name: str, known_tags: str = "") -> Unhashed | None:
        """The file, if `named` would be long in coming, or the asker knows it from then. Raises OSError."""
        file = await self._current(name, HASHED_FIRST_BYTES)
        if file is None or (file.is_confirmed and not (file.unhashed and file.unhashed.tag in known_tags)):
            return None
        if self._drive.threads.is_late:
            raise Stalled
        if file.unhashed:
            return file.unhashed
        found, era = file.found, self._era

        def sniff() -> str:
            with self._drive.reading(found, era) as fd:
                return described(name, os.pread(fd, _SNIFFED_BYTES, 0), is_all=found.size_bytes <= _SNIFFED_BYTES)

        with self._minding(file, era):
            unhashed = Unhashed(found, await self._drive.threads.run(sniff), key_id(name) + secrets.token_hex(8), era)
        if era == self._era:
            file.unhashed = file.unhashed or unhashed
        return file.unhashed or unhashed

    async def open_unhashed(self, unhashed: Unhashed, start: int, length: int) -> OpenFile | None:
        """None if the file is no longer that one. Raises OSError."""
        self._notice()
        file = self._files.get(unhashed.found.name)
        if file is None or file.unhashed is not unhashed:
            return None
        with self._minding(file, unhashed.era):
            return await self._open_files.open(file.found, unhashed.era, start, length)

    async def open_segment(self, object_id: str, index: int) -> OpenFile | None:
        """None if the file is no longer the one that was hashed, or cannot be read."""
        self._notice()
        file, era = self._with_id(object_id), self._era
        if file is None or file.manifest is None:
            return None
        found, expected = file.found, None if file.verified >> index & 1 else file.manifest.hashes[index]
        try:
            with self._minding(file, era):
                length = segment_bytes(found.size_bytes, index)
                opened = await self._open_files.open(found, era, index * SEGMENT_BYTES, length, expected)
        except OSError as error:
            if is_loss(error):
                return None
            raise
        if era == self._era and self._with_id(object_id) is file:
            if opened:
                file.verified |= 1 << index
            else:
                self._hashed(file, None, 0)
        return opened

    @contextlib.contextmanager
    def _minding(self, file: LibraryFile, era: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._drive.era() == era and self._files.get(file.found.name) is file and is_loss(error):
                self._failed(file, error)
            raise

    async def _current(self, name: str, most_bytes: float) -> LibraryFile | None:
        if not self._is_set:
            return None
        self._notice()
        if not self._drive.threads.is_late:
            with contextlib.suppress(OSError):
                await self._look_for(name)
        file = self._files.get(name)
        if self._drive.threads.is_late:
            return file
        if file and not file.manifest and file.found.size_bytes > most_bytes and not self._arrived.is_set():
            with contextlib.suppress(TimeoutError):  # its hash may be on record
                await asyncio.wait_for(self._arrived.wait(), _RECALL_WAIT_S)
        if file and file is self._files.get(name) and not file.is_confirmed:
            await self._hasher.finish(file, most_bytes)
        return self._files.get(name)

    async def _look_for(self, name: str) -> None:
        if (file := self._files.get(name)) and now_s() - file.seen_s > _TRUSTED_S:
            file.seen_s = now_s()
            try:
                found = await self._drive.threads.run(partial(look_at, name, file.found.path))
            except (OSError, ValueError) as error:
                if isinstance(error, OSError) and not is_change(error):
                    raise
                found = None
            if found and self._files.get(name) is file:
                self.found(found)
            elif self._files.get(name) is file:
                self.lost(name)
        if self.path_of(name) is None:
            if self._drive.root is None or not self._arrived.is_set():
                await self._probe()
            await self._watcher.tree.look_up(name)
        if name in self._settling:
            await self._admit([name])
            if (due_in_s := self._settling.due_in_s(name)) is not None:
                await asyncio.sleep(due_in_s + 0.01)  # the loop's timers can be a little early
                await self._admit([name])

    async def keep_current(self) -> None:
        if not self._is_set:
            return
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_noticing())
            tasks.create_task(self._keep_probing())
            await self._probe()
            tasks.create_task(self._watcher.keep_reading(self._caught_up))
            tasks.create_task(self._watcher.keep_following())
            tasks.create_task(self._watcher.keep_polling())
            tasks.create_task(self._keep_admitting())
            tasks.create_task(self._hasher.keep_hashing(self._arrived))

    def close(self) -> None:
        self._watcher.close()
        self._drive.close()

    async def _probe(self) -> None:
        if await self._drive.probe():
            self._watcher.tree.plant()
        self._notice()

    def _notice(self) -> None:
        self._watcher.hear()
        if self._era != (era := self._drive.era()):
            self._era = era
            self._arrived.clear()
            self._drive.threads.write_off_the_late()
            for file in self._files.values():
                file.doubt()
            self._retry()
            self._watcher.tree.plant()

    async def _keep_noticing(self) -> None:
        retried_s, retries = now_s(), 0
        while True:
            await asyncio.sleep(TICK_S)
            self._notice()
            self._open_files.park_the_idle()
            self._complain()
            if not self._unreadable:
                retried_s, retries = now_s(), 0
            elif now_s() > retried_s + min(RETRY_S * 2**retries, _LONGEST_RETRY_S):
                retried_s, retries = now_s(), min(retries + 1, 16)
                self._retry()

    async def _keep_probing(self) -> None:
        while True:
            await asyncio.sleep(POLL_S)
            await self._probe()

    def _retry(self) -> None:
        for file in self._unreadable:
            self._hasher.add(file)

    def _complain(self) -> None:
        error = Stalled() if self._drive.threads.is_late else self._drive.error
        if error:
            self._listed.set()
        elif not self._arrived.is_set():
            return
        has_files = bool(self._files or self._settling)
        if not error and has_files and len(self._unreadable) == len(self._files) > 0:
            error = OSError(0, "none of its files can be read")
        text = complaint(self._drive.folder, error) if error or not has_files else ""
        if text and text != self._complaint:
            log.warning("%s. The node serves on, and takes it up by itself", text)
        elif self._complaint and not text:
            count = counted(len(self._files) + len(self._settling), "file")
            log.info("the library %s can be read, and has %s", self._drive.folder, count)
        self._complaint = text

    async def _caught_up(self) -> None:
        """A file that is as it was when it was hashed was finished then, and need not wait again."""
        if self._arrived.is_set():
            return
        era = self._era
        if self._settling or len(self._files) > len(self._by_key):
            async for found, manifest in self._remembered.recall(self._known):
                self._settling.remove(found.name)
                if (file := self._files.get(found.name) or self._finished(found)).manifest is None:
                    self._shelve(file, manifest)
        with contextlib.suppress(OSError):
            await self._admit(self._settling.names())
        if era == self._era:
            self._arrived.set()
        self._listed.set()

    def _known(self, name: str) -> Found | None:
        file = self._files.get(name)
        return file.found if file else self._settling.found(name)

    async def _keep_admitting(self) -> None:
        while await self._arrived.wait():
            began_s = now_s()
            with contextlib.suppress(OSError):
                await self._admit(self._settling.worth_a_look())
            await asyncio.sleep(min(POLL_S * 2, max(_RECHECK_S, now_s() - began_s)))

    async def _admit(self, names: list[str]) -> None:
        for start in range(0, len(names), _ADMITTED_AT_ONCE):
            some = names[start : start + _ADMITTED_AT_ONCE]
            for found in await self._settling.take_finished(some, by_date=not self._arrived.is_set()):
                self._hasher.add(self._finished(found))

    def path_of(self, name: str) -> str | None:
        found = self._known(name)
        return found.path if found else None

    def found(self, found: Found) -> None:
        file = self._files.get(found.name)
        if file is None or file.found != found:
            self._drop(found.name, is_outdated=self._arrived.is_set())
            self._settling.add(found)

    def lost(self, name: str) -> None:
        self._settling.remove(name)
        self._drop(name, is_outdated=False)

    def _written(self, name: str) -> None:
        if file := self._files.get(name):
            self._drop(name, is_outdated=True)
            self._settling.add(file.found)

    def _finished(self, found: Found) -> LibraryFile:
        file = self._files[found.name] = LibraryFile(found)
        self._tell(found.name)
        return file

    def _tell(self, name: str) -> None:
        self.name_changes += 1
        for listener in self.on_name:
            listener(name)

    def _drop(self, name: str, *, is_outdated: bool) -> None:
        if file := self._files.pop(name, None):
            self._hasher.remove(file)
            self._unreadable.pop(file, None)
            self._unshelve(file)
            if file.manifest and is_outdated:
                self._remembered.forget(file.found)
            self._tell(name)

    def _shelve(self, file: LibraryFile, manifest: Manifest) -> None:
        if file.manifest is None or self._with_id(manifest.id) is not file:
            self._unshelve(file)
            self._hasher.remove(file)
            self._unreadable.pop(file, None)
            file.manifest = manifest
            self._by_key[key_id_of(manifest.id)] = file
            self._changes.note(manifest.id)

    def _unshelve(self, file: LibraryFile) -> None:
        if file.manifest and self._by_key.pop(key_id_of(file.manifest.id), None):
            self._changes.note(file.manifest.id)

    def _hashed(self, file: LibraryFile, manifest: Manifest | None, verified: int) -> None:
        if file.manifest and manifest is not file.manifest:
            self._remembered.forget(file.found)
            self.name_changes += 1
        if manifest is None:
            self._unshelve(file)
            file.manifest, file.verified = None, 0
            self._hasher.add(file)
            return
        if manifest is not file.manifest:
            self._remembered.keep(file.found, manifest, is_coarse=self._drive.has_coarse_times(file.found.path))
        self._shelve(file, manifest)
        file.verified |= verified

    def _failed(self, file: LibraryFile, error: OSError) -> None:
        if is_change(error):
            self._drop(file.found.name, is_outdated=False)
            self._settling.add(file.found)
            return
        if file not in self._unreadable and len(self._unreadable) < MOST_LOGGED:
            log.warning("cannot read %r: %s; check its drive. It will be tried again", file.found.path, error.strerror)
        self._unreadable[file], file.verified = None, 0
        self._unshelve(file)  # so that the fleet does not count on it
