"""Gazebo's coordinates: metres east, north and up, on the plane that touches the Earth at the world's origin.

The Earth falls away from that plane, by 2 m at 5 km, and Gazebo's GPS knows it. So a flat map will not do.
"""

from typing import Any

import numpy as np
from geographiclib.geodesic import Geodesic

from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain import Floats


def _earth_centred_m(latitude_deg: Any, longitude_deg: Any, amsl_m: Any) -> Floats:
    earth, latitude_rad, longitude_rad = Geodesic.WGS84, np.radians(latitude_deg), np.radians(longitude_deg)
    eccentricity_squared = earth.f * (2 - earth.f)
    normal_m = earth.a / np.sqrt(1 - eccentricity_squared * np.sin(latitude_rad) ** 2)
    from_axis_m = (normal_m + amsl_m) * np.cos(latitude_rad)
    along_axis_m = (normal_m * (1 - eccentricity_squared) + amsl_m) * np.sin(latitude_rad)
    return np.stack([from_axis_m * np.cos(longitude_rad), from_axis_m * np.sin(longitude_rad), along_axis_m], axis=-1)


class Frame:
    def __init__(self, origin: Position) -> None:
        self.origin = origin
        self._origin_m = _earth_centred_m(*origin.place, origin.altitude_amsl_m)
        up = _earth_centred_m(*origin.place, origin.altitude_amsl_m + 1) - self._origin_m
        longitude_rad = np.radians(origin.place.longitude_deg)
        east = np.array([-np.sin(longitude_rad), np.cos(longitude_rad), 0])
        self._axes = np.stack([east, np.cross(up, east), up], axis=-1)

    def points_m(self, latitude_deg: Any, longitude_deg: Any, amsl_m: Any) -> Floats:
        """It takes arrays too, and adds an axis of three."""
        return np.asarray((_earth_centred_m(latitude_deg, longitude_deg, amsl_m) - self._origin_m) @ self._axes)

    def point_m(self, position: Position) -> Floats:
        return self.points_m(*position.place, position.altitude_amsl_m)

    def position(self, point_m: Floats) -> Position:
        """A flat map's answer, corrected until it is good to a centimetre at 50 km."""
        flat, guess_m = FlatMap(self.origin.place), point_m
        for _ in range(4):
            place, amsl_m = LatLon(*map(float, flat.degrees(*guess_m[:2]))), self.origin.altitude_amsl_m + guess_m[2]
            guess_m = guess_m + point_m - self.points_m(*place, amsl_m)
        return Position(place=place, altitude_amsl_m=amsl_m)
