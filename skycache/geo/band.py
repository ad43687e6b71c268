"""The altitudes that an aircraft may have over each place: above the clearance, and below the ceiling. No I/O."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skycache.geo.bounds import Bounds
from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain import DRIFT_M, Floats, Terrain

TRACKING_M = 3  # up or down from a leg: PX4 1.15 has been 2.4 m below one
LARGEST_DATUM_GAP_M = 110  # the geoid is nowhere farther from the ellipsoid
_SAMPLE_M = 5
_NARROWEST_M = 16


class Heights(NamedTuple):
    """Above sea level. NaN where the terrain has no data."""

    ground_m: Floats  # the highest that it may be
    bottom_m: Floats
    top_m: Floats


class Breach(NamedTuple):
    place: LatLon
    what: str


@dataclass(frozen=True)
class Band:
    terrain: Terrain
    clearance_m: float
    ceiling_m: float
    lowest_amsl_m: float
    highest_amsl_m: float

    @classmethod
    def of(cls, terrain: Terrain, bounds: Bounds, pad: Position) -> "Band":
        limits_m = (pad.altitude_amsl_m + each for each in (bounds.floor_above_home_m, bounds.ceiling_above_home_m))
        lowest_m, highest_m = (each if abs(each) < 20_000 else math.copysign(math.inf, each) for each in limits_m)
        return cls(terrain, bounds.clearance_m, bounds.ceiling_above_ground_m, lowest_m, highest_m)

    def at(self, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> Heights:
        """Where a slope is too steep for both to allow for coarse data, the ceiling allows only for drift."""
        low_m, high_m = self.terrain.extremes_amsl_m(latitudes_deg, longitudes_deg)
        surface_m = self.terrain.surface_amsl_m(latitudes_deg, longitudes_deg)
        drifted_m = surface_m - (surface_m - low_m) * DRIFT_M / (DRIFT_M + min(self.terrain.cell_m) / 2)
        bottom_m = high_m + self.clearance_m + TRACKING_M
        above_m = self.ceiling_m - TRACKING_M
        top_m = np.clip(bottom_m + _NARROWEST_M, low_m + above_m, drifted_m + above_m)
        return Heights(high_m, np.maximum(bottom_m, self.lowest_amsl_m), np.minimum(top_m, self.highest_amsl_m))

    def samples(self, start: LatLon, end: LatLon) -> tuple[Floats, Floats, Floats]:
        """Latitudes, longitudes and distances along a leg, with both of its ends."""
        flat = FlatMap(start)
        east_m, north_m = flat.point(end)
        length_m = math.hypot(east_m, north_m)
        shares = np.linspace(0, 1, 2 + int(length_m / min(_SAMPLE_M, min(self.terrain.cell_m) / 2)))
        return *flat.degrees(shares * east_m, shares * north_m), shares * length_m

    def breach(self, start: Position, end: Position) -> Breach | None:
        """The worst place on a leg, if any is outside the band."""
        latitudes_deg, longitudes_deg, _ = self.samples(start.place, end.place)
        ground_m, bottom_m, top_m = self.at(latitudes_deg, longitudes_deg)
        line_m = np.linspace(start.altitude_amsl_m, end.altitude_amsl_m, len(ground_m))
        outside_m = np.nan_to_num(np.maximum(bottom_m - line_m, line_m - top_m), nan=math.inf)
        if outside_m[worst := int(outside_m.argmax())] <= 0:
            return None
        place = LatLon(round(float(latitudes_deg[worst]), 7), round(float(longitudes_deg[worst]), 7))
        if math.isinf(outside_m[worst]):
            return Breach(place, "the terrain has no data")
        side = "low" if line_m[worst] < bottom_m[worst] else "high"
        height_m = line_m[worst] - self.terrain.ground_amsl_m(place)
        return Breach(place, f"it is {math.ceil(outside_m[worst])} m too {side}, {height_m:.0f} m above the ground")
