"""Turning a route into a mission that is safe to finish with nobody watching: bounded holds, then home. No I/O."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from onboard.flight import px4_return
from onboard.flight.parameters import MissionRules
from onboard.flight.ways import Impossible, Ways
from skycache.geo import px4
from skycache.geo.costs import Cost, Costs, hover, total
from skycache.geo.places import Position, Way
from skycache.protocol.tracks import EXTRA_ITEMS, radius_m

SHORTEST_STAY_S = 10
_USUAL_ITEMS = 48  # laps are written out only this far, which the smallest flight boards hold
_LEAST_TAKEOFF_M = 12  # PX4 wants a takeoff above NAV_ACC_RAD, which is 10 m unless the airframe sets it


class WireItem(NamedTuple):
    """An item as MAVLink carries it."""

    command: int
    frame: int
    param1: float
    param2: float
    latitude_e7: int
    longitude_e7: int
    altitude_m: float  # the frame says above what

    def is_like(self, other: "WireItem") -> bool:
        """An autopilot hands back what it understood, in its own rounding."""
        if self.command != other.command or self.command == px4.DO_CHANGE_SPEED:
            return self.command == other.command and abs(self.param2 - other.param2) < 0.01
        same_datum = (self.frame in (0, px4.FRAME_AMSL)) == (other.frame in (0, px4.FRAME_AMSL))
        same_place = max(abs(self.latitude_e7 - other.latitude_e7), abs(self.longitude_e7 - other.longitude_e7)) <= 1
        same_value = abs(self.param1 - other.param1) < 0.01 + 1e-6 * abs(self.param1)
        return same_datum and same_place and same_value and abs(self.altitude_m - other.altitude_m) < 0.01


def are_alike(ours: Sequence[WireItem], theirs: Sequence[WireItem]) -> bool:
    return len(ours) == len(theirs) and all(map(WireItem.is_like, ours, theirs))


@dataclass(frozen=True)
class Item:
    command: int
    position: Position
    hold_s: float = 0
    travel_s: float = 0  # from the item before
    stop: int | None = None  # the stop of the route that it is, or leads to; None on the way home
    charge_s: float = 0  # likewise
    radius_m: float = 0

    @property
    def cost(self) -> Cost:
        """Format 1 knew only the time."""
        return Cost(self.travel_s + self.hold_s, max(self.charge_s, self.travel_s) + self.hold_s)


def cost_of(items: Iterable[Item]) -> Cost:
    return total(item.cost for item in items)


@dataclass(frozen=True)
class Mission:
    items: tuple[Item, ...]
    speed_m_s: float
    first: int = 0  # the item to begin at
    ways_in: tuple[Way, ...] = ()  # where it begins off its route's lines: to its first stop, and home
    order: int = 0  # that it was made for

    def on_the_wire(self) -> list[WireItem]:
        return [
            WireItem(item.command, px4.FRAME_MISSION, 1, self.speed_m_s, 0, 0, 0)
            if item.command == px4.DO_CHANGE_SPEED
            else WireItem(
                item.command,
                px4.FRAME_AMSL,
                item.hold_s,
                item.radius_m,
                *item.position.place.e7,
                item.position.altitude_amsl_m,
            )
            for item in self.items
        ]

    def left(self, index: int, position: Position, held_s: float, costs: Costs) -> list[Item]:
        """The items to come, with only what remains of the first."""
        current, *later = self.items[index:]
        travel_s, charge_s = Cost() if held_s else costs.between(position, current.position)
        return [replace(current, travel_s=travel_s, charge_s=charge_s, hold_s=max(0, current.hold_s - held_s)), *later]


@dataclass(frozen=True)
class Situation:
    """Altitudes are in the route's datum, to which the autopilot's adds `datum_m`."""

    approach: Way  # from the aircraft to where a mission in the air begins
    is_mid_leg: bool  # and then it need not stop there, if it goes straight on
    home: Position
    datum_m: float
    airborne: bool
    charge_left_s: float  # before the reserve
    ways: Ways
    rules: MissionRules
    most_waypoints: int

    @property
    def position(self) -> Position:
        return self.approach[0]


class _Builder:
    def __init__(self, situation: Situation, first_stop: int | None) -> None:
        self._situation, self._ways, self._costs = situation, situation.ways, situation.ways.costs
        self.items = [Item(px4.DO_CHANGE_SPEED, situation.position, stop=first_stop)]
        self.spent = Cost()
        self._at: Position | None = None  # None: where the aircraft is
        self._ways_in: tuple[Way, ...] = ()

    def _line(self, start: Position | None, end: Position) -> list[Position]:
        """Without its start."""
        situation = self._situation
        if start is None and situation.airborne:
            here, joined = situation.position, situation.approach[-1]
            way = self._ways.onward(joined, end)
            is_straight = (
                way[1:] and here.distance_m(joined) + joined.distance_m(way[1]) < here.distance_m(way[1]) + 0.1
            )
            return way[1:] if situation.is_mid_leg and is_straight else way
        return self._ways.between(start or self._ways.pad, end)[1:] or [end]

    def _waypoints(self, start: Position, line: Sequence[Position], stop: int | None) -> list[Item]:
        items = []
        for position in line:
            travel_s, charge_s = self._costs.between(start, position)
            items.append(Item(px4.NAV_WAYPOINT, position, 0, travel_s, stop, charge_s, radius_m(start, position)))
            start = position
        return items

    def way_to(self, stop: int) -> list[Item]:
        situation, route = self._situation, self._ways.route
        line = self._line(self._at, route.position(route.stops[stop]))
        if self._at or situation.airborne:
            return self._waypoints(self._at or situation.position, line, stop)
        above = situation.position.at(line[0].altitude_amsl_m)
        travel_s, charge_s = self._costs.takeoff(above.altitude_amsl_m - situation.home.altitude_amsl_m)
        takeoff = Item(px4.NAV_TAKEOFF, above, 0, travel_s, stop, charge_s)
        return [takeoff, *self._waypoints(above, line[1:] or line, stop)]

    def way_home(self, start: Position | None) -> list[Item]:
        home, here = self._situation.home, start or self._situation.position
        *line, above = self._line(start, self._ways.pad)[:-1] or [here]
        above = home.at(above.altitude_amsl_m)
        travel_s, charge_s = self._costs.landing(above.altitude_amsl_m - home.altitude_amsl_m)
        return [*self._waypoints(here, [*line, above], None), Item(px4.NAV_LAND, home, 0, travel_s, None, charge_s)]

    def add(self, way: list[Item], hold_s: float = 0) -> None:
        situation, ways = self._situation, self._ways
        if self._at is None and situation.airborne and not all(map(ways.own.has, situation.approach)):
            ends = {way[-1].position if way[-1].stop is not None else ways.pad, ways.pad}
            *before, joined = situation.approach
            self._ways_in = (
                tuple((*before, *ways.onward(joined, end)) for end in ends) if ways.route.ways or ways.band else ()
            )
        way = [*way[:-1], replace(way[-1], hold_s=round(hold_s, 2))]
        self.items = [way[0], *self.items, *way[1:]] if way[0].command == px4.NAV_TAKEOFF else self.items + way
        self.spent, self._at = total((self.spent, cost_of(way))), way[-1].position

    def finish(self) -> Mission:
        situation = self._situation
        self.add(self.way_home(self._at))
        items, first = _acceptable(self.items, situation)
        if situation.rules.returns_along_it:
            items = _safe_to_return_from(items, situation)
        if len(items) > situation.most_waypoints:
            raise Impossible(f"it needs {len(items)} waypoints, and most_waypoints is {situation.most_waypoints}")
        shifted = (replace(each, position=each.position.raised(situation.datum_m)) for each in items)
        return Mission(tuple(shifted), self._ways.route.speed_m_s, first, self._ways_in)


def _split(item: Item, start: Position, share: float) -> tuple[Item, Item]:
    """One more waypoint on the same line, which PX4 flies through."""
    near, far = (replace(item, travel_s=item.travel_s * s, charge_s=item.charge_s * s) for s in (share, 1 - share))
    return replace(near, position=start.toward(item.position, share), hold_s=0), far


def _safe_to_return_from(given: list[Item], situation: Situation) -> list[Item]:
    """With waypoints added wherever the nearest would lie beyond a no-fly zone or a hill, as far as there is room."""
    items, ways = list(given), situation.ways
    while len(items) < situation.most_waypoints:
        indexes = [index for index, item in enumerate(items) if item.command == px4.NAV_WAYPOINT or not index]
        line = [items[index].position for index in indexes]
        if not (found := px4_return.unsafe_shortcut(line, ways.without_margin, ways.band)):
            break
        leg, share = found
        items[indexes[leg + 1] : indexes[leg + 1] + 1] = _split(items[indexes[leg + 1]], line[leg], share)
    return items


def _acceptable(given: list[Item], situation: Situation) -> tuple[list[Item], int]:
    """With what PX4 demands of a mission that begins in the air: a first waypoint nearby, and perhaps a takeoff."""
    if not situation.airborne:
        return given, 0
    (speed, first, *rest), here, rules = given, situation.position, situation.rules
    share = rules.first_waypoint_m / 2 / (here.place.distance_m(first.position.place) or 1)
    items = [speed, first, *rest]
    if share < 1:
        items[1:2] = _split(first, here, share)
    if rules.needs_takeoff:  # it is there to be counted, and the mission begins after it
        altitude_amsl_m = max(here.altitude_amsl_m, situation.home.altitude_amsl_m + _LEAST_TAKEOFF_M)
        items.insert(0, Item(px4.NAV_TAKEOFF, here.at(altitude_amsl_m)))
    return items, int(rules.needs_takeoff)


def going_home(situation: Situation) -> Mission:
    return _Builder(situation, None).finish()


def needed_s(situation: Situation, first_stop: int) -> float:
    """The charge for a whole sortie, or a whole lap, and home."""
    route, builder = situation.ways.route, _Builder(situation, first_stop)
    stops = route.stops
    for index in (*range(first_stop, len(stops)), *(() if route.once else range(first_stop))):
        builder.add(builder.way_to(index), SHORTEST_STAY_S if route.is_station else stops[index].hold_s)
    if not route.once and not route.is_station:
        builder.add(builder.way_to(first_stop))
    return builder.spent.charge_s + cost_of(builder.way_home(builder.items[-1].position)).charge_s


def _lap_s(ways: Ways) -> float:
    route = ways.route
    legs = zip(route.stops, (*route.stops[1:], route.stops[0]), strict=True)
    lines = (ways.between(route.position(start), route.position(end)) for start, end in legs)
    return total((*map(ways.costs.along, lines), *(hover(stop.hold_s) for stop in route.stops))).charge_s


def flying(situation: Situation, first_stop: int, held_s: float, horizon_s: float) -> Mission | None:
    """The route from one of its stops, as far as the horizon and the battery allow. None if they allow nothing."""
    route, builder = situation.ways.route, _Builder(situation, first_stop)
    is_lapping = not route.once and not route.is_station
    # A sortie is written out whole. A tour has at least two stops, so that there is a leg on which to renew it.
    least, stops, home_s = 2 if is_lapping else len(route.stops) - first_stop, 0, 0.0
    while stops < least or (is_lapping and builder.spent.flight_s < horizon_s):
        index = (first_stop + stops) % len(route.stops)
        wanted_s = horizon_s if route.is_station else max(0, route.stops[index].hold_s - held_s * (not stops))
        way = builder.way_to(index)
        home = builder.way_home(way[-1].position)
        left_s = situation.charge_left_s - builder.spent.charge_s
        spare_s = left_s - cost_of(way + home).charge_s
        most = min(_USUAL_ITEMS if stops >= least else math.inf, situation.most_waypoints - EXTRA_ITEMS // 2)
        if stops and len(builder.items) + len(way) + len(home) > most:
            break
        if spare_s < (wanted_s if is_lapping else min(wanted_s, SHORTEST_STAY_S)):
            break
        # A lap is begun only if it can be finished, so that a ferry changes its battery where its tour begins.
        if is_lapping and index == 1 and stops and left_s - home_s < _lap_s(situation.ways):
            break
        builder.add(way, min(wanted_s, spare_s))
        stops, home_s = stops + 1, cost_of(home).charge_s
    return builder.finish() if stops else None
