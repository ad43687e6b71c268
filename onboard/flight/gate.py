"""The flight gate: it has the last word on everything that is sent to the autopilot. No I/O.

PX4 obeys a companion even against its pilot and its failsafes, so the gate holds itself back:

- It flies only by missions, each of which ends by landing at home. A new route replaces the mission, and the
  mode is left alone. Mode commands are sent only to launch, when an operator hands control over, or when PX4 says
  that it has dropped the mission.
- It has control only while the vehicle is in Mission mode, in no failsafe, with the mission that it sent.
  Anything else is an override, which lasts until an operator's newer order lifts it.

The caller updates the telemetry, calls `observe`, stores `memory`, and carries out what `next_action` gives.
Every frame on its way out must pass `permits`.
"""

from collections import deque
from typing import Any, Literal

from onboard.flight import checks, handover, parameters
from onboard.flight.actions import Action, Failed, belongs_to, is_harmless
from onboard.flight.memory import Memory, Offer, Override
from onboard.flight.mission import WireItem
from onboard.flight.navigator import Navigator
from onboard.flight.procedures import Procedure, Procedures
from onboard.flight.telemetry import Telemetry
from onboard.flight.watch import Watch
from onboard.flight.ways import Impossible
from skycache.geo import px4
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Order
from skycache.protocol.reports import AuditEntry, NodeTime, OrderResult

PATIENCE_S = 60  # how long an order waits for the autopilot to be ready
RETRY_S = 3
_PARAMETERS_S = 15  # after this, one that has not been given counts as PX4's default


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
        self.procedures = Procedures(self)
        self.handover = handover.Handover(self)
        self._watch = Watch(self)
        self._boot = boot
        self._asking_s: float | None = None  # since when it has lacked some of the autopilot's parameters
        self._waiting: tuple[int, Order, float] | None = None
        self._procedure: Procedure | None = None
        self._answering: int | None = None  # the order that the procedure carries out
        self._action: Action | None = None
        self._outcome: list[WireItem] | Failed | None = None
        self._rest_until_s = 0.0
        self._reboots = telemetry.reboots

    @property
    def now(self) -> NodeTime:
        return NodeTime(boot=self._boot, monotonic_s=self.now_s)

    @property
    def is_flying(self) -> bool:
        return self.memory.in_control and self.expected_modes is None

    @property
    def is_busy(self) -> bool:
        return self._procedure is not None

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
        self.memory.offer = None
        approval = f", approved by {order.approved_by}" if order.approved_by else ""
        self.note(f"order received: {order.action}{approval}", order.reason)
        if reason := checks.against_the_order(order, self.limits, self.now):
            self._refuse(number, order, reason)
        elif self._procedure and not self.telemetry.armed and not self.is_arming:
            self.abandon("a newer order has come")  # a launch that can still be stopped
        return None

    def _refuse(self, number: int, order: Order, reason: str) -> None:
        self._waiting = None
        if not self.memory.in_control and checks.may_await_a_pilot(order, self.limits, self.telemetry, self.now):
            self.memory.offer, reason = Offer(number=number, order=order), f"{reason}; {handover.HOW}"
            self.handover.forget()
        self.conclude(number, "refused", reason)

    def observe(self, now_s: float) -> None:
        """Call after every heartbeat, and often between."""
        self.now_s, telemetry = now_s, self.telemetry
        self.navigator.observe(now_s)
        if telemetry.autopilot is None or telemetry.unsupported() or self.limits.authority == "off":
            return
        if self._reboots != telemetry.reboots:
            self._restart()
        if self.memory.override and telemetry.boot_ms:
            self.memory.override = self.memory.override.at(telemetry.boot_ms)
        has_parameters = telemetry.parameters.keys() >= parameters.DEFAULTS.keys()
        self._asking_s = None if has_parameters else self._asking_s or now_s
        self.navigator.knows_parameters = not self._is_asking
        self.handover.observe()
        self._watch.observe()

    def _restart(self) -> None:
        self._reboots, self.procedures.has_checked, self._asking_s = self.telemetry.reboots, False, None
        self.handover.forget()
        self.note("the autopilot restarted")
        if self.memory.in_control or self.expected_modes is not None:
            self.override("the autopilot restarted")
        self.abandon("the autopilot restarted")

    def finish(self) -> None:
        self.note("landed", self.memory.reason)
        self._let_go("the aircraft has landed")
        self.telemetry.landed = True  # the autopilot's own word may come a moment after its mode

    def override(self, reason: str, since_s: float | None = None, *, is_failsafe: bool = False) -> None:
        self.note("control lost", reason)
        since = NodeTime(boot=self._boot, monotonic_s=since_s or self.now_s)
        mission, former = self.memory.mission if self.memory.in_control else None, self.memory.override
        former_pad = former.pad if former and former.autopilot_ms else None  # if it was only being taken back
        self.memory.override = Override(
            reason=reason,
            since=since,
            is_failsafe=is_failsafe,
            pad=mission.items[-1].position.place if mission else former_pad,
            autopilot_ms=max(1, self.telemetry.boot_ms),
        )
        self._watch.forget()
        self._let_go(reason)

    def rescue(self, why: str) -> None:
        self._answering = None
        self.abandon(why)
        self.conclude(self.memory.last_order, "failed", why, Impossible(why))
        self.memory.turn_home(why)
        self.expected_modes, self._procedure, self._outcome = {px4.HOLD}, self.procedures.rescue(why), None

    def _let_go(self, reason: str) -> None:
        self.abandon(reason)
        memory = self.memory
        if memory.offer and memory.in_control:
            missions = tuple(filter(None, (memory.mission, memory.sent_mission)))
            memory.offer = memory.offer.model_copy(update={"missions": missions})
        memory.left_aboard = memory.mission if memory.in_control and self.telemetry.airborne else None
        memory.in_control, memory.action, memory.mission, memory.sent_mission = False, None, None, None
        self.navigator.progress, self.procedures.has_checked = None, False

    def abandon(self, reason: str) -> None:
        if self._answering is not None:
            self.conclude(self._answering, "failed", reason)
        self._procedure = self._action = self._answering = self.expected_modes = self._watch.hold = None
        self.is_arming = self.handover.is_loading = False

    def _hindrance(self) -> str:
        telemetry = self.telemetry
        return (
            telemetry.unsupported()
            or telemetry.doubt(self.now_s)
            or ("a failsafe is active" if telemetry.in_failsafe else "")
            or ("it has gone to Hold" if self._watch.hold else "")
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
        if self._action or self._watch.hold:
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
        self.abandon("")

    def _next_procedure(self) -> Procedure | None:
        if (waiting := self._waiting) and self._is_ready(*waiting):
            self._waiting, self._answering = None, waiting[0]
            return self.procedures.carry_out(*waiting[:2])
        if self._hindrance() or self.now_s < self._rest_until_s:
            return None
        progress, memory = self.navigator.progress, self.memory
        if not memory.in_control:
            return None if self._is_asking else self.handover.loading()
        if not self.procedures.has_checked:
            return self.procedures.check()
        if (
            progress
            and progress.is_stuck(self.now_s)
            and not (memory.result and memory.result.outcome == "failed" and memory.action == "return")
        ):
            self.conclude(memory.last_order, "failed", "the aircraft is making no progress")
            memory.turn_home("no progress")
            return self.procedures.renew()
        return self.procedures.renew() if self.navigator.needs_renewal(self.now_s) else None

    @property
    def _is_asking(self) -> bool:
        return self._asking_s is not None and self.now_s < self._asking_s + _PARAMETERS_S

    def _unready(self, order: Order) -> str:
        telemetry = self.telemetry
        if order.action != "fly":
            return telemetry.doubt(self.now_s)
        is_ready = telemetry.armed or telemetry.system_status in (px4.STANDBY, *px4.FAILSAFE_STATUSES)
        if not is_ready and telemetry.heartbeat_s > self.now_s - PATIENCE_S and (why := telemetry.events.problems()):
            return f"the autopilot is not ready to arm: {why}"
        is_touching_down = self.memory.in_control and self.navigator.is_homeward and not telemetry.airborne
        return (
            telemetry.unfit(self.now_s)
            or ("the autopilot is not ready to arm" if not is_ready else "")
            or ("it is landing" if is_touching_down else "")
        )

    def _is_ready(self, number: int, order: Order, patient_until_s: float) -> bool:
        """An order that never can be is refused."""
        telemetry, unready = self.telemetry, self._unready(order)
        reason = checks.against_the_order(order, self.limits, self.now)
        reason = reason or checks.against_any_order(self.memory, telemetry)
        is_early = self._is_asking and not (self.memory.in_control and order.action != "fly")
        # One that waited for a gauge would take off as someone plugged its lead in.
        may_be_soon = unready and (telemetry.doubt(self.now_s) or telemetry.battery_percent is not None)
        if not reason and (may_be_soon or is_early) and self.now_s < patient_until_s:
            return False
        if (
            reason := reason
            or unready
            or checks.against_taking_control(order, self.limits, self.memory, self.telemetry, self.now)
        ):
            self._refuse(number, order, reason)
        return not reason


def _advance(procedure: Procedure, outcome: list[WireItem] | Failed | None) -> Action:
    if outcome is None:
        return next(procedure)
    return procedure.throw(outcome) if isinstance(outcome, Failed) else procedure.send(outcome)
