"""What the autopilot has to be asked for: streams, parameters, its version, and events that were lost. No I/O."""

import itertools
import math
from collections.abc import Iterator

from pymavlink.dialects.v20 import common as mavlink

from onboard.flight import parameters
from onboard.flight.telemetry import Telemetry
from skycache.geo import px4

# PX4 gives its heartbeat once a second, whatever is asked.
_STREAMS_HZ = {"GLOBAL_POSITION_INT": 5, "EXTENDED_SYS_STATE": 4, "MISSION_CURRENT": 4, "SYS_STATUS": 2}
_STREAMS_HZ |= {"HOME_POSITION": 1, "GPS_RAW_INT": 1, "SYSTEM_TIME": 1}
# Nine tenths of what PX4 sends a companion. On a narrow link it slows all of its streams alike, unless these are off.
_BULK = """ATTITUDE HIGHRES_IMU ODOMETRY ATTITUDE_QUATERNION LOCAL_POSITION_NED RC_CHANNELS TIMESYNC ALTITUDE VFR_HUD
    ATTITUDE_TARGET POSITION_TARGET_GLOBAL_INT POSITION_TARGET_LOCAL_NED NAV_CONTROLLER_OUTPUT SERVO_OUTPUT_RAW
    WIND_COV DISTANCE_SENSOR OBSTACLE_DISTANCE OPTICAL_FLOW_RAD MOUNT_ORIENTATION"""
_BULK_IDS = (*(getattr(mavlink, f"MAVLINK_MSG_ID_{name}") for name in _BULK.split()), 290, 291)  # and two for ESCs
_ASK_AGAIN_S = 3
_EVERY_S = 0.3
_AT_ONCE = 4  # so that the answers fit a slow link, and the commands PX4's queue


class Questions:
    def __init__(self, telemetry: Telemetry, component_id: int, *, is_narrow: bool) -> None:
        self._telemetry, self._component_id, self._is_narrow = telemetry, component_id, is_narrow
        self._commands: list[tuple[float, ...]] = []
        self._names = itertools.cycle(parameters.DEFAULTS)
        self._reboots = -1
        self._asked_s = self._commanded_s = -math.inf

    def due(self, system_id: int, now_s: float) -> Iterator[bytes]:
        if now_s < self._asked_s + _EVERY_S:
            return
        self._asked_s, telemetry = now_s, self._telemetry
        encoder = mavlink.MAVLink(None, system_id, self._component_id)
        if not self._commands and now_s > self._commanded_s + _ASK_AGAIN_S:
            self._commands, self._commanded_s = list(self._commands_due(now_s)), now_s
        for command in self._commands[:_AT_ONCE]:
            values = (*command[1:], *[0] * 7)[:7]
            yield mavlink.MAVLink_command_long_message(system_id, 1, command[0], 0, *values).pack(encoder)
        del self._commands[:_AT_ONCE]
        if telemetry.autopilot != px4.AUTOPILOT_PX4:
            return
        if request := telemetry.events.request(system_id, self._component_id, now_s):
            yield request
        # Once all are known, one at a time, since a pilot may change any.
        turn = [next(self._names) for _ in range(len(parameters.DEFAULTS) + 1)]
        missing = [name for name in turn[:-1] if name not in telemetry.parameters]
        for name in dict.fromkeys((*missing[: 2 * _AT_ONCE], turn[0])):
            yield mavlink.MAVLink_param_request_read_message(system_id, 1, name.encode(), -1).pack(encoder)

    def _commands_due(self, now_s: float) -> Iterator[tuple[float, ...]]:
        telemetry, is_px4 = self._telemetry, self._telemetry.autopilot == px4.AUTOPILOT_PX4
        if self._reboots != telemetry.reboots or telemetry.unfit(now_s) or telemetry.item_s < now_s - _ASK_AGAIN_S:
            self._reboots = telemetry.reboots
            for name, rate_hz in _STREAMS_HZ.items():
                yield px4.SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate_hz
            if self._is_narrow and is_px4:
                yield from ((px4.SET_MESSAGE_INTERVAL, message_id, -1) for message_id in _BULK_IDS)
        if not is_px4:
            return
        if not telemetry.version:
            yield px4.REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
        if not telemetry.armed and telemetry.system_status != px4.STANDBY and not telemetry.events.problems():
            yield (px4.RUN_PREARM_CHECKS,)  # its last report may be from before anyone listened
