"""Turning a route into a mission that is safe to finish with nobody watching: bounded holds, then home. No I/O."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from onboard.flight.parameters import MissionRules
from skycache.geo import px4
from skycache.geo.airspace import Airspace
from skycache.geo.places import LatLon, Position
from skycache.protocol.plans import Route

MAX_ITEMS = 48  # the smallest flight boards hold 50, and two may be added for PX4's sake
LEVEL_M = 3  # nearer than this to the route's altitude, no climb is needed first
SHORTEST_STAY_S = 10
_LEAST_TAKEOFF_M = 12  # PX4 wants a takeoff above NAV_ACC_RAD, which is 10 m unless the airframe sets it


class Impossible(Exception):
    """The message says why, for the audit log and the operator."""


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


@dataclass(frozen=True)
class Mission:
    items: tuple[Item, ...]
    speed_m_s: float
    first: int = 0  # the item to begin at

    def on_the_wire(self) -> list[WireItem]:
        return [
            WireItem(item.command, px4.FRAME_MISSION, 1, self.speed_m_s, 0, 0, 0)
            if item.command == px4.DO_CHANGE_SPEED
            else WireItem(
                item.command,
                px4.FRAME_AMSL,
                item.hold_s,
                0,
                *item.position.place.e7,
                item.position.altitude_amsl_m,
            )
            for item in self.items
        ]

    def time_left_s(self, index: int, position: Position, held_s: float) -> tuple[float, float]:
        """Until it turns for home, and until it has landed."""
        current, later = self.items[index], self.items[index + 1 :]
        first_s = px4.travel_s(position, current.position, self.speed_m_s) * (not held_s) + max(
            0, current.hold_s - held_s
        )
        outward_s = sum(item.travel_s + item.hold_s for item in later if item.stop is not None)
        return (first_s + outward_s) * (current.stop is not None), first_s + sum(
            item.travel_s + item.hold_s for item in later
        )


@dataclass(frozen=True)
class Situation:
    position: Position
    stopping_place: LatLon
    home: Position
    airborne: bool
    flight_left_s: float  # before the reserve
    airspace: Airspace
    without_margin: Airspace
    rules: MissionRules


def check_route(route: Route, airspace: Airspace) -> None:
    places = [stop.place for stop in route.stops]
    for number, place in enumerate(places, 1):
        if not airspace.permits(place):
            raise Impossible(f"stop {number} is outside the fence, or within its margin")
    for number, leg in enumerate(itertools.pairwise([*places, places[0]]), 1):
        if not airspace.permits(*leg):
            raise Impossible(f"the leg after stop {number} crosses the fence, or comes within its margin")


def lap_s(route: Route) -> float:
    places = [stop.place for stop in route.stops]
    return sum(
        px4.level_s(a.distance_m(b), route.speed_m_s) for a, b in itertools.pairwise([*places, places[0]])
    ) + sum(stop.hold_s for stop in route.stops)


class _Builder:
    def __init__(self, situation: Situation, altitude_amsl_m: float, speed_m_s: float, first_stop: int | None) -> None:
        self._situation, self._altitude_amsl_m, self._speed_m_s = situation, altitude_amsl_m, speed_m_s
        self.items: list[Item] = []
        self.elapsed_s = 0.0
        self._at = situation.position
        # Heights change only straight up or down, which is what keeps vehicles in their layers apart.
        if not situation.airborne:
            self.add(self._item(px4.NAV_TAKEOFF, self._at, self._at.place, stop=first_stop))
        self.items.append(Item(px4.DO_CHANGE_SPEED, self._at, stop=first_stop))
        if situation.airborne and abs(self._at.altitude_amsl_m - altitude_amsl_m) > LEVEL_M:
            self.add(self._item(px4.NAV_WAYPOINT, self._at, situation.stopping_place, stop=first_stop))
        self._is_first_leg = True

    def _item(self, command: int, start: Position, place: LatLon, hold_s: float = 0, stop: int | None = None) -> Item:
        altitude_amsl_m = self._situation.home.altitude_amsl_m if command == px4.NAV_LAND else self._altitude_amsl_m
        position = Position(place=place, altitude_amsl_m=altitude_amsl_m)
        return Item(command, position, hold_s, px4.travel_s(start, position, self._speed_m_s), stop)

    def add(self, *items: Item) -> None:
        self.items += items
        self.elapsed_s += seconds(items)
        self._at, self._is_first_leg = items[-1].position, False

    def _corners(self, start: LatLon, end: LatLon, *, first: bool, homeward: bool) -> list[LatLon]:
        """A vehicle that has drifted into the margin may still go home, as long as it keeps inside the fence."""
        situation = self._situation
        for airspace in (situation.airspace, situation.without_margin)[: 1 + homeward]:
            begin = situation.stopping_place if first and situation.airborne else start
            corners = airspace.path(begin, end)
            if corners is not None and situation.without_margin.permits(start, begin):
                # The autopilot heads for the next item from where it is, not from where it would have stopped.
                return corners if airspace.permits(start, [*corners, end][0]) else [begin, *corners]
        raise Impossible(f"there is no way {'home' if homeward else 'to the route'} that keeps inside the fence")

    def way_to(self, place: LatLon, hold_s: float, stop: int | None, start: Position | None = None) -> list[Item]:
        at, items = start or self._at, []
        for corner in self._corners(at.place, place, first=self._is_first_leg and start is None, homeward=stop is None):
            items.append(self._item(px4.NAV_WAYPOINT, at, corner, stop=stop))
            at = items[-1].position
        return [*items, self._item(px4.NAV_WAYPOINT, at, place, hold_s, stop)]

    def way_home(self, start: Position | None = None) -> list[Item]:
        items = self.way_to(self._situation.home.place, 0, None, start)
        return [*items, self._item(px4.NAV_LAND, items[-1].position, self._situation.home.place)]

    def finish(self) -> Mission:
        self.add(*self.way_home())
        return _acceptable(Mission(tuple(self.items), self._speed_m_s), self._situation)


def _acceptable(mission: Mission, situation: Situation) -> Mission:
    """With what PX4 demands of a mission that begins in the air: a first waypoint nearby, and perhaps a takeoff."""
    if not situation.airborne:
        return mission
    (speed, first, *rest), here, rules = mission.items, situation.position, situation.rules
    share = rules.first_waypoint_m / 2 / (here.place.distance_m(first.position.place) or 1)
    items = [speed, first, *rest]
    if share < 1:
        near = replace(first, position=here.toward(first.position, share), hold_s=0, travel_s=first.travel_s * share)
        items[1:2] = near, replace(first, travel_s=first.travel_s - near.travel_s)
    if rules.needs_takeoff:  # it is there to be counted, and the mission begins after it
        altitude_amsl_m = max(here.altitude_amsl_m, situation.home.altitude_amsl_m + _LEAST_TAKEOFF_M)
        items.insert(0, Item(px4.NAV_TAKEOFF, Position(place=here.place, altitude_amsl_m=altitude_amsl_m)))
    return Mission(tuple(items), mission.speed_m_s, int(rules.needs_takeoff))


def seconds(items: Sequence[Item]) -> float:
    return sum(item.travel_s + item.hold_s for item in items)


def going_home(situation: Situation, altitude_amsl_m: float, speed_m_s: float) -> Mission:
    if situation.stopping_place.distance_m(situation.home.place) < LEVEL_M:  # climbing first would only waste charge
        altitude_amsl_m = situation.position.altitude_amsl_m
    return _Builder(situation, altitude_amsl_m, speed_m_s, None).finish()


def flying(route: Route, situation: Situation, first_stop: int, held_s: float, horizon_s: float) -> Mission | None:
    """The route from one of its stops, as far as the horizon and the battery allow. None if they allow nothing."""
    builder, stops = _Builder(situation, route.altitude_amsl_m, route.speed_m_s, first_stop), 0
    is_station, home_s = len(route.stops) == 1, 0.0
    # At least two stops, so that there is always a leg on which to renew the mission.
    while stops < 1 + (not is_station) or (builder.elapsed_s < horizon_s and not is_station):
        index = (first_stop + stops) % len(route.stops)
        stop = route.stops[index]
        hold_s = 0 if is_station else max(0, stop.hold_s - held_s * (not stops))
        way = builder.way_to(stop.place, round(hold_s, 2), index)
        home = builder.way_home(way[-1].position)
        spare_s = situation.flight_left_s - builder.elapsed_s - seconds(way) - seconds(home)
        if len(builder.items) + len(way) + len(home) > MAX_ITEMS:
            if not stops:
                raise Impossible(f"the way round the fence needs more than {MAX_ITEMS} waypoints")
            break
        if spare_s < (SHORTEST_STAY_S if is_station else 0):
            break
        # A lap is begun only if it can be finished, so that a ferry changes its battery where its tour begins.
        if index == 1 and stops and situation.flight_left_s - builder.elapsed_s - home_s < lap_s(route):
            break
        home_s = seconds(home)
        if is_station:
            way = builder.way_to(stop.place, round(min(horizon_s, spare_s), 2), index)
        builder.add(*way)
        stops += 1
    return builder.finish() if stops else None
