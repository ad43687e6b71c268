"""How the aircraft gets from one position to another. No I/O.

It keeps to the lines of its route, which are clear of the ground and of other aircraft. It finds a way of its own
only where it has none, as when a pilot hands it over.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.costs import Costs
from skycache.geo.network import Network, network_of, without_bounces
from skycache.geo.places import LatLon, Position, Way
from skycache.geo.router import way_over
from skycache.geo.terrain import DRIFT_M
from skycache.protocol.plans import Route

LEVEL_M = 3  # nearer than this to an altitude, no climb is needed first


class Impossible(Exception):
    """The message says why, for the audit log and the operator."""

    def __init__(self, reason: str, place: LatLon | None = None) -> None:
        super().__init__(reason)
        self.place = place  # where a route goes wrong


@dataclass(frozen=True)
class Ways:
    route: Route
    former: tuple[Way, ...]  # the lines that it has been flying until now
    pad: Position
    costs: Costs
    airspace: Airspace
    without_margin: Airspace
    band: Band | None

    @property
    def own(self) -> Network:
        return network_of(self.route.ways, self.costs)

    def between(self, start: Position, end: Position) -> list[Position]:
        """With both ends."""
        return (
            self.own.way(start, end)
            or min(self._joins(start, end), key=lambda way: self.costs.along(way).charge_s, default=None)
            or self._afresh(start, end)
        )

    def onward(self, start: Position, end: Position) -> list[Position]:
        """From a position that may be a little off the lines."""
        way = self.between(start, end)
        return way if way[0].distance_m(start) < DRIFT_M else [start, *way]

    def _joins(self, start: Position, end: Position) -> Iterator[list[Position]]:
        former, lead_in = network_of(self.former, self.costs), self.route.lead_in
        if way := former.way(start, end):
            yield way
        if (to_pad := former.way(start, self.pad)) and (onward := self.own.way(self.pad, end)):
            yield without_bounces(to_pad + onward)
        if lead_in and (onward := self.own.way(lead_in[-1], end)):
            if way := network_of((lead_in,), self.costs).way(start, lead_in[-1]):
                yield without_bounces(way + onward)
            elif way := former.way(start, lead_in[0]):
                yield without_bounces([*way, *lead_in, *onward])

    def _afresh(self, start: Position, end: Position) -> list[Position]:
        """An aircraft that has drifted into the margin may still go home, as long as it keeps inside the fence."""
        is_homeward = end == self.pad
        if start.across_m(end) < LEVEL_M:  # climbing first would only waste charge
            return [start, end]
        for airspace in (self.airspace.roomier, self.airspace, self.without_margin)[: 2 + is_homeward]:
            if self.band:
                if way := way_over(self.band, airspace, self.costs, start, end):
                    return list(way)
            elif (corners := airspace.path(start.place, end.place)) is not None:
                places, altitude_amsl_m = (start.place, *corners, end.place), self.route.altitude_amsl_m
                level = [Position(place=place, altitude_amsl_m=altitude_amsl_m) for place in places]
                is_level = start != self.pad and abs(start.altitude_amsl_m - altitude_amsl_m) <= LEVEL_M
                return [*([] if is_level else [start]), *level, *([] if level[-1] == end else [end])]
        limit = "the fence and the band above the ground" if self.band else "the fence"
        raise Impossible(f"there is no way {'home' if is_homeward else 'to the route'} that keeps inside {limit}")
