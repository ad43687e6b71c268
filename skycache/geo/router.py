"""Ways over terrain, for the planner, and for a gate that finds itself off its route. No I/O."""

import functools
import itertools

from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.corridor import Corridors
from skycache.geo.costs import Costs
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position, Way
from skycache.geo.profile import Lane, profile


@functools.lru_cache(8)
def _corridors(band: Band, zones: tuple[Zone, ...], margin_m: float, costs: Costs) -> Corridors:
    """One for the fleet. Pads are too small for a grid, and a way goes round them afterwards."""
    box = band.terrain.box
    middle = LatLon((box.south_deg + box.north_deg) / 2, ((box.west_deg + box.east_deg) / 2 + 180) % 360 - 180)
    return Corridors(band, Airspace(middle, zones, margin_m), costs)


def way_over(
    band: Band, airspace: Airspace, costs: Costs, start: Position, end: Position, lane: Lane | None = None
) -> Way | None:
    """With both ends: straight, or round the high ground if that costs less."""
    detour = _corridors(band, airspace.zones, airspace.margin_m, costs).corners(start.place, end.place)
    ways = []
    for corners in {(), detour or ()}:
        legs = list(itertools.pairwise((start.place, *corners, end.place)))
        paths = [airspace.path(*leg) for leg in legs]
        if None not in paths:
            places = tuple(place for path, (_, to) in zip(paths, legs, strict=True) for place in (*(path or ()), to))
            ways.append(profile(band, lane or Lane(), costs, start, places[:-1], end))
    return min(
        filter(None, ways),
        key=lambda way: (costs.along(way).charge_s + costs.along(way[::-1]).charge_s, len(way)),
        default=None,
    )
