"""The master copies that no listing names, counted by their top folder. No I/O."""

import heapq
import itertools
from collections.abc import Iterator

from onboard.store.packed import Packed
from skycache.protocol.reports import Unfinished

_NAMED = 20


class UnfinishedUploads:
    def __init__(self) -> None:
        self._files = Packed("Iq")  # its folder's number, and its size
        self._folders: dict[str, int] = {}
        self._totals: dict[int, tuple[int, int]] = {}  # files and bytes

    def __len__(self) -> int:
        return len(self._files)

    def __contains__(self, object_id: str) -> bool:
        return self._files.get(object_id) is not None

    def ids(self) -> Iterator[str]:
        """In order."""
        buckets = itertools.groupby((object_id for object_id, _ in self._files), lambda object_id: object_id[:3])
        return (object_id for _, ids in buckets for object_id in sorted(ids))

    def largest(self) -> tuple[Unfinished, ...]:
        rows = ((*self._totals[number], name) for name, number in self._folders.items() if number in self._totals)
        largest = heapq.nlargest(_NAMED, rows, key=lambda row: row[1])
        return tuple(Unfinished(name=name[:300], files=files, size_bytes=size) for files, size, name in largest)

    def add(self, object_id: str, folder: str, size_bytes: int) -> None:
        self.remove(object_id)
        self._files.put(object_id, number := self._folders.setdefault(folder, len(self._folders)), size_bytes)
        self._count(number, 1, size_bytes)

    def remove(self, object_id: str) -> None:
        if row := self._files.pop(object_id):
            self._count(row[0], -1, -row[1])

    def _count(self, folder: int, files: int, size_bytes: int) -> None:
        before = self._totals.pop(folder, (0, 0))
        if before[0] + files:
            self._totals[folder] = before[0] + files, before[1] + size_bytes
        elif not self._totals:
            self._folders.clear()
