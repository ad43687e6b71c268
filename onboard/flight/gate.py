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

from onboard.flight import checks, handover, losses, parameters
from onboard.flight.actions import Action, Failed, belongs_to, is_harmless
from onboard.flight.losses import Loss
from onboard.flight.memory import Memory, Offer, Override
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
_OFFER_RETRY_S = 15
_PARAMETERS_S = 15  # after this, one that has not been given counts as PX4's default
_TOUCHDOWN_M = 3


class Gate:
    def __init__(
        self, limits: FlightLimits, memory: Memory, telemetry: Telemetry, boot: str, terrain: Terrain | None = None
    ) -> None:
        self.limits, self.memory, self.telemetry = limits, memory, telemetry
        self.audit: deque[AuditEntry] = deque(maxlen=10_000)  # the caller takes these away
        self.now_s = 0.0
        self.navigator = Navigator(limits, terrain, memory, telemetry, boot)
        self.expected_modes: set[int] | None = None  # while control is being taken
        self.is_arming = False
        self._procedures = Procedures(self)
        self._handover = handover.Handover(telemetry)
        self._boot = boot
        self._asking_s: float | None = None  # since when it has lacked some of the autopilot's parameters
        self._holding_s: float | None = None  # since when it has been in a Hold that is not yet explained
        self._loss: Loss | None = None
        self._is_loading = False
        self._is_off_course = False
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
        self.memory.offer = None
        approval = f", approved by {order.approved_by}" if order.approved_by else ""
        self.note(f"order received: {order.action}{approval}", order.reason)
        if reason := checks.against_the_order(order, self.limits, self._now):
            self._refuse(number, order, reason)
        elif self._procedure and not self.telemetry.armed and not self.is_arming:
            self._abandon("a newer order has come")  # a launch that can still be stopped
        return None

    def _refuse(self, number: int, order: Order, reason: str) -> None:
        self._waiting = None
        if not self.memory.in_control and checks.may_await_a_pilot(order, self.limits, self.telemetry, self._now):
            self.memory.offer, reason = Offer(number=number, order=order), f"{reason}; {handover.HOW}"
            self._handover.forget()
        self.conclude(number, "refused", reason)

    def observe(self, now_s: float) -> None:
        """Call after every heartbeat, and often between."""
        self.now_s, telemetry, memory = now_s, self.telemetry, self.memory
        self.navigator.observe(now_s)
        if telemetry.autopilot is None or telemetry.unsupported() or self.limits.authority == "off":
            return
        seen, self._seen = self._seen, (telemetry.mode, telemetry.in_failsafe, telemetry.armed)
        if self._reboots != telemetry.reboots:
            self._restart()
        has_parameters = telemetry.parameters.keys() >= parameters.DEFAULTS.keys()
        self._asking_s = None if has_parameters else self._asking_s or now_s
        self._watch_the_handover()
        is_flying = memory.in_control and self.expected_modes is None
        if is_flying and self._has_landed():
            self._finish()
        elif is_flying and telemetry.airborne and telemetry.mode == px4.HOLD and not telemetry.in_failsafe:
            self._explain_the_hold()
        elif loss := self._loss_seen(was_armed=seen[2]):
            if not memory.override or memory.in_control or self.expected_modes is not None:
                self._lose(loss)
            elif seen != self._seen:  # the pilot has done something more, which an earlier order knew nothing of
                memory.override = memory.override.model_copy(update={"since": self._now})
        self._mend_the_reason()

    def _restart(self) -> None:
        self._reboots, self._procedures.has_checked, self._asking_s = self.telemetry.reboots, False, None
        self._handover.forget()
        self.note("the autopilot restarted")
        if self.memory.in_control or self.expected_modes is not None:
            self.override("the autopilot restarted")
        self._abandon("the autopilot restarted")

    def _loss_seen(self, *, was_armed: bool) -> Loss | None:
        telemetry, memory = self.telemetry, self.memory
        is_ours = memory.in_control or self.expected_modes is not None
        has_just_landed = telemetry.landed and was_armed and not memory.override and not is_ours
        if telemetry.in_failsafe and (telemetry.armed or is_ours) and not has_just_landed:
            return Loss("failsafe", telemetry.mode_name, self.now_s)
        if memory.in_control and self.expected_modes is None and not telemetry.armed:
            return Loss("disarmed", telemetry.mode_name, self.now_s)
        if is_ours and telemetry.mode not in (self.expected_modes or {px4.MISSION}):
            return Loss("mode", telemetry.mode_name, self.now_s)
        if self._holding_s is not None:  # and it has been switched back already
            return Loss("mode", px4.mode_name(px4.HOLD), self._holding_s)
        is_piloted = telemetry.armed and not is_ours and not has_just_landed
        return Loss("piloted", telemetry.mode_name, self.now_s) if is_piloted else None

    def _explain_the_hold(self) -> None:
        """Only an event tells a mission that PX4 has dropped from a pilot's Hold. Nothing is sent meanwhile."""
        memory, since_s = self.memory, self._holding_s or self.now_s
        self._holding_s = since_s
        if why := self.telemetry.events.why_dropped(since_s - losses.EVENTS_EARLY_S):
            why = losses.dropped(why)
            self.telemetry.events.forget_drops()
            self._answering = None
            self._abandon(why)
            self.conclude(memory.last_order, "failed", why, Impossible(why))
            memory.turn_home(why)
            self.expected_modes, self._procedure, self._outcome = {px4.HOLD}, self._procedures.rescue(why), None
        elif self.now_s > since_s + losses.EVENTS_LATE_S:
            self._lose(Loss("mode", self.telemetry.mode_name, since_s))

    def _lose(self, loss: Loss) -> None:
        self.override(loss.reason(self.telemetry.events), loss.seen_s)
        self._loss = loss

    def _mend_the_reason(self) -> None:
        loss, override = self._loss, self.memory.override
        if loss and override and self.now_s < loss.seen_s + 2 * losses.EVENTS_LATE_S:
            reason = loss.reason(self.telemetry.events)
            if len(reason) > len(override.reason):
                self.memory.override = override.model_copy(update={"reason": reason})
                self.note("the autopilot gave its reason", reason)

    def _watch_the_handover(self) -> None:
        memory, offer = self.memory, self.memory.offer
        if self.telemetry.in_failsafe or not offer:
            self._handover.forget()
        if self._is_loading and not (offer and self._handover.may_load):
            self._abandon("")
        if offer and offer.order.route and not memory.in_control and self._handover.is_made:
            self._handover.forget()
            memory.stand(offer.number, offer.order, offer.order.route)
            memory.in_control, memory.override, memory.mission = True, None, offer.missions[-1]
            memory.offer = offer if self.limits.launch == "never" else None  # for its next battery too
            self.navigator.progress, self._procedures.has_checked = None, False
            self._is_off_course = self.telemetry.airborne
            self.conclude(offer.number, "accepted", "its pilot handed it over")

    def _has_landed(self) -> bool:
        """With neither a pilot nor a ground station in reach, PX4 may call a finished mission a failsafe."""
        telemetry, mission = self.telemetry, self.memory.mission
        position, home = telemetry.position, telemetry.home
        is_low = bool(position and home and position.altitude_amsl_m - home.altitude_amsl_m < _TOUCHDOWN_M)
        at_the_end = mission is not None and telemetry.item >= len(mission.items) - 1
        has_stopped = telemetry.mode in (px4.HOLD, px4.RETURN) or not telemetry.armed
        return at_the_end and has_stopped and (telemetry.landed or (is_low and not self._procedure))

    def _finish(self) -> None:
        self.note("landed", self.memory.reason)
        self._let_go("the aircraft has landed")
        self.telemetry.landed = True  # the autopilot's own word may come a moment after its mode

    def override(self, reason: str, since_s: float | None = None) -> None:
        self.note("control lost", reason)
        since = NodeTime(boot=self._boot, monotonic_s=since_s or self.now_s)
        self.memory.override, self._loss = Override(reason=reason, since=since), None
        self._let_go(reason)

    def _let_go(self, reason: str) -> None:
        self._abandon(reason)
        memory = self.memory
        if memory.offer and memory.in_control:
            missions = tuple(filter(None, (memory.mission, memory.sent_mission)))
            memory.offer = memory.offer.model_copy(update={"missions": missions})
        memory.in_control, memory.action, memory.mission, memory.sent_mission = False, None, None, None
        self.navigator.progress, self._procedures.has_checked = None, False

    def _abandon(self, reason: str) -> None:
        if self._answering is not None:
            self.conclude(self._answering, "failed", reason)
        self._procedure = self._action = self._answering = self.expected_modes = self._holding_s = None
        self.is_arming = self._is_loading = False

    def _hindrance(self) -> str:
        telemetry = self.telemetry
        return (
            telemetry.unsupported()
            or telemetry.doubt(self.now_s)
            or ("a failsafe is active" if telemetry.in_failsafe else "")
            or ("it has gone to Hold" if self._holding_s is not None else "")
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
        if self._action or self._holding_s is not None:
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
        elif error and not self._is_loading:
            self.note("the mission could not be renewed", str(error))
        self._rest_until_s = self.now_s + (0 if not error else _OFFER_RETRY_S if self._is_loading else RETRY_S)
        self._abandon("")

    def _next_procedure(self) -> Procedure | None:
        if (waiting := self._waiting) and self._is_ready(*waiting):
            self._waiting, self._answering = None, waiting[0]
            return self._procedures.carry_out(*waiting[:2])
        if self._hindrance() or self.now_s < self._rest_until_s:
            return None
        progress, memory = self.navigator.progress, self.memory
        if not memory.in_control:
            is_due = memory.offer and self._handover.needs_loading and not self._is_asking
            return self._load(memory.offer) if memory.offer and is_due else None
        if not self._procedures.has_checked:
            return self._procedures.check()
        if (
            progress
            and progress.is_stuck(self.now_s)
            and not (memory.result and memory.result.outcome == "failed" and memory.action == "return")
        ):
            self.conclude(memory.last_order, "failed", "the aircraft is making no progress")
            memory.turn_home("no progress")
            return self._procedures.renew()
        is_due, self._is_off_course = self._is_off_course, False
        is_due = is_due or (not self._is_asking and self.navigator.needs_renewal(self.now_s))
        return self._procedures.renew() if is_due else None

    def _load(self, offer: Offer) -> Procedure:
        position, airborne, self._is_loading = self.telemetry.position, self.telemetry.airborne, True
        assert position
        self._handover.forget()
        try:
            yield from self._procedures.load(offer)
        except (Failed, Impossible) as error:
            if str(error) != self._handover.problem:
                self.note("not ready for the pilot", str(error))
            self._handover.problem = str(error)
            raise
        if self.memory.offer:
            self._handover.mark_loaded(position, airborne=airborne)
            self.note("ready for the pilot")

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
        unready = self._unready(order)
        reason = checks.against_the_order(order, self.limits, self._now) or self.telemetry.unsupported()
        is_early = self._is_asking and not (self.memory.in_control and order.action != "fly")
        if not reason and (unready or is_early) and self.now_s < patient_until_s:
            return False
        if (
            reason := reason
            or unready
            or checks.against_taking_control(order, self.limits, self.memory, self.telemetry, self._now)
        ):
            self._refuse(number, order, reason)
        return not reason

    def status(self, audit: tuple[AuditEntry, ...]) -> FlightStatus:
        telemetry, memory, progress = self.telemetry, self.memory, self.navigator.progress
        doubt = telemetry.doubt(self.now_s) if telemetry.airborne else telemetry.unfit(self.now_s)
        percent = self.navigator.battery.percent if telemetry.airborne or telemetry.has_gauge(self.now_s) else None
        awaits_pilot = memory.offer is not None and not memory.in_control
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
            is_homeward = memory.action == "return" or self.navigator.is_homeward
            state = "returning" if is_homeward else "holding" if memory.action == "hold" else "flying"
        if awaits_pilot and state in ("grounded", "overridden"):
            reason = "; ".join(filter(None, (reason, self._handover.problem or handover.HOW)))
        return FlightStatus(
            state=state,
            reason=reason[:500],
            authority=self.limits.authority,
            launch=self.limits.launch,
            position=telemetry.position,
            home=telemetry.home,
            airborne=telemetry.airborne,
            arrived=state == "flying" and self.navigator.has_arrived(),
            battery_percent=None if percent is None else round(percent),
            spare_s=None if doubt else max(0, round(self.navigator.spare_s())),
            follows_ways=True,
            awaits_pilot=awaits_pilot,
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
