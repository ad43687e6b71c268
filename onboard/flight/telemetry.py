"""What one autopilot has said of itself, and how long ago. No I/O."""

import math
import struct
from dataclasses import dataclass, field
from typing import Any

from onboard.flight.events import EVENT, NEWEST, Events
from skycache.geo.places import LatLon, Position
from skycache.geo.px4 import AUTOPILOT_PX4, FAILSAFE_STATUSES, MULTIROTORS, mode_name

HEARTBEAT_STALE_S = 2.5
POSITION_STALE_S = 2
BATTERY_STALE_S = 10
NO_GAUGE = "the battery's charge is unknown"
_BRAKING_M_S2 = 2.5
_REAL32, _RELEASE = 9, 255
_TRANSMITTER = 1 << 16  # among the sensors that are present
_LATE_MS = 3000  # a frame may be this late; an earlier time means a reboot


@dataclass
class Telemetry:
    heartbeat_s: float = -math.inf
    autopilot: int | None = None
    vehicle_type: int | None = None
    mode: int = 0
    armed: bool = False
    system_status: int = 0
    failsafe_s: float = -math.inf  # the last heartbeat before the present failsafe
    landed: bool = False  # so that one which is armed counts as in the air, until it says otherwise
    position: Position | None = None
    position_s: float = -math.inf
    east_m_s: float = 0
    north_m_s: float = 0
    home: Position | None = None
    battery_percent: float | None = None
    battery_s: float = -math.inf
    item: int = 0
    item_s: float = -math.inf
    boot_ms: int = 0  # its own clock, which times its holds and its battery
    clock_s: float = -math.inf
    position_ms: int = 0
    reboots: int = 0
    rebooted_s: float = -math.inf
    has_transmitter: bool = False
    version: str = ""
    unix_s: float | None = None
    has_fix: bool = False
    fault: str = ""  # of the link itself
    parameters: dict[str, float] = field(default_factory=dict)
    events: Events = field(default_factory=Events)

    def hear(self, message: Any, now_s: float) -> None:
        """`message` is pymavlink's, from this autopilot's own system and component."""
        kind = message.get_type()
        if kind == "HEARTBEAT":
            self.failsafe_s = self.failsafe_s if self.in_failsafe else self.heartbeat_s
            self.heartbeat_s, self.autopilot, self.vehicle_type = now_s, message.autopilot, message.type
            self.mode, self.armed, self.system_status = (
                message.custom_mode,
                bool(message.base_mode & 128),
                message.system_status,
            )
        elif kind == "GLOBAL_POSITION_INT":
            self._hear_position(message, now_s)
        elif kind == "HOME_POSITION":
            self.home = _position(message.latitude, message.longitude, message.altitude)
        elif kind == "EXTENDED_SYS_STATE":
            self.landed = message.landed_state == 1
        elif kind == "SYS_STATUS":  # one figure for the whole aircraft, however many batteries it has
            self.battery_percent = message.battery_remaining if 0 <= message.battery_remaining <= 100 else None
            self.battery_s = self.battery_s if self.battery_percent is None else now_s
            self.has_transmitter = bool(message.onboard_control_sensors_present & _TRANSMITTER)
        elif kind == "MISSION_CURRENT":
            self.item, self.item_s = message.seq, now_s
        elif kind == "PARAM_VALUE":  # PX4 sends an integer's bytes in the place of a float's
            as_integer = struct.unpack("<i", struct.pack("<f", message.param_value))[0]
            self.parameters[message.param_id] = message.param_value if message.param_type == _REAL32 else as_integer
        elif kind == "GPS_RAW_INT":
            self.has_fix = message.fix_type >= 3
        elif kind == "SYSTEM_TIME":
            self._hear_clock(message.time_boot_ms, now_s)
            self.unix_s = message.time_unix_usec / 1e6 if self.has_fix else None
        elif kind == "AUTOPILOT_VERSION":
            major, minor, patch, stage = message.flight_sw_version.to_bytes(4)
            commit = "" if stage == _RELEASE else f" at {bytes(message.middleware_custom_version)[::-1].hex()[:10]}"
            self.version = f"v{major}.{minor}.{patch}{commit}"
        elif kind in (EVENT, NEWEST):
            self.events.hear(kind, bytes(message.get_msgbuf()), now_s)

    def _hear_clock(self, boot_ms: int, now_s: float) -> None:
        if boot_ms < self.boot_ms - _LATE_MS:
            self.reboots, self.rebooted_s, self.boot_ms, self.position_ms = self.reboots + 1, now_s, 0, 0
            self.home, self.parameters, self.events, self.position_s = None, {}, Events(), -math.inf
        if boot_ms > self.boot_ms:
            self.boot_ms, self.clock_s = boot_ms, now_s

    def _hear_position(self, message: Any, now_s: float) -> None:
        self._hear_clock(message.time_boot_ms, now_s)
        if message.time_boot_ms <= self.position_ms:
            return  # repeated or overtaken, and so no proof that the estimate is alive
        self.position_ms, self.position = message.time_boot_ms, _position(message.lat, message.lon, message.alt)
        self.position_s, self.north_m_s, self.east_m_s = now_s, message.vx / 100, message.vy / 100

    @property
    def booted_s(self) -> float:
        """It has run without a break since then, at least."""
        return max(self.rebooted_s, self.clock_s - self.boot_ms / 1000)

    def has_gauge(self, now_s: float) -> bool:
        return now_s - self.battery_s <= BATTERY_STALE_S

    @property
    def in_failsafe(self) -> bool:
        return self.system_status in FAILSAFE_STATUSES

    @property
    def airborne(self) -> bool:
        return self.armed and not self.landed

    @property
    def mode_name(self) -> str:
        return mode_name(self.mode)

    def stopping_place(self) -> LatLon:
        """Where the vehicle would come to rest if it braked now."""
        assert self.position
        braking_s = math.hypot(self.east_m_s, self.north_m_s) / (2 * _BRAKING_M_S2)
        return self.position.place.moved(self.east_m_s * braking_s, self.north_m_s * braking_s)

    def unsupported(self) -> str:
        if self.autopilot not in (None, AUTOPILOT_PX4):
            return "the autopilot is not PX4, so it gives telemetry only"
        return (
            ""
            if self.vehicle_type in (None, *MULTIROTORS)
            else "the aircraft is not a multirotor, so it gives telemetry only"
        )

    def doubt(self, now_s: float) -> str:
        """Why nothing may be decided on it; empty if all is fresh."""
        if self.fault or now_s - self.heartbeat_s > HEARTBEAT_STALE_S:
            return self.fault or "no heartbeat from the autopilot"
        if self.position is None or now_s - self.position_s > POSITION_STALE_S:
            return "the position is stale"
        return "" if self.home else "the autopilot has no home position"

    def unfit(self, now_s: float) -> str:
        """Why it may not set out. Coming home needs no gauge."""
        return self.doubt(now_s) or ("" if self.has_gauge(now_s) else NO_GAUGE)


def _position(latitude_e7: int, longitude_e7: int, altitude_amsl_mm: int) -> Position | None:
    if abs(latitude_e7) > 90e7 or abs(longitude_e7) > 180e7 or latitude_e7 == longitude_e7 == 0:
        return None
    return Position(place=LatLon(latitude_e7 / 1e7, longitude_e7 / 1e7), altitude_amsl_m=altitude_amsl_mm / 1000)
