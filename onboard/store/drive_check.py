"""Looking a library over before the node runs, in bounded time even if its drive hangs."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from onboard.clock import now_s
from onboard.store.drive import complaint
from onboard.store.drive_threads import DriveThreads, Stalled
from skycache.config.text import counted
from skycache.protocol.folder import Found, walk

_LONGEST_S = 20.0
_STEP_S = 0.2
_NAMED = 3


def store_in_library(data: Path, library: Path) -> str | None:
    """The complaint, if the store would be served."""
    with contextlib.closing(DriveThreads()) as threads:
        try:
            root = threads.call(lambda: os.path.realpath(library))
        except Stalled:
            root = os.path.normpath(library.absolute())
    store = data.resolve()
    if store.is_relative_to(root) and not any(part.startswith(".") for part in store.relative_to(root).parts):
        return f"the store {data} would be served as part of the library; put it elsewhere with --data"
    return None


@dataclass(slots=True)
class _Tally:
    files: int = 0
    skipped: int = 0
    reasons: tuple[str, ...] = ()

    def skip(self, reason: str) -> None:
        self.skipped, self.reasons = self.skipped + 1, (*self.reasons, reason)[:_NAMED]

    def count(self, files: Iterator[Found]) -> bool:
        """Blocks for a moment. Whether there are more."""
        until_s = now_s() + _STEP_S
        for found in files:
            if not self.files:  # a drive that was pulled can still be listed, from memory
                with Path(found.path).open("rb") as file:
                    file.read(1)
            self.files += 1
            if now_s() > until_s:
                return True
        return False


def look_over(library: Path) -> tuple[bool, str]:
    """Whether all is well, and what was found."""
    tally, until_s = _Tally(), now_s() + _LONGEST_S
    with contextlib.closing(DriveThreads()) as threads:
        try:
            files, has_more = threads.call(lambda: walk(library, tally.skip)), True
            while has_more and now_s() < until_s:
                has_more = threads.call(lambda: tally.count(files))
        except OSError as error:
            return False, complaint(library, error)
    if not tally.files and not tally.skipped:
        return False, complaint(library, None)
    found = f"{'over ' * has_more}{counted(tally.files, 'file')} in {library}"
    if tally.skipped:
        return False, f"{found}, and {tally.skipped:,} left out: {'. '.join(tally.reasons)}"
    return True, found
