"""Lines that have been cleared for an aircraft, and the cheapest way along them. No I/O."""

import functools
import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skycache.geo.costs import Costs
from skycache.geo.places import FlatMap, Position, Way
from skycache.geo.terrain import Floats

ON_LINE_M = 12  # nearer than this, an aircraft counts as on a line
_SAME_M = 1

Leg = tuple[Position, Position]


def points(flat: FlatMap, positions: Iterable[Position]) -> Floats:
    """East, north and up."""
    return np.array([(*flat.point(each.place), each.altitude_amsl_m) for each in positions]).reshape(-1, 3)


class Foot(NamedTuple):
    """The point of a line that is nearest to something."""

    position: Position
    leg: Leg
    off_m: float


class Network:
    """Lines meet where they have a waypoint in common. Each may be flown in both directions."""

    def __init__(self, lines: Iterable[Sequence[Position]], costs: Costs) -> None:
        self._costs = costs
        self._legs = list(dict.fromkeys(leg for line in lines for leg in itertools.pairwise(line)))
        self._links: defaultdict[Position, dict[Position, float]] = defaultdict(dict)
        for start, end in self._legs:
            self._links[start][end] = costs.between(start, end).charge_s
            self._links[end][start] = costs.between(end, start).charge_s
        if self._legs:
            self._flat = FlatMap(self._legs[0][0].place)
            self._starts, self._ends = (points(self._flat, ends) for ends in zip(*self._legs, strict=True))

    def foot(self, position: Position, leg: Leg | None = None) -> Foot | None:
        """On the nearest leg, or on the one given."""
        if not self._legs:
            return None
        if not leg and (linked := self._links.get(position)):  # a waypoint may also lie on another line, over a pad
            return Foot(position, (position, next(iter(linked))), 0)
        spans, offsets = self._ends - self._starts, points(self._flat, [position]) - self._starts
        shares = np.clip((spans * offsets).sum(axis=1) / np.maximum((spans**2).sum(axis=1), 1e-9), 0, 1)
        off_m = np.linalg.norm(offsets - shares[:, None] * spans, axis=1)
        at = self._legs.index(leg if leg in self._legs else leg[::-1]) if leg else int(off_m.argmin())
        start, end = self._legs[at]
        nearest = start.toward(end, float(shares[at]))
        nearest = next((each for each in (start, end) if each.distance_m(nearest) < _SAME_M), nearest)
        return Foot(nearest, (start, end), float(off_m[at]))

    def has(self, position: Position) -> bool:
        return (foot := self.foot(position)) is not None and foot.off_m <= ON_LINE_M

    def way(self, start: Position, end: Position) -> list[Position] | None:
        """Between the feet of the two. None if either is off the lines, or if those do not meet."""
        first, last = self.foot(start), self.foot(end)
        if not first or not last or max(first.off_m, last.off_m) > ON_LINE_M:
            return None
        if set(first.leg) == set(last.leg):
            return list(dict.fromkeys((first.position, last.position)))
        order = itertools.count()
        queue = [
            (self._costs.between(first.position, to).charge_s, next(order), to, first.position) for to in first.leg
        ]
        heapq.heapify(queue)
        before: dict[Position, Position] = {}
        while queue and last.position not in before:
            charge_s, _, here, came_from = heapq.heappop(queue)
            if here not in before:
                before[here] = came_from
                onward = dict(self._links.get(here, {}))
                if here in last.leg:
                    onward[last.position] = self._costs.between(here, last.position).charge_s
                for to, more_s in onward.items():
                    heapq.heappush(queue, (charge_s + more_s, next(order), to, here))
        if last.position not in before:
            return None
        way = [last.position]
        while way[-1] != first.position:
            way.append(before[way[-1]])
        return without_bounces(way[::-1])


@functools.lru_cache(64)
def network_of(lines: tuple[Way, ...], costs: Costs) -> Network:
    return Network(lines, costs)


def without_bounces(way: Sequence[Position]) -> list[Position]:
    """Of waypoints that are straight above one another, the first and the last. So a way past a pad does not land."""
    kept: list[Position] = []
    for position in way:
        if len(kept) > 1 and all(position.across_m(each) < _SAME_M for each in kept[-2:]):
            kept.pop()
        if not kept or kept[-1] != position:
            kept.append(position)
    return kept
