"""A bad link between an autopilot and its companion: it drops, repeats and delays datagrams."""

import asyncio
import random
from typing import Any

_DELAY_S = 0.15


class LossyLink(asyncio.DatagramProtocol):
    """It listens where the autopilot sends, and passes on to the companion's port."""

    def __init__(self, companion_port: int) -> None:
        self.loss = 0.0
        self.sent_by_companion = 0
        self._companion, self._autopilot = ("127.0.0.1", companion_port), None
        self._chance = random.Random(0)

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, sender: Any) -> None:
        is_from_companion = sender == self._companion
        self.sent_by_companion += is_from_companion
        self._autopilot = self._autopilot if is_from_companion else sender
        if (
            not (target := self._autopilot if is_from_companion else self._companion)
            or self._chance.random() < self.loss
        ):
            return
        self.transport.sendto(data, target)
        if self._chance.random() < self.loss / 2:
            asyncio.get_running_loop().call_later(self._chance.uniform(0, _DELAY_S), self._repeat, data, target)

    def _repeat(self, data: bytes, target: Any) -> None:
        if not self.transport.is_closing():
            self.transport.sendto(data, target)
