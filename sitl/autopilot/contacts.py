"""Who PX4 is hearing: a pilot's sticks, a ground station and a companion. No I/O."""

import math

from sitl.autopilot.events import CRITICAL, INFO, WARNING, Events
from sitl.autopilot.firmware import Parameters

_HEARTBEAT_LASTS_S = 2.0  # before the parameter's own time begins to run
_NO_JOYSTICK = (0, 4)  # of COM_RC_IN_MODE


class Contacts:
    def __init__(self, parameters: Parameters, events: Events) -> None:
        self.has_sticks = self.has_ground = self._has_companion = False
        self.sticks = 0.0, 0.0  # forward and right
        self._parameters, self._events = parameters, events
        self._sticks_s = self._ground_s = self._companion_s = -math.inf

    def hear_sticks(self, forward: float, right: float) -> bool:
        """Whether they moved."""
        if self._parameters["COM_RC_IN_MODE"] in _NO_JOYSTICK:
            return False
        now_s, (was_forward, was_right) = self._events.now_s, self.sticks
        if not self.has_sticks and self._sticks_s >= 0:
            self._events.emit("commander_rc_regained", INFO, "f", now_s - self._sticks_s)
        self.has_sticks, self._sticks_s, self.sticks = True, now_s, (forward, right)
        return max(abs(forward - was_forward), abs(right - was_right)) > 0.3

    def hear_ground(self) -> None:
        if not self.has_ground and self._ground_s >= 0:
            self._events.emit("commander_dl_regained", INFO)
        self.has_ground, self._ground_s = True, self._events.now_s

    def hear_companion(self) -> None:
        if not self._has_companion and self._companion_s >= 0:
            self._events.emit("commander_onboard_ctrl_regained", INFO)
        self._has_companion, self._companion_s = True, self._events.now_s

    def tick(self) -> None:
        now_s, parameters = self._events.now_s, self._parameters
        if self.has_sticks and now_s - self._sticks_s > parameters["COM_RC_LOSS_T"]:
            self.has_sticks, self.sticks = False, (0, 0)
            self._events.emit("commander_rc_lost", INFO)
        if self.has_ground and now_s - self._ground_s > parameters["COM_DL_LOSS_T"] + _HEARTBEAT_LASTS_S:
            self.has_ground = False
            self._events.emit("commander_gcs_lost", WARNING)
        if self._has_companion and now_s - self._companion_s > parameters["COM_OBC_LOSS_T"] + _HEARTBEAT_LASTS_S:
            self._has_companion = False
            self._events.emit("commander_mission_comp_lost", CRITICAL)
