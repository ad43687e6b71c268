"""Noticing that the aircraft has landed or been taken from the gate, and why, by PX4's own word if it can. No I/O."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

from onboard.flight.events import Events
from skycache.geo import px4

if TYPE_CHECKING:
    from onboard.flight.gate import Gate

_EVENTS_EARLY_S = 2  # an event comes before the heartbeat that shows what it tells of...
_EVENTS_LATE_S = 12  # ...unless it was lost, and has to be asked for
_TOUCHDOWN_M = 3


class Loss(NamedTuple):
    kind: Literal["failsafe", "mode", "unseen", "cut short", "disarmed", "piloted"]
    mode_name: str
    after_s: float  # all was well until then
    seen_s: float

    def reason(self, events: Events) -> str:
        since_s = self.after_s - _EVENTS_EARLY_S
        if self.kind == "failsafe":
            return ": ".join(filter(None, (f"a failsafe began, in {self.mode_name}", events.why_failsafe(since_s))))
        if self.kind == "disarmed":
            return " by ".join(filter(None, ("the aircraft was disarmed", events.disarmed_by(since_s))))
        if self.kind == "piloted":
            return "the pilot is flying"
        if self.kind == "cut short":
            return "the gate restarted, and found the aircraft on the ground with its mission unfinished"
        if self.kind == "unseen":
            return f"it was put in {self.mode_name} while the gate was not running"
        return (
            "the pilot moved the sticks" if events.saw_sticks_move(since_s) else f"the pilot selected {self.mode_name}"
        )


class Watch:
    def __init__(self, gate: "Gate") -> None:
        self.hold: Loss | None = None  # that is not yet explained. Nothing is sent meanwhile.
        self._gate, self._memory, self._telemetry = gate, gate.memory, gate.telemetry
        self._seen = gate.telemetry.mode, gate.telemetry.in_failsafe, gate.telemetry.armed
        self._well_s = -math.inf
        self._loss: Loss | None = None
        self._is_coming_down = False

    def observe(self) -> None:
        gate, telemetry, memory = self._gate, self._telemetry, self._memory
        seen, self._seen = self._seen, (telemetry.mode, telemetry.in_failsafe, telemetry.armed)
        loss = self._loss_seen(was_armed=seen[2])
        self._follow_the_landing()
        if gate.is_flying and self._has_landed():
            gate.finish()
        elif gate.is_flying and not telemetry.armed and telemetry.item_s == -math.inf:
            return  # it may have landed while the daemon was dead
        elif not loss:
            self._well_s = telemetry.heartbeat_s
        elif gate.is_flying and telemetry.airborne and (loss.kind, telemetry.mode) == ("mode", px4.HOLD):
            self._explain(self.hold or loss)
        elif not memory.override or memory.in_control or gate.expected_modes is not None:
            self._lose(loss)
        elif seen != self._seen:  # the pilot has done something more, which an earlier order knew nothing of
            is_px4s = memory.override.is_failsafe and (telemetry.in_failsafe or telemetry.mode == px4.MISSION)
            memory.override = memory.override.model_copy(update={"since": gate.now, "is_failsafe": is_px4s})
        self._mend_the_reason()

    @property
    def _is_low(self) -> bool:
        position, home = self._telemetry.position, self._telemetry.home
        return bool(position and home and position.altitude_amsl_m - home.altitude_amsl_m < _TOUCHDOWN_M)

    def _follow_the_landing(self) -> None:
        """A new mission that arrives in the last metres may come too late to stop it."""
        mission = self._memory.mission
        at_the_end = mission is not None and self._telemetry.item >= len(mission.items) - 1
        self._is_coming_down = self._gate.is_flying and (at_the_end or (self._is_coming_down and self._is_low))

    def _has_landed(self) -> bool:
        """With neither a pilot nor a ground station in reach, PX4 may call a finished mission a failsafe."""
        telemetry = self._telemetry
        has_stopped = telemetry.mode in (px4.HOLD, px4.RETURN) or not telemetry.armed
        is_down = not telemetry.airborne or (self._is_low and not self._gate.is_busy)
        return self._is_coming_down and has_stopped and is_down

    def _loss_seen(self, *, was_armed: bool) -> Loss | None:
        gate, telemetry, memory = self._gate, self._telemetry, self._memory
        is_ours = memory.in_control or gate.expected_modes is not None
        has_just_landed = telemetry.landed and was_armed and not memory.override and not is_ours
        when = telemetry.mode_name, self._well_s, gate.now_s
        if telemetry.in_failsafe and (telemetry.armed or is_ours) and not has_just_landed:
            return Loss("failsafe", *when)
        is_unseen = self._well_s == -math.inf
        if gate.is_flying and is_unseen and not telemetry.airborne and telemetry.mode != px4.MISSION:
            return Loss("cut short", *when)
        if gate.is_flying and not telemetry.armed:
            return Loss("disarmed", *when)
        if is_ours and telemetry.mode not in (gate.expected_modes or {px4.MISSION}):
            return Loss("unseen" if is_unseen else "mode", *when)
        is_piloted = telemetry.armed and not is_ours and not has_just_landed
        return Loss("piloted", *when) if is_piloted else self.hold  # even if it has been switched back already

    def _explain(self, hold: Loss) -> None:
        """Only an event tells a mission that PX4 has dropped from a pilot's Hold."""
        self.hold, telemetry = hold, self._telemetry
        if why := telemetry.events.why_dropped(hold.after_s - _EVENTS_EARLY_S):
            telemetry.events.forget_drops()
            self._gate.rescue(f"the autopilot dropped its mission: {why}")
        elif telemetry.events.is_whole_since(hold.seen_s) or telemetry.heartbeat_s > hold.seen_s + _EVENTS_LATE_S:
            self._lose(hold)

    def _lose(self, loss: Loss) -> None:
        self._gate.override(loss.reason(self._telemetry.events), loss.seen_s, is_failsafe=loss.kind == "failsafe")
        self._loss = loss

    def forget(self) -> None:
        self._loss = None

    def _mend_the_reason(self) -> None:
        loss, override = self._loss, self._memory.override
        if loss and override and self._gate.now_s < loss.seen_s + _EVENTS_LATE_S:
            reason = loss.reason(self._telemetry.events)
            if len(reason) > len(override.reason) or (loss.kind == "mode" and reason != override.reason):
                self._memory.override = override.model_copy(update={"reason": reason})
                self._gate.note("the autopilot gave its reason", reason)
