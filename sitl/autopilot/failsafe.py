"""Which failsafe is in charge: the wait in Hold, a takeover, and what is left when a mode cannot be flown. No I/O."""

from sitl.autopilot.events import CRITICAL, EMERGENCY, INFO, WARNING, Events
from sitl.autopilot.failures import Action, Cause, Response
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.health import Health
from sitl.autopilot.modes import CUSTOM_MODES, Mode

_MODES = {
    Action.ALTITUDE: Mode.ALTITUDE,
    Action.HOLD: Mode.HOLD,
    Action.RETURN: Mode.RETURN,
    Action.LAND: Mode.LAND,
    Action.DESCEND: Mode.DESCEND,
    Action.TERMINATE: Mode.TERMINATION,
}
_WARNINGS = {
    Cause.LOW_BATTERY: ("low_bat", WARNING),
    Cause.CRITICAL_BATTERY: ("crit_bat_warn", CRITICAL),
    Cause.EMPTY_BATTERY: ("crit_low_bat_warn", EMERGENCY),
    Cause.FLIGHT_TIME: ("low_flight_time_warn", WARNING),
}
_NOTHING = Response(Action.NONE)


class Failsafe:
    """The mode that was chosen is kept all the while, and comes back by itself when a failsafe ends."""

    def __init__(self, health: Health, parameters: Parameters, events: Events, firmware: Firmware) -> None:
        self.action = Action.NONE
        self.name = ""  # of the failure that is in charge
        self._health, self._parameters, self._events, self._firmware = health, parameters, events, firmware
        self._standing: dict[str, Response] = {}
        self._wait_s = self._waited_s = 0.0
        self._is_overridden = False

    def mode(self, chosen: Mode) -> Mode:
        return _MODES.get(self.action, chosen)

    def update(self, step_s: float, present: dict[str, Response], chosen: Mode, *, was_chosen_now: bool) -> None:
        if self.action == Action.TERMINATE:
            return
        is_news = self._take(present, ends_the_past=was_chosen_now or self._is_overridden)
        self.name, worst = max(self._standing.items(), key=lambda each: each[1].action, default=("", _NOTHING))
        is_final = any(each.is_final for each in self._standing.values())
        waits = self._waits(step_s, worst.action) and not is_final
        action = Action.HOLD if waits else worst.action
        takes_over = was_chosen_now and (
            self.action > Action.WARN if self._firmware == "dev" else self.action == action
        )
        overridden = (self._is_overridden or takes_over) and Action.HOLD <= action <= Action.DESCEND and not is_final
        if overridden and not self._is_overridden:
            self._events.emit("failsafe_rc_override", INFO)
        self._is_overridden = overridden
        if overridden:
            action = present["mode"].action if "mode" in present else Action.WARN
        possible = self._possible(action)
        if worst.action == Action.RETURN and self._is_on_its_way_down(chosen):
            possible = Action.WARN
        if possible > self.action or (possible and is_news):
            cause = worst.cause if possible <= action else Cause.UNTOLD
            self._announce(chosen, possible, worst.action if waits and not overridden else Action.NONE, cause)
        self.action, self.name = possible, self.name * (possible > Action.WARN)

    def end(self) -> None:
        """On disarming. Termination outlasts even that."""
        self._standing, self._is_overridden, self._wait_s = {}, False, 0
        if self.action != Action.TERMINATE:
            self.action, self.name = Action.NONE, ""

    def _take(self, present: dict[str, Response], *, ends_the_past: bool) -> bool:
        """Whether there is a new warning."""
        new = [response for name, response in present.items() if name not in self._standing]
        past = {name: each for name, each in self._standing.items() if each.lasts and not ends_the_past}
        self._standing = past | present
        if any(each.waits and each.action > Action.WARN for each in new) and not self._wait_s:
            self._wait_s = max(0, self._parameters["COM_FAIL_ACT_T"] - self._waited_s)
        self._is_overridden &= all(each.action < Action.HOLD for each in new)
        return any(each.action == Action.WARN for each in new)

    def _waits(self, step_s: float, action: Action) -> bool:
        """A wait that has been spent comes back at a quarter of the pace."""
        if self.action > Action.HOLD or self._is_overridden or not self._health.can_fly(Mode.HOLD):
            self._wait_s = 0
        waits = self._wait_s > 0 and (action > Action.HOLD or self._firmware != "dev")
        self._wait_s = max(0, self._wait_s - step_s)
        self._waited_s = max(0, self._waited_s + (step_s if waits else -step_s / 4))
        return waits

    def _possible(self, action: Action) -> Action:
        if not Action.ALTITUDE <= action <= Action.DESCEND:
            return action
        return next(each for each, mode in _MODES.items() if each >= action and self._health.can_fly(mode))

    def _is_on_its_way_down(self, chosen: Mode) -> bool:
        is_enough = chosen == Mode.LAND or (chosen == Mode.RETURN and self._firmware == "dev")
        return is_enough and self._health.can_fly(chosen)

    def _announce(self, chosen: Mode, action: Action, awaited: Action, cause: Cause) -> None:
        """Only some causes are told. For the others a listener must read the health report."""
        emit, mode, stem = self._events.emit, CUSTOM_MODES[chosen], "commander_failsafe_enter"
        if action == Action.HOLD and awaited and cause:
            emit(f"{stem}_hold", CRITICAL, "IBHB", mode, awaited, round(self._wait_s), cause)
        elif action == Action.HOLD and awaited:
            emit(f"{stem}_generic_hold", CRITICAL, "IBH", mode, awaited, round(self._wait_s))
        elif action == Action.WARN and cause in _WARNINGS:
            emit(f"{stem}_{_WARNINGS[cause][0]}", _WARNINGS[cause][1])
        elif action == Action.WARN and cause:
            emit(f"{stem}_warn", WARNING, "IB", mode, cause)
        elif action == Action.WARN:
            emit(f"{stem}_generic_warn", WARNING, "I", mode)
        elif cause:
            emit(stem, CRITICAL, "IBB", mode, action, cause)
        elif self._firmware == "dev" and action in (Action.ALTITUDE, Action.DESCEND):
            emit(f"{stem}_autopilot_disengaged", CRITICAL, "IB", mode, action)
        else:
            emit(f"{stem}_generic", CRITICAL, "IB", mode, action)
