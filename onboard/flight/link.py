"""The wire to the autopilot, by UDP or a serial port. This is the only code that writes to it."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from typing import Any

import serial
from pymavlink.dialects.v20 import common as mavlink

from skycache.config.connection import Connection
from skycache.errors import UserError

_READS_AT_ONCE = 64


def new_parser() -> Any:
    parser = mavlink.MAVLink(None)
    parser.robust_parsing = True
    return parser


def frames_in(parser: Any, data: bytes) -> list[Any]:
    return [frame for frame in parser.parse_buffer(data) or () if frame.get_type() != "BAD_DATA"]


def source_of(frame: Any) -> tuple[int, int]:
    """System and component. pymavlink does not read the header of a frame that it does not know."""
    if frame.get_type().startswith("UNKNOWN_") and frame.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V2:
        return frame.get_msgbuf()[5], frame.get_msgbuf()[6]
    return frame.get_srcSystem(), frame.get_srcComponent()


class Link:
    def __init__(self, connection: Connection, on_frame: Callable[[Any], bool]) -> None:
        """`on_frame` says whether the frame came from our own autopilot, whose address is then the one to answer."""
        self.fault = ""
        self._connection, self._on_frame = connection, on_frame
        self._loop = asyncio.get_running_loop()
        self._parser = new_parser()
        self._port: socket.socket | serial.Serial | None = None
        self._peer: Any = None

    def open(self) -> None:
        """A serial device that is not there yet is tried again by `reopen`. A taken UDP port is the user's mistake."""
        kind, where, number = self._connection
        if kind == "serial":
            return self.reopen()
        try:
            family, _, _, _, address = socket.getaddrinfo(where, number, type=socket.SOCK_DGRAM)[0]
            self._port = port = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            if kind == "udpin":
                port.bind(address)
            else:
                self._peer = address
        except (OSError, UnicodeError) as error:
            self.close()
            raise UserError(
                f"cannot use {self._connection}: {getattr(error, 'strerror', error)}; check flight.connection"
            ) from None
        return self._loop.add_reader(port.fileno(), self._read_datagrams, port)

    def reopen(self) -> None:
        if self._port is None and self._connection.kind == "serial":
            try:
                self._port = port = serial.Serial(
                    self._connection.where, self._connection.number, timeout=0, exclusive=True
                )
            except (OSError, ValueError) as error:
                cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
                self.fault = f"cannot open {self._connection.where}: {cause}"
                return
            self.fault, self._parser = "", new_parser()
            self._loop.add_reader(port.fileno(), self._read_serial, port)

    def _read_datagrams(self, port: socket.socket) -> None:
        with contextlib.suppress(OSError):
            for _ in range(_READS_AT_ONCE):
                data, sender = port.recvfrom(65536)
                for frame in frames_in(self._parser, data):
                    if self._on_frame(frame) and self._connection.kind == "udpin":
                        self._peer = sender
                if self._parser.buf_len():  # a frame cut short must not swallow the next datagram
                    self._parser = new_parser()

    def _read_serial(self, port: serial.Serial) -> None:
        try:
            data = os.read(port.fileno(), 65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self.close()
            self.fault = f"{self._connection.where} has gone"
        for frame in frames_in(self._parser, data):
            self._on_frame(frame)

    def send(self, data: bytes) -> None:
        """What cannot be sent now is lost, as on a radio. It is never sent late."""
        with contextlib.suppress(OSError):
            if isinstance(self._port, serial.Serial):
                os.write(self._port.fileno(), data)
            elif self._port and self._peer:
                self._port.sendto(data, self._peer)

    def close(self) -> None:
        if port := self._port:
            self._port = None
            self._loop.remove_reader(port.fileno())
            with contextlib.suppress(OSError):
                port.close()
