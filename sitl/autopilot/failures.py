"""What PX4's parameters tell it to do about each thing that can go wrong. No I/O."""

from enum import IntEnum
from typing import NamedTuple

from sitl.autopilot.contacts import Contacts
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.health import CRITICALLY_LOW, EMPTY, LOW, Health
from sitl.autopilot.modes import Mode


class Action(IntEnum):
    """The graver wins. The numbers are those in PX4's events, as are those of `Cause`."""

    NONE = 0
    WARN = 1
    ALTITUDE = 3
    HOLD = 5
    RETURN = 6
    LAND = 7
    DESCEND = 8
    DISARM = 9
    TERMINATE = 10


class Cause(IntEnum):
    UNTOLD = 0
    STICKS = 1
    GROUND = 2
    LOW_BATTERY = 3
    CRITICAL_BATTERY = 4
    EMPTY_BATTERY = 5
    FLIGHT_TIME = 6


class Response(NamedTuple):
    action: Action
    cause: Cause = Cause.UNTOLD
    waits: bool = True  # in Hold, for COM_FAIL_ACT_T
    lasts: bool = False  # beyond its cause, until a mode is chosen
    is_final: bool = False  # nobody can take over


_LINK_ACTIONS = {1: Action.HOLD, 2: Action.RETURN, 3: Action.LAND, 5: Action.TERMINATE, 6: Action.DISARM}
_LIMIT_ACTIONS = {1: Action.WARN, 2: Action.HOLD, 3: Action.RETURN, 4: Action.TERMINATE, 5: Action.LAND}
_BATTERY_ACTIONS = {
    CRITICALLY_LOW: {1: Action.RETURN, 2: Action.LAND, 3: Action.RETURN},
    EMPTY: {1: Action.RETURN, 2: Action.LAND, 3: Action.LAND},
}
_EXCEPTED: dict[Firmware, dict[Mode, int]] = {  # bits of COM_RCL_EXCEPT and COM_DLL_EXCEPT
    "1.15.4": {Mode.MISSION: 1, Mode.HOLD: 2, Mode.TAKEOFF: 2},
    "dev": {Mode.MISSION: 1, Mode.HOLD: 2, Mode.TAKEOFF: 2, Mode.RETURN: 2, Mode.LAND: 2},
}


class Failures:
    def __init__(self, health: Health, contacts: Contacts, parameters: Parameters, firmware: Firmware) -> None:
        self._health, self._contacts, self._parameters, self._firmware = health, contacts, parameters, firmware
        self._misses_sticks = False

    def present(self, chosen: Mode, *, armed: bool) -> dict[str, Response]:
        """By name. Sticks are missed only if they have been heard since arming."""
        self._misses_sticks = self._contacts.has_sticks or (armed and self._misses_sticks)
        if not armed:
            return {}
        found = self._of_links(chosen) | self._of_limits(chosen) | self._of_battery()
        if not self._health.can_fly(chosen):
            is_steered = chosen == Mode.POSITION and self._contacts.has_sticks
            found["mode"] = Response(Action.ALTITUDE if is_steered else Action.RETURN, waits=False)
        return {name: response for name, response in found.items() if response.action}

    def _of_links(self, chosen: Mode) -> dict[str, Response]:
        contacts, parameters, found = self._contacts, self._parameters, {}
        bit = _EXCEPTED[self._firmware].get(chosen, 0)
        if self._misses_sticks and not contacts.has_sticks and not int(parameters["COM_RCL_EXCEPT"]) & bit:
            found["sticks"] = self._to_lost_link("NAV_RCL_ACT", Cause.STICKS)
        if not contacts.has_ground and chosen != Mode.LAND and not int(parameters.get("COM_DLL_EXCEPT", 0)) & bit:
            found["link"] = self._to_lost_link("NAV_DLL_ACT", Cause.GROUND)
        return found

    def _to_lost_link(self, parameter: str, cause: Cause) -> Response:
        action = _LINK_ACTIONS.get(int(self._parameters[parameter]), Action.NONE)
        is_final = action >= Action.DISARM
        return Response(action, cause, not is_final, action == Action.RETURN or self._firmware == "dev", is_final)

    def _of_limits(self, chosen: Mode) -> dict[str, Response]:
        findings, found = self._health.findings, {}
        if "check_wind_too_high" in findings:
            found["wind"] = self._to_passed_limit("COM_WIND_MAX_ACT")
        if "check_flight_time_limit" in findings:
            found["flight time"] = Response(Action.RETURN)
        if self._health.is_position_poor and chosen in (Mode.MISSION, Mode.HOLD):
            action = _LIMIT_ACTIONS.get(int(self._parameters.get("COM_POS_LOW_ACT", 3)), Action.NONE)
            found["poor position"] = Response(action, waits=self._firmware != "dev")
        if self._health.breaches:
            found["geofence"] = self._to_passed_limit("GF_ACTION")
        return found

    def _to_passed_limit(self, parameter: str) -> Response:
        action = _LIMIT_ACTIONS.get(int(self._parameters[parameter]), Action.WARN)
        lasts = action in (Action.HOLD, Action.RETURN) or (action == Action.LAND and self._firmware == "dev")
        is_final = action == Action.TERMINATE
        return Response(action, waits=action != Action.HOLD and not is_final, lasts=lasts, is_final=is_final)

    def _of_battery(self) -> dict[str, Response]:
        findings, level, found = self._health.findings, self._health.battery_warning, {}
        if "check_battery_rem_flight_time_low" in findings:
            action = {1: Action.WARN, 3: Action.RETURN}.get(int(self._parameters["COM_FLTT_LOW_ACT"]), Action.NONE)
            found["remaining time"] = Response(action, Cause.FLIGHT_TIME, lasts=action > Action.WARN)
        if "check_battery_unhealthy" in findings:
            found["lost battery"] = Response(Action.WARN)
        if level:
            action = _BATTERY_ACTIONS.get(level, {}).get(int(self._parameters["COM_LOW_BAT_ACT"]), Action.WARN)
            cause = Cause(Cause.LOW_BATTERY + level - LOW)
            found[cause.name.lower().replace("_", " ")] = Response(action, cause)
        return found
