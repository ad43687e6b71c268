"""The content of a library file that has no manifest yet, read straight from its drive."""

from onboard.fetch.failures import Unavailable, VersionGone
from onboard.fetch.reader import Piece
from onboard.rules.ranges import Span
from onboard.store.drive import is_change
from onboard.store.library import Library
from onboard.store.library_file import Unhashed
from onboard.store.open_files import FileSpan

_PIECE_BYTES = 1 << 20


class UnhashedBody:
    """`parts` are spans of the file, and text to put between."""

    def __init__(self, library: Library, file: Unhashed, parts: list[Span | bytes]) -> None:
        self._library, self._file, self._parts = library, file, parts[::-1]

    async def next(self) -> Piece | None:
        if not self._parts:
            return None
        if isinstance(part := self._parts.pop(), bytes):
            return part
        length = min(part.stop - part.start, _PIECE_BYTES)
        if part.start + length < part.stop:
            self._parts.append(Span(part.start + length, part.stop))
        try:
            opened = await self._library.open_unhashed(self._file, part.start, length)
        except OSError as error:
            if not is_change(error):
                raise Unavailable(f"The file cannot be read: {error.strerror}.") from None
            opened = None
        if opened is None:
            raise VersionGone("The file changed while it was being sent.")
        return FileSpan(opened, part.start, length)

    def close(self) -> None:
        self._parts.clear()
