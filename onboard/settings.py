"""A node's settings. docs/configuration.md describes each."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from onboard.fetch.origin import OriginSettings
from onboard.fetch.uplink import UplinkSettings
from onboard.flight.settings import FlightSettings
from onboard.portal.settings import PortalSettings
from onboard.serve.clients import Limits
from onboard.store.policies import DEFAULT_POLICY, PolicyName
from skycache.address import Address
from skycache.ageing import Ageing
from skycache.settings import Duration, HttpUrl, Listen, LocalPath, Section, SettingsFile, Size, one_or_more

DEFAULT_DATA = Path("skycache-data")


class PeerSettings(Section):
    url: HttpUrl
    metered: bool = False  # reached over the uplink

    @model_validator(mode="before")
    @classmethod
    def _from_url(cls, value: Any) -> Any:
        return {"url": value} if isinstance(value, str) else value


class NodeSettings(SettingsFile):
    listen: Listen = Address("127.0.0.1", 8080)
    fleet_listen: Listen | None = None
    data: LocalPath = DEFAULT_DATA
    capacity_bytes: Size = Field(1 << 30, ge=16 << 10)
    free_floor_bytes: Size = 128 << 20
    policy: PolicyName = DEFAULT_POLICY
    library: LocalPath | None = None
    origin: Annotated[tuple[OriginSettings, ...], BeforeValidator(one_or_more)] = ()
    tolerable_delay_s: Duration = 30
    user_limit: int = Field(20, ge=1)

    key: LocalPath | None = None
    fleet_url: HttpUrl | None = None
    coordinator: Annotated[tuple[HttpUrl, ...], BeforeValidator(one_or_more)] = ()
    peers: Annotated[tuple[PeerSettings, ...], BeforeValidator(one_or_more)] = ()

    uplink: UplinkSettings = UplinkSettings()
    ageing: Ageing = Ageing()
    limits: Limits = Limits()
    portal: PortalSettings = PortalSettings()
    flight: FlightSettings | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.coordinator or self.peers or self.flight) and not self.key:
            raise ValueError("coordinator, peers and flight need a key; make one with `skycache init`")
        mounts = [(origin.host, origin.prefix) for origin in self.origin]
        if twice := next((prefix for host, prefix in mounts if mounts.count((host, prefix)) > 1), None):
            raise ValueError(f"two origins are mounted at {twice}; give each its own, like --origin /news=URL")
        return self
