"""PX4's events: numbered, named by a hash, and kept for a while for whoever missed one. No I/O."""

import struct
from collections import deque
from typing import NamedTuple

EMERGENCY, CRITICAL, ERROR, WARNING, INFO, PROTOCOL = 0, 2, 3, 4, 6, 8
SEQUENCES = 1 << 16
_BEFORE_THE_FIRST = SEQUENCES - 11  # PX4 starts here, so that a listener meets the wrap at once
_KEPT = 20


def event_id(name: str) -> int:
    """24 bits of the name's FNV-1a hash, under the autopilot's component id."""
    hashed = 0x811C9DC5
    for byte in name.encode():
        hashed = (hashed ^ byte) * 0x01000193 % (1 << 32)
    return 1 << 24 | hashed & 0xFFFFFF


class Event(NamedTuple):
    name: str
    level: int
    arguments: bytes
    sequence: int
    boot_s: float

    @property
    def fields(self) -> tuple[object, ...]:
        levels = self.level << 4 | self.level
        return event_id(self.name), int(self.boot_s * 1000), self.sequence, 0, 0, levels, self.arguments


class Events:
    def __init__(self) -> None:
        self.now_s = 0.0
        self.sequence = _BEFORE_THE_FIRST
        self.kept: deque[Event] = deque(maxlen=_KEPT)
        self._unsent: list[Event] = []

    def emit(self, name: str, level: int, layout: str = "", *arguments: float) -> None:
        """`layout` is that of the arguments, for `struct`."""
        self.sequence = (self.sequence + 1) % SEQUENCES
        event = Event(name, level, struct.pack(f"<{layout}", *arguments), self.sequence, self.now_s)
        self.kept.append(event)
        self._unsent.append(event)

    def take_unsent(self) -> list[Event]:
        unsent, self._unsent = self._unsent, []
        return unsent
