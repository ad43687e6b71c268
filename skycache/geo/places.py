"""Places on the WGS 84 ellipsoid. Every altitude names its datum."""

import contextlib
import math
from typing import Annotated, NamedTuple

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


class Position(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    place: LatLon
    altitude_amsl_m: float

    def distance_m(self, other: "Position") -> float:
        return math.hypot(self.place.distance_m(other.place), self.altitude_amsl_m - other.altitude_amsl_m)

    def toward(self, other: "Position", share: float) -> "Position":
        east_m, north_m = self.place.offset_m(other.place)
        altitude_amsl_m = self.altitude_amsl_m + share * (other.altitude_amsl_m - self.altitude_amsl_m)
        return Position(place=self.place.moved(share * east_m, share * north_m), altitude_amsl_m=altitude_amsl_m)
