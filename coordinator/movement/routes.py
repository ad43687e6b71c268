"""Routes that keep inside the fence, and vehicles that keep apart. No I/O.

A vehicle changes height only straight above its own pad, and otherwise flies level in a layer of its own.
Every route keeps clear of every other vehicle's pad, so nobody passes through a climb.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.settings import Flight
from skycache.geo.airspace import Airspace
from skycache.geo.fence import Zone, zones_around
from skycache.geo.places import LatLon, Position
from skycache.protocol.plans import MAX_STOPS, Route, Stop

_PLANNING_MARGIN_M = 1  # beyond the gate's own, so that rounding never makes it refuse
_SAME_PAD_M = 4
_KEEP_OUTS = 200


class Unroutable(Exception):
    """The message says why, for the operator."""


class Traffic(NamedTuple):
    """Another vehicle, and the routes that it may be on: the one that it has accepted, and any on its way to it."""

    name: str
    pad: LatLon
    routes: Sequence[Route]
    position: Position | None  # if it is in the air


class Charter:
    def __init__(self, flight: Flight, range_m: float, highest_ground_amsl_m: float) -> None:
        self._flight, self._range_m = flight, range_m
        self._lowest_amsl_m = round(highest_ground_amsl_m + flight.height_m)

    def route(
        self,
        stops: Sequence[Stop],
        home: Position,
        now: Position | None,
        layer_amsl_m: float | None,
        others: Sequence[Traffic],
    ) -> Route:
        """`now` is where the vehicle is, if it is in the air, and `layer_amsl_m` the layer that it has there."""
        flight = self._flight
        nearest = sorted(others, key=lambda other: other.pad.distance_m(home.place))[:_KEEP_OUTS]
        if nearest and now is None and nearest[0].pad.distance_m(home.place) <= flight.separation_m + _SAME_PAD_M:
            raise Unroutable(
                f"its pad is within {flight.separation_m + _SAME_PAD_M:g} m of {nearest[0].name}'s; move one of them"
            )
        keep_out = tuple(
            Zone(inclusion=False, center=other.pad, radius_m=flight.separation_m) for other in sorted(nearest)
        )
        wider = [zone.model_copy(update={"radius_m": flight.separation_m + _PLANNING_MARGIN_M}) for zone in keep_out]
        airspace = Airspace(
            home.place, zones_around(flight.fence, home.place), flight.margin_m + _PLANNING_MARGIN_M, wider
        )
        route = Route(
            stops=self._round_the_zones(stops, airspace),
            altitude_amsl_m=0,
            speed_m_s=min(flight.speed_m_s, flight.top_speed_m_s),
            keep_out=keep_out,
        )
        if now is None:
            self._require_clear_climb(home.place, others)
        return route.model_copy(update={"altitude_amsl_m": self._layer(route, home, now, layer_amsl_m, others)})

    def _round_the_zones(self, stops: Sequence[Stop], airspace: Airspace) -> tuple[Stop, ...]:
        """A stop that is not allowed is moved to the nearest place that is, if that is still in radio reach."""
        placed = []
        for number, stop in enumerate(stops, 1):
            if not (place := airspace.nearest_allowed(stop.place, min(300, 0.7 * self._range_m))):
                raise Unroutable(f"stop {number} is outside the fence, or deep in a no-fly zone")
            placed.append(Stop(place=place, hold_s=stop.hold_s))
        routed = []
        for number, (stop, following) in enumerate(itertools.pairwise([*placed, placed[0]]), 1):
            if (corners := airspace.path(stop.place, following.place)) is None:
                raise Unroutable(f"there is no way on from stop {number} that keeps inside the fence")
            routed += [stop, *(Stop(place=corner) for corner in corners)]
        if len(routed) > MAX_STOPS:
            raise Unroutable(f"the route needs more than {MAX_STOPS} waypoints; simplify the fence")
        return tuple(routed)

    def _require_clear_climb(self, pad: LatLon, others: Sequence[Traffic]) -> None:
        for other in others:
            for route in other.routes:
                is_known = any(zone.center and zone.center.distance_m(pad) <= _SAME_PAD_M for zone in route.keep_out)
                if not is_known and self._may_meet([pad], _haunts(route, other.pad)):
                    raise Unroutable(f"it waits until {other.name} has a route that keeps clear of its pad")

    def _may_meet(self, ours: Sequence[LatLon], theirs: Sequence[LatLon]) -> bool:
        """By the boxes round them, widened for detours on the way home."""
        a, b = ([ours[0].offset_m(place) for place in places] for places in (ours, theirs))
        gap_m = 2 * self._flight.separation_m + self._flight.margin_m
        return all(
            min(p[axis] for p in a) - gap_m < max(p[axis] for p in b)
            and min(p[axis] for p in b) - gap_m < max(p[axis] for p in a)
            for axis in (0, 1)
        )

    def _layer(
        self, route: Route, home: Position, now: Position | None, own_amsl_m: float | None, others: Sequence[Traffic]
    ) -> float:
        flight = self._flight
        floor_amsl_m = (
            home.altitude_amsl_m + flight.floor_above_home_m + 2
        )  # a home's altitude wanders by a metre or two
        top_amsl_m = home.altitude_amsl_m + flight.ceiling_above_home_m - 2
        layers = [
            self._lowest_amsl_m + step * flight.layer_m
            for step in range(int((top_amsl_m - self._lowest_amsl_m) // flight.layer_m) + 1)
        ]
        layers = [own_amsl_m] if own_amsl_m is not None else [layer for layer in layers if layer >= floor_amsl_m]
        taken = [(r.altitude_amsl_m, _haunts(r, other.pad)) for other in others for r in other.routes]
        taken += [(o.position.altitude_amsl_m, [o.position.place]) for o in others if o.position and not o.routes]
        ours = [*_haunts(route, home.place), *([now.place] if now else [])]

        def sharers(layer: float) -> list[list[LatLon]]:
            return [places for altitude, places in taken if abs(altitude - layer) < flight.layer_m - 0.5]

        def is_reachable(layer: float) -> bool:
            low, high = sorted((layer, now.altitude_amsl_m)) if now and own_amsl_m is None else (0, 0)
            return not any(
                low < altitude < high and now and self._may_meet([now.place], places) for altitude, places in taken
            )

        # A layer is shared only when there is no empty one, and then only with vehicles far away.
        for layer in sorted(
            layers, key=lambda layer: (bool(sharers(layer)), abs(layer - now.altitude_amsl_m) if now else 0)
        ):
            if is_reachable(layer) and not any(self._may_meet(ours, places) for places in sharers(layer)):
                return layer
        raise Unroutable("no altitude layer is free for it; raise ceiling_above_home_m, or lower height_m or layer_m")


def _haunts(route: Route, pad: LatLon) -> list[LatLon]:
    return [pad, *(stop.place for stop in route.stops)]


def are_alike(old: Route, new: Route) -> bool:
    """Whether the new one is not worth an order. A hold may be off by a doubling."""
    if (len(old.stops), old.altitude_amsl_m, old.speed_m_s) != (len(new.stops), new.altitude_amsl_m, new.speed_m_s):
        return False
    pads = [[zone.center for zone in route.keep_out if zone.center] for route in (old, new)]
    same_pads = len(pads[0]) == len(pads[1]) and all(a.distance_m(b) <= _SAME_PAD_M for a, b in zip(*pads, strict=True))
    pairs = zip(old.stops, new.stops, strict=True)
    return same_pads and all(
        a.place.distance_m(b.place) <= 2 * _SAME_PAD_M and b.hold_s <= 2 * a.hold_s <= 4 * b.hold_s for a, b in pairs
    )
