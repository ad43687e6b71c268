"""The hashes of library files in the index, those of drives that are away included."""

from collections.abc import AsyncIterator, Callable

from onboard.clock import now_s
from onboard.store.index import LIBRARY, Index, Row
from skycache.protocol.content_types import UNKNOWN, content_type_of
from skycache.protocol.folder import Found
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES

MOST_AWAY = 200_000
_DEAR_BYTES = 256 << 20  # to hash again after a power cut
_UNWRITTEN = 4096  # rows, which wait in memory
_APART = "//"  # in no name. A row's key is a name and a stamp; the first release's is the name alone.


def _coarse_stamp(found: Found) -> int:
    """What FAT keeps from one mounting to the next."""
    return hash((found.size_bytes, found.modified_unix_s // 2))


def _key(name: str, stamp: int) -> str:
    return f"{name}{_APART}{stamp:x}"


def _match(row: Row, found_by: Callable[[str], Found | None]) -> tuple[Found, Manifest | None] | None:
    """None if it is of no file that is here. Raises ValueError and others if it is damaged."""
    key, stamp, content_type, hashes = row
    name, is_ours, _ = key.partition(_APART)
    found = found_by(name)
    if not found or stamp not in (found.stamp, _coarse_stamp(found)):
        return None
    if not is_ours and content_type == content_type_of(name) == UNKNOWN and found.size_bytes <= SEGMENT_BYTES:
        return found, None  # that release did not look inside a file for its type
    return found, Manifest.of(found.name, found.size_bytes, hashes.split(), content_type)


class Remembered:
    def __init__(self, index: Index) -> None:
        self._index = index
        self._has_notes = False
        self._kept = 0

    def keep(self, found: Found, manifest: Manifest, *, is_coarse: bool) -> None:
        key = _key(found.name, stamp := _coarse_stamp(found) if is_coarse else found.stamp)
        self._index.note(LIBRARY, key, lambda: (key, stamp, manifest.content_type, " ".join(manifest.hashes)))
        self._has_notes = True
        self._kept += 1
        if self._kept % _UNWRITTEN == 0:
            self._index.thrift.press()
        elif found.size_bytes > _DEAR_BYTES:
            self._index.thrift.hurry(now_s())

    def forget(self, found: Found) -> None:
        for key in (found.name, _key(found.name, found.stamp), _key(found.name, _coarse_stamp(found))):
            self._index.note(LIBRARY, key, None)
        self._has_notes = True

    async def recall(self, found_by: Callable[[str], Found | None]) -> AsyncIterator[tuple[Found, Manifest]]:
        if self._has_notes:
            self._has_notes, due_s = False, self._index.thrift.due_s
            await self._index.flush()
            self._index.thrift.press(due_s)  # the store has more to write than notes
        away = 0
        async for rows in self._index.rows(LIBRARY):
            for row in rows:
                try:
                    match = _match(row, found_by)
                except (ValueError, TypeError, AttributeError):
                    self._index.note(LIBRARY, row[0], None)
                    continue
                if match is None:
                    away += 1
                elif match[1]:
                    yield match[0], match[1]
                else:
                    self._index.note(LIBRARY, row[0], None)
        if away > MOST_AWAY:
            await self._forget_the_oldest(away - MOST_AWAY, found_by)

    async def _forget_the_oldest(self, count: int, found_by: Callable[[str], Found | None]) -> None:
        """Rows come in the order in which they were written."""
        async for rows in self._index.rows(LIBRARY):
            for key, stamp, _, _ in rows:
                found = found_by(str(key).partition(_APART)[0])
                if count and not (found and stamp in (found.stamp, _coarse_stamp(found))):
                    self._index.note(LIBRARY, key, None)
                    count -= 1
