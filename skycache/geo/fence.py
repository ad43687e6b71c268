"""A geofence: zones to stay inside, and zones to stay out of."""

from typing import Self

from pydantic import Field, model_validator

from skycache.config.settings import Section
from skycache.geo import plane
from skycache.geo.places import FlatMap, LatLon

MAX_CORNERS = 1000
MAX_ZONES = 200


class Zone(Section):
    inclusion: bool = True
    polygon: tuple[LatLon, ...] | None = None
    center: LatLon | None = None
    radius_m: float | None = Field(None, gt=0, le=1e6)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.polygon is None) == (self.center is None) or (self.center is None) != (self.radius_m is None):
            raise ValueError("give a zone either a polygon, or a center and a radius_m")
        if self.polygon is not None:
            if not 3 <= len(self.polygon) <= MAX_CORNERS:
                raise ValueError(
                    f"a polygon needs from 3 to {MAX_CORNERS} corners, and this has {len(self.polygon)}; redraw it"
                )
            ring = [self.polygon[0].offset_m(corner) for corner in self.polygon]
            if crossing := plane.first_crossing(ring):
                raise ValueError(
                    f"the ring crosses itself, after corners {crossing[0] + 1} and {crossing[1] + 1}; redraw it"
                )
            if plane.area_m2(ring) < 1:
                raise ValueError("the ring encloses nothing; redraw it")
        return self

    def contains(self, place: LatLon) -> bool:
        if self.center and self.radius_m:
            return place.distance_m(self.center) < self.radius_m
        flat = FlatMap((self.polygon or (place,))[0])
        return plane.surrounds([flat.point(corner) for corner in self.polygon or ()], flat.point(place))


def zones_around(zones: tuple[Zone, ...], home: LatLon) -> tuple[Zone, ...]:
    """The zones that bind one vehicle: every exclusion, and every inclusion that its home lies in.

    PX4 demands that a vehicle be inside all of its inclusion zones at once, so the others are left out.
    """
    return tuple(zone for zone in zones if not zone.inclusion or zone.contains(home))
