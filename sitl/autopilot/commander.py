"""Modes, arming and failsafes, as PX4's commander has them: it obeys whoever spoke last. No I/O."""

import math
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.airframe import CRUISE_M_S, Airframe, Target
from sitl.autopilot.battery import Battery
from sitl.autopilot.navigator import Navigator
from skycache.geo import px4
from skycache.geo.places import LatLon

ACCEPTED, REJECTED, UNSUPPORTED = 0, 1, 3
DO_REPOSITION = 192
DEFAULTS: dict[str, float] = {
    "BAT_LOW_THR": 0.15,
    "BAT_CRIT_THR": 0.07,
    "BAT_EMERGEN_THR": 0.05,
    "COM_DL_LOSS_T": 10,
    "COM_LOW_BAT_ACT": 2,
    "GF_ACTION": 2,
    "GF_MAX_HOR_DIST": 0.0,
    "GF_MAX_VER_DIST": 0.0,
    "MIS_DIST_1WP": 900.0,
    "MIS_TKO_LAND_REQ": 0,
    "MIS_TAKEOFF_ALT": 2.5,
    "NAV_DLL_ACT": 0,
    "NAV_RCL_ACT": 2,
    "RTL_RETURN_ALT": 30.0,
    "SIM_BAT_DRAIN": 60.0,
    "SIM_BAT_MIN_PCT": 50.0,
}
_UNUSED_ARMING_S, _AFTER_LANDING_S, _SPOOL_UP_S, _FAILSAFE_HOLD_S = 10, 2, 1, 5
_STICKS_FRESH_S = 0.5
_AUTO_MODES = (px4.TAKEOFF, px4.HOLD, px4.MISSION, px4.RETURN, px4.LAND)


class Commander:
    def __init__(self, airframe: Airframe, navigator: Navigator, ready_after_s: float, battery: Battery | None) -> None:
        """With no battery it has that of PX4's simulator, which follows two parameters and refills on disarming."""
        self.parameters = dict(DEFAULTS)
        self.now_s = 0.0
        self.mode, self.armed = px4.HOLD, False
        self.failsafe = ""
        self.battery_percent = 100.0
        self.ground_heard_s: float | None = None
        self._airframe, self._navigator, self._ready_after_s = airframe, navigator, ready_after_s
        self._battery = battery
        self._sticks_s = -math.inf
        self._sticks = 0.0, 0.0
        self._armed_s = self._down_s = self._failsafe_s = 0.0
        self._has_flown = False
        self._sprung: set[str] = set()  # a failsafe that has been overridden does not come back

    @property
    def system_status(self) -> int:
        if self._airframe.has_crashed:
            return int(mavlink.MAV_STATE_FLIGHT_TERMINATION)
        if self.armed:
            return px4.CRITICAL if self.failsafe else px4.ACTIVE
        can_run = self.mode != px4.MISSION or self._navigator.is_feasible(self.parameters)
        return px4.STANDBY if self.now_s >= self._ready_after_s and can_run else 0

    @property
    def base_mode(self) -> int:
        return (29 if self.mode in _AUTO_MODES else 81) | 128 * self.armed

    def command(self, command: int, parameters: Sequence[float], place: LatLon | None = None) -> int:
        if command == px4.ARM_DISARM:
            return self._arm() if parameters[0] == 1 else self._disarm(force=parameters[1] == 21196)
        if command == px4.DO_SET_MODE and not math.isnan(parameters[1]):
            return self.select(
                int(parameters[1]) << 16 | (0 if math.isnan(parameters[2]) else int(parameters[2])) << 24
            )
        if command == DO_REPOSITION:
            return self._reposition(parameters, place)
        modes = {px4.NAV_TAKEOFF: px4.TAKEOFF, px4.NAV_LAND: px4.LAND, mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH: px4.RETURN}
        return self.select(modes[command]) if command in modes else UNSUPPORTED

    def _arm(self) -> int:
        if not self.armed and self.system_status != px4.STANDBY:
            return REJECTED
        if not self.armed:
            self.armed, self._armed_s, self._has_flown, self._navigator.reached = True, self.now_s, False, None
            self._enter(self.mode)
        return ACCEPTED

    def _disarm(self, *, force: bool = False) -> int:
        if not self._airframe.is_down and not force:
            return REJECTED
        self.armed, self.failsafe, self._sprung = False, "", set()
        self.battery_percent = self.battery_percent if self._battery else 100
        self.mode = px4.HOLD if self.mode in _AUTO_MODES else self.mode
        return ACCEPTED

    def select(self, mode: int) -> int:
        """Anyone's word counts as the pilot's, and ends a failsafe."""
        if mode == px4.POSITION and self.now_s - self._sticks_s > _STICKS_FRESH_S:
            return REJECTED
        if mode not in (*_AUTO_MODES, px4.POSITION) or (
            mode == px4.MISSION and self.armed and not self._navigator.is_feasible(self.parameters)
        ):
            return REJECTED
        self.failsafe = ""
        if mode != self.mode:
            self._enter(mode)
        return ACCEPTED

    def _enter(self, mode: int) -> None:
        self.mode, airframe = mode, self._airframe
        airframe.brake()
        if mode == px4.TAKEOFF:
            airframe.target.up_m = max(airframe.up_m, self.parameters["MIS_TAKEOFF_ALT"])
        elif mode == px4.RETURN and math.hypot(airframe.east_m, airframe.north_m) > 5:
            airframe.target.up_m = max(airframe.up_m, self.parameters["RTL_RETURN_ALT"])
        elif mode == px4.LAND:
            airframe.land()
        elif mode == px4.MISSION:
            self._navigator.begin()

    def _reposition(self, parameters: Sequence[float], place: LatLon | None) -> int:
        """The frame is ignored, and a target outside the fence is dropped without a word."""
        airframe, changes_mode = self._airframe, parameters[1] == 1
        if changes_mode:
            self.select(px4.HOLD)
        is_allowed = place is None or self.parameters["GF_ACTION"] < 2 or self._navigator.allows(place)
        if self.armed and self.mode == px4.HOLD and is_allowed:
            altitude_amsl_m = airframe.home_amsl_m + airframe.up_m if math.isnan(parameters[6]) else parameters[6]
            airframe.aim(place or airframe.place, altitude_amsl_m, parameters[0] if parameters[0] > 0 else CRUISE_M_S)
        return ACCEPTED if changes_mode else UNSUPPORTED

    def sticks(self, forward: float, right: float) -> None:
        has_moved = max(abs(forward - self._sticks[0]), abs(right - self._sticks[1])) > 0.3
        self._sticks_s, self._sticks = self.now_s, (forward, right)
        if has_moved and self.armed and not self.failsafe and not self._airframe.is_down:
            self.select(px4.POSITION)

    def check_mission(self) -> None:
        if self.armed and self.mode == px4.MISSION and not self._navigator.is_feasible(self.parameters):
            self._enter(px4.HOLD)

    def tick(self, step_s: float) -> None:
        self.now_s += step_s
        airframe = self._airframe
        if not self.armed:
            airframe.fall(step_s, "its motors stopped in the air" if self.battery_percent else "its battery ran flat")
            return
        self._drain(step_s)
        self._watch_for_failures()
        self._steer(step_s)
        if self.now_s - self._armed_s > _SPOOL_UP_S:
            airframe.fly(step_s)
        self._has_flown |= not airframe.is_down
        self._down_s = self._down_s + step_s if airframe.is_down and self._has_flown else 0
        is_unused = not self._has_flown and self.now_s - self._armed_s > _UNUSED_ARMING_S
        is_flat = self._battery and not self.battery_percent
        if self._down_s > _AFTER_LANDING_S or is_unused or is_flat or airframe.has_crashed:
            self._disarm(force=True)

    def _drain(self, step_s: float) -> None:
        if self._battery:
            percent_s, floor_percent = self._battery.drain_percent_s(self._airframe), 0.0
        else:
            percent_s, floor_percent = 100 / self.parameters["SIM_BAT_DRAIN"], self.parameters["SIM_BAT_MIN_PCT"]
        self.battery_percent = max(self.battery_percent - percent_s * step_s, floor_percent)

    def _steer(self, step_s: float) -> None:
        airframe = self._airframe
        if self.mode == px4.MISSION and (mode := self._navigator.step(step_s)):
            self._enter(mode)
        elif self.mode == px4.TAKEOFF and airframe.has_arrived:
            self.mode = px4.HOLD
        elif self.mode == px4.RETURN and airframe.has_arrived:
            is_home = math.hypot(airframe.east_m, airframe.north_m) < 2
            airframe.target = Target(0, 0, -math.inf if is_home else airframe.target.up_m)
        elif self.mode == px4.POSITION and any(self._sticks):
            airframe.target = Target(
                airframe.east_m + 20 * self._sticks[1], airframe.north_m + 20 * self._sticks[0], airframe.target.up_m
            )

    def _watch_for_failures(self) -> None:
        parameters, battery = self.parameters, self.battery_percent / 100
        silent_s = 0 if self.ground_heard_s is None else self.now_s - self.ground_heard_s
        actions = {1: px4.HOLD, 2: px4.RETURN, 3: px4.LAND}
        failures = {
            "geofence": not self._navigator.allows(self._airframe.place)
            and {2: px4.HOLD, 3: px4.RETURN, 5: px4.LAND}.get(int(parameters["GF_ACTION"])),
            "link": silent_s > parameters["COM_DL_LOSS_T"] + 2 and actions.get(int(parameters["NAV_DLL_ACT"])),
            "critical battery": battery < parameters["BAT_CRIT_THR"]
            and {2: px4.LAND, 3: px4.RETURN}.get(int(parameters["COM_LOW_BAT_ACT"])),
            "empty battery": battery < parameters["BAT_EMERGEN_THR"]
            and parameters["COM_LOW_BAT_ACT"] >= 2
            and px4.LAND,
        }
        for name, action in failures.items():
            if action and name not in self._sprung and not self._airframe.is_down:
                self._sprung.add(name)
                self.failsafe, self._failsafe_s = name, self.now_s
                self._enter(px4.HOLD)
        action = failures.get(self.failsafe)
        if action and action != self.mode and self.now_s - self._failsafe_s > _FAILSAFE_HOLD_S:
            self._enter(action)
