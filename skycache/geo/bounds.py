"""What binds one aircraft. Its gate checks against this, and sends it with a refusal, so that the planner learns."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from skycache.geo.costs import FRESH_PERCENT, usable_s
from skycache.geo.fence import Zone, zones_around
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import LatLon

NO_LIMIT_M = 100_000


class Bounds(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    zones: tuple[Zone, ...] = Field(max_length=500)  # it must keep to all of them at once
    margin_m: float = Field(ge=0)
    floor_above_home_m: float
    ceiling_above_home_m: float
    clearance_m: float
    ceiling_above_ground_m: float
    top_speed_m_s: float = Field(gt=0)
    wind_m_s: float = Field(ge=0)
    most_waypoints: int
    fresh_s: float  # the charge that a fresh battery has above its reserve

    @classmethod
    def of(cls, limits: FlightLimits, home: LatLon, *, has_terrain: bool) -> Self:
        given = {name: getattr(limits, name) for name in cls.model_fields.keys() & FlightLimits.model_fields.keys()}
        for name, no_limit_m in (("floor_above_home_m", -NO_LIMIT_M), ("ceiling_above_home_m", NO_LIMIT_M)):
            if has_terrain and name not in limits.model_fields_set:
                given[name] = no_limit_m
        fresh_s = usable_s(FRESH_PERCENT, limits.reserve_percent, limits.endurance_s)
        return cls(zones=zones_around(limits.fence, home), fresh_s=fresh_s, **given)

    def within(self, other: "Bounds") -> Self:
        """The stricter of each."""
        most = ("margin_m", "floor_above_home_m", "clearance_m", "wind_m_s")
        stricter = {
            name: (max if name in most else min)(getattr(self, name), getattr(other, name))
            for name in type(self).model_fields.keys() - {"zones"}
        }
        return self.model_copy(update={"zones": tuple(dict.fromkeys((*self.zones, *other.zones))), **stricter})
