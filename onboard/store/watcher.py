"""When to read which part of a library: as the kernel tells of changes, and by looking wherever it cannot."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from onboard.clock import now_s
from onboard.store import inotify
from onboard.store.drive import Drive
from onboard.store.tree import Branch, Listener, Tree
from skycache.protocol.folder import is_litter, stamp_of, stem_of

log = logging.getLogger(__name__)

TICK_S = 0.25
POLL_S = 1.0
_POLL_SHARE = 0.1  # of the node's time
_POLLED_AT_ONCE = 64
# A sweep reads every file's dates. It alone finds a write through a hard link, or in place where nothing notifies.
_SWEEP_S, _SWEEP_SHARE = 30.0, 0.002
_BLIND_SWEEP_S, _BLIND_SWEEP_SHARE = 3.0, 0.01


def _changed(branches: list[Branch]) -> list[Branch]:
    """Blocks."""

    def has_changed(branch: Branch) -> bool:
        try:
            return not branch.is_quiet or stamp_of(Path(branch.folder.path).stat()) != branch.stamp
        except OSError:
            return True

    return list(filter(has_changed, branches))


class Watcher:
    def __init__(self, drive: Drive, listener: Listener, written: Callable[[str], None]) -> None:
        self._drive, self._inotify, self._written = drive, inotify.Inotify(), written
        self.tree = Tree(drive, self._inotify, listener)
        self.polled: list[Branch] = []
        self._told: defaultdict[Branch, set[str]] = defaultdict(set)
        self._links_are_stale = False

    def hear(self) -> None:
        for watch, mask, leaf in self._inotify.events():
            if mask & inotify.OVERFLOW:
                self.tree.plant()
            elif mask & inotify.UNMOUNT:
                self._drive.doubt()
            elif mask & inotify.IGNORED:
                self.tree.lose_watch(watch)
            elif leaf:
                self._links_are_stale = True
                for branch in () if is_litter(leaf) else self.tree.watched.get(watch, ()):
                    self._told[branch].add(stem_of(leaf))
                    # On FAT, other bytes can come with the same size and dates.
                    if mask & (inotify.MODIFY | inotify.MOVED_TO | inotify.CREATE):
                        self._written(branch.entries.get(branch.folder.path + leaf, ""))

    async def keep_following(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            for branch in list(self._told):
                stems = self._told.pop(branch)
                try:
                    await self.tree.read(branch, stems, deep=True)
                except OSError:
                    self._told[branch] |= stems

    async def keep_reading(self, caught_up: Callable[[], Awaitable[None]]) -> None:
        """Whole folders, apart from single changes so that those need not wait."""
        self._inotify.open()
        tree, swept_s, cost_s = self.tree, now_s(), 0.0
        while True:
            began_s, is_sweep = now_s(), tree.branches.get("") in tree.unread
            while tree.unread:
                branch, _ = tree.unread.popitem()
                try:
                    await tree.read(branch, deep=True)
                except OSError:
                    tree.unread[branch], is_sweep = None, False
                    await asyncio.sleep(POLL_S)
            if is_sweep:
                swept_s, cost_s = now_s(), now_s() - began_s
            await caught_up()
            least_s, share = (_BLIND_SWEEP_S, _BLIND_SWEEP_SHARE) if self.polled else (_SWEEP_S, _SWEEP_SHARE)
            if now_s() > swept_s + max(least_s, cost_s / share):
                tree.plant()
            if not tree.unread:
                await tree.more_to_read.wait(POLL_S)

    async def keep_polling(self) -> None:
        has_warned = False
        while True:
            began_s = now_s()
            if self._inotify.is_short and not has_warned:
                has_warned = True
                log.warning(
                    "not all of the library can be watched, so changes show more slowly;"
                    " raise the sysctls fs.inotify.max_user_watches and max_user_instances"
                )
            self.polled = self._unwatched()
            changed: list[Branch] = []
            with contextlib.suppress(OSError):
                for start in range(0, len(self.polled), _POLLED_AT_ONCE):
                    some = self.polled[start : start + _POLLED_AT_ONCE]
                    changed += await self._drive.threads.run(partial(_changed, some))
                await self._follow_links()
                pause_s = max(POLL_S, (now_s() - began_s) / _POLL_SHARE)
                for branch in changed:
                    await self.tree.read(branch)
                await asyncio.sleep(pause_s - POLL_S)
            await asyncio.sleep(POLL_S)

    def _unwatched(self) -> list[Branch]:
        silent = self._drive.silent_places()
        return [
            branch
            for branch in self.tree.branches.values()
            if (branch.watch is None or (silent and branch.folder.path.startswith(silent)))
            and branch not in self.tree.unread
        ]

    async def _follow_links(self) -> None:
        """A link changes with what it leads to, and nothing is said of that in its own folder."""
        if self._links_are_stale:
            self._links_are_stale = False
            for branch in list(self.tree.with_links):
                await self.tree.read(branch, branch.link_stems)

    def close(self) -> None:
        self._inotify.close()
