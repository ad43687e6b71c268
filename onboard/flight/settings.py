"""What the operator allows this aircraft. docs/flight-safety.md explains each."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from onboard.flight.connection import Connection
from skycache.fence import Zone
from skycache.fence_files import zones_from_setting
from skycache.reports import Authority, Launch
from skycache.settings import Duration, Section


def _zones(value: Any, info: ValidationInfo) -> tuple[Zone, ...]:
    return zones_from_setting(value, (info.context or {}).get("folder", ""))


class Limits(Section):
    """The part that the gate goes by."""

    authority: Authority = "approve"
    launch: Launch = "never"
    fence: Annotated[tuple[Zone, ...], PlainValidator(_zones)] = ()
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


class FlightSettings(Limits):
    connection: Annotated[Connection, PlainValidator(lambda value: Connection.parse(str(value)))]
    system_id: int | None = Field(None, ge=1, le=255)  # needed only where several autopilots share the link
