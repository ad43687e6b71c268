"""A library's folders, and reading any part of one again to find what came, changed and went."""

import logging
import os
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol

from onboard.clock import now_s
from onboard.store.disk import is_loss
from onboard.store.drive import Drive, is_change
from onboard.store.drive_threads import Stalled
from onboard.store.inotify import Inotify
from skycache.protocol.folder import (
    MAX_LINKED,
    TOO_MANY_LINKED,
    TWIN,
    Entry,
    Folder,
    Found,
    entries_of,
    is_litter,
    stamp_of,
    stem_of,
)
from skycache.runtime.daemon import Signal

log = logging.getLogger(__name__)

MOST_LOGGED = 200
_AT_ONCE = 256
_STEP_S = 0.2
_SKIPPED = ""


class Listener(Protocol):
    def path_of(self, name: str) -> str | None: ...

    def found(self, found: Found) -> None:
        """It may be known already."""

    def lost(self, name: str) -> None: ...


@dataclass(slots=True, eq=False)
class Branch:
    folder: Folder
    entries: dict[str, str] = field(default_factory=dict)  # by path: a name, a folder's prefix, or _SKIPPED
    link_stems: frozenset[str] = frozenset()
    watch: int | None = None
    stamp: int | None = None  # the folder's own, when it was last read whole
    is_quiet: bool = False  # it had that stamp the time before too; else a change may hide in a coarse time
    is_unreadable: bool = False
    readings: int = 0


def _some(entries: Iterator[Entry]) -> tuple[list[Entry], bool]:
    """Blocks, but never for so long that a slow drive would be taken for a hung one. Says if there are more."""
    some, until_s = [], now_s() + _STEP_S
    for entry in entries:
        some.append(entry)
        if len(some) == _AT_ONCE or now_s() > until_s:
            return some, True
    return some, False


class Tree:
    def __init__(self, drive: Drive, inotify: Inotify, listener: Listener) -> None:
        self._drive, self._inotify, self._listener = drive, inotify, listener
        self.branches: dict[str, Branch] = {}
        self.watched: dict[int, list[Branch]] = {}
        self.with_links: set[Branch] = set()
        self.unread: dict[Branch, None] = {}  # to be read whole, with all that is under them; the last first
        self.more_to_read = Signal()
        self.skipped = 0
        self._linked = 0

    def plant(self) -> None:
        """Have it all read again, wherever the drive now is."""
        top, root = self.branches.get(""), self._drive.root
        if top and top.folder.route != (root,):
            self._fell(top)
        if root:
            self._grow(Folder("", (root,)), deep=True)

    def _grow(self, folder: Folder, *, deep: bool) -> None:
        branch = self.branches.get(folder.prefix)
        if branch and branch.folder != folder:
            self._fell(branch)
        if deep or folder.prefix not in self.branches:
            self.unread[self.branches.setdefault(folder.prefix, Branch(folder))] = None
            self.more_to_read.send()

    def _fell(self, branch: Branch) -> None:
        for path in list(branch.entries):
            self._remove(branch, path)
        self._set_watch(branch, None)
        self.unread.pop(branch, None)
        self.with_links.discard(branch)
        self.skipped -= branch.is_unreadable
        del self.branches[branch.folder.prefix]

    def _stands(self, branch: Branch) -> bool:
        return self.branches.get(branch.folder.prefix) is branch

    def _set_watch(self, branch: Branch, watch: int | None) -> None:
        old, branch.watch = branch.watch, watch
        if watch is not None and watch != old:
            self.watched.setdefault(watch, []).append(branch)
        if old is not None and watch != old:
            self.watched[old].remove(branch)
            if not self.watched[old]:
                del self.watched[old]
                self._inotify.unwatch(old)

    def lose_watch(self, watch: int) -> None:
        for branch in self.watched.pop(watch, ()):
            branch.watch = branch.stamp = None

    async def read(self, branch: Branch, stems: Collection[str] | None = None, *, deep: bool = False) -> None:
        """With `deep`, the folders in it are to be read too, and not only new ones. Raises OSError if it must wait."""
        if not self._stands(branch):
            return None
        run, before, readings = self._drive.threads.run, list(branch.entries), branch.readings
        entries, twins = entries_of(branch.folder, stems), []
        link_stems: set[str] = set()
        try:
            if stems is None:  # the watch comes first, so that nothing falls between it and the listing
                watch = await run(partial(self._inotify.watch, branch.folder.path))
                if self._stands(branch):
                    self._set_watch(branch, watch)

            def begin() -> tuple[int, set[str], tuple[list[Entry], bool]]:
                expected = {path for path in before if stems is None or stem_of(path) in stems}
                return stamp_of(Path(branch.folder.path).stat()), expected, _some(entries)

            stamp, gone, (some, has_more) = await run(begin)
            while self._stands(branch):
                for entry in some:
                    gone.discard(entry.path)
                    link_stems.update([stem_of(entry.path)] if entry.is_link else ())
                    if self._is_twin(entry):
                        twins.append(entry)  # the other may be about to go
                    else:
                        self._take(branch, entry.path, entry.what, deep)
                if not has_more:
                    break
                some, has_more = await run(partial(_some, entries))
        except OSError as error:
            if isinstance(error, Stalled) or not is_loss(error):
                raise
            return self._give_up(branch, error)
        if gone and branch.readings != readings:  # a later reading may have seen them come back
            await self.read(branch, set(map(stem_of, gone)))
            gone.clear()
        if not self._stands(branch):
            return None
        for path in gone:
            self._remove(branch, path)
        for entry in twins:
            self._take(branch, entry.path, TWIN if self._is_twin(entry) else entry.what, deep)
        return self._conclude(branch, stems, stamp, link_stems)

    def _conclude(self, branch: Branch, stems: Collection[str] | None, stamp: int, link_stems: set[str]) -> None:
        branch.readings += 1
        if stems is None:
            branch.stamp, branch.is_quiet = stamp, stamp == branch.stamp
            if branch.is_unreadable:
                branch.is_unreadable, self.skipped = False, self.skipped - 1
                self._drive.doubt()  # its files may have hashes on record
        if link_stems or branch.link_stems:
            branch.link_stems = frozenset(link_stems if stems is None else link_stems | branch.link_stems)
            self.with_links.add(branch)

    def _give_up(self, branch: Branch, error: OSError) -> None:
        if self._stands(branch):
            for path in list(branch.entries):
                self._remove(branch, path)
            self._set_watch(branch, None)
            branch.stamp = None
            if not branch.is_unreadable and not is_change(error):
                branch.is_unreadable = True
                self._count_skipped(branch.folder.path, str(error.strerror))

    def _is_twin(self, entry: Entry) -> bool:
        return isinstance(entry.what, Found) and self._listener.path_of(entry.what.name) not in (None, entry.path)

    def _take(self, branch: Branch, path: str, what: Found | Folder | str, deep: bool) -> None:
        is_crowded = self._linked >= MAX_LINKED
        if is_crowded and isinstance(what, Folder) and what.is_linked and what.prefix not in self.branches:
            what = TOO_MANY_LINKED
        value = what.name if isinstance(what, Found) else what.prefix if isinstance(what, Folder) else _SKIPPED
        if branch.entries.get(path) != value:
            self._remove(branch, path)
            branch.entries[path] = value
            self._linked += branch.folder.is_linked
            if isinstance(what, str):
                self._count_skipped(path, what)
        if isinstance(what, Found):
            self._listener.found(what)
        elif isinstance(what, Folder):
            self._grow(what, deep=deep)

    def _remove(self, branch: Branch, path: str) -> None:
        if (value := branch.entries.pop(path, None)) is None:
            return
        self._linked -= branch.folder.is_linked
        if value == _SKIPPED:
            self.skipped -= 1
        elif value in self.branches:
            self._fell(self.branches[value])
        elif self._listener.path_of(value) == path:
            self._listener.lost(value)

    def _count_skipped(self, path: str, reason: str) -> None:
        self.skipped += 1
        if self.skipped <= MOST_LOGGED:
            log.warning("skipping %r: %s", path, reason)
        elif self.skipped == MOST_LOGGED + 1:
            log.warning("skipping more of the library than is named here; `skycache check` counts it all")

    async def look_up(self, name: str) -> None:
        """Read the folders on the way to a name, as far as they bear on it. Raises OSError if it must wait."""
        top, parts = self.branches.get(""), name.split("/")
        if top is None or any(map(is_litter, parts)):
            return
        spellings = {name, unicodedata.normalize("NFD", name)}
        root = top.folder.path
        # Only a listing tells how it is really spelt, since FAT would open it in any case of letters.
        for spelling in await self._drive.threads.run(lambda: [s for s in spellings if os.path.lexists(root + s)]):
            prefix = ""
            for part in spelling.split("/"):
                branch, prefix = self.branches.get(prefix), f"{prefix}{part}/"
                if branch and prefix not in self.branches:
                    await self.read(branch, {stem_of(part)})
