"""The contents of entries. A cluster is a byte that names its compression, then a table of offsets and the blobs."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from onboard.zim.directory import Directory
from onboard.zim.unpacker import MAX_CLUSTER_BYTES, PIECE_BYTES, USUAL_CLUSTER_BYTES, XZ, ZSTD, Unpacker
from skycache.protocol.zim_header import Damaged, malformed

MAX_WHOLE_BYTES = 256 << 10  # what a slow phone may hold in memory
_UNCOMPRESSED, _EXTENDED = (0, 1), 0x10
_ABANDONED = {2: "zlib", 3: "bzip2"}
_READ_BYTES = 256 << 10
_USUAL_PIECES = USUAL_CLUSTER_BYTES // PIECE_BYTES
_PIECES_AHEAD = 16  # for large blobs, whose readers may displace each other's unpacker


class Extent(NamedTuple):
    """Content that lies in the archive as it is."""

    offset: int
    length: int


@dataclass(frozen=True)
class Cluster:
    directory: Directory
    offset: int  # of what follows the first byte
    end_offset: int  # at the latest
    compression: int | None
    offset_width: int

    @classmethod
    async def open(cls, directory: Directory, number: int) -> "Cluster":
        blocks, header = directory.blocks, directory.header
        if number >= header.clusters:
            raise malformed("it points to a cluster that it does not have")
        pointer = header.cluster_list_offset + 8 * number
        offset = await blocks.integer(pointer, 8)
        following = await blocks.integer(pointer + 8, 8) if number + 1 < header.clusters else 0
        flags = await blocks.integer(offset, 1)
        compression = flags & 0xF
        if compression not in (*_UNCOMPRESSED, XZ, ZSTD):
            name = _ABANDONED.get(compression, f"number {compression}")
            raise Damaged(f"the archive has an unknown compression ({name}); get an edition that uses zstd or xz")
        end = following if offset < following < header.end_offset else header.end_offset
        width = 8 if flags & _EXTENDED else 4
        return cls(directory, offset + 1, end, None if compression in _UNCOMPRESSED else compression, width)

    async def blob(self, number: int) -> "Stream":
        width = self.offset_width
        table_bytes = int.from_bytes(await self.read(0, width), "little")
        if table_bytes % width or (number + 2) * width > table_bytes:
            raise malformed("it points to content that is not in its cluster")
        offsets = await self.read(number * width, 2 * width)
        start, end = int.from_bytes(offsets[:width], "little"), int.from_bytes(offsets[width:], "little")
        if not table_bytes <= start <= end:
            raise malformed("a cluster's offsets are out of order")
        self._check(end)
        return Stream(self, start, end - start)

    def _check(self, end: int) -> None:
        if not self.compression and self.offset + end > self.end_offset:
            raise malformed("content runs past the end of its cluster")
        if self.compression and end > MAX_CLUSTER_BYTES:
            raise Damaged(
                f"this part of the archive unpacks to more than the limit of {MAX_CLUSTER_BYTES >> 20} MiB; "
                "publish it as a file of its own"
            )

    async def read(self, start: int, length: int) -> bytes:
        self._check(start + length)
        if not length:
            return b""
        if not self.compression:
            return await self.directory.blocks.read(self.offset + start, length)
        parts = []
        last = (start + length - 1) // PIECE_BYTES
        for number in range(start // PIECE_BYTES, last + 1):
            piece = self._cached(number) or await self._piece(number, last)
            skip = start - number * PIECE_BYTES
            parts.append(piece[max(0, skip) : skip + length])
        if len(data := b"".join(parts)) < length:
            raise malformed("a cluster is shorter than its offsets say")
        return data

    def _cached(self, number: int) -> bytes | None:
        blocks = self.directory.blocks
        return blocks.memory.pieces.get((blocks.archive_id, self.offset, number))

    async def _piece(self, number: int, last: int) -> bytes:
        """Unpack this one, and put those up to `last` in the cache."""
        memory, key = self.directory.blocks.memory, (self.directory.blocks.archive_id, self.offset)
        is_deep = last >= _USUAL_PIECES
        async with memory.turn(key):
            if piece := self._cached(number):
                return piece
            async with memory.unpacking_deep if is_deep else nullcontext(), memory.unpacking:
                assert self.compression
                paused = memory.paused_deep if is_deep else memory.paused
                unpacker = paused.take(key, number) or memory.paused.take(key, number)
                unpacker = unpacker or Unpacker(self.compression, retired=paused.vacate())
                if is_deep:
                    paused.vacate()
                    last = min(number + _PIECES_AHEAD, MAX_CLUSTER_BYTES // PIECE_BYTES) - 1
                made = await self._unpack(unpacker, number if is_deep else 0, last)
                if not (is_deep and unpacker.has_ended):
                    paused.keep(key, unpacker)
        for each, piece in made.items():
            memory.pieces.put((*key, each), piece, len(piece))
        if number not in made:
            raise malformed("a cluster is shorter than its offsets say")
        return made[number]

    async def _unpack(self, unpacker: Unpacker, first: int, last: int) -> dict[int, bytes]:
        blocks = self.directory.blocks
        made: dict[int, bytes] = {}
        while not unpacker.has_ended and unpacker.pieces <= last:
            packed = b""
            if unpacker.needs_input:
                offset = self.offset + unpacker.packed_bytes
                if offset >= self.end_offset:
                    raise malformed("a cluster is cut short")
                # It ends on a multiple, so that the next segment is asked for only if it is needed.
                length = _READ_BYTES - offset % _READ_BYTES
                packed = await blocks.uncached(offset, min(max(length, 32), self.end_offset - offset))
            step = await blocks.memory.in_thread(
                unpacker.unpack, packed, min(last + 1, unpacker.pieces + _USUAL_PIECES)
            )
            made |= {number: piece for number, piece in step.items() if number >= first}
            if unpacker.has_checksum:  # it is at the end, and shows a drive's flipped bit before a reader gets it
                last = max(last, _USUAL_PIECES - 1)
        return made


@dataclass(frozen=True)
class Stream:
    """Content that is too large to hold whole."""

    cluster: Cluster
    start: int
    length: int

    async def read(self, offset: int, length: int) -> bytes:
        return await self.cluster.read(self.start + offset, max(0, min(length, self.length - offset)))
