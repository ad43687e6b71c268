"""Where an aircraft flew, from a .tlog: MAVLink frames, each after eight bytes of time."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from skycache.errors import UserError
from skycache.geo.places import LatLon, Position

_STAMP_BYTES = 8
_AROUND_PAYLOAD_BYTES = {mavlink.PROTOCOL_MARKER_V1: 8, mavlink.PROTOCOL_MARKER_V2: 12}


def _messages(data: bytes) -> Iterator[Any]:
    """As far as it is whole, since a power cut may have torn its end."""
    decoder, at = mavlink.MAVLink(None), _STAMP_BYTES
    while at + 3 <= len(data) and data[at] in _AROUND_PAYLOAD_BYTES:
        marker, payload_bytes, flags = data[at : at + 3]
        is_signed = marker == mavlink.PROTOCOL_MARKER_V2 and flags & mavlink.MAVLINK_IFLAG_SIGNED
        end = at + _AROUND_PAYLOAD_BYTES[marker] + payload_bytes + is_signed * mavlink.MAVLINK_SIGNATURE_BLOCK_LEN
        with contextlib.suppress(mavlink.MAVError):
            yield decoder.decode(bytearray(data[at:end]))
        at = end + _STAMP_BYTES


def flown_track(paths: Sequence[Path]) -> list[Position]:
    """Of the first autopilot that is seen armed, while it is. The files are in the order of their writing."""
    try:
        messages = [message for path in paths for message in _messages(path.read_bytes())]
    except OSError as error:
        raise UserError(f"cannot read {error.filename}: {error.strerror}; name a .tlog file") from None
    track, system_id, is_armed = [], None, False
    for message in messages:
        if message.get_srcComponent() != 1 or system_id not in (None, message.get_srcSystem()):
            continue
        if message.get_type() == "HEARTBEAT":
            if is_armed := bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED):
                system_id = message.get_srcSystem()
        elif message.get_type() == "GLOBAL_POSITION_INT" and is_armed and (message.lat or message.lon):
            place = LatLon(message.lat / 1e7, message.lon / 1e7)
            track.append(Position(place=place, altitude_amsl_m=message.alt / 1000))
    if len(track) < 2:
        raise UserError(f"{paths[-1]} has no flight in it; name the flight.tlog of an aircraft that has flown")
    return track
