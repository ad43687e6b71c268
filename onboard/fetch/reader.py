"""One reader's way through one version of one object, a piece at a time."""

from onboard.clock import now_s
from onboard.fetch.failures import OriginFailed, Unavailable, VersionGone
from onboard.fetch.fills import Fill
from onboard.fetch.need import Need
from onboard.fetch.stream import Stream
from onboard.fetch.supply import Supply
from onboard.rules.ranges import Span
from onboard.rules.reply import StoredReply
from onboard.store.copy import Copy
from onboard.store.open_files import FileSpan
from skycache.protocol.segments import SEGMENT_BYTES, segment_count

PIECE_BYTES = 32 << 10  # what one reader may hold in memory
PATIENCE_S = 10  # for a provider to come back in mid-download
_ATTEMPTS = 3

Piece = bytes | FileSpan


class Reader:
    """Takes over the caller's hold on the copy. `parts` are spans of the object, and text to put between."""

    __slots__ = ("_begun", "_copy", "_fill", "_need", "_own_stream", "_parts", "_supply")

    def __init__(self, supply: Supply, copy: Copy, parts: list[Span | bytes], need: Need) -> None:
        self._supply, self._copy, self._need = supply, copy, need
        self._parts: list[Span | Piece] = [*reversed(parts)]
        self._fill: Fill | None = None
        self._own_stream: Stream | None = None
        self._begun = False

    async def next(self) -> Piece | None:
        """None at the end. Raises Unavailable."""
        if not self._parts:
            return None
        part = self._parts.pop()
        if not isinstance(part, Span):
            return part
        piece = await self._read(*part)
        self._begun = True
        if piece is not None:
            start = part.start + (len(piece) if isinstance(piece, bytes) else piece.length)
            if start < part.stop:
                self._parts.append(Span(start, part.stop))
        return piece

    def put_back(self, piece: Piece | None) -> None:
        if piece:
            self._parts.append(piece)

    def close(self) -> None:
        self._close_own_stream()
        self._supply.store.release(self._copy)

    async def _read(self, start: int, stop: int) -> Piece | None:
        copy, failures, patient_until_s = self._copy, 0, None
        index, offset = divmod(start, SEGMENT_BYTES)
        end = min(stop - index * SEGMENT_BYTES, SEGMENT_BYTES)
        while copy.size_bytes is None or start < copy.size_bytes:
            if not self._own_stream and (file := await self._supply.holdings.open_segment(copy, index)):
                if end == SEGMENT_BYTES and self._fill:
                    self._read_ahead(index + 1, stop)
                return FileSpan(file, file.start + offset, min(end, file.length) - offset)
            try:
                if self._own_stream or self._has_outstayed(index):
                    return await self._read_alone(Span(start, index * SEGMENT_BYTES + end))
                if data := await self._read_shared(index, offset, end, stop):
                    return data
            except OriginFailed:
                failures += 1
                if failures == _ATTEMPTS or not self._begun:
                    raise
            except Unavailable as error:
                patient_until_s = patient_until_s or now_s() + PATIENCE_S
                if isinstance(error, VersionGone) or not self._begun or now_s() > patient_until_s:
                    raise
                await self._supply.peers.ask_around(copy.id)
                await self._supply.peers.changed.wait(0.5)
        return None

    async def _read_shared(self, index: int, offset: int, end: int, stop: int) -> bytes:
        """Empty if the segment has moved meanwhile."""
        last, fill = self._fill, self._supply.order(self._copy, index, self._need)
        self._fill = fill
        if fill is not last:
            self._read_ahead(index + 1, stop)
        while fill.length <= offset and not fill.done:
            await fill.changed.wait()
        if fill.error:
            raise fill.error
        data = fill.piece(offset, min(end, offset + PIECE_BYTES))
        if offset + len(data) == end:
            self._supply.fills.passed(self._copy.id, index)
        return data

    def _read_ahead(self, first: int, stop: int) -> None:
        """One segment, or one for each peer that could be sending at the same time."""
        copy, supply = self._copy, self._supply
        depth = max(1, sum(peer.held(copy.id) >> first & 1 for peer in supply.peers.in_reach))
        for index in range(first, min(first + depth, segment_count(min(stop, copy.size_bytes or 0)))):
            if not copy.held >> index & 1 and supply.fills.is_idle:
                supply.order(copy, index, self._need)

    def _has_outstayed(self, index: int) -> bool:
        """Whether the store had no room for this segment, and its memory was needed before we had read it."""
        fill, copy = self._fill, self._copy
        return (
            fill is not None
            and fill.key[1] == index
            and fill.outstayed
            and self._need.pull is not None
            and not self._supply.fills.get(copy.id, index)
            and not self._supply.peers.mask(copy.id) >> index & 1
        )

    async def _read_alone(self, span: Span) -> bytes:
        """Straight from the origin at this reader's own pace, which takes next to no memory."""
        assert self._need.pull and isinstance(self._copy.record, StoredReply)
        try:
            stream = self._own_stream = self._own_stream or await self._need.pull.resume(self._copy.record, span)
            await stream.skip_to(span.start)
            data = await stream.read(min(PIECE_BYTES, span.stop - span.start))
        except Unavailable as error:
            self._close_own_stream()
            if isinstance(error, VersionGone):
                self._supply.give_up_on(self._copy)
            raise
        if stream.position == stream.stop or (self._parts and stream.position == span.stop):
            self._close_own_stream()
        return data

    def _close_own_stream(self) -> None:
        if self._own_stream:
            self._own_stream.close()
            self._own_stream = None
