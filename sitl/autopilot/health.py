"""PX4's health checks: what is wrong, which modes that bars, and the report of it. No I/O."""

import math
from typing import NamedTuple

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.battery import Gauge
from sitl.autopilot.contacts import Contacts
from sitl.autopilot.estimator import Estimator
from sitl.autopilot.events import CRITICAL, EMERGENCY, ERROR, INFO, PROTOCOL, WARNING, Events
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.homing import Homing
from sitl.autopilot.modes import BY_STICKS, NOT_FOR_ARMING, Mode, mask
from sitl.autopilot.navigator import Navigator

LOW, CRITICALLY_LOW, EMPTY = 1, 2, 3  # levels of the battery's warning
_THRESHOLDS = ("BAT_LOW_THR", "BAT_CRIT_THR", "BAT_EMERGEN_THR")
_REPORT_EVERY_S = 2
_EVERY_MODE = 0xFFFFFFFF
_STICKS, _BATTERY, _LINKS, _ESTIMATE, _SYSTEM, _PLACE = 7, 11, 12, 17, 20, 24  # PX4's numbers for its parts
_NEED_A_PLACE = mask(Mode.MISSION, Mode.HOLD, Mode.RETURN)
_NEED_A_POSITION = _NEED_A_PLACE | mask(Mode.POSITION, Mode.TAKEOFF, Mode.LAND)
_LIMITS = {"check_wind_too_high", "check_flight_time_limit"}


class Finding(NamedTuple):
    part: int
    level: int
    bars_arming: int = _EVERY_MODE  # in these modes
    bars_flying: int = 0


_FINDINGS = {
    "check_modes_local_pos": Finding(_SYSTEM, ERROR, _NEED_A_POSITION, _NEED_A_POSITION),
    "check_modes_global_pos": Finding(_SYSTEM, ERROR, _NEED_A_PLACE, _NEED_A_PLACE),
    "check_modes_mission": Finding(_SYSTEM, INFO, mask(Mode.MISSION), mask(Mode.MISSION)),
    "check_modes_home_position": Finding(_SYSTEM, INFO, mask(Mode.RETURN), mask(Mode.RETURN)),
    "check_modes_manual_control": Finding(_STICKS, WARNING, mask(*BY_STICKS), mask(*BY_STICKS)),
    "check_modes_cannot_takeoff": Finding(_SYSTEM, INFO, mask(*NOT_FOR_ARMING)),
    "check_estimator_low_position_accuracy": Finding(_ESTIMATE, ERROR),
    "check_rc_dl_no_dllink": Finding(_LINKS, ERROR),
    "check_battery_low": Finding(_BATTERY, CRITICAL),
    "check_battery_critical": Finding(_BATTERY, CRITICAL),
    "check_battery_emergency": Finding(_BATTERY, EMERGENCY),
    "check_battery_unhealthy": Finding(_BATTERY, ERROR),
    "check_battery_rem_flight_time_low": Finding(_BATTERY, ERROR),
    "check_wind_too_high": Finding(_SYSTEM, WARNING),
    "check_flight_time_limit": Finding(_SYSTEM, ERROR),
    "check_gf_violation_max_hor_dist": Finding(_SYSTEM, ERROR),
    "check_gf_violation_max_alt": Finding(_SYSTEM, ERROR),
    "check_gf_violation_custom_gf": Finding(_SYSTEM, ERROR),
}

_DEV_FINDINGS = {
    "check_modes_local_pos": _FINDINGS["check_modes_local_pos"]._replace(part=_ESTIMATE),
    "check_modes_global_pos": _FINDINGS["check_modes_global_pos"]._replace(part=_PLACE),
}


class Health:
    def __init__(
        self,
        airframe: Airframe,
        gauge: Gauge,
        estimator: Estimator,
        contacts: Contacts,
        navigator: Navigator,
        homing: Homing,
        parameters: Parameters,
        events: Events,
        firmware: Firmware,
    ) -> None:
        self.findings: dict[str, Finding] = {}  # by the names of their events
        self.battery_warning = 0
        self.is_position_poor = self._has_warned_of_the_time = False
        self.is_shutting_down = False  # as it does on the ground when its gauge reads empty
        self.breaches: list[str] = []
        self._airframe, self._gauge, self._estimator, self._contacts = airframe, gauge, estimator, contacts
        self._navigator, self._homing, self._parameters = navigator, homing, parameters
        self._events, self._firmware = events, firmware
        self._known = _FINDINGS | (_DEV_FINDINGS if firmware == "dev" else {})
        self._reported: dict[str, Finding] = {}
        self._reported_s = -math.inf

    def can_arm(self, mode: Mode) -> bool:
        return not any(finding.bars_arming >> mode & 1 for finding in self.findings.values())

    def can_fly(self, mode: Mode) -> bool:
        return not any(finding.bars_flying >> mode & 1 for finding in self.findings.values())

    def can_choose(self, mode: Mode) -> bool:
        """Beyond a limit of wind or time it may still be holding or on its mission, but cannot be told to."""
        return self.can_fly(mode) and not (mode in (Mode.MISSION, Mode.HOLD) and _LIMITS & self.findings.keys())

    def check(self, mode: Mode, *, armed: bool, aloft_s: float) -> None:
        parameters, estimator = self._parameters, self._estimator
        self._check_fence(mode)
        self._check_position(armed=armed)
        self._warn_of_the_time(aloft_s)
        wrong = {
            "check_estimator_low_position_accuracy": self.is_position_poor and armed and self._firmware == "dev",
            "check_battery_unhealthy": self._gauge.has_vanished,
            "check_battery_rem_flight_time_low": armed and self._is_short_of_time(),
            "check_wind_too_high": parameters["COM_WIND_MAX_ACT"] > 1
            and 0 < parameters["COM_WIND_MAX"] < estimator.wind_m_s,
            **{f"check_gf_violation_{breach}": True for breach in self.breaches},
            "check_flight_time_limit": 0 < parameters["COM_FLT_TIME_MAX"] < aloft_s,
            "check_modes_cannot_takeoff": mode in NOT_FOR_ARMING,
            "check_modes_local_pos": not estimator.has_position,
            "check_modes_global_pos": not estimator.has_position,
            "check_modes_mission": not self._navigator.is_valid,
            "check_modes_home_position": not estimator.home,
            "check_modes_manual_control": not self._contacts.has_sticks,
        }
        self.findings = self._check_battery(armed=armed)
        if not self._contacts.has_ground:
            is_needed = parameters["NAV_DLL_ACT"] > 0
            self.findings["check_rc_dl_no_dllink"] = Finding(_LINKS, ERROR) if is_needed else Finding(_LINKS, INFO, 0)
        self.findings |= {name: self._known[name] for name, is_wrong in wrong.items() if is_wrong}
        if self.findings != self._reported and self._events.now_s - self._reported_s >= _REPORT_EVERY_S:
            self.report()

    def _check_position(self, *, armed: bool) -> None:
        was_poor, estimator = self.is_position_poor, self._estimator
        self.is_position_poor = estimator.has_position and 0 < self._parameters["COM_POS_LOW_EPH"] < estimator.eph_m
        if self.is_position_poor and not was_poor and armed and self._firmware != "dev":
            self._events.emit("check_estimator_low_position_accuracy", ERROR)

    def _warn_of_the_time(self, aloft_s: float) -> None:
        most_s, was_warned = self._parameters["COM_FLT_TIME_MAX"], self._has_warned_of_the_time
        self._has_warned_of_the_time = 0 < most_s - aloft_s < min(60, most_s / 10)
        if self._has_warned_of_the_time and not was_warned:
            self._events.emit("commander_max_flight_time_warning_seconds", WARNING, "h", int(most_s - aloft_s))

    def _check_fence(self, mode: Mode) -> None:
        """A breach stands for as long as the aircraft holds because of it, even if it has drifted back in."""
        airframe, action = self._airframe, self._parameters["GF_ACTION"]
        standing = self.breaches if mode == Mode.HOLD and action == 2 and not airframe.is_down else []
        self.breaches = standing or (self._navigator.fence.breaches(airframe.place, airframe.amsl_m) if action else [])

    def _check_battery(self, *, armed: bool) -> dict[str, Finding]:
        """In flight the warning never falls, so a sag that touches a threshold counts for good."""
        percent = self._gauge.percent
        level = 0 if percent is None else sum(percent < 100 * self._parameters[name] for name in _THRESHOLDS)
        if level == EMPTY > self.battery_warning:
            self.is_shutting_down |= not armed
            self._events.emit("commander_low_bat_shutdown" + "_failed" * armed, EMERGENCY)
        self.battery_warning = level = max(level, self.battery_warning * armed)
        if level < CRITICALLY_LOW:
            low = Finding(_BATTERY, CRITICAL if self._firmware == "dev" else WARNING, 0)
            return {"check_battery_low": low} if level else {}
        name = "low" if self._firmware != "dev" else "emergency" if level == EMPTY else "critical"
        return {f"check_battery_{name}": _FINDINGS[f"check_battery_{name}"]}

    def _is_short_of_time(self) -> bool:
        remaining_s, was_short = self._gauge.remaining_s, "check_battery_rem_flight_time_low" in self.findings
        return remaining_s is not None and remaining_s <= self._homing.safe_time_s * (1.1 if was_short else 1)

    def report(self) -> None:
        """Everything that is wrong, between two summaries. Unasked, it comes only when that has changed."""
        self._reported, self._reported_s, emit = self.findings, self._events.now_s, self._events.emit
        findings = self.findings.values()
        errors = sum({1 << each.part for each in findings if each.level <= ERROR})
        warnings = sum({1 << each.part for each in findings if each.level == WARNING})
        can_arm, can_fly = mask(*filter(self.can_arm, Mode)), mask(*filter(self.can_choose, Mode))
        emit("commander_arming_check_summary", PROTOCOL, "BIIII", 0, errors, warnings, can_arm, can_fly)
        for name, finding in self.findings.items():
            more = (self._estimator.wind_m_s,) if name == "check_wind_too_high" else ()
            modes = _EVERY_MODE if finding.part == _STICKS else finding.bars_arming or _EVERY_MODE
            emit(name, finding.level, "IB" + "f" * len(more), modes, finding.part, *more)
        has = {_STICKS: self._contacts.has_sticks, _LINKS: self._contacts.has_ground}
        has |= {_BATTERY: not self._gauge.has_vanished, _ESTIMATE: self._estimator.has_position}
        emit("commander_health_summary", PROTOCOL, "BIII", 0, sum(there << part for part, there in has.items()), 0, 0)
