"""What the operator allows an aircraft. The gate enforces it, and the coordinator plans within it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from skycache.config.settings import Duration, Section
from skycache.geo.fence import Zone
from skycache.geo.fence_files import zones_from_setting

Authority = Literal["off", "approve", "auto"]
Launch = Literal["never", "approved", "auto"]


def _zones(value: Any, info: ValidationInfo) -> tuple[Zone, ...]:
    return zones_from_setting(value, (info.context or {}).get("folder", ""))


class FlightLimits(Section):
    authority: Authority = "approve"
    launch: Launch = "never"
    fence: Annotated[tuple[Zone, ...], BeforeValidator(_zones)] = ()
    margin_m: float = Field(10, ge=0)
    floor_above_home_m: float = Field(15, ge=3)
    ceiling_above_home_m: float = 120
    top_speed_m_s: float = Field(12, gt=0)
    reserve_percent: float = Field(25, ge=5, le=90)
    endurance_s: Duration = Field(900, gt=0)  # on a full battery; it counts until the drain has been measured
    unattended_s: Duration = Field(300, ge=10, le=3600)  # how long a mission goes on if the daemon dies

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.floor_above_home_m >= self.ceiling_above_home_m:
            raise ValueError("floor_above_home_m must be below ceiling_above_home_m")
        if self.authority != "off" and not any(zone.inclusion for zone in self.fence):
            raise ValueError(
                'flight needs a fence with an area to stay inside; set fence = "FILE", or authority = "off"'
            )
        return self
