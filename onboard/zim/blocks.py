"""An archive's bytes. Reads are dear, so small ones go through a cache of blocks."""

from collections.abc import Awaitable, Callable

from onboard.zim.memory import Memory
from skycache.protocol.zim_header import malformed

Read = Callable[[int, int], Awaitable[bytes]]  # offset and length
BLOCK_BYTES = 8 << 10  # it divides a segment, so a block never needs two


class Blocks:
    def __init__(self, memory: Memory, archive_id: str, size_bytes: int, read: Read) -> None:
        self.memory, self.archive_id, self.size_bytes, self._read = memory, archive_id, size_bytes, read

    def check(self, offset: int, length: int) -> None:
        if offset + length > self.size_bytes:
            raise malformed("it points past its own end")

    async def uncached(self, offset: int, length: int) -> bytes:
        self.check(offset, length)
        data = await self._read(offset, length) if length else b""
        if len(data) != length:
            raise malformed("it has become shorter")
        return data

    async def block(self, number: int) -> bytes:
        key, offset = (self.archive_id, number), number * BLOCK_BYTES
        if block := self.memory.blocks.get(key):
            return block
        block = await self.uncached(offset, max(1, min(BLOCK_BYTES, self.size_bytes - offset)))
        return self.memory.blocks.put(key, block, len(block))

    async def read(self, offset: int, length: int) -> bytes:
        self.check(offset, length)
        data = b""
        while len(data) < length:
            number, start = divmod(offset + len(data), BLOCK_BYTES)
            data += (await self.block(number))[start : start + length - len(data)]
        return data

    async def at_most(self, offset: int, length: int) -> bytes:
        return await self.read(offset, max(0, min(length, self.size_bytes - offset)))

    async def integer(self, offset: int, width: int) -> int:
        return int.from_bytes(await self.read(offset, width), "little")
