"""The flight gate: it has the last word on everything that is sent to the autopilot. No I/O.

PX4 obeys a companion even against its pilot and its failsafes, so the gate holds itself back:

- It flies only by missions, each of which ends by landing at home. A new route replaces the mission, and the
  mode is left alone. Mode commands are sent only to launch, or when an operator hands control over.
- It has control only while the vehicle is in Mission mode, in no failsafe, with the mission that it sent.
  Anything else is an override, which lasts until an operator's newer order lifts it.

The caller updates the telemetry, calls `observe`, stores `memory`, and carries out what `next_action` gives.
Every frame on its way out must pass `permits`.
"""

from collections import deque
from typing import Any, Literal

from onboard.flight import checks, parameters
from onboard.flight.actions import Action, Failed, belongs_to, is_harmless
from onboard.flight.memory import Memory, Override
from onboard.flight.mission import WireItem
from onboard.flight.navigator import Navigator
from onboard.flight.procedures import Procedure, Procedures
from onboard.flight.telemetry import Telemetry
from onboard.flight.ways import Impossible
from skycache.geo import px4
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Order
from skycache.protocol.reports import AuditEntry, FlightState, FlightStatus, NodeTime, OrderResult

PATIENCE_S = 60  # how long an order waits for the autopilot to be ready
RETRY_S = 3
_PARAMETERS_S = 5  # after this, one that has not been given counts as PX4's default
_TOUCHDOWN_M = 3


class Gate:
    def __init__(
        self, limits: FlightLimits, memory: Memory, telemetry: Telemetry, boot: str, terrain: Terrain | None = None
    ) -> None:
        self.limits, self.memory, self.telemetry = limits, memory, telemetry
        self.audit: deque[AuditEntry] = deque(maxlen=10_000)  # the caller takes these away
        self.now_s = 0.0
        self.navigator = Navigator(limits, terrain, memory, telemetry)
        self.expected_modes: set[int] | None = None  # while control is being taken
        self.is_arming = False
        self._procedures = Procedures(self)
        self._boot = boot
        self._waiting: tuple[int, Order, float] | None = None
        self._procedure: Procedure | None = None
        self._answering: int | None = None  # the order that the procedure carries out
        self._action: Action | None = None
        self._outcome: list[WireItem] | Failed | None = None
        self._rest_until_s = 0.0
        self._seen = telemetry.mode, telemetry.in_failsafe, telemetry.armed
        self._reboots = telemetry.reboots

    @property
    def _now(self) -> NodeTime:
        return NodeTime(boot=self._boot, monotonic_s=self.now_s)

    def note(self, event: str, reason: str = "") -> None:
        self.memory.audit_serial += 1
        self.audit.append(AuditEntry(serial=self.memory.audit_serial, event=event[:500], reason=reason[:500]))

    def conclude(
        self,
        number: int,
        outcome: Literal["accepted", "refused", "failed"],
        reason: str = "",
        error: Exception | None = None,
    ) -> None:
        """Where a route is at fault, the planner is told what binds the aircraft, so that its next one can differ."""
        bounds, place = (
            (self.navigator.bounds_to_tell(), error.place) if isinstance(error, Impossible) else (None, None)
        )
        self.memory.result = OrderResult(
            number=number, outcome=outcome, reason=reason[:500], bounds=bounds, place=place
        )
        self.note(f"order {outcome}", reason)

    def receive(self, number: int, order: Order, now_s: float) -> None:
        self.now_s = now_s
        if number <= self.memory.last_order:
            return self.note("order ignored", "it is old or repeated")
        self.memory.last_order, self._waiting = number, (number, order, now_s + PATIENCE_S)
        approval = f", approved by {order.approved_by}" if order.approved_by else ""
        self.note(f"order received: {order.action}{approval}", order.reason)
        if reason := checks.against_the_order(order, self.limits, self._now):
            self._waiting = None
            self.conclude(number, "refused", reason)
        elif order.action != "fly" and self._procedure and not self.telemetry.armed and not self.is_arming:
            self._abandon("a newer order has come")  # a launch that can still be stopped
        return None

    def observe(self, now_s: float) -> None:
        """Call after every heartbeat, and often between."""
        self.now_s, telemetry, memory = now_s, self.telemetry, self.memory
        self.navigator.observe(now_s)
        if telemetry.autopilot is None or telemetry.unsupported() or self.limits.authority == "off":
            return
        seen, self._seen = self._seen, (telemetry.mode, telemetry.in_failsafe, telemetry.armed)
        if self._reboots != telemetry.reboots:
            self._reboots, self._procedures.has_checked = telemetry.reboots, False
            self.note("the autopilot restarted")
            if memory.in_control or self._procedure:
                self.override("the autopilot restarted")
        is_ours = memory.in_control or self.expected_modes is not None
        if telemetry.in_failsafe and (telemetry.armed or is_ours):
            reason = f"a failsafe began, in {telemetry.mode_name}"
        elif memory.in_control and self.expected_modes is None and self._has_landed():
            self._finish()
            return
        elif self._procedures.is_replacing and telemetry.mode == px4.HOLD:
            reason = "the autopilot dropped the new mission, or its pilot selected Hold just then"
        elif is_ours and telemetry.mode not in (self.expected_modes or {px4.MISSION}):
            reason = f"the pilot selected {telemetry.mode_name}"
        elif memory.in_control and self.expected_modes is None and not telemetry.armed:
            reason = "the aircraft was disarmed"
        elif telemetry.armed and not is_ours and not (telemetry.landed and seen[2] and not memory.override):
            reason = "the pilot is flying"
        else:
            return
        if not memory.override or is_ours:
            self.override(reason)
        elif seen != self._seen:  # the pilot has done something more, which an earlier order knew nothing of
            memory.override = memory.override.model_copy(update={"since": self._now})

    def _has_landed(self) -> bool:
        telemetry, mission = self.telemetry, self.memory.mission
        position, home = telemetry.position, telemetry.home
        is_low = bool(position and home and position.altitude_amsl_m - home.altitude_amsl_m < _TOUCHDOWN_M)
        at_the_end = mission is not None and telemetry.item >= len(mission.items) - 1
        has_stopped = telemetry.mode == px4.HOLD or not telemetry.armed
        return at_the_end and has_stopped and (telemetry.landed or is_low) and (telemetry.landed or not self._procedure)

    def _finish(self) -> None:
        self.note("landed", self.memory.reason)
        self._let_go("the aircraft has landed")
        self.telemetry.landed = True  # the autopilot's own word may come a moment after its mode

    def override(self, reason: str) -> None:
        self.note("control lost", reason)
        self.memory.override = Override(reason=reason, since=self._now)
        self._let_go(reason)

    def _let_go(self, reason: str) -> None:
        self._abandon(reason)
        memory = self.memory
        memory.in_control, memory.action, memory.mission, memory.sent_mission = False, None, None, None
        self.navigator.progress, self._procedures.has_checked = None, False

    def _abandon(self, reason: str) -> None:
        if self._answering is not None:
            self.conclude(self._answering, "failed", reason)
        self._procedure = self._action = self._answering = self.expected_modes = None
        self.is_arming = self._procedures.is_replacing = False

    def _hindrance(self) -> str:
        telemetry = self.telemetry
        return (
            telemetry.unsupported()
            or telemetry.doubt(self.now_s)
            or ("a failsafe is active" if telemetry.in_failsafe else "")
        )

    def permits(self, frame: Any, now_s: float) -> bool:
        if is_harmless(frame):
            return True
        self.observe(now_s)
        return self._action is not None and not self._hindrance() and belongs_to(frame, self._action)

    def finished(self, action: Action, outcome: list[WireItem] | Failed) -> None:
        if action is self._action:
            self._action, self._outcome = None, outcome

    def next_action(self, now_s: float) -> Action | None:
        self.observe(now_s)
        if self._action:
            return None
        if self._procedure is None:
            self._procedure, self._outcome = self._next_procedure(), None
        if self._procedure:
            outcome, self._outcome = self._outcome, None
            try:
                action = _advance(self._procedure, outcome)
                self._action = action if self._procedure else None
            except StopIteration:
                self._end(None)
            except (Failed, Impossible) as error:
                self._end(error)
        return self._action

    def _end(self, error: Exception | None) -> None:
        number, self._answering = self._answering, None
        if number is not None:
            self.conclude(
                number,
                "accepted" if error is None else "refused" if isinstance(error, Impossible) else "failed",
                str(error or ""),
                error,
            )
        elif error:
            self.note("the mission could not be renewed", str(error))
        self._rest_until_s = self.now_s + (RETRY_S if error else 0)
        self._abandon("")

    def _next_procedure(self) -> Procedure | None:
        if self._waiting and (order := self._ready_order()):
            return self._procedures.carry_out(order)
        if not self.memory.in_control or self._hindrance() or self.now_s < self._rest_until_s:
            return None
        if not self._procedures.has_checked:
            return self._procedures.check()
        progress, memory = self.navigator.progress, self.memory
        if (
            progress
            and progress.is_stuck(self.now_s)
            and not (memory.result and memory.result.outcome == "failed" and memory.action == "return")
        ):
            self.conclude(memory.last_order, "failed", "the aircraft is making no progress")
            memory.action, memory.reason = "return", "no progress"
            return self._procedures.renew()
        return self._procedures.renew() if self.navigator.needs_renewal(self.now_s) else None

    def _ready_order(self) -> Order | None:
        assert self._waiting
        (number, order, patient_until_s), telemetry = self._waiting, self.telemetry
        unready = telemetry.doubt(self.now_s)
        if (
            not unready
            and order.action == "fly"
            and not telemetry.armed
            and telemetry.system_status not in (px4.STANDBY, *px4.FAILSAFE_STATUSES)
        ):
            unready = "the autopilot is not ready to arm"
        is_asking = self.now_s < patient_until_s - PATIENCE_S + _PARAMETERS_S and not self.memory.in_control
        if is_asking and not unready and not telemetry.parameters.keys() >= parameters.DEFAULTS.keys():
            return None
        reason = checks.against_the_order(order, self.limits, self._now) or telemetry.unsupported()
        if unready and not reason and self.now_s < patient_until_s:
            return None
        self._waiting = None
        if (
            reason := reason
            or unready
            or checks.against_taking_control(order, self.limits, self.memory, telemetry, self._now)
        ):
            self.conclude(number, "refused", reason)
            return None
        self._answering = number
        return order

    def status(self, audit: tuple[AuditEntry, ...]) -> FlightStatus:
        telemetry, memory, progress = self.telemetry, self.memory, self.navigator.progress
        doubt = telemetry.doubt(self.now_s)
        state: FlightState = "grounded"
        reason = memory.reason if memory.in_control else ""
        if telemetry.unsupported() or (self.limits.authority == "off" and not doubt):
            state, reason = "watching", telemetry.unsupported() or "this node's authority is off"
        elif memory.override:
            state, reason = "overridden", memory.override.reason
        elif doubt:
            state, reason = "offline", doubt
        elif self.expected_modes is not None:
            state = "starting"
        elif memory.in_control:
            is_homeward = memory.action == "return" or (progress is not None and progress.item.stop is None)
            state = "returning" if is_homeward else "holding" if memory.action == "hold" else "flying"
        return FlightStatus(
            state=state,
            reason=reason[:500],
            authority=self.limits.authority,
            launch=self.limits.launch,
            position=telemetry.position,
            home=telemetry.home,
            airborne=telemetry.airborne,
            arrived=state == "flying" and self.navigator.has_arrived(),
            battery_percent=telemetry.battery_percent,
            spare_s=None if doubt else max(0, round(self.navigator.spare_s())),
            follows_ways=True,
            is_joining=self.navigator.is_joining(),
            stop=progress.item.stop if progress else None,
            due_s=self.navigator.due_s(),
            order=memory.result,
            audit=audit,
        )


def _advance(procedure: Procedure, outcome: list[WireItem] | Failed | None) -> Action:
    if outcome is None:
        return next(procedure)
    return procedure.throw(outcome) if isinstance(outcome, Failed) else procedure.send(outcome)
