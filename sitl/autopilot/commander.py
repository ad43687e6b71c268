"""Modes and arming, as PX4's commander has them: it obeys whoever spoke last. It lasts from one boot to the next."""

import math
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.airframe import Airframe, Target
from sitl.autopilot.battery import Pack
from sitl.autopilot.contacts import Contacts
from sitl.autopilot.estimator import Estimator, Gps, Home
from sitl.autopilot.events import CRITICAL, ERROR, INFO, Events
from sitl.autopilot.failsafe import Failsafe
from sitl.autopilot.failures import Action, Failures
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.health import Health
from sitl.autopilot.homing import Homing
from sitl.autopilot.modes import BY_STICKS, CUSTOM_MODES, NOT_FOR_ARMING, SELECTABLE, Mode, number_in_events
from sitl.autopilot.navigator import Navigator
from skycache.geo import px4
from skycache.geo.places import LatLon

ACCEPTED, REJECTED, DENIED, UNSUPPORTED, FAILED = 0, 1, 2, 3, 4
DO_SET_HOME, DO_REPOSITION, RUN_PREARM_CHECKS = 179, 192, 401
_FORCE = 21196
_SPOOL_UP_S = 4.5  # and the ramp of thrust, until it lifts
_NOTICES_LANDING_S = 1
_BY_COMMAND, _AFTER_LANDING, _UNUSED, _BY_FAILSAFE = 4, 6, 7, 14  # PX4's reasons for arming and disarming
_MODE_COMMANDS = {
    px4.NAV_TAKEOFF: px4.TAKEOFF,
    px4.NAV_LAND: px4.LAND,
    mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH: px4.RETURN,
}


class Commander:
    def __init__(
        self, airframe: Airframe, pack: Pack, gps: Gps, parameters: Parameters, firmware: Firmware, ready_after_s: float
    ) -> None:
        self.parameters, self._airframe, self._pack, self._firmware = parameters, airframe, pack, firmware
        self.events = events = Events()
        self.estimator = Estimator(airframe, gps, parameters, firmware, ready_after_s)
        self.contacts = Contacts(parameters, events)
        self.navigator = Navigator(airframe, self.estimator, parameters, events, firmware)
        self._homing = Homing(airframe, self.navigator, parameters, events, firmware)
        parts = self.estimator, self.contacts, self.navigator, self._homing
        self.health = Health(airframe, pack.gauge, *parts, parameters, events, firmware)
        self._failures = Failures(self.health, self.contacts, parameters, firmware)
        self._failsafe = Failsafe(self.health, parameters, events, firmware)
        self.armed = False
        self.failsafe = ""  # the failure that is in charge
        self.flying = self._chosen = self._after_disarming = Mode.HOLD
        self._was_ever_chosen = False
        self._armed_s = self._aloft_s = self._down_s = 0.0
        self._check()

    @property
    def now_s(self) -> float:
        return self.events.now_s

    @property
    def mode(self) -> int:
        """As a heartbeat shows it."""
        return CUSTOM_MODES[self.flying]

    @property
    def battery_percent(self) -> float:
        """The true charge, whatever the gauge says."""
        return self._pack.charge_percent

    @battery_percent.setter
    def battery_percent(self, percent: float) -> None:
        self._pack.charge_percent = percent

    @property
    def system_status(self) -> int:
        if self._airframe.has_crashed or self.flying == Mode.TERMINATION:
            return int(mavlink.MAV_STATE_FLIGHT_TERMINATION)
        if self.armed:
            return px4.CRITICAL if self.failsafe else px4.ACTIVE
        return px4.STANDBY if self.health.can_arm(self.flying) else 0

    @property
    def base_mode(self) -> int:
        return (1 if self.flying == Mode.TERMINATION else 81 if self.flying in BY_STICKS else 29) | 128 * self.armed

    def command(self, command: int, values: Sequence[float], place: LatLon | None = None, sender: int = 0) -> int:
        if command == px4.ARM_DISARM:
            return self._arm() if values[0] == 1 else self._ask_to_disarm(force=values[1] == _FORCE)
        if command == px4.DO_SET_MODE and not math.isnan(values[1]):
            custom_mode = int(values[1]) << 16 | (0 if math.isnan(values[2]) else int(values[2])) << 24
            return self.select(custom_mode, says_why=sender == mavlink.MAV_COMP_ID_MISSIONPLANNER)
        if command == DO_REPOSITION:
            return self._reposition(values, place)
        if command == DO_SET_HOME:
            return self._set_home(values, place)
        if command == RUN_PREARM_CHECKS:
            self.health.report()
            return ACCEPTED
        return self.select(_MODE_COMMANDS[command]) if command in _MODE_COMMANDS else UNSUPPORTED

    def _arm(self) -> int:
        if self.armed:
            return ACCEPTED
        self._check()
        if self.system_status != px4.STANDBY or not self.estimator.home:
            self.events.emit("commander_arm_denied_resolve_failures", CRITICAL)
            return REJECTED
        self.armed, self._armed_s, self._aloft_s, self._down_s = True, self.now_s, 0, 0
        self.events.emit("commander_armed_by", INFO, "B", _BY_COMMAND)
        self.estimator.take_home_here()
        self._enter(self.flying)
        return ACCEPTED

    def _ask_to_disarm(self, *, force: bool) -> int:
        if self.armed and not self._airframe.is_down and not force:
            self.events.emit("commander_disarm_denied_not_landed", CRITICAL)
            return REJECTED
        if self.armed:
            self._disarm(_BY_COMMAND)
        return ACCEPTED

    def _disarm(self, reason: int) -> None:
        """It goes back to the last mode in which it could arm, which may well be Mission."""
        self.armed, self.failsafe, self._chosen, self._aloft_s = False, "", self._after_disarming, 0
        self.events.emit("commander_disarmed_by", INFO, "B", reason)
        self._failsafe.end()
        self._pack.disarmed()
        self.navigator.rest()
        self.flying = self._failsafe.mode(self._chosen)

    def select(self, custom_mode: int, *, says_why: bool = True) -> int:
        """Anyone's word counts as the pilot's, and overrides a failsafe."""
        if not (mode := SELECTABLE.get(custom_mode)):
            return REJECTED
        self._check()
        if self.armed and not self.health.can_choose(mode) and (mode, self._firmware) != (Mode.LAND, "dev"):
            if says_why:
                self.events.emit("commander_modeswitch_not_avail", CRITICAL, "IB", custom_mode, number_in_events(mode))
            if self._firmware != "dev":  # even a refused choice overrides a failsafe
                self._decide(0, was_chosen_now=True)
            return REJECTED
        self._chosen, self._was_ever_chosen = mode, True
        self._after_disarming = self._after_disarming if mode in NOT_FOR_ARMING else mode
        self._decide(0, was_chosen_now=True)
        return ACCEPTED

    def _reposition(self, values: Sequence[float], place: LatLon | None) -> int:
        """The frame is ignored, and of a target outside the fence only an event tells."""
        airframe, changes_mode = self._airframe, values[1] == 1
        result = self.select(px4.HOLD) if changes_mode else UNSUPPORTED
        place, amsl_m = place or airframe.place, airframe.amsl_m if math.isnan(values[6]) else values[6]
        if self.armed and self.parameters["GF_ACTION"] > 1 and self.navigator.fence.breaches(place, amsl_m):
            self.events.emit("navigator_reposition_outside_geofence", ERROR)
        elif self.armed and self.flying == Mode.HOLD:
            airframe.aim(place, amsl_m, values[0] if values[0] > 0 else None)
        return result

    def _set_home(self, values: Sequence[float], place: LatLon | None) -> int:
        if values[0] > 0.5:
            self.estimator.give_home(Home(self._airframe.place, self._airframe.amsl_m))
        elif place and math.isfinite(values[6]):
            self.estimator.give_home(Home(place, values[6]))
        else:
            return DENIED
        return ACCEPTED

    def sticks(self, forward: float, right: float) -> None:
        """Moving them takes over, and the first that are heard on the ground choose Position mode."""
        has_moved = self.contacts.hear_sticks(forward, right)
        if has_moved and self.armed and self.flying not in (*BY_STICKS, *[Mode.HOLD] * bool(self.failsafe)):
            if not self.failsafe:
                self.events.emit("commander_rc_override", INFO)
            self.select(px4.POSITION if self.estimator.has_position else CUSTOM_MODES[Mode.ALTITUDE])
        elif self.contacts.has_sticks and not self.armed and not self._was_ever_chosen:
            self.select(px4.POSITION)

    def tick(self, step_s: float) -> None:
        airframe = self._airframe
        self.events.now_s += step_s
        self._aloft_s += step_s * (self.armed and (self._aloft_s > 0 or not airframe.is_down))
        self._pack.tick(step_s, airframe, armed=self.armed and self.flying != Mode.TERMINATION)
        self.estimator.tick(step_s, armed=self.armed, aloft_s=self._aloft_s)
        self.contacts.tick()
        self.navigator.judge()
        if self.armed:
            self._steer(step_s)
        self._check()
        self._decide(step_s, was_chosen_now=False)
        self._move(step_s)
        if self.armed:
            self._disarm_if_due(step_s)

    def _check(self) -> None:
        self.health.check(self.flying, armed=self.armed, aloft_s=self._aloft_s)

    def _decide(self, step_s: float, *, was_chosen_now: bool) -> None:
        present = self._failures.present(self._chosen, armed=self.armed)
        self._failsafe.update(step_s, present, self._chosen, was_chosen_now=was_chosen_now)
        was, self.failsafe = self.failsafe, self._failsafe.name
        if self._failsafe.action == Action.DISARM:
            self._disarm(_BY_FAILSAFE)
        elif (mode := self._failsafe.mode(self._chosen)) != self.flying:
            self._enter(mode)
        if self.failsafe == "geofence" != was and self.parameters["GF_ACTION"] == 2:  # back to where it crossed
            self._airframe.target = Target(self._airframe.east_m, self._airframe.north_m, self._airframe.up_m)

    def _enter(self, mode: Mode) -> None:
        was, self.flying, airframe = self.flying, mode, self._airframe
        if not self.armed:
            return
        self.navigator.pause()
        airframe.brake()
        if mode == Mode.TAKEOFF:
            airframe.target.up_m += self.parameters["MIS_TAKEOFF_ALT"] * airframe.is_down
        elif mode == Mode.RETURN:
            self._homing.begin(from_mission=was == Mode.MISSION)
        elif mode == Mode.LAND:
            airframe.land()
        elif mode == Mode.MISSION:
            self.navigator.begin()
            if not self.navigator.is_valid:
                self._steer(0)

    def _steer(self, step_s: float) -> None:
        airframe, (forward, right) = self._airframe, self.contacts.sticks
        if self.flying == Mode.MISSION and (mode := self.navigator.step(step_s)) and not airframe.is_down:
            self.select(CUSTOM_MODES[mode])
        elif self.flying == Mode.TAKEOFF and airframe.has_arrived:
            target = airframe.target
            self.select(px4.HOLD)
            airframe.target = target
        elif self.flying == Mode.RETURN:
            self._homing.step(step_s)
        elif self.flying == Mode.POSITION and (forward or right):
            airframe.target = Target(
                airframe.east_m + 20 * right, airframe.north_m + 20 * forward, airframe.target.up_m
            )

    def _move(self, step_s: float) -> None:
        airframe = self._airframe
        if not self.armed or self.flying == Mode.TERMINATION:
            airframe.fall(step_s, "its battery ran flat" if self._pack.is_flat else "its motors stopped in the air")
        elif self.flying in (Mode.DESCEND, Mode.ALTITUDE):
            airframe.drift(step_s, descends=self.flying == Mode.DESCEND)
        elif self.now_s - self._armed_s > _SPOOL_UP_S:
            airframe.fly(step_s)

    def _disarm_if_due(self, step_s: float) -> None:
        self._down_s = self._down_s + step_s if self._airframe.is_down else 0
        limit_s = self.parameters["COM_DISARM_LAND" if self._aloft_s else "COM_DISARM_PRFLT"]
        noticed_s = self._down_s - _NOTICES_LANDING_S * bool(self._aloft_s)
        if 0 < limit_s < noticed_s or self._pack.is_flat or self._airframe.has_crashed:
            self._disarm(_AFTER_LANDING if self._aloft_s else _UNUSED)
