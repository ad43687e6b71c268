"""What the gate reports of itself. No I/O."""

from onboard.flight import checks, handover
from onboard.flight.gate import Gate
from onboard.flight.memory import Override
from skycache.geo import px4
from skycache.geo.places import Position
from skycache.protocol.reports import AuditEntry, FlightState, FlightStatus


def _since_then(gate: Gate, override: Override) -> str:
    """What has become of an aircraft that the gate has lost."""
    telemetry, here, reason = gate.telemetry, gate.telemetry.position, override.reason
    if telemetry.autopilot is None:
        return ""
    if not telemetry.airborne:
        away_m = checks.away_m(override, here)
        where = f", last seen {away_m:.0f} m from its pad, near {_roughly(here)}" if here and away_m else ""
        return f"it is on the ground{where}"
    if telemetry.in_failsafe and f"failsafe began, in {telemetry.mode_name}" not in reason:
        why = telemetry.events.why_failsafe(telemetry.failsafe_s - 2)
        return ": ".join(filter(None, (f"now a failsafe has it, in {telemetry.mode_name}", why)))
    return "now PX4 is flying its mission" if telemetry.mode == px4.MISSION and not telemetry.in_failsafe else ""


def _roughly(position: Position) -> str:
    """To about 10 m, so that the wander of GPS is seldom news."""
    return "{:.4f},{:.4f}".format(*position.place)


def _state(gate: Gate, doubt: str) -> tuple[FlightState, str]:
    memory, unsupported = gate.memory, gate.telemetry.unsupported()
    if unsupported or (gate.limits.authority == "off" and not doubt):
        return "watching", unsupported or "this node's authority is off"
    if memory.override:
        return "overridden", "; ".join(filter(None, (memory.override.reason, _since_then(gate, memory.override))))
    if doubt:
        return "offline", doubt
    if not memory.in_control:
        stuck = "" if memory.stuck_percent is None else checks.stuck(memory.stuck_percent)
        return ("grounded", stuck) if gate.expected_modes is None else ("starting", "")
    if memory.action == "return" or gate.navigator.is_homeward:
        return "returning", memory.reason
    return "starting" if not gate.is_flying else "holding" if memory.action == "hold" else "flying", memory.reason


def status_of(gate: Gate, audit: tuple[AuditEntry, ...] = ()) -> FlightStatus:
    telemetry, memory, navigator = gate.telemetry, gate.memory, gate.navigator
    doubt = telemetry.doubt(gate.now_s) if telemetry.airborne else telemetry.unfit(gate.now_s)
    percent = navigator.battery.percent if telemetry.airborne or telemetry.has_gauge(gate.now_s) else None
    (state, reason), awaits_pilot = _state(gate, doubt), memory.offer is not None and not memory.in_control
    if awaits_pilot and state in ("grounded", "overridden"):
        reason = "; ".join(filter(None, (reason, gate.handover.problem or handover.HOW)))
    return FlightStatus(
        state=state,
        reason=reason[:500],
        authority=gate.limits.authority,
        launch=gate.limits.launch,
        position=telemetry.position,
        home=telemetry.home,
        airborne=telemetry.airborne,
        arrived=state == "flying" and navigator.has_arrived(),
        battery_percent=None if percent is None else round(percent),
        spare_s=None if doubt else max(0, round(navigator.spare_s())),
        follows_ways=True,
        awaits_pilot=awaits_pilot,
        is_joining=navigator.is_joining(),
        stop=navigator.progress.item.stop if navigator.progress else None,
        due_s=navigator.due_s(),
        order=memory.result,
        audit=audit,
    )
