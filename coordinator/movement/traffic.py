"""Choosing, among an aircraft's lanes, one that keeps it apart from all the others. No I/O."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from coordinator.movement.airways import Goal, Unroutable
from coordinator.movement.routes import Routes, are_alike
from coordinator.movement.separation import lines_of, may_meet
from skycache.geo.network import ON_LINE_M, network_of
from skycache.geo.places import LatLon, Position
from skycache.geo.profile import Lane
from skycache.protocol.plans import Route


class Busy(Unroutable):
    """It can go once another aircraft is out of the way."""


class Traffic(NamedTuple):
    name: str
    routes: Sequence[Route]
    position: Position | None = None  # if it is in the air; in the routes' datum
    is_piloted: bool = False  # and so it may be off its lines


def clear_route(
    routes: Routes,
    own: Traffic,
    goals: Sequence[Goal],
    others: Sequence[Traffic],
    *,
    once: bool = False,
    making_for: LatLon | None = None,
) -> Route:
    """The route that it has, if that will do. `making_for` is the stop that it is flying to now."""
    choices = routes.choices(own.name, goals, once=once)
    if not routes.terrain and not once:  # layers cost nothing to work out; it keeps its own, or takes an empty one
        mine, theirs = ([r.altitude_amsl_m for each in who for r in each.routes] for who in ([own], others))

        def is_among(route: Route, altitudes_m: list[float]) -> bool:
            return any(abs(route.altitude_amsl_m - each) < routes.separation.above_m for each in altitudes_m)

        choices = iter(sorted(choices, key=lambda each: (not is_among(each[1], mine[-1:]), is_among(each[1], theirs))))
    blocker, has_fitted = None, False
    for lane, route in choices:
        if own.position and own.routes and are_alike(own.routes[-1], route):
            return own.routes[-1]
        fits = routes.charge_s(own.name, route) <= routes.aircraft[own.name].bounds.fresh_s
        if has_fitted and not fits:  # it is better to wait for a lane that the battery lasts for
            continue
        has_fitted |= fits
        for joined in _joinings(routes, own, route, lane, making_for):
            if not (other := _in_the_way(routes, joined, others)):
                return joined
            blocker = blocker or other
    if blocker:
        raise Busy(f"it waits for {blocker}, since no lane keeps the two apart")
    raise Unroutable(
        "no way from where it is keeps inside the fence and the limits of height; fly it nearer to its pad"
    )


def _joinings(routes: Routes, own: Traffic, route: Route, lane: Lane, making_for: LatLon | None) -> Iterator[Route]:
    """In the air: with a way in from where it is; or with none, so that it changes routes above its pad."""
    if not own.position:
        yield route
        return
    lines = tuple(line for each in own.routes for line in lines_of(each))
    foot = network_of(lines, routes.costs(own.name)).foot(own.position)
    start = foot.position if foot and foot.off_m <= ON_LINE_M else own.position
    stop = (
        route.stops[0] if route.once else min(route.stops, key=lambda s: s.place.distance_m(making_for or start.place))
    )
    if lead_in := routes.lead_in(own.name, start, route, stop, lane):
        yield route.model_copy(update={"lead_in": lead_in})
    if foot and foot.off_m <= ON_LINE_M and own.routes[-1].pad == route.pad and routes.aircraft[own.name].follows_ways:
        yield route


def _in_the_way(routes: Routes, route: Route, others: Sequence[Traffic]) -> str | None:
    for other in others:
        lines = [lines_of(each) for each in other.routes]
        if other.position and (other.is_piloted or not lines):
            lines.append(((other.position, other.position),))
        if any(may_meet(lines_of(route), each, routes.separation) for each in lines):
            return other.name
    return None
