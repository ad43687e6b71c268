"""A reply's content as plain bytes, a small piece at a time."""

import asyncio
import os
from collections.abc import AsyncIterator
from typing import Protocol

from onboard.fetch.failures import OriginFailed, Unavailable
from onboard.fetch.reader import PIECE_BYTES, Piece
from onboard.rules.codings import Decoder, Undecodable
from onboard.rules.rewriting import last_boundary
from onboard.store.open_files import FileSpan


class Pieces(Protocol):
    async def next(self) -> Piece | None: ...


async def _read(span: FileSpan, at: int) -> bytes:
    length = min(PIECE_BYTES, span.length - at)
    try:
        data = await asyncio.to_thread(os.pread, span.file.fd, length, span.offset + at)
    except OSError as error:
        raise Unavailable(f"The stored copy cannot be read: {error.strerror}.") from None
    if len(data) < length:
        raise Unavailable("The stored copy is damaged.")
    return data


async def bytes_of(pieces: Pieces) -> AsyncIterator[bytes]:
    while (piece := await pieces.next()) is not None:
        if isinstance(piece, bytes):
            yield piece
        else:
            for at in range(0, piece.length, PIECE_BYTES):
                yield await _read(piece, at)


async def decoded(pieces: Pieces, coding: str) -> AsyncIterator[bytes]:
    """Raises Unavailable, with Undecodable as its cause if the fault is in the bytes."""
    decoder = Decoder()
    try:
        async for data in bytes_of(pieces):
            if not coding:
                yield data
                continue
            decoder.feed(data)
            while plain := decoder.take(PIECE_BYTES):
                yield plain
                await asyncio.sleep(0)  # a little can unpack to a great deal
        decoder.finish()
    except Undecodable as error:
        raise OriginFailed(str(error)) from error


async def windows(content: AsyncIterator[bytes], first_bytes: int, later_bytes: int) -> AsyncIterator[bytes]:
    """In parts of about these sizes, cut between URLs."""
    held, size_bytes = bytearray(), first_bytes
    async for data in content:
        held += data
        if len(held) >= size_bytes:
            cut = last_boundary(held)
            window, held, size_bytes = bytes(memoryview(held)[:cut]), held[cut:], later_bytes
            yield window
    if window := bytes(held):
        del held
        yield window
