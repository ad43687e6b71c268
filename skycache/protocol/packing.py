"""Compression between members. A body is cut into frames, so that a stream which stops has lost one frame at most.

A frame is four bytes of length, whose top bit says that zstd made it smaller, and then those bytes. No I/O.
"""

from collections.abc import Iterator

import zstandard

from skycache.protocol.segments import Buffer

READS_FIELD = "skycache-reads"  # the sender can unpack; the first release cannot
ENCODING = "skycache-frames"
FRAME_BYTES = 64 << 10

_COMPRESSED = 1 << 31


def pack(data: Buffer) -> bytes:
    compressor, view = zstandard.ZstdCompressor(), memoryview(data)
    frames: list[Buffer] = []
    for start in range(0, len(view), FRAME_BYTES):
        plain = view[start : start + FRAME_BYTES]
        small = compressor.compress(plain)
        is_worth_it = len(small) < 0.97 * len(plain)
        frames += ((len(small) | _COMPRESSED).to_bytes(4), small) if is_worth_it else (len(plain).to_bytes(4), plain)
    return b"".join(frames)


class Unpacker:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._plain_bytes = 0  # still to come of a frame that is not compressed, which passes as it arrives

    def feed(self, data: Buffer) -> Iterator[bytes]:
        """Pieces of at most a frame, so that the caller can stop at its limit. Raises ValueError."""
        buffer = self._buffer
        buffer += data
        while buffer:
            if self._plain_bytes:
                piece = self._take(self._plain_bytes)
                self._plain_bytes -= len(piece)
                yield piece
                continue
            if len(buffer) < 4:
                return
            is_compressed, length = divmod(int.from_bytes(buffer[:4]), _COMPRESSED)
            if length > FRAME_BYTES:
                raise ValueError("a frame is too long")
            if is_compressed and len(buffer) < 4 + length:
                return
            del buffer[:4]
            if is_compressed:
                yield _expanded(self._take(length))
            else:
                self._plain_bytes = length

    def _take(self, length: int) -> bytes:
        piece = bytes(self._buffer[:length])
        del self._buffer[:length]
        return piece


def _expanded(frame: bytes) -> bytes:
    try:
        if not 0 < zstandard.frame_content_size(frame) <= FRAME_BYTES:
            raise ValueError("a frame is too long")
        return zstandard.ZstdDecompressor().decompress(frame)
    except zstandard.ZstdError:
        raise ValueError("a frame is damaged") from None
