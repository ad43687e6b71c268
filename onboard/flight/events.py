"""PX4's events, which are all that it tells a companion of its reasons. No I/O.

An event's number is a hash of its name in PX4's source. pymavlink knows none of these frames, so they are read here.
"""

import math
import struct
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pymavlink.dialects.v20.common import x25crc

EVENT, NEWEST, REQUEST = "UNKNOWN_410", "UNKNOWN_411", "UNKNOWN_412"
_CRC_EXTRAS = {410: 160, 411: 106, 412: 33}
_HEADER_BYTES = 10
_KEPT = 20  # by PX4, for sending again
_ASKED_FOR_S, _ASKED_AT_ONCE = 6, 5
_ERROR = 3  # the mildest level that stops it arming
_HOLD_AND_MISSION = 16 | 8

_DROPPED = {
    "navigator_mis_first_wp_too_far": "its first waypoint is beyond MIS_DIST_1WP",
    "navigator_mis_geofence_violation": "a waypoint is outside the autopilot's fence",
    "navigator_mis_takeoff_missing": "MIS_TKO_LAND_REQ demands a takeoff",
    "navigator_mis_takeoff_or_land_missing": "MIS_TKO_LAND_REQ demands a takeoff and a landing",
    "navigator_mis_add_to_or_rm_land": "MIS_TKO_LAND_REQ demands a takeoff with each landing",
    "navigator_mis_takeoff_too_low": "its takeoff is lower than NAV_ACC_RAD",
    "navigator_mis_no_pos_lock": "there is no home position",
    "navigator_mis_geofence_no_home": "there is no home position",
    "navigator_mis_geofence_no_home2": "there is no home position",
}
_DROPPED_SOMEHOW = ("mission_not_valid_loiter", "mission_not_valid_refuse")

# Failed checks, whose names begin with `check_`. Those that come first here are told first.
_PROBLEMS = {
    "gf_violation_custom_gf": "it is outside the fence",
    "gf_violation_max_hor_dist": "it is beyond GF_MAX_HOR_DIST",
    "gf_violation_max_alt": "it is above GF_MAX_VER_DIST",
    "man_control_kill_engaged": "the kill switch is on",
    "man_control_rtl_engaged": "the Return switch is on",
    "system_safety_button": "the safety button has not been pressed",
    "system_usb_connected": "USB is plugged in",
    "system_flight_term_active": "flight termination is active",
    "rc_dl_no_dllink": "NAV_DLL_ACT demands a ground station, and it hears none",
    "wind_too_high": "the wind is above COM_WIND_MAX",
    "flight_time_limit": "it has flown for COM_FLT_TIME_MAX",
    "estimator_low_position_accuracy": "its position is less accurate than COM_POS_LOW_EPH",
    "missing_fmu_sdcard": "it has no SD card",
    "cpuload_too_high": "its processor is overloaded",
}
_PROBLEMS |= {
    name: text
    for text, names in {
        "the battery is low": "battery_low battery_critical battery_emergency battery_preflight_low",
        "the battery has a fault": "battery_unhealthy battery_fault battery_missing battery_disconnected",
        "its power supply is out of range": "avionics_power_low avionics_power_high avionics_power_missing",
        "it has tipped over": "failure_detector_roll failure_detector_pitch",
        "a motor or its controller has failed": "failure_detector_motor escs_fault escs_offline",
        "a sensor is not calibrated": "accel_not_calibrated gyro_not_calibrated mag_not_calibrated",
        "a sensor gives no data": "accel_missing accel_no_data gyro_missing gyro_no_data baro_missing baro_no_data",
        "its compass is missing or disturbed": "mag_missing mag_no_data mag_sys_has_mag_missing mag_fault "
        "mag_consistency estimator_mag_interference estimator_mag_fault",
        "its GPS fix is poor": "estimator_gps_fix_too_low estimator_gps_num_sats_too_low estimator_gps_pdop_too_high "
        "estimator_gps_hor_pos_err_too_high estimator_gps_vert_pos_err_too_high estimator_gps_not_fusing",
        "its estimator has not settled": "estimator_missing_data estimator_heading_not_stable estimator_hgt_not_stable "
        "estimator_hor_vel_not_stable estimator_vert_vel_not_stable estimator_high_accel_bias estimator_high_gyro_bias "
        "estimator_yaw_est_err estimator_hgt_est_err estimator_vel_est_err estimator_pos_est_err",
        "it has no valid position": "modes_global_pos modes_local_pos system_no_global_pos estimator_nav_failure",
    }.items()
    for name in names.split()
}

_CAUSES = {
    1: "the pilot's transmitter was lost",
    2: "the ground station was lost",
    3: "the battery is low",
    4: "the battery is critically low",
    5: "the battery is empty",
    6: "too little flight time is left",
}
_CAUSE_AT = {"commander_failsafe_enter": 5, "commander_failsafe_enter_hold": 7}  # the byte of their arguments
_DISARMERS = {1: "the sticks", 2: "a switch", 4: "a command", 7: "waiting too long", 8: "the kill switch"}
_DISARMERS |= {10: "the failure detector", 13: "a button", 14: "a failsafe"}
_REPORT, _DISARMED, _STICKS = "commander_arming_check_summary", "commander_disarmed_by", "commander_rc_override"
_FENCE_UNUSED = ("navigator_geofence_invalid_against_home", "navigator_geofence_invalid_against_cur_pos")


def number_of(name: str) -> int:
    """FNV-1a, with the autopilot's component in its top byte."""
    hashed = 0x811C9DC5
    for byte in name.encode():
        hashed = (hashed ^ byte) * 0x01000193 & 0xFFFFFFFF
    return 1 << 24 | hashed & 0xFFFFFF


_NAMES = {
    number_of(name): name
    for name in (
        *(*_DROPPED, *_DROPPED_SOMEHOW, *_CAUSE_AT, *_FENCE_UNUSED, _REPORT, _DISARMED, _STICKS),
        *(f"check_{name}" for name in _PROBLEMS),
    )
}


class Event(NamedTuple):
    sequence: int
    name: str  # empty if it is not one of those above
    level: int
    arguments: bytes
    heard_s: float


def _checksum(frame: bytes, message_id: int) -> bytes:
    return int(x25crc(frame[1:] + bytes([_CRC_EXTRAS[message_id]])).crc).to_bytes(2, "little")


def _payload(frame: bytes, size: int) -> bytes | None:
    end = _HEADER_BYTES + frame[1]
    is_sound = frame[end : end + 2] == _checksum(frame[:end], int.from_bytes(frame[7:10], "little"))
    return frame[_HEADER_BYTES:end].ljust(size, b"\0")[:size] if is_sound else None


class Events:
    def __init__(self) -> None:
        self._events: deque[Event] = deque(maxlen=200)  # in PX4's order
        self._missing: dict[int, float] = {}  # each with when it was first missed
        self._newest: int | None = None  # sequences are counted on past their 16 bits
        self._told_s = -math.inf  # when it last said which is the newest, as it does every 3 s

    def hear(self, kind: str, frame: bytes, now_s: float) -> None:
        if kind == NEWEST and (payload := _payload(frame, 2)):
            self._catch_up(int.from_bytes(payload, "little"), now_s)
            self._told_s = now_s
        elif kind == EVENT and (payload := _payload(frame, 53)):
            number, _, sequence, _, _, levels, arguments = struct.unpack("<IIHBBB40s", payload)
            self._missing.pop(sequence := self._catch_up(sequence, now_s), None)
            if all(each.sequence != sequence for each in self._events):
                self._events.append(Event(sequence, _NAMES.get(number, ""), levels & 15, arguments, now_s))
                self._events = deque(sorted(self._events), self._events.maxlen)

    def _catch_up(self, sequence: int, now_s: float) -> int:
        newest = sequence if self._newest is None else self._newest
        sequence = newest + (sequence - newest + 0x8000) % 0x10000 - 0x8000
        self._newest = max(newest, sequence)
        self._missing |= dict.fromkeys(range(max(newest, sequence - _KEPT) + 1, sequence + 1), now_s)
        return sequence

    def is_whole_since(self, since_s: float) -> bool:
        """Whether every event from before then has come."""
        return self._told_s >= since_s and not self._missing

    def request(self, system_id: int, component_id: int, now_s: float) -> bytes:
        """The frame that asks for the newest few that were lost, if any were."""
        self._missing = {each: since_s for each, since_s in self._missing.items() if now_s < since_s + _ASKED_FOR_S}
        if not self._missing:
            return b""
        last = max(self._missing)
        first = min(each for each in self._missing if each > last - _ASKED_AT_ONCE)
        payload = struct.pack("<HHBB", first & 0xFFFF, last & 0xFFFF, system_id, 1)
        frame = bytes([0xFD, len(payload), 0, 0, 0, system_id, component_id]) + (412).to_bytes(3, "little") + payload
        return frame + _checksum(frame, 412)

    def _since(self, since_s: float, names: Mapping[str, object] | tuple[str, ...]) -> Iterator[Event]:
        """The newest first."""
        return (each for each in reversed(self._events) if each.heard_s >= since_s and each.name in names)

    def why_dropped(self, since_s: float) -> str:
        """Empty if PX4 has not said that it will not fly its mission."""
        reason = next((_DROPPED[each.name] for each in self._since(since_s, _DROPPED)), "")
        return reason or next(("it gave no reason" for _ in self._since(since_s, _DROPPED_SOMEHOW)), "")

    def forget_drops(self) -> None:
        """So that one which has been dealt with is not taken for the cause of a pilot's Hold."""
        dealt_with = (*_DROPPED, *_DROPPED_SOMEHOW)
        kept = (each._replace(name="") if each.name in dealt_with else each for each in self._events)
        self._events = deque(kept, self._events.maxlen)

    def problems(self) -> str:
        """Those of its last report that keep it from arming, or from holding or flying a mission."""
        failed = set()
        for event in reversed(self._events):
            if event.name == _REPORT:
                break
            if event.level <= _ERROR and event.arguments[0] & _HOLD_AND_MISSION:
                failed.add(event.name.removeprefix("check_"))
        return "; ".join(list(dict.fromkeys(text for name, text in _PROBLEMS.items() if name in failed))[:3])

    def why_failsafe(self, since_s: float) -> str:
        causes = (_CAUSES.get(each.arguments[_CAUSE_AT[each.name]], "") for each in self._since(since_s, _CAUSE_AT))
        return next(causes, "") or self.problems()

    def disarmed_by(self, since_s: float) -> str:
        return next((_DISARMERS.get(each.arguments[0], "") for each in self._since(since_s, (_DISARMED,))), "")

    def saw_sticks_move(self, since_s: float) -> bool:
        return any(self._since(since_s, (_STICKS,)))

    def ignores_its_fence(self, since_s: float) -> bool:
        return any(self._since(since_s, _FENCE_UNUSED))
