"""Radio between processes on loopback: a relay for each link, throttled, and silent when its ends are out of reach.

A link that is cut closes nothing, as in the air: bytes just stop.
"""

import asyncio
import contextlib
import socket
import time
from collections import Counter
from collections.abc import Callable

from skycache.config.address import Address
from skycache.runtime.daemon import Tasks

BURST_S = 0.05
_PIECE_BYTES = 64 << 10
_CONNECTING_S = 7  # then a close stands for the caller's own timeout, which cannot fire on loopback
_FORGOTTEN_S = 10  # a connection that has been cut this long ends when its link comes back

Pair = frozenset[str]


class Radio:
    def __init__(self, in_reach: Callable[[str, str], bool], bytes_per_s: float, burst_s: float = BURST_S) -> None:
        """`burst_s` is how late the relay may wake and still give the whole rate."""
        self._burst_s = burst_s
        self.in_reach, self.bytes_per_s = in_reach, bytes_per_s
        self.carried_bytes: Counter[Pair] = Counter()
        self.tamper: Callable[[str, str, bytes], bytes] = lambda sender, receiver, data: data
        self._free_s: dict[Pair, float] = {}
        self._servers: list[asyncio.Server] = []
        self._tasks = Tasks()

    async def link(self, caller: str, callee: str, address: Address) -> str:
        """The URL at which `caller` is to look for `callee`."""

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._tasks.start(self._relay(caller, callee, address, reader, writer))

        self._servers.append(await asyncio.start_server(accept, "127.0.0.1", 0, limit=_PIECE_BYTES))
        return Address(*self._servers[-1].sockets[0].getsockname()).url

    async def _relay(
        self, caller: str, callee: str, address: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            if not self.in_reach(caller, callee):  # its SYN is lost, and sent again
                await asyncio.sleep(1)
            if not self.in_reach(caller, callee):  # it hears nothing until it gives up
                async with asyncio.timeout(_CONNECTING_S):
                    while await reader.read(_PIECE_BYTES):
                        pass
                return
            far_reader, far_writer = await asyncio.open_connection(*address, limit=_PIECE_BYTES)
            # Otherwise the kernel would soak up whole segments, and a sender could not tell how far it had got.
            far_writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * _PIECE_BYTES)
            ways = [
                self._tasks.start(self._carry(caller, callee, reader, far_writer)),
                self._tasks.start(self._carry(callee, caller, far_reader, writer)),
            ]
            try:
                await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
            finally:
                far_writer.close()
                for way in ways:
                    way.cancel()

    async def _carry(
        self, sender: str, receiver: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        pair = frozenset((sender, receiver))
        with contextlib.suppress(OSError):
            while data := await reader.read(_PIECE_BYTES):
                now_s = time.monotonic()
                self._free_s[pair] = (
                    max(self._free_s.get(pair, 0), now_s - self._burst_s) + len(data) / self.bytes_per_s
                )
                await asyncio.sleep(max(0, self._free_s[pair] - now_s))
                if await self._silence_s(sender, receiver) > _FORGOTTEN_S or writer.is_closing():
                    return
                self.carried_bytes[pair] += len(data)
                writer.write(self.tamper(sender, receiver, data))
                await writer.drain()
        await self._silence_s(sender, receiver)  # the end of a connection travels by radio too

    async def _silence_s(self, sender: str, receiver: str) -> float:
        """Waits for the link, and gives how long that took."""
        began_s = time.monotonic()
        while not self.in_reach(sender, receiver):
            await asyncio.sleep(0.1 if time.monotonic() - began_s < _FORGOTTEN_S else 1)
        return time.monotonic() - began_s

    async def close(self) -> None:
        for server in self._servers:
            server.close()
        await self._tasks.close()
