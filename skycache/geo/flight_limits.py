"""What the operator allows an aircraft. The gate enforces it, and the coordinator plans within it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from skycache.config.settings import Duration, Section
from skycache.geo.fence import Zone
from skycache.geo.fence_files import zones_from_setting

Authority = Literal["off", "approve", "auto"]
Launch = Literal["never", "approved", "auto"]

_LEAST_BAND_M = 15


def _zones(value: Any, info: ValidationInfo) -> tuple[Zone, ...]:
    return zones_from_setting(value, (info.context or {}).get("folder", ""))


class FlightLimits(Section):
    authority: Authority = "approve"
    launch: Launch = "never"
    fence: Annotated[tuple[Zone, ...], BeforeValidator(_zones)] = ()
    margin_m: float = Field(10, ge=0)
    floor_above_home_m: float = 15  # with terrain, these two apply only if they are set
    ceiling_above_home_m: float = 120
    clearance_m: float = Field(30, ge=5)  # these two need terrain
    ceiling_above_ground_m: float = 120
    wind_m_s: float = Field(0, ge=0)
    top_speed_m_s: float = Field(12, gt=0)
    most_waypoints: int = Field(500, ge=20)  # in one mission. Flight boards hold 500, or 50 if short of memory
    reserve_percent: float = Field(25, ge=5, le=90)
    endurance_s: Duration = Field(900, gt=0)  # on a full battery, which is never flown for longer
    unattended_s: Duration = Field(300, ge=10, le=3600)  # how long a mission goes on if the daemon dies
    takeoff_warning_s: Duration = Field(10, ge=1, le=20)  # how long the buzzer sounds before arming

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.floor_above_home_m >= self.ceiling_above_home_m:
            raise ValueError("floor_above_home_m must be below ceiling_above_home_m")
        if self.clearance_m + _LEAST_BAND_M > self.ceiling_above_ground_m:
            raise ValueError(f"ceiling_above_ground_m must be at least {_LEAST_BAND_M} m more than clearance_m")
        if self.wind_m_s >= self.top_speed_m_s:
            raise ValueError("an aircraft makes no way against such a wind; wind_m_s must be below top_speed_m_s")
        if self.authority != "off" and not any(zone.inclusion for zone in self.fence):
            raise ValueError(
                'flight needs a fence with an area to stay inside; set fence = "FILE", or authority = "off"'
            )
        return self
