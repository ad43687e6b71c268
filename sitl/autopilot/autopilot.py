"""The stand-in on its two MAVLink links: messages in, messages out. No I/O."""

import math
import struct
from collections.abc import Callable
from typing import Any, Literal

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.battery import Battery
from sitl.autopilot.commander import ACCEPTED, DEFAULTS, UNSUPPORTED, Commander
from sitl.autopilot.navigator import Navigator
from sitl.autopilot.transfers import FENCE, MISSION, Transfers
from skycache.geo import px4
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain

Side = Literal["companion", "ground"]
Firmware = Literal["1.15.4", "dev"]

CRASHED = "Crashed: "
SWAP_BATTERY = 31010  # MAV_CMD_USER_1, which stands for a pair of hands. The power is off for `param1` seconds

_RATES_HZ = {
    "HEARTBEAT": 1.0,
    "GLOBAL_POSITION_INT": 10,
    "SYS_STATUS": 5,
    "EXTENDED_SYS_STATE": 1,
    "MISSION_CURRENT": 1,
}
_RATES_HZ |= {"BATTERY_STATUS": 0.5, "HOME_POSITION": 0.5, "GPS_RAW_INT": 1, "MISSION_ITEM_REACHED": 1}
_REACHED_REPEATS_S = 10
_FAILED, _REBOOT = 4, 246
_NO_PLACE = (1 << 31) - 1
_MAVLINK_2_AND_INT_MISSIONS = 8192 | 4 | 8 | 16384


class Autopilot:
    def __init__(
        self,
        system_id: int,
        home: LatLon,
        home_amsl_m: float,
        send: Callable[[Side, bytes], None],
        firmware: Firmware = "1.15.4",
        ready_after_s: float = 1,
        *,
        terrain: Terrain | None = None,
        datum_error_m: float = 0,
        battery: Battery | None = None,
    ) -> None:
        """`home_amsl_m` and `terrain` are the truth, and every altitude of its own reads `datum_error_m` above that."""
        self.system_id, self.firmware, self._send, self._ready_after_s = system_id, firmware, send, ready_after_s
        self.airframe = Airframe(home, home_amsl_m, terrain, datum_error_m)
        self._battery = battery
        self.navigator = Navigator(self.airframe, sinks_in_delays=firmware == "dev")
        self.transfers = Transfers(self._stored)
        self._encoders = {side: mavlink.MAVLink(None, system_id, 1) for side in ("companion", "ground")}
        self._off_for_s = 0.0
        self._boot(DEFAULTS, 100)

    def _boot(self, parameters: dict[str, float], battery_percent: float) -> None:
        self.commander = Commander(self.airframe, self.navigator, self._ready_after_s, self._battery)
        self.commander.battery_percent = battery_percent
        self.commander.parameters |= parameters
        sides: tuple[Side, ...] = ("companion", "ground")
        self._rates_hz = {(side, name): rate_hz for side in sides for name, rate_hz in _RATES_HZ.items()}
        self._sent_s: dict[tuple[Side, str], float] = {}
        self._reached: tuple[int | None, float] = None, 0
        self._failsafe = ""

    def _stored(self, kind: int, items: list[Any]) -> None:
        if kind == FENCE:
            self.navigator.take_fence(items)
        if kind == FENCE or (kind == MISSION and self.navigator.take_mission(items)):
            self.commander.check_mission()

    def _say(self, side: Side, message: Any) -> None:
        encoder = self._encoders[side]
        self._send(side, message.pack(encoder))
        encoder.seq = (encoder.seq + 1) % 256

    def hear(self, side: Side, message: Any) -> None:
        kind, commander = message.get_type(), self.commander
        if self._off_for_s:
            return
        if kind == "HEARTBEAT":
            self._send("ground" if side == "companion" else "companion", message.get_msgbuf())
            commander.ground_heard_s = (
                commander.now_s if message.type == mavlink.MAV_TYPE_GCS else commander.ground_heard_s
            )
        elif kind in ("COMMAND_LONG", "COMMAND_INT"):
            self._command(side, message)
        elif getattr(message, "target_system", getattr(message, "target", None)) not in (0, self.system_id):
            return
        elif kind == "MISSION_SET_CURRENT":
            self.navigator.restart(message.seq)
        elif kind.startswith("MISSION_"):
            self.transfers.hear(message, lambda reply: self._say(side, reply), commander.now_s)
        elif kind == "MANUAL_CONTROL":
            commander.sticks(message.x / 1000, message.y / 1000)
        elif kind in ("PARAM_SET", "PARAM_REQUEST_READ") and message.param_id in DEFAULTS:
            self._parameter(side, message)

    def _parameter(self, side: Side, message: Any) -> None:
        """An integer travels as its own bytes in the place of a float's."""
        name, parameters = message.param_id, self.commander.parameters
        is_whole = isinstance(DEFAULTS[name], int)
        if message.get_type() == "PARAM_SET":
            parameters[name] = (
                struct.unpack("<i", struct.pack("<f", message.param_value))[0] if is_whole else message.param_value
            )
        value = struct.unpack("<f", struct.pack("<i", int(parameters[name])))[0] if is_whole else parameters[name]
        kind = mavlink.MAV_PARAM_TYPE_INT32 if is_whole else mavlink.MAV_PARAM_TYPE_REAL32
        self._say(
            side,
            mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(DEFAULTS), list(DEFAULTS).index(name)),
        )

    def _command(self, side: Side, message: Any) -> None:
        def answer(result: int) -> None:
            self._say(
                side,
                mavlink.MAVLink_command_ack_message(
                    message.command, result, 0, 0, message.get_srcSystem(), message.get_srcComponent()
                ),
            )

        is_long = message.get_type() == "COMMAND_LONG"
        x, y, z = (
            (message.param5 * 1e7, message.param6 * 1e7, message.param7)
            if is_long
            else (message.x, message.y, message.z)
        )
        values = message.param1, message.param2, message.param3, message.param4, x, y, z
        if message.target_system not in (0, self.system_id):
            if self.firmware != "dev":
                answer(_FAILED)
        elif message.command in (px4.SET_MESSAGE_INTERVAL, px4.REQUEST_MESSAGE):
            answer(self._stream(side, message))
        elif message.command == _REBOOT and not self.commander.armed:
            answer(ACCEPTED)
            self._boot(self.commander.parameters, self.commander.battery_percent)
        elif message.command == SWAP_BATTERY and not self.commander.armed:
            self._off_for_s = max(0, message.param1)
            self._boot(self.commander.parameters, 100)
        else:
            if message.command == px4.DO_SET_MODE and self.firmware == "dev":
                answer(ACCEPTED)  # and then the truth
            answer(
                self.commander.command(
                    message.command, values, None if math.isnan(x) or x == _NO_PLACE else LatLon(x / 1e7, y / 1e7)
                )
            )

    def _stream(self, side: Side, message: Any) -> int:
        name = getattr(mavlink.mavlink_map.get(int(message.param1)), "msgname", "")
        if name not in (*_RATES_HZ, "AUTOPILOT_VERSION"):
            return UNSUPPORTED
        if message.command == px4.SET_MESSAGE_INTERVAL:
            self._rates_hz[side, name] = (
                1e6 / message.param2 if message.param2 > 0 else _RATES_HZ.get(name, 0) * (message.param2 == 0)
            )
        elif reply := self._message(name):
            self._say(side, reply)
        return ACCEPTED

    def tick(self, step_s: float) -> None:
        if self._off_for_s:
            self._off_for_s = max(0, self._off_for_s - step_s)
            return
        commander, navigator = self.commander, self.navigator
        commander.tick(step_s)
        self.transfers.tick(now_s := commander.now_s)
        if navigator.reached != self._reached[0]:
            self._reached = navigator.reached, now_s
            self._sent_s = {key: sent_s for key, sent_s in self._sent_s.items() if not key[1].startswith("MISSION_")}
        if commander.failsafe not in (self._failsafe, ""):  # a companion is never told why
            self._say("ground", mavlink.MAVLink_statustext_message(2, f"Failsafe: {commander.failsafe}".encode()))
        self._failsafe = commander.failsafe
        if self.airframe.has_crashed and int(now_s) != int(now_s - step_s):  # over and over, since UDP may lose it
            self._say("ground", mavlink.MAVLink_statustext_message(0, f"{CRASHED}{self.airframe.crash}".encode()))
        for (side, name), rate_hz in self._rates_hz.items():
            if (
                rate_hz
                and now_s - self._sent_s.get((side, name), -math.inf) >= 0.999 / rate_hz
                and (message := self._message(name))
            ):
                self._sent_s[side, name] = now_s
                self._say(side, message)

    def _message(self, name: str) -> Any:
        commander, frame, navigator = self.commander, self.airframe, self.navigator
        time_ms, amsl_mm, battery = (
            int(commander.now_s * 1000),
            round(1000 * (frame.home_amsl_m + frame.up_m)),
            math.ceil(commander.battery_percent),
        )
        speeds_cm_s = (
            round(100 * speed * commander.armed)
            for speed in (frame.north_m_s, frame.east_m_s, -frame.up_m_s * (not frame.is_down))
        )
        is_recent = self._reached[0] is not None and commander.now_s - self._reached[1] < _REACHED_REPEATS_S
        fields: dict[str, Callable[[], tuple[object, ...]]] = {
            "HEARTBEAT": lambda: (
                2,
                px4.AUTOPILOT_PX4,
                commander.base_mode,
                commander.mode,
                commander.system_status,
                3,
            ),
            "GLOBAL_POSITION_INT": lambda: (
                time_ms,
                *frame.place.e7,
                amsl_mm,
                round(1000 * frame.up_m),
                *speeds_cm_s,
                0,
            ),
            "SYS_STATUS": lambda: (0, 0, 0, 200, 16000, -1, battery, 0, 0, 0, 0, 0, 0),
            "BATTERY_STATUS": lambda: (0, 1, 1, 32767, [16000] + [65535] * 9, -1, -1, -1, battery),
            "EXTENDED_SYS_STATE": lambda: (0, 1 if frame.is_down else 2),
            "MISSION_CURRENT": lambda: (
                max(0, min(navigator.current, len(navigator.items) - 1)),
                len(navigator.items) or 65535,
            ),
            "MISSION_ITEM_REACHED": lambda: (self._reached[0],) * is_recent,
            "HOME_POSITION": lambda: (*frame.home.e7, round(1000 * frame.home_amsl_m), 0, 0, 0, [1, 0, 0, 0], 0, 0, 0),
            "GPS_RAW_INT": lambda: (time_ms * 1000, 3, *frame.place.e7, amsl_mm, 70, 110, 0, 0, 12),
            "AUTOPILOT_VERSION": lambda: (
                _MAVLINK_2_AND_INT_MISSIONS,
                0x010F04FF,
                0,
                0,
                0,
                [0] * 8,
                [0] * 8,
                [0] * 8,
                0,
                0,
                self.system_id,
            ),
        }
        values = fields[name]()
        return getattr(mavlink, f"MAVLink_{name.lower()}_message")(*values) if values else None
