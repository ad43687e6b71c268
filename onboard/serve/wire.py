"""Writing to a client's socket: files by sendfile, and nothing buffered in this process."""

import asyncio
import contextlib
import fcntl
import os
import socket
import struct
import termios

from onboard.clock import now_s
from onboard.fetch.failures import VersionGone
from onboard.fetch.reader import Piece
from onboard.store.open_files import FileSpan

_COPIED_BYTES = 16 << 10  # up to here, one write of head and content beats two calls
_COLD_BYTES = 1 << 20
_MORE = getattr(socket, "MSG_MORE", 0)


class Wire:
    """It has its own descriptor, because the event loop lets nobody else wait on a transport's."""

    def __init__(self, fd: int) -> None:
        self.sent_bytes = 0
        self.blocked = False
        self._socket = socket.socket(fileno=os.dup(fd))
        self._socket.setblocking(False)
        self._fd = self._socket.fileno()
        self._loop = asyncio.get_running_loop()
        self._writable: asyncio.Future[None] | None = None
        self._watching = False

    async def send(self, before: bytes, piece: Piece | None) -> None:
        if isinstance(piece, FileSpan):
            file, offset, length = piece
            if length > _COPIED_BYTES or now_s() > file.warm_until_s:
                await self._send_bytes(before, _MORE)
                return await self._send_file(piece)
            piece = os.pread(file.fd, length, offset)
            if len(piece) != length:
                raise VersionGone("The file was cut short while it was being sent.")
        return await self._send_bytes(before + piece if piece else before, 0)

    async def _send_bytes(self, data: bytes, flags: int) -> None:
        while data:
            if data := self._write(data, flags):
                await self._room()

    def _write(self, data: bytes, flags: int) -> bytes:
        try:
            sent = self._socket.send(data, flags)
        except BlockingIOError:
            return data
        self.sent_bytes += sent
        return data[sent:]

    def send_now(self, data: bytes, span: FileSpan | None) -> tuple[bytes, FileSpan | None]:
        """As much as the socket will take at once, of a file that is in the page cache. Gives what is left."""
        if (data := self._write(data, _MORE if span else 0)) or not span:
            return data, span
        try:
            sent = os.sendfile(self._fd, span.file.fd, span.offset, span.length)
        except BlockingIOError:
            return data, span
        self.sent_bytes += sent
        return data, FileSpan(span.file, span.offset + sent, span.length - sent) if sent < span.length else None

    async def _send_file(self, span: FileSpan) -> None:
        file, offset, left = span
        while left:
            length = left
            if now_s() > file.warm_until_s:
                length = min(left, _COLD_BYTES)
                await asyncio.to_thread(file.warm, offset, length)
            if self._fd < 0:
                raise ConnectionResetError
            if not file.unchanged():
                raise VersionGone("The file changed while it was being sent.")
            try:
                sent = os.sendfile(self._fd, file.fd, offset, length)
            except BlockingIOError:
                await self._room()
                continue
            if not sent:
                raise VersionGone("The file was cut short while it was being sent.")
            self.sent_bytes += sent
            offset, left = offset + sent, left - sent
            if sent < length:
                await self._room()

    async def _room(self) -> None:
        if self._fd < 0:
            raise ConnectionResetError
        self._writable = self._loop.create_future()
        if not self._watching:
            self._loop.add_writer(self._fd, self._wake)
            self._watching = True
        self.blocked = True
        try:
            await self._writable
        finally:
            self.blocked = False

    def _wake(self) -> None:
        # The watch stays on from one wait to the next, which saves two system calls for each.
        if self._writable and not self._writable.done():
            self._writable.set_result(None)
        elif not self.blocked:
            self._loop.remove_writer(self._fd)
            self._watching = False

    def taken_bytes(self) -> int:
        """How much the client has acknowledged. A slow one may take minutes to make room for a write."""
        with contextlib.suppress(OSError, ValueError):
            queued: int = struct.unpack("i", fcntl.ioctl(self._fd, termios.TIOCOUTQ, bytes(4)))[0]
            return self.sent_bytes - queued
        return self.sent_bytes

    def finish(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def reset_on_close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def close(self) -> None:
        if self._fd >= 0:
            if self._watching:
                self._loop.remove_writer(self._fd)
            self._fd = -1
            self._socket.close()
            if self._writable and not self._writable.done():
                self._writable.set_exception(ConnectionResetError())
