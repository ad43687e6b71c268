"""When a ferry on a route is in radio reach of each area that it serves. No I/O."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from coordinator.movement.routes import Routes
from coordinator.planning.world import BASE
from skycache.geo.network import points
from skycache.geo.places import FlatMap
from skycache.protocol.plans import Passage, Route, Timetable
from skycache.protocol.tracks import each_second, lap_end, track

MOST_PASSAGES = 24  # for one area
_WATCHED = 8  # of those. The rest are in hand, so that a timetable need not be sent again for each one that passes.
_JOINED_S = 2
_LAST_S = 1e6


class Contact(NamedTuple):
    area: str
    from_s: float
    until_s: float

    def later(self, by_s: float) -> "Contact":
        return Contact(self.area, self.from_s + by_s, self.until_s + by_s)


def joined(contacts: Iterable[Contact]) -> list[Contact]:
    kept: list[Contact] = []
    for each in sorted(contacts):
        if kept and kept[-1].area == each.area and each.from_s <= kept[-1].until_s + _JOINED_S:
            kept[-1] = kept[-1]._replace(until_s=max(each.until_s, kept[-1].until_s))
        else:
            kept.append(each)
    return kept


@functools.lru_cache(512)
def contacts(routes: Routes, name: str, route: Route) -> list[Contact]:
    """From takeoff, for one sortie or one lap."""
    waypoints = track(route, routes.costs(name))
    flat = FlatMap(waypoints[0].position.place)
    flown = each_second(waypoints, flat)
    found = []
    for area in {BASE, *(stop.area for stop in route.stops if stop.area)}:
        site = routes.sites.get(area)
        antenna = site.antenna if site and math.isfinite(site.ground_amsl_m) else waypoints[0].position
        is_near = np.linalg.norm(flown - points(flat, [antenna]), axis=1) <= routes.range_m
        edges_s = np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2)
        found += [Contact(area, float(begin_s), float(end_s - 1)) for begin_s, end_s in edges_s]
    return found


class Laps(NamedTuple):
    """A tour's flight, in its parts."""

    out_s: float  # from takeoff to its first stop
    lap_s: float
    back_s: float
    lap_charge_s: float
    other_charge_s: float
    back_charge_s: float

    @classmethod
    def of(cls, routes: Routes, name: str, route: Route) -> "Laps":
        waypoints = track(route, routes.costs(name))
        begun, ended = next(each for each in waypoints if each.stop == 0).reached, lap_end(waypoints, route).reached
        landed = waypoints[-1].reached
        lap_charge_s = max(1, ended.charge_s - begun.charge_s)
        return cls(
            begun.flight_s,
            max(1, ended.flight_s - begun.flight_s),
            landed.flight_s - ended.flight_s,
            lap_charge_s,
            landed.charge_s - lap_charge_s,
            landed.charge_s - ended.charge_s,
        )

    def most(self, charge_s: float) -> int:
        """In a flight that takes off with this much."""
        return max(1, math.floor((charge_s - self.other_charge_s) / self.lap_charge_s))

    def flight_s(self, count: int) -> float:
        return self.out_s + count * self.lap_s + self.back_s


def lapping(one_lap: list[Contact], laps: Laps, count: int, most: float = math.inf) -> Iterator[Contact]:
    """From takeoff, for a flight of so many laps, of which only the first `most` are of interest."""
    ended_s = laps.out_s + laps.lap_s
    parts = [(0, laps.out_s, 0.0), (ended_s, math.inf, (count - 1) * laps.lap_s)]
    parts += [(laps.out_s, ended_s, lap * laps.lap_s) for lap in range(int(min(count, most)))]
    for (begin_s, end_s, by_s), each in itertools.product(parts, one_lap):
        if each.from_s < end_s and each.until_s > begin_s:
            yield Contact(each.area, max(each.from_s, begin_s), min(each.until_s, end_s)).later(by_s)


def timetable(by_ferry: Iterable[Iterable[Contact]], now_s: float, unix_s: float) -> Timetable:
    areas: dict[str, list[Passage]] = {}
    for own in map(joined, by_ferry):
        at_base = [each for each in own if each.area == BASE]
        for area, from_s, until_s in (each for each in own if each.area != BASE and each.until_s >= now_s):
            loaded_s = max((min(each.until_s, from_s) for each in at_base if each.from_s <= from_s), default=now_s)
            back_s = min(
                (max(each.from_s, from_s) for each in at_base if each.until_s >= from_s), default=now_s + _LAST_S
            )
            times_s = {"from_s": from_s, "until_s": until_s, "loaded_s": loaded_s, "back_s": back_s}
            areas.setdefault(area, []).append(Passage(**{key: round(at_s - now_s) for key, at_s in times_s.items()}))
    soonest = {area: tuple(sorted(own, key=lambda each: each.from_s)[:MOST_PASSAGES]) for area, own in areas.items()}
    return Timetable(unix_s=unix_s, areas=soonest)


def is_news(old: Timetable, since_s: float, new: Timetable) -> bool:
    """Whether anchors should be told. The farther off a passage is, the more it may have moved."""
    for area in old.areas.keys() | new.areas.keys():
        told_s = [each.from_s - since_s for each in old.areas.get(area, ()) if each.from_s > since_s][:_WATCHED]
        due_s = [each.from_s for each in new.areas.get(area, ()) if each.from_s > 0][:_WATCHED]
        if len(told_s) != len(due_s) or any(abs(a - b) > 2 + b / 100 for a, b in zip(told_s, due_s, strict=True)):
            return True
    return False
