"""The messages that PX4 streams. No I/O."""

import math
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.battery import Pack
from sitl.autopilot.commander import Commander
from sitl.autopilot.firmware import VERSIONS, Firmware
from sitl.autopilot.modes import Mode
from skycache.geo import px4

_REACHED_REPEATS_S = 10
_MAVLINK_2_AND_INT_MISSIONS = 8192 | 4 | 8 | 16384
_EPOCH_US = 1_770_000_000_000_000  # any date will do
_UNKNOWN_MV = 65535


class Telemetry:
    def __init__(self, commander: Commander, airframe: Airframe, pack: Pack, firmware: Firmware, uid: int) -> None:
        self._commander, self._airframe, self._pack, self._firmware, self._uid = (
            commander,
            airframe,
            pack,
            firmware,
            uid,
        )
        self._reached: tuple[int | None, float] = None, 0

    def has_progressed(self) -> bool:
        """Whether the mission has reached another item since this was last asked."""
        if has_progressed := (reached := self._commander.navigator.reached) != self._reached[0]:
            self._reached = reached, self._commander.now_s
        return has_progressed

    def message(self, name: str) -> Any:
        """None if PX4 would have nothing to say."""
        fields: Callable[[], tuple[object, ...]] = getattr(self, f"_{name.lower()}")
        return getattr(mavlink, f"MAVLink_{name.lower()}_message")(*values) if (values := fields()) else None

    @property
    def _time_ms(self) -> int:
        return round(self._commander.now_s * 1000)

    @property
    def _battery(self) -> tuple[int, int, int]:
        """Millivolts, centiamperes and per cent."""
        gauge = self._pack.gauge
        if gauge.percent is None:
            return _UNKNOWN_MV, -1, -1
        current_ca = min(32767, round(100 * gauge.current_a)) if self._pack.has_current_sensor else -1
        return round(14400 + 18 * gauge.percent), current_ca, math.ceil(gauge.percent)

    def _heartbeat(self) -> tuple[object, ...]:
        commander = self._commander
        return 2, px4.AUTOPILOT_PX4, commander.base_mode, commander.mode, commander.system_status, 3

    def _system_time(self) -> tuple[object, ...]:
        return _EPOCH_US + 1000 * self._time_ms, self._time_ms

    def _global_position_int(self) -> tuple[object, ...]:
        frame, estimator = self._airframe, self._commander.estimator
        if self._firmware != "dev" and not (estimator.has_position and estimator.home):  # dev sends its guess
            return ()
        place, amsl_m = estimator.position
        speeds_m_s = (0, 0, 0) if frame.is_down else (frame.north_m_s, frame.east_m_s, -frame.up_m_s)
        heights_mm = round(1000 * amsl_m), round(1000 * (amsl_m - estimator.home.amsl_m)) if estimator.home else 0
        return self._time_ms, *place.e7, *heights_mm, *(round(100 * speed) for speed in speeds_m_s), 0

    def _gps_raw_int(self) -> tuple[object, ...]:
        frame, has_fix = self._airframe, self._commander.estimator.has_fix
        fix, hdop, vdop, satellites = (3, 70, 110, 10) if has_fix else (0, 10000, 10000, 0)
        return self._time_ms * 1000, fix, *frame.place.e7, round(1000 * frame.amsl_m), hdop, vdop, 0, 0, satellites

    def _home_position(self) -> tuple[object, ...]:
        home = self._commander.estimator.home
        return (*home.place.e7, round(1000 * home.amsl_m), 0, 0, 0, [1, 0, 0, 0], 0, 0, 0) if home else ()

    def _sys_status(self) -> tuple[object, ...]:
        commander = self._commander
        present = (
            mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER * commander.contacts.has_sticks
            | mavlink.MAV_SYS_STATUS_SENSOR_BATTERY * (not self._pack.gauge.has_vanished)
            | mavlink.MAV_SYS_STATUS_SENSOR_GPS * commander.estimator.has_position
        )
        enabled = present | mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER | mavlink.MAV_SYS_STATUS_SENSOR_BATTERY
        healthy = present & ~(mavlink.MAV_SYS_STATUS_SENSOR_BATTERY * bool(commander.health.battery_warning))
        healthy |= mavlink.MAV_SYS_STATUS_PREARM_CHECK * commander.health.can_arm(commander.flying)
        return present, enabled, healthy, 200, *self._battery, 0, 0, 0, 0, 0, 0

    def _battery_status(self) -> tuple[object, ...]:
        gauge, (voltage_mv, current_ca, percent) = self._pack.gauge, self._battery
        cells_mv, remaining_s = [voltage_mv] + [_UNKNOWN_MV] * 9, min(round(gauge.remaining_s or 0), 1 << 30)
        state = 1 + self._commander.health.battery_warning
        return 0, 1, 1, 32767, cells_mv, current_ca, round(gauge.used_mah), -1, percent, remaining_s, state

    def _extended_sys_state(self) -> tuple[object, ...]:
        frame, mode = self._airframe, self._commander.flying
        return 0, 1 if frame.is_down else 3 if mode == Mode.TAKEOFF else 4 if frame.is_landing else 2

    def _mission_current(self) -> tuple[object, ...]:
        navigator = self._commander.navigator
        return navigator.seq, len(navigator.items) or 65535, self._mission_state() if self._firmware == "dev" else 0

    def _mission_state(self) -> int:
        navigator = self._commander.navigator
        if not navigator.is_valid:
            return 1
        if navigator.is_finished:
            return 5
        return 3 if navigator.has_begun else 4 if navigator.seq else 2  # a change of mode alone does not update it

    def _mission_item_reached(self) -> tuple[object, ...]:
        seq, reached_s = self._reached
        return (seq,) if seq is not None and self._commander.now_s - reached_s < _REACHED_REPEATS_S else ()

    def _autopilot_version(self) -> tuple[object, ...]:
        return _MAVLINK_2_AND_INT_MISSIONS, VERSIONS[self._firmware], 0, 0, 0, *[[0] * 8] * 3, 0, 0, self._uid
