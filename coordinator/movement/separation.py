"""Whether two aircraft could come near each other, wherever on their lines they may be. No I/O."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skycache.geo.network import points
from skycache.geo.places import FlatMap, Way
from skycache.geo.terrain import Floats
from skycache.protocol.plans import Route

_SAMPLE_M = 3
_FLAT_MAP_TRUTH = 0.98


class Separation(NamedTuple):
    beside_m: float  # from a climb that is straight up. Between legs, which are flown at speed, it is doubled.
    above_m: float


def lines_of(route: Route) -> tuple[Way, ...]:
    """A route of the first release has only its stops."""
    ring = tuple(route.position(stop) for stop in (*route.stops, route.stops[0]))
    return (*(route.ways or (ring,)), *filter(None, [route.lead_in]))


def _samples(flat: FlatMap, lines: tuple[Way, ...]) -> tuple[Floats, Floats]:
    """Along the climbs that are straight up, and along the other legs."""
    climbs: list[Floats] = [np.empty((0, 3))]
    legs = climbs.copy()
    for start, end in (leg for line in lines for leg in itertools.pairwise(points(flat, line))):
        along = np.linspace(start, end, 2 + int(np.linalg.norm(end - start) / _SAMPLE_M))
        (climbs if np.allclose(start[:2], end[:2], atol=0.5) else legs).append(along)
    return np.vstack(climbs), np.vstack(legs)


@functools.lru_cache(8192)
def _circle(lines: tuple[Way, ...]) -> float:
    """The radius, from their first point, that holds them all."""
    return max(lines[0][0].across_m(each) for line in lines for each in line)


def may_meet(ours: tuple[Way, ...], theirs: tuple[Way, ...], separation: Separation) -> bool:
    apart_m = ours[0][0].across_m(theirs[0][0]) * _FLAT_MAP_TRUTH - _circle(ours) - _circle(theirs)
    return apart_m < 2 * separation.beside_m and _come_near(ours, theirs, separation)


@functools.lru_cache(4096)
def _come_near(ours: tuple[Way, ...], theirs: tuple[Way, ...], separation: Separation) -> bool:
    flat = FlatMap(ours[0][0].place)
    for (our_kind, own), (their_kind, other) in itertools.product(
        *(enumerate(_samples(flat, each)) for each in (ours, theirs))
    ):
        beside_m = separation.beside_m * (2 if our_kind and their_kind else 1)
        scale = np.array([beside_m, beside_m, separation.above_m])
        if len(own) and len(other) and KDTree(own / scale).query(other / scale, distance_upper_bound=1)[0].min() < 1:
            return True
    return False
