"""A compressed cluster, unpacked only as far as it is wanted, in pieces of one size.

Real clusters declare windows of 64 MiB (xz) and 128 MiB (zstd) for 2 MiB of content. A decoder reserves its window
but touches only as much as it has unpacked, so it is the depth into a cluster that bounds memory.
"""

import lzma

import zstandard

from skycache.protocol.zim_header import Damaged, malformed

XZ, ZSTD = 4, 5
PIECE_BYTES = 128 << 10
USUAL_CLUSTER_BYTES = 3 << 20  # writers close a cluster at 1 or 2 MiB, unless one entry is larger
MAX_CLUSTER_BYTES = 64 << 20
MAX_WINDOW_BYTES = 128 << 20
_MAX_OVERHEAD_BYTES = 1 << 20
_ZSTD_MAX_HEADER_BYTES, _ZSTD_REPEATED_BYTE = 18, 1


class _Zstd:
    """Behaves as LZMADecompressor does. The library sets no limit on output, so it gets one block at a time:
    RFC 8878 limits a block to 128 KiB."""

    def __init__(self, beginning: bytes, context: zstandard.ZstdDecompressor) -> None:
        self._decoder = context.decompressobj(PIECE_BYTES + 1)
        self.has_checksum = zstandard.get_frame_parameters(beginning[:_ZSTD_MAX_HEADER_BYTES]).has_checksum
        self._block_start = zstandard.frame_header_size(beginning)
        self._packed = bytearray()
        self.needs_input, self.eof = True, False

    def decompress(self, data: bytes, max_length: int) -> bytes:
        self._packed += data
        header = int.from_bytes(self._packed[self._block_start : self._block_start + 3], "little")
        is_last, kind, size = header & 1, header >> 1 & 3, header >> 3
        end = self._block_start + 3 + (1 if kind == _ZSTD_REPEATED_BYTE else size) + 4 * (is_last and self.has_checksum)
        self.needs_input = end > len(self._packed)
        if self.needs_input:
            return b""
        unpacked = self._decoder.decompress(self._packed[:end])
        del self._packed[:end]
        self._block_start, self.eof = 0, self._decoder.eof
        return unpacked


class Unpacker:
    def __init__(self, compression: int, retired: "Unpacker | None" = None) -> None:
        """It takes over the window of `retired`, since touching fresh memory costs as much as unpacking does."""
        self._compression = compression
        self._context: zstandard.ZstdDecompressor = (
            retired._context if retired else zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES)
        )
        self._decoder: lzma.LZMADecompressor | _Zstd | None = None
        self._unfinished = b""
        self.packed_bytes = 0
        self.pieces = 0
        self.needs_input, self.has_ended, self.has_checksum = True, False, False

    def unpack(self, packed: bytes, until_piece: int) -> dict[int, bytes]:
        """Go on until that many pieces are made in all, or more input is needed. Returns the new ones, by number."""
        self.packed_bytes += len(packed)
        made = {}
        try:
            decoder = self._decoder or self._begin(packed)
            while True:
                self._unfinished += decoder.decompress(packed, PIECE_BYTES)
                packed = b""
                while len(self._unfinished) >= (1 if decoder.eof else PIECE_BYTES):
                    made[self.pieces], self._unfinished = self._unfinished[:PIECE_BYTES], self._unfinished[PIECE_BYTES:]
                    self.pieces += 1
                self.needs_input, self.has_ended = decoder.needs_input, decoder.eof
                if self.needs_input or self.has_ended or self.pieces >= until_piece:
                    break
        except (lzma.LZMAError, zstandard.ZstdError) as error:
            raise malformed(f"a cluster cannot be unpacked: {error}") from None
        except MemoryError:
            raise Damaged("the archive takes more memory to unpack than this node has; get a newer edition") from None
        if self.packed_bytes > self.pieces * PIECE_BYTES * 1.02 + _MAX_OVERHEAD_BYTES:
            raise malformed("a cluster goes on and on with nothing in it")
        return made

    def _begin(self, packed: bytes) -> lzma.LZMADecompressor | _Zstd:
        if self._compression == XZ:
            self._decoder, self.has_checksum = lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_WINDOW_BYTES), True
        else:
            self._decoder = _Zstd(packed, self._context)
            self.has_checksum = self._decoder.has_checksum
        return self._decoder
