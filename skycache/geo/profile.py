"""Heights for a line on the map: the cheapest straight legs that keep within the band all the way. No I/O."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from skycache.geo.band import Band, Heights
from skycache.geo.costs import WAYPOINT_S, Costs
from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain import Floats

SPARE_M = 1.5  # inside the gate's band, since the gate samples a leg at other places
# Pushed off its track, PX4 1.15 makes for the far end's altitude at once. Even then it clears the ground by this.
_OFF_TRACK_CLEARANCE_M = 10
_LEVELS = 5
_SPACINGS = (8, 2)  # samples between the places where a waypoint may be: the second only where the first fails
_NARROWEST_LANE_M = 10


class Lane(NamedTuple):
    """A slice of the band, counted from the bottom, that is kept to within `reach_m` of `center`."""

    number: int = 0
    of: int = 1
    gap_m: float = 0
    center: LatLon | None = None  # None: all the way
    reach_m: float = 0

    @staticmethod
    def most(band: Band, gap_m: float) -> int:
        return max(1, int((band.ceiling_m - band.clearance_m) // (gap_m + _NARROWEST_LANE_M)))


def room(band: Band, lane: Lane, latitudes_deg: Floats, longitudes_deg: Floats) -> Heights:
    """What a route may use. On steep ground lanes overlap, and do not keep aircraft apart."""
    ground_m, bottom_m, top_m = band.at(latitudes_deg, longitudes_deg)
    bottom_m, top_m = bottom_m + SPARE_M, top_m - SPARE_M
    if lane.of == 1:
        return Heights(ground_m, bottom_m, top_m)
    whole_m = top_m - bottom_m
    width_m = np.minimum(whole_m, np.maximum(_NARROWEST_LANE_M, (whole_m - (lane.of - 1) * lane.gap_m) / lane.of))
    if lane.center:
        is_near = np.hypot(*FlatMap(lane.center).metres(latitudes_deg, longitudes_deg)) < lane.reach_m
        width_m = np.where(is_near, width_m, whole_m)
    bottom_m = bottom_m + (whole_m - width_m) * lane.number / (lane.of - 1)
    return Heights(ground_m, bottom_m, bottom_m + width_m)


def both_ways_s(costs: Costs, across_m: Floats, rise_m: Floats) -> Floats:
    """The mean of there and back, since a way is flown in both directions."""
    return (costs.charge_s(across_m, rise_m) + costs.charge_s(across_m, -rise_m)) / 2


@functools.lru_cache(4096)
def profile(
    band: Band, lane: Lane, costs: Costs, start: Position, corners: tuple[LatLon, ...], end: Position
) -> tuple[Position, ...] | None:
    """With both ends. From an end that is outside the band, such as a pad, it goes straight up or down."""
    legs = [band.samples(*leg) for leg in itertools.pairwise((start.place, *corners, end.place))]
    latitudes_deg, longitudes_deg, steps_m = (
        np.concatenate([first[:1], *(each[1:] for each in (first, *rest))])
        for first, *rest in zip(*((north, east, np.diff(m, prepend=0)) for north, east, m in legs), strict=True)
    )
    heights = room(band, lane, latitudes_deg, longitudes_deg)
    if not (heights.bottom_m <= heights.top_m).all():
        return None
    turns = np.cumsum([0, *(len(along_m) - 1 for *_, along_m in legs)])
    exact = dict(zip(turns.tolist(), (start.place, *corners, end.place), strict=True))
    ends_m = start.altitude_amsl_m, end.altitude_amsl_m
    clear_m = min(_OFF_TRACK_CLEARANCE_M, band.clearance_m)
    for spacing in _SPACINGS:
        if found := _cheapest(costs, np.cumsum(steps_m), heights, turns, spacing, ends_m, clear_m):
            inner = [
                Position(
                    place=exact.get(at) or LatLon(round(latitudes_deg[at], 7), round(longitudes_deg[at], 7)),
                    altitude_amsl_m=round(altitude_m, 1),
                )
                for at, altitude_m in found
            ]
            while inner and inner[0].distance_m(start) < 0.2:
                del inner[0]
            while inner and inner[-1].distance_m(end) < 0.2:
                del inner[-1]
            return start, *inner, end
    return None


def _cheapest(
    costs: Costs,
    along_m: Floats,
    heights: Heights,
    turns: np.ndarray,
    spacing: int,
    ends_m: tuple[float, float],
    clear_m: float,
) -> list[tuple[int, float]] | None:
    """Dynamic programming over a few levels at each place. Gives each waypoint's sample and altitude."""
    ground_m, bottom_m, top_m = heights
    samples = np.union1d(np.arange(0, len(along_m), spacing), turns)
    levels_m = np.linspace(bottom_m[samples], top_m[samples], _LEVELS, axis=1)
    for row, altitude_m in zip((levels_m[0], levels_m[-1]), ends_m, strict=True):
        row[np.abs(row - altitude_m).argmin()] = np.clip(altitude_m, row[0], row[-1])

    def straight_up_s(rise_m: Floats) -> Floats:
        return both_ways_s(costs, np.zeros_like(rise_m), rise_m) + WAYPOINT_S * (np.abs(rise_m) > 0.1)

    best_s = np.full(levels_m.shape, math.inf)
    best_s[0] = straight_up_s(levels_m[0] - ends_m[0])
    before = np.full(levels_m.shape, -1)  # as an index into the flattened levels

    def offer(rows: slice, via_s: Floats, source: int) -> None:
        """`via_s[level here, row, level there]`"""
        least_s = via_s.min(axis=0)
        is_better = least_s < best_s[rows] - 1e-6
        best_s[rows][is_better] = least_s[is_better]
        before[rows][is_better] = source * _LEVELS + via_s.argmin(axis=0)[is_better]

    for row, here in enumerate(samples):
        from_m = levels_m[row][:, None, None]
        offer(slice(row, row + 1), best_s[row][:, None, None] + straight_up_s(levels_m[row] - from_m), row)
        if here == turns[-1]:
            break
        highest_m = np.maximum.accumulate(ground_m[here : turns[turns.searchsorted(here, "right")] + 1])[1:] + clear_m
        highest_m = highest_m[: highest_m.searchsorted(top_m[here], "right")]
        ahead = slice(here + 1, here + 1 + len(highest_m))
        rows = slice(row + 1, int(samples.searchsorted(ahead.stop)))
        across_m, picked = np.maximum(along_m[ahead] - along_m[here], 1e-6), samples[rows] - ahead.start
        least = np.maximum.accumulate((bottom_m[ahead] - from_m[:, 0]) / across_m, axis=1)[:, picked, None]
        most = np.minimum.accumulate((top_m[ahead] - from_m[:, 0]) / across_m, axis=1)[:, picked, None]
        rise_m, across_m = levels_m[rows] - from_m, across_m[picked, None]
        fits = (least - 1e-9 <= rise_m / across_m) & (rise_m / across_m <= most + 1e-9)
        fits &= np.minimum(levels_m[rows], from_m) >= highest_m[picked, None]
        via_s = best_s[row][:, None, None] + both_ways_s(costs, across_m, rise_m) + WAYPOINT_S
        offer(rows, np.where(fits, via_s, math.inf), row)
    final_s = best_s[-1] + straight_up_s(levels_m[-1] - ends_m[1])
    at, found = (len(samples) - 1) * _LEVELS + int(final_s.argmin()), []
    while at >= 0:
        found.append((int(samples[at // _LEVELS]), float(levels_m.flat[at])))
        at = int(before.flat[at])
    return found[::-1] if math.isfinite(final_s.min()) else None
