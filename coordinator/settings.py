"""The coordinator's and the operator's settings. docs/configuration.md describes each."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Physics
from skycache.config.address import DEFAULT_COORDINATOR_PORT, Address
from skycache.config.settings import (
    Duration,
    HttpUrl,
    Listen,
    LocalPath,
    LocalPaths,
    Section,
    SettingsFile,
    Size,
    one_or_more,
)
from skycache.geo.costs import FRESH_PERCENT, Costs, total, usable_s
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import LatLon
from skycache.protocol.envelopes import AreaName, Name, NodeRole

DEFAULT_DATA = Path("skycache-coordinator")
_USUAL_LAYERS = 4


class Area(Section):
    name: AreaName
    place: LatLon
    ground_amsl_m: float | None = None  # unset: as high as the highest that is known
    population: float = Field(100, gt=0)


class Station(Section):
    """A node, as the mission file has it."""

    name: Name
    role: NodeRole
    area: AreaName | None = None
    home: LatLon | None = None  # its pad; for a ground node, where it stands
    ground_amsl_m: float | None = None  # at home, where there is no terrain and no autopilot has said
    flies: bool | None = None  # unset: it may, until it has been heard from
    capacity_bytes: Size = 0  # it counts until then, so that the first ferry to an anchor does not come empty


class Flight(FlightLimits):
    """What the gates enforce, and how the coordinator plans within it."""

    speed_m_s: float = Field(10, ge=0.5, le=30)
    height_m: float = Field(40, gt=0)  # of the lowest layer, above the highest ground
    layer_m: float = Field(10, ge=3)
    separation_m: float = Field(15, ge=3)
    swap_s: Duration = 180
    least_hold_s: Duration = Field(10, ge=1, le=3600)
    longest_hold_s: Duration = Field(120, ge=1, le=3600)
    longest_gap_s: Duration = Field(1800, gt=0)
    relief_lead_s: Duration = 60  # how long before an anchor must leave its reserve should be there


class Radio(Section):
    range_m: float = Field(100, gt=0)
    rate_bytes: Size = Field(2_500_000, gt=0)  # each second; it counts until nodes have measured their links


class CoordinatorSettings(SettingsFile):
    name: str = Field("Skycache", max_length=80)
    listen: Listen = Address("127.0.0.1", DEFAULT_COORDINATOR_PORT)
    data: LocalPath = DEFAULT_DATA
    database: str | None = None  # a SQLAlchemy URL; unset, SQLite in `data`
    key: LocalPath | None = None
    base_map: LocalPath | None = None
    terrain: LocalPaths = ()
    plan_every_s: Duration = Field(10, ge=0.2)
    tolerable_delay_s: Duration = 30
    planner: StrategySettings = StrategySettings()
    radio: Radio = Radio()
    flight: Flight | None = None
    area: tuple[Area, ...] = ()
    node: tuple[Station, ...] = ()

    def physics(self, measured_bytes_per_s: float | None = None) -> Physics:
        """On a flat map, for a first choice among tours. What is chosen is then costed on its real route."""
        flight = self.flight or Flight(authority="off")
        costs = Costs(min(flight.speed_m_s, flight.top_speed_m_s), flight.wind_m_s)
        vertical = total((costs.takeoff(flight.height_m), costs.landing(flight.height_m)))
        charge_s = usable_s(FRESH_PERCENT, flight.reserve_percent, flight.endurance_s) - vertical.charge_s
        return Physics(
            tolerable_delay_s=self.tolerable_delay_s,
            speed_m_s=costs.speed_m_s,
            range_m=self.radio.range_m,
            link_bytes_per_s=measured_bytes_per_s or self.radio.rate_bytes,
            endurance_s=max(1, charge_s / costs.charge_s(costs.speed_m_s, 0.0)),
            swap_s=flight.swap_s,
            least_hold_s=flight.least_hold_s,
            longest_hold_s=max(flight.least_hold_s, flight.longest_hold_s),
            longest_gap_s=flight.longest_gap_s,
            height_m=min(flight.ceiling_above_home_m, flight.height_m + _USUAL_LAYERS * flight.layer_m),
            vertical_s=vertical.flight_s,
        )


class OperatorSettings(SettingsFile):
    coordinator: Annotated[tuple[HttpUrl, ...], BeforeValidator(one_or_more)] = (
        f"http://127.0.0.1:{DEFAULT_COORDINATOR_PORT}",
    )
    key: LocalPath = DEFAULT_DATA / "operator" / "operator.key"
