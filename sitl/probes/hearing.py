"""What has been heard from an autopilot, dated by its own clock."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.link import frames_in, new_parser
from sitl.autopilot.autopilot import Side
from sitl.autopilot.schedule import UNSENT_HZ
from sitl.probes.lines import PAD
from sitl.probes.reasons import REPORT_BEGINS, REPORT_ENDS, Reason
from skycache.geo import px4
from skycache.geo.places import LatLon

# Unpacking all that a fast simulator sends would take longer than it takes to send it.
_UNREAD_IDS = {getattr(mavlink, f"MAVLINK_MSG_ID_{name}") for name in UNSENT_HZ}
_TERMINATION = 10 << 16
_STATUSES = {0: "not ready", 3: "ready", 4: "active", 5: "failsafe", 8: "terminated"}


class Heard(NamedTuple):
    boot_s: float
    message: Any


class Fix(NamedTuple):
    """From the pad."""

    boot_s: float
    east_m: float
    north_m: float
    amsl_m: float
    speed_m_s: float
    up_m_s: float


class Hearing:
    def __init__(self) -> None:
        self.now_s = 0.0
        self.track: list[Fix] = []
        self.reasons: list[Reason] = []  # but for the health reports
        self.reports: list[list[Reason]] = []
        self.sequences: list[int] = []
        self.words_on_the_ground = 0
        self.strangers: set[tuple[int, int]] = set()
        self._heard: dict[str, list[Heard]] = {}
        self._parser = new_parser()
        self._report: list[Reason] | None = None

    def take(self, side: Side, data: bytes) -> None:
        for frame in _frames(data):
            message_id = int.from_bytes(frame[7:10], "little")
            if side == "ground":
                self.words_on_the_ground += message_id == mavlink.MAVLINK_MSG_ID_STATUSTEXT
            elif (frame[5], frame[6]) != (1, 1):
                self.strangers.add((frame[5], frame[6]))
            elif message_id not in _UNREAD_IDS:
                for message in frames_in(self._parser, frame):
                    self._take(message)

    def _take(self, message: Any) -> None:
        kind = message.get_type()
        if kind in ("SYSTEM_TIME", "GLOBAL_POSITION_INT"):
            self.now_s = max(self.now_s, message.time_boot_ms / 1000)
        if kind == "GLOBAL_POSITION_INT":
            offset_m = PAD.offset_m(LatLon(message.lat / 1e7, message.lon / 1e7))
            speed_m_s = abs(complex(message.vx, message.vy)) / 100
            self.track.append(Fix(self.now_s, *offset_m, message.alt / 1000, speed_m_s, -message.vz / 100))
        elif reason := Reason.in_message(message):
            self._take_reason(reason)
        kind = "MISSION_REQUEST_INT" if kind == "MISSION_REQUEST" else kind  # they are answered alike
        self._heard.setdefault(kind, []).append(Heard(self.now_s, message))

    def _take_reason(self, reason: Reason) -> None:
        is_repeated = reason.sequence in self.sequences
        self.sequences.append(reason.sequence)
        if is_repeated or not reason.counts:
            return
        if reason.name == REPORT_BEGINS:
            self._report = []
        elif reason.name == REPORT_ENDS:
            self.reports.append(self._report or [])
            self._report = None
        else:
            (self.reasons if self._report is None else self._report).append(reason)

    def all(self, kind: str, since_s: float = 0) -> list[Heard]:
        heard = self._heard.get(kind, [])
        return [each for each in heard if each.boot_s >= since_s] if since_s else heard

    def last(self, kind: str) -> Any:
        return heard[-1].message if (heard := self.all(kind)) else None

    @property
    def state(self) -> str:
        return state_of(heartbeat) if (heartbeat := self.last("HEARTBEAT")) else ""

    def states(self, heartbeats: list[Heard]) -> list[str]:
        return [state for state, _ in itertools.groupby(state_of(each.message) for each in heartbeats)]


def state_of(heartbeat: Any) -> str:
    mode = "Termination" if heartbeat.custom_mode == _TERMINATION else px4.mode_name(heartbeat.custom_mode)
    return f"{mode}, {_STATUSES.get(heartbeat.system_status, heartbeat.system_status)}"


def _frames(data: bytes) -> Iterator[bytes]:
    """Those of MAVLink 2. A datagram holds whole frames."""
    while len(data) > 10:
        size = data[1] + (12 if data[0] == mavlink.PROTOCOL_MARKER_V2 else 8)
        if data[0] == mavlink.PROTOCOL_MARKER_V2:
            yield data[:size]
        data = data[size:]
