"""Whether two aircraft could come near each other, wherever on their lines they may be. No I/O."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from skycache.geo.places import FlatMap, Way
from skycache.geo.terrain import Floats
from skycache.protocol.plans import Route


class Separation(NamedTuple):
    beside_m: float  # from a climb that is straight up. Between legs, which are flown at speed, it is doubled.
    above_m: float


def lines_of(route: Route) -> tuple[Way, ...]:
    """A route of the first release has only its stops."""
    ring = tuple(route.position(stop) for stop in (*route.stops, route.stops[0]))
    return (*(route.ways or (ring,)), *filter(None, [route.lead_in]))


@functools.lru_cache(8192)
def _legs(lines: tuple[Way, ...]) -> tuple[Floats, Floats]:
    """Their starts and their ends, as latitude, longitude and altitude."""
    legs = [[(*each.place, each.altitude_amsl_m) for each in leg] for line in lines for leg in itertools.pairwise(line)]
    starts, ends = np.array(legs).transpose(1, 0, 2)
    return starts, ends


def _dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("...i,...i", one, other)  # type: ignore[no-any-return]


def _least_squared(offset: Floats, ours: Floats, theirs: Floats) -> Floats:
    """Between two segments, given as their spans and the offset of our start from theirs."""
    both, our_length, their_length = _dot(ours, theirs), _dot(ours, ours) + 1e-12, _dot(theirs, theirs) + 1e-12
    on_ours, on_theirs = _dot(ours, offset), _dot(theirs, offset)
    skew = np.maximum(our_length * their_length - both**2, 1e-12 * our_length * their_length)
    our_share = np.clip((both * on_theirs - on_ours * their_length) / skew, 0, 1)
    their_share = np.clip((both * our_share + on_theirs) / their_length, 0, 1)
    our_share = np.clip((both * their_share - on_ours) / our_length, 0, 1)
    gap = offset + our_share[..., None] * ours - their_share[..., None] * theirs
    return _dot(gap, gap)


def may_meet(ours: tuple[Way, ...], theirs: tuple[Way, ...], separation: Separation) -> bool:
    """Whether any two legs come within an ellipsoid of each other."""
    flat = FlatMap(ours[0][0].place)
    (our_starts, our_ends), (their_starts, their_ends) = (
        [np.column_stack((*flat.metres(each[:, 0], each[:, 1]), each[:, 2])) for each in _legs(lines)]
        for lines in (ours, theirs)
    )
    our_spans, their_spans = (our_ends - our_starts)[:, None], (their_ends - their_starts)[None]
    at_speed = (np.abs(our_spans[..., :2]).max(axis=-1) > 0.5) & (np.abs(their_spans[..., :2]).max(axis=-1) > 0.5)
    beside_m = separation.beside_m * (1.0 + at_speed)
    scale = np.stack((beside_m, beside_m, np.full_like(beside_m, separation.above_m)), axis=-1)
    offsets = our_starts[:, None] - their_starts[None]
    return bool(_least_squared(offsets / scale, our_spans / scale, their_spans / scale).min() < 1)
