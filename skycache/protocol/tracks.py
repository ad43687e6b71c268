"""A route written out from its pad round to it again, as the gate would fly it, with what that costs. No I/O."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from skycache.geo.costs import Cost, Costs, hover, total
from skycache.geo.network import network_of, points
from skycache.geo.places import FlatMap, Position
from skycache.geo.terrain import DRIFT_M, Floats
from skycache.protocol.plans import Route

EXTRA_ITEMS = 6  # that a mission may have beyond its track: its speed, a place to brake, and what PX4 demands
_LEVEL_M = 3


class Waypoint(NamedTuple):
    position: Position
    hold_s: float
    stop: int | None  # that it is
    reached: Cost  # from takeoff


def radius_m(start: Position, end: Position) -> float:
    """For the waypoint that ends a leg. It is also how far off its track PX4 lets an aircraft be, before it makes for
    that waypoint's altitude at once. So a slope gets more than PX4's own, for which 0 stands."""
    return (
        DRIFT_M if abs(end.altitude_amsl_m - start.altitude_amsl_m) > _LEVEL_M and start.across_m(end) > DRIFT_M else 0
    )


def track(route: Route, costs: Costs) -> list[Waypoint]:
    """One sortie, or one lap. The first and the last waypoint are the pad."""
    assert route.pad
    network, stops = network_of(route.ways, costs), route.stops
    closing = [] if route.once or route.is_station else [(route.position(stops[0]), 0.0, None)]
    goals = [
        *((route.position(stop), stop.hold_s, at) for at, stop in enumerate(stops)),
        *closing,
        (route.pad, 0, None),
    ]
    waypoints, spent = [Waypoint(route.pad, 0, None, Cost())], costs.takeoff(0)
    for goal, hold_s, stop in goals:
        way = network.way(waypoints[-1].position, goal) or []
        legs = list(itertools.pairwise(way)) or [(goal, goal)]
        for leg in legs:
            spent = total((spent, costs.between(*leg), costs.landing(0) if leg[1] == route.pad else Cost()))
            waypoints.append(Waypoint(leg[1], 0, None, spent))
        waypoints[-1] = waypoints[-1]._replace(position=goal, hold_s=hold_s, stop=stop)
        spent = total((spent, hover(hold_s)))
    return waypoints


def each_second(waypoints: list[Waypoint], flat: FlatMap) -> Floats:
    """East, north and up, from takeoff to landing."""
    marks_s = [each.reached.flight_s + hold_s for each in waypoints for hold_s in (0, each.hold_s)]
    corners = np.repeat(points(flat, (each.position for each in waypoints)), 2, axis=0)
    return np.column_stack([np.interp(np.arange(math.ceil(marks_s[-1]) + 1), marks_s, axis) for axis in corners.T])


def lap_end(waypoints: list[Waypoint], route: Route) -> Waypoint:
    """Where a tour's track is back at its first stop."""
    return next(each for each in reversed(waypoints) if each.position == route.position(route.stops[0]))
