"""The gate's reasons for refusing an order. Each function returns its reason, or nothing. No I/O."""

from onboard.flight.memory import Memory
from onboard.flight.mission import Mission, Situation
from onboard.flight.telemetry import Telemetry
from skycache.geo import px4
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import Position
from skycache.protocol.plans import Order, Route
from skycache.protocol.reports import NodeTime

HANDOVER_S = 30  # an order that takes an aircraft from its pilot must be as good as live
_ROUNDING_S = 0.02
_WANDER_M = 4


def against_the_order(order: Order, limits: FlightLimits, now: NodeTime) -> str:
    if limits.authority == "off":
        return "this node's authority is off"
    if order.issued.boot != now.boot:
        return "its age cannot be known, since this node has restarted"
    if not -1 < now.monotonic_s - order.issued.monotonic_s <= order.valid_s:
        return "it has expired"
    if not order.approved_by and (limits.authority == "approve" or order.resume):
        return "no operator has approved it"
    return "it has no route" if order.action == "fly" and order.route is None else ""


def against_taking_control(
    order: Order, limits: FlightLimits, memory: Memory, telemetry: Telemetry, now: NodeTime
) -> str:
    if telemetry.in_failsafe:
        return "the autopilot is in a failsafe"
    if override := memory.override:
        if not order.resume:
            return f"{override.reason}; `skycache fly` gives control back"
        if override.since.boot == now.boot and order.issued.monotonic_s < override.since.monotonic_s - _ROUNDING_S:
            return f"it was given before {override.reason}"
        if telemetry.armed and now.monotonic_s - order.issued.monotonic_s > HANDOVER_S:
            return f"control of an armed aircraft can be given back only by an order under {HANDOVER_S} s old"
    if telemetry.airborne or memory.in_control or order.action != "fly":
        return ""
    if limits.launch == "never":
        return "this node may not arm or take off; its setting launch is never"
    if limits.launch == "approved" and not order.approved_by:
        return "a takeoff needs an operator's approval"
    if not order.resume and telemetry.mode not in (px4.HOLD, px4.MISSION):
        return f"the pilot has selected {telemetry.mode_name}; `skycache fly` takes over"
    return ""


def against_the_route(route: Route, limits: FlightLimits, home: Position) -> str:
    height_m = route.altitude_amsl_m - home.altitude_amsl_m
    if height_m < limits.floor_above_home_m:
        return f"it is {height_m:.0f} m above home, and the floor is {limits.floor_above_home_m:g} m"
    if height_m > limits.ceiling_above_home_m:
        return f"it is {height_m:.0f} m above home, and the ceiling is {limits.ceiling_above_home_m:g} m"
    if route.speed_m_s > limits.top_speed_m_s:
        return f"its speed is {route.speed_m_s:g} m/s, and the top speed is {limits.top_speed_m_s:g} m/s"
    return ""


def against_the_mission(mission: Mission, situation: Situation) -> str:
    home, rules = situation.home, situation.rules
    across_m = max(home.place.distance_m(item.position.place) for item in mission.items)
    up_m = max(item.position.altitude_amsl_m for item in mission.items) - home.altitude_amsl_m
    if across_m + _WANDER_M > rules.from_home_m:
        return f"it goes {across_m:.0f} m from home, and the autopilot's GF_MAX_HOR_DIST is {rules.from_home_m:g}"
    if up_m + _WANDER_M > rules.above_home_m:
        return f"it goes {up_m:.0f} m above home, and the autopilot's GF_MAX_VER_DIST is {rules.above_home_m:g}"
    return ""
