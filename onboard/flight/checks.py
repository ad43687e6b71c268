"""The gate's reasons for refusing an order. Each `against` returns its reason, or nothing. No I/O."""

import itertools
import math

from onboard.flight.memory import Memory, Override
from onboard.flight.mission import Mission, Situation, cost_of
from onboard.flight.parameters import Parameters
from onboard.flight.telemetry import Telemetry
from onboard.flight.ways import Impossible
from skycache.geo import px4
from skycache.geo.band import LARGEST_DATUM_GAP_M
from skycache.geo.bounds import Bounds
from skycache.geo.costs import CLIMB_M_S, DESCENT_M_S, MARGIN
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import Position
from skycache.geo.terrain import DRIFT_M, Terrain
from skycache.protocol.plans import Order, Route
from skycache.protocol.reports import NodeTime

HANDOVER_S = 30  # an order that takes an aircraft from its pilot must be as good as live
TAKEOFF_S = 60  # nor may leave to take off be old, when the launch begins...
ARMING_S = 150  # ...or when its upload and its warning are over
_ROUNDING_S = 0.02
WANDER_M = 4
_UNNOTICED_S = 20
_ON_ITS_PAD_M = 20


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


def away_m(override: Override, position: Position | None) -> float:
    """From its pad; 0 if that is as good as on it."""
    distance_m = override.pad.distance_m(position.place) if override.pad and position else 0
    return round(distance_m, -1) if distance_m > _ON_ITS_PAD_M else 0


def against_any_order(memory: Memory, telemetry: Telemetry) -> str:
    """What no waiting would mend."""
    if telemetry.unsupported() or telemetry.in_failsafe:
        return telemetry.unsupported() or "the autopilot is in a failsafe"
    override, down_at = memory.override, telemetry.home if telemetry.airborne else telemetry.position
    if override and override.autopilot_ms and telemetry.autopilot and (distance_m := away_m(override, down_at)):
        return f"it came down {distance_m:.0f} m from its pad; fetch it, or restart its autopilot to make that its pad"
    return ""


def against_taking_control(
    order: Order, limits: FlightLimits, memory: Memory, telemetry: Telemetry, now: NodeTime
) -> str:
    age_s = now.monotonic_s - order.issued.monotonic_s
    if order.issued.monotonic_s < telemetry.booted_s - _ROUNDING_S:
        return "it was given before the autopilot restarted"
    if override := memory.override:
        # PX4 takes its mission up again when a failsafe clears, and no pilot is overruled by calling that back.
        is_recall = override.is_failsafe and telemetry.mode == px4.MISSION and order.action != "fly"
        if not order.resume and not (is_recall and order.approved_by):
            then = "" if order.action == "fly" else f", and then `{order.action}` is obeyed"
            return f"{override.reason}; `skycache fly` gives control back{then}"
        if override.since.boot == now.boot and order.issued.monotonic_s < override.since.monotonic_s - _ROUNDING_S:
            return f"it was given before {override.reason}"
        if telemetry.armed and age_s > HANDOVER_S:
            return f"control of an armed aircraft can be given back only by an order under {HANDOVER_S} s old"
    if telemetry.airborne or memory.in_control or order.action != "fly":
        return ""
    if limits.launch == "never":
        return "this node may not arm or take off; its setting launch is never"
    if limits.launch == "approved" and not order.approved_by:
        return "a takeoff needs an operator's approval"
    if memory.stuck_percent is not None and not order.resume:
        return stuck(memory.stuck_percent)
    if age_s > TAKEOFF_S:
        return f"leave to take off lasts {TAKEOFF_S} s, and this was given {age_s:.0f} s ago"
    if not order.resume and telemetry.mode not in (px4.HOLD, px4.MISSION):
        return f"the pilot has selected {telemetry.mode_name}; `skycache fly` takes over"
    return ""


def stuck(percent: float) -> str:
    return f"the battery gauge is stuck at {percent:g} %; mend it, or vouch for a fresh battery with `skycache fly`"


def may_await_a_pilot(order: Order, limits: FlightLimits, telemetry: Telemetry, now: NodeTime) -> bool:
    """An operator's order for a station, which has come by ferry, or to an aircraft that may not take off by itself."""
    is_late = order.issued.boot != now.boot or now.monotonic_s - order.issued.monotonic_s > HANDOVER_S
    is_station = order.action == "fly" and order.route is not None and order.route.is_station
    is_allowed = order.resume and order.approved_by is not None and limits.authority != "off"
    return is_station and is_allowed and (is_late or (limits.launch == "never" and not telemetry.airborne))


def check_route(route: Route, bounds: Bounds, situation: Situation) -> None:
    """Raises Impossible unless every stop and every whole leg keeps to the fence, and between floor and ceiling."""
    airspace = situation.ways.airspace
    if route.speed_m_s > bounds.top_speed_m_s:
        raise Impossible(f"its speed is {route.speed_m_s:g} m/s, and the top speed is {bounds.top_speed_m_s:g} m/s")
    if route.ways and (not route.pad or route.pad.across_m(situation.home) > DRIFT_M):
        raise Impossible("it was made for another pad; carry the aircraft back to its own, and restart its autopilot")
    stops = [route.position(stop) for stop in route.stops]
    for number, stop in enumerate(stops, 1):
        _check_heights(f"stop {number}", stop, stop, bounds, situation)
        if not airspace.permits(stop.place):
            raise Impossible(f"stop {number} is outside the fence, or within its margin", stop.place)
    ring = [] if route.ways else enumerate(itertools.pairwise([*stops, stops[0]]), 1)
    legs = [(f"the leg after stop {number}", leg) for number, leg in ring]
    legs += [("a leg", leg) for way in (*route.ways, route.lead_in) for leg in itertools.pairwise(way)]
    for name, (start, end) in legs:
        if not airspace.permits(start.place, end.place):
            raise Impossible(f"{name} crosses the fence, or comes within its margin", end.place)
        # Only from the pad, or from where a pilot has left it, may it go straight up or down into the band.
        is_way_in = start in (route.pad, *route.lead_in[:1]) and start.place == end.place
        _check_heights(name, end if is_way_in else start, end, bounds, situation)


def _check_heights(name: str, start: Position, end: Position, bounds: Bounds, situation: Situation) -> None:
    for height_m in (each.altitude_amsl_m - situation.home.altitude_amsl_m for each in (start, end)):
        if height_m < bounds.floor_above_home_m:
            raise Impossible(f"it is {height_m:.0f} m above home, and the floor is {bounds.floor_above_home_m:g} m")
        if height_m > bounds.ceiling_above_home_m:
            raise Impossible(f"it is {height_m:.0f} m above home, and the ceiling is {bounds.ceiling_above_home_m:g} m")
    if situation.ways.band and (breach := situation.ways.band.breach(start, end)):
        raise Impossible(f"on {name}, at {breach.place}, {breach.what}", breach.place)


def against_the_mission(mission: Mission, home: Position, parameters: Parameters) -> str:
    rules = parameters.rules
    across_m = max(home.across_m(item.position) for item in mission.items)
    up_m = max(item.position.altitude_amsl_m for item in mission.items) - home.altitude_amsl_m
    if across_m + WANDER_M > rules.from_home_m:
        return f"it goes {across_m:.0f} m from home, and the autopilot's GF_MAX_HOR_DIST is {rules.from_home_m:g}"
    if up_m + WANDER_M > rules.above_home_m:
        return f"it goes {up_m:.0f} m above home, and the autopilot's GF_MAX_VER_DIST is {rules.above_home_m:g}"
    if mission.speed_m_s > parameters["MPC_XY_VEL_MAX"]:
        return f"its speed is {mission.speed_m_s:g} m/s, and {parameters.said('MPC_XY_VEL_MAX')}"
    altitudes_m = [item.position.altitude_amsl_m for item in mission.items if item.command != px4.DO_CHANGE_SPEED]
    descents_m = sum(max(0, start_m - end_m) for start_m, end_m in itertools.pairwise(altitudes_m))
    for name, costed_m_s in (("MPC_Z_V_AUTO_UP", CLIMB_M_S), ("MPC_Z_V_AUTO_DN", DESCENT_M_S)):
        late_s = descents_m / max(parameters[name], 0.1) - descents_m / costed_m_s  # it climbs as far as it descends
        if late_s > max(_UNNOTICED_S, (MARGIN - 1) / 2 * cost_of(mission.items).charge_s):
            return (
                f"{parameters.said(name)}, so it would take {late_s:.0f} s more than costed; set it to {costed_m_s:g}"
            )
    return ""


def datum_gap_m(terrain: Terrain, home: Position) -> float:
    """How much higher the autopilot has its pad than the terrain has. Routes are flown that much higher."""
    gap_m = home.altitude_amsl_m - terrain.ground_amsl_m(home.place)
    if math.isnan(gap_m):
        raise Impossible(f"the terrain has no data at home, {home.place}; run `skycache init` with terrain that has")
    if abs(gap_m) > LARGEST_DATUM_GAP_M:
        raise Impossible(
            f"the autopilot has its pad {abs(gap_m):.0f} m {'above' if gap_m > 0 else 'below'} the terrain, which no "
            "datum explains; wait for a better GPS fix, and check that the terrain is in metres"
        )
    return gap_m
