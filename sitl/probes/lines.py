"""The two MAVLink links to an autopilot that is being probed: over UDP, or to a stand-in in this process."""

import contextlib
import select
import socket
import time
from collections.abc import Mapping, Sequence
from typing import Protocol

from onboard.flight.link import frames_in, new_parser
from sitl.autopilot.autopilot import Autopilot, Side
from sitl.autopilot.battery import Battery
from sitl.autopilot.firmware import Firmware
from sitl.processes import Process
from skycache.errors import UserError
from skycache.geo.places import LatLon

PAD, PAD_AMSL_M = LatLon(46.5, 9.8), 500
_STEP_S, _READY_AFTER_S = 0.1, 4
_SILENCE_S, _GATHER_S = 60, 0.002
_BUFFER_BYTES, _MOST_AT_ONCE = 1 << 22, 200


class Lines(Protocol):
    def send(self, side: Side, data: bytes) -> None: ...

    def receive(self) -> list[tuple[Side, bytes]]:
        """Lets a little of the autopilot's time pass."""


class InProcess:
    def __init__(
        self,
        firmware: Firmware,
        parameters: Mapping[str, float],
        baud: int | None = None,
        battery: Battery | None = None,
    ) -> None:
        self._said: list[tuple[Side, bytes]] = []
        self.autopilot = Autopilot(
            1, PAD, PAD_AMSL_M, self._keep, firmware, _READY_AFTER_S, battery=battery, parameters=parameters, baud=baud
        )

    def _keep(self, side: Side, data: bytes) -> None:
        self._said.append((side, bytes(data)))

    def send(self, side: Side, data: bytes) -> None:
        for message in frames_in(new_parser(), data):
            self.autopilot.hear(side, message)

    def receive(self) -> list[tuple[Side, bytes]]:
        self.autopilot.tick(_STEP_S)
        said, self._said = self._said, []
        return said


class OverUdp:
    def __init__(self, ports: Mapping[Side, int], processes: Sequence[Process]) -> None:
        self._processes, self._heard_s = processes, time.monotonic()
        self._sockets = {side: socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) for side in ports}
        self._peers: dict[Side, tuple[str, int]] = {}
        for side, link in self._sockets.items():
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            try:
                link.bind(("127.0.0.1", ports[side]))
            except OSError as error:
                self.close()
                raise UserError(f"UDP port {ports[side]} is taken; close any ground station or other PX4") from error

    def send(self, side: Side, data: bytes) -> None:
        if side in self._peers:
            self._sockets[side].sendto(data, self._peers[side])

    def receive(self) -> list[tuple[Side, bytes]]:
        time.sleep(_GATHER_S)
        select.select(self._sockets.values(), (), (), 0.5)
        said = []
        for side, link in self._sockets.items():
            with contextlib.suppress(BlockingIOError):
                for _ in range(_MOST_AT_ONCE):
                    data, self._peers[side] = link.recvfrom(65536)
                    said.append((side, data))
        if said:
            self._heard_s = time.monotonic()
        else:
            self._require_life()
        return said

    def _require_life(self) -> None:
        for process in self._processes:
            process.require_running()
        if time.monotonic() - self._heard_s > _SILENCE_S:
            raise UserError(f"the autopilot has said nothing for {_SILENCE_S} s; run with --logs, and read its log")

    def close(self) -> None:
        for link in self._sockets.values():
            link.close()
