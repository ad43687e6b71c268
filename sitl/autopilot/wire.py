"""The MAVLink 2 messages that pymavlink does not know, framed by hand, and PX4's way with integers."""

import struct
from typing import Any, NamedTuple

from pymavlink.generator.mavcrc import x25crc

_MAGIC, _HEADER_BYTES = 0xFD, 10


class Layout(NamedTuple):
    message_id: int
    fields: str  # for `struct`, in the order of the wire
    crc_extra: int

    def frame(self, values: tuple[object, ...], seq: int, system_id: int, component_id: int) -> bytes:
        payload = struct.pack(self.fields, *values).rstrip(b"\0") or b"\0"
        body = bytes([len(payload), 0, 0, seq, system_id, component_id]) + self.message_id.to_bytes(3, "little")
        crc = x25crc(body + payload + bytes([self.crc_extra])).crc
        return bytes([_MAGIC]) + body + payload + struct.pack("<H", crc)

    def read(self, message: Any) -> tuple[Any, ...] | None:
        """Its fields, if it is of this kind."""
        frame = bytes(message.get_msgbuf())
        if frame[0] != _MAGIC or int.from_bytes(frame[7:_HEADER_BYTES], "little") != self.message_id:
            return None
        size = struct.calcsize(self.fields)
        return struct.unpack(self.fields, frame[_HEADER_BYTES:][: frame[1]].ljust(size, b"\0")[:size])


def sender_of(message: Any) -> tuple[int, int]:
    """pymavlink leaves the header of an unknown message unread."""
    frame = message.get_msgbuf()
    return frame[5], frame[6]


def float_for(whole: int) -> float:
    """An integer parameter travels as its own bytes in the place of a float's."""
    return float(struct.unpack("<f", struct.pack("<i", whole))[0])


def whole_of(value: float) -> int:
    return int(struct.unpack("<i", struct.pack("<f", value))[0])


PLAY_TUNE_V2 = Layout(400, "<IBB248s", 110)  # format, target system and component, tune
EVENT = Layout(410, "<IIHBBB40s", 160)  # id, time, sequence, destination component and system, levels, arguments
CURRENT_EVENT_SEQUENCE = Layout(411, "<HB", 106)  # sequence, flags
REQUEST_EVENT = Layout(412, "<HHBB", 33)  # first, last, target system and component
RESPONSE_EVENT_ERROR = Layout(413, "<HHBBB", 77)  # sequence, oldest available, target system and component, reason
