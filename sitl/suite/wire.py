"""The link between an autopilot and its companion. It can be listened in on, and be lossy, slow, or a serial port."""

import asyncio
import contextlib
import os
import random
import time
import tty
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

_REPEAT_S = 0.15
_BITS_A_BYTE = 10  # with the start and stop bits
_BUFFER_BYTES = 3000  # of a flight board's port
# PX4 sends hundreds of frames a second, so only these of its are read.
_READ = (mavlink.MAVLINK_MSG_ID_MISSION_REQUEST_INT, mavlink.MAVLINK_MSG_ID_MISSION_ACK)


class Said(NamedTuple):
    time_s: float  # simulated
    frame: Any


def _parser() -> Any:
    parser = mavlink.MAVLink(None)
    parser.robust_parsing = True
    return parser


def _message_id(data: bytes) -> int:
    return int.from_bytes(data[7:10], "little")


def _never(frame: Any) -> bool:
    return False


class Wire(asyncio.DatagramProtocol):
    """It listens where the autopilot sends, and passes on to the companion's UDP port."""

    def __init__(self, companion_port: int, now_s: Callable[[], float]) -> None:
        self.connection = f"udpin://127.0.0.1:{companion_port}"
        self.said: list[Said] = []  # by the companion, lost or not
        self._now_s, self._loss = now_s, 0.0
        self._loses: Callable[[Any], bool] = _never
        self._companion, self._autopilot = ("127.0.0.1", companion_port), None
        self._chance, self._stream = random.Random(0), _parser()
        self._loop = asyncio.get_running_loop()

    @contextlib.contextmanager
    def spoilt(self, loss: float = 0, loses: Callable[[Any], bool] = _never) -> Iterator[None]:
        """`loss` is by chance and each way, and half as many frames are repeated, late.

        `loses` is shown all that the companion says, and the autopilot's part in an upload.
        """
        self._loss, self._loses = loss, loses
        yield
        self._loss, self._loses = 0, _never

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, sender: Any) -> None:
        if sender == self._companion:
            return self._from_companion(data)
        self._autopilot = sender
        if _message_id(data) not in _READ or not any(map(self._loses, _parser().parse_buffer(data) or ())):
            self._carry(self._to_companion, data)
        return None

    def _from_companion(self, data: bytes) -> None:
        for frame in self._stream.parse_buffer(data) or ():
            self.said.append(Said(self._now_s(), frame))
            if not self._loses(frame):
                self._carry(self._to_autopilot, bytes(frame.get_msgbuf()))

    def _carry(self, deliver: Callable[[bytes], None], data: bytes) -> None:
        if self._chance.random() >= self._loss:
            deliver(data)
            if self._chance.random() < self._loss / 2:
                self._loop.call_later(self._chance.uniform(0, _REPEAT_S), deliver, data)

    def _to_companion(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(data, self._companion)

    def _to_autopilot(self, data: bytes) -> None:
        if self._autopilot and not self._transport.is_closing():
            self._transport.sendto(data, self._autopilot)

    def close(self) -> None:
        self._transport.close()


class _Line:
    """One way of a serial cable. What finds the port's buffer full is lost."""

    def __init__(self, bytes_per_s: float, deliver: Callable[[bytes], None]) -> None:
        self._bytes_per_s, self._deliver = bytes_per_s, deliver
        self._free_s = 0.0

    def send(self, data: bytes) -> None:
        now_s = time.monotonic()
        if (self._free_s - now_s) * self._bytes_per_s < _BUFFER_BYTES:
            self._free_s = max(self._free_s, now_s) + len(data) / self._bytes_per_s
            asyncio.get_running_loop().call_later(self._free_s - now_s, self._deliver, data)


class SerialWire(Wire):
    """The companion's end is a pseudo-terminal, which by itself would take no notice of the baud rate."""

    def __init__(self, baud: int, speed: float, now_s: Callable[[], float]) -> None:
        super().__init__(0, now_s)
        self.carried_bytes = self.positions = 0  # to the companion
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.connection = f"serial://{os.ttyname(self._theirs)}:{baud}"
        bytes_per_s = speed * baud / _BITS_A_BYTE
        self._down, self._up = _Line(bytes_per_s, self._write), _Line(bytes_per_s, self._from_companion)
        self._loop.add_reader(self._ours, self._read)

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._up.send(os.read(self._ours, _BUFFER_BYTES))

    def _to_companion(self, data: bytes) -> None:
        self._down.send(data)

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self.carried_bytes += len(data)
            self.positions += _message_id(data) == mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT
            with contextlib.suppress(BlockingIOError):  # nobody has the port open
                os.write(self._ours, data)

    def close(self) -> None:
        super().close()
        self._loop.remove_reader(self._ours)
        os.close(self._ours)
        os.close(self._theirs)
