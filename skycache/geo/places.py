"""Places on the WGS 84 ellipsoid. Every altitude names its datum."""

import contextlib
import math
from typing import Annotated, Any, NamedTuple

from geographiclib.geodesic import Geodesic
from pydantic import BaseModel, ConfigDict, Field

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


class LatLon(NamedTuple):
    latitude_deg: Latitude
    longitude_deg: Longitude

    @classmethod
    def parse(cls, text: str) -> "LatLon":
        with contextlib.suppress(ValueError, TypeError):
            place = cls(*map(float, text.split(",")))
            if abs(place.latitude_deg) <= 90 and abs(place.longitude_deg) <= 180:
                return place
        raise ValueError(f"{text!r} is not a place; write latitude,longitude in degrees, like 47.3977,8.5456")

    def __str__(self) -> str:
        north, east = self
        return f"{abs(north):.7f} {'NS'[north < 0]}, {abs(east):.7f} {'EW'[east < 0]}"

    @property
    def e7(self) -> tuple[int, int]:
        """As MAVLink carries it."""
        return round(self.latitude_deg * 1e7), round(self.longitude_deg * 1e7)

    def distance_m(self, other: "LatLon") -> float:
        return float(Geodesic.WGS84.Inverse(*self, *other, Geodesic.DISTANCE)["s12"])

    def offset_m(self, other: "LatLon") -> tuple[float, float]:
        """East and north of `other`, on a flat map centred here."""
        line = Geodesic.WGS84.Inverse(*self, *other)
        azimuth_rad = math.radians(line["azi1"])
        return line["s12"] * math.sin(azimuth_rad), line["s12"] * math.cos(azimuth_rad)

    def moved(self, east_m: float, north_m: float) -> "LatLon":
        azimuth_deg = math.degrees(math.atan2(east_m, north_m))
        line = Geodesic.WGS84.Direct(*self, azimuth_deg, math.hypot(east_m, north_m))
        return LatLon(line["lat2"], line["lon2"])


class FlatMap:
    """Metres east and north of an origin. Straight lines stay straight in degrees, as a fence's sides are to PX4.

    It is far quicker than the ellipsoid, and its scale is true to about 0.1 % within 10 km. It also takes arrays.
    """

    def __init__(self, origin: LatLon) -> None:
        earth, latitude_rad = Geodesic.WGS84, math.radians(origin.latitude_deg)
        eccentricity_squared = earth.f * (2 - earth.f)
        squeeze = 1 - eccentricity_squared * math.sin(latitude_rad) ** 2
        self.origin = origin
        self.north_m_deg: float = math.radians(earth.a * (1 - eccentricity_squared) / squeeze**1.5)
        self.east_m_deg: float = math.radians(earth.a * math.cos(latitude_rad) / squeeze**0.5)

    def metres(self, latitude_deg: Any, longitude_deg: Any) -> tuple[Any, Any]:
        east_deg = (longitude_deg - self.origin[1] + 180) % 360 - 180
        return east_deg * self.east_m_deg, (latitude_deg - self.origin[0]) * self.north_m_deg

    def point(self, place: LatLon) -> tuple[float, float]:
        return self.metres(*place)

    def degrees(self, east_m: Any, north_m: Any) -> tuple[Any, Any]:
        return self.origin[0] + north_m / self.north_m_deg, (
            self.origin[1] + east_m / self.east_m_deg + 180
        ) % 360 - 180

    def place(self, point: tuple[float, float]) -> LatLon:
        """Rounded as MAVLink would."""
        latitude_deg, longitude_deg = self.degrees(*point)
        return LatLon(round(float(latitude_deg), 7), round(float(longitude_deg), 7))


class Position(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    place: LatLon
    altitude_amsl_m: float

    def across_m(self, other: "Position") -> float:
        """On the map."""
        return math.hypot(*FlatMap(self.place).point(other.place))

    def distance_m(self, other: "Position") -> float:
        return math.hypot(self.across_m(other), self.altitude_amsl_m - other.altitude_amsl_m)

    def at(self, altitude_amsl_m: float) -> "Position":
        """Straight above or below."""
        return Position(place=self.place, altitude_amsl_m=altitude_amsl_m)

    def raised(self, by_m: float) -> "Position":
        return self.at(self.altitude_amsl_m + by_m) if by_m else self

    def toward(self, other: "Position", share: float) -> "Position":
        flat = FlatMap(self.place)
        east_m, north_m = flat.point(other.place)
        altitude_amsl_m = self.altitude_amsl_m + share * (other.altitude_amsl_m - self.altitude_amsl_m)
        return Position(place=flat.place((share * east_m, share * north_m)), altitude_amsl_m=altitude_amsl_m)


Way = tuple[Position, ...]  # waypoints, joined by straight legs
