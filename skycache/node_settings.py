"""A node's settings, which `skycache init` writes and the node reads. docs/configuration.md describes each."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote

from pydantic import BeforeValidator, Field, PlainValidator, field_validator, model_validator

from skycache.config.address import Address
from skycache.config.ageing import Ageing
from skycache.config.connection import Connection
from skycache.config.language_codes import lack_of, language_code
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
from skycache.geo.flight_limits import FlightLimits

DEFAULT_DATA = Path("skycache-data")
URL_CHARACTERS = "/%:@!$&'()*+,;=[]"

Language = Annotated[str, PlainValidator(language_code)]
PolicyName = Literal[
    "hits",
    "bytes",
    "timer",
    "lru",
    "lrs",
    "priority",
    "priority-dp",
    "priority-tp",
    "priority-popularity",
    "priority-size",
]
DEFAULT_POLICY: PolicyName = "hits"


class Overrides(Section):
    """The operator's word on one origin."""

    public: bool = False  # it is the same for everyone: fetched anonymously, and one copy serves all
    fresh_for_s: Duration | None = None
    serve_stale: Literal["allowed", "always", "never"] = "allowed"


def origin_table(text: str) -> dict[str, Any]:
    """From `URL` or `/PREFIX=URL`."""
    prefix, equals, url = text.partition("=")
    return {"prefix": prefix, "url": url} if equals and "://" not in prefix else {"url": text}


class OriginSettings(Overrides):
    url: HttpUrl
    prefix: str = "/"
    host: str | None = Field(None, pattern=r"^[A-Za-z0-9._-]+$")
    ca_file: LocalPath | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_flag(cls, value: Any) -> Any:
        return origin_table(value) if isinstance(value, str) else value

    @field_validator("prefix")
    @classmethod
    def _sound_prefix(cls, text: str) -> str:
        parts = [part for part in text.split("/") if part]
        if not text.startswith("/") or {".", ".."} & set(parts) or re.search("[?#]", text):
            raise ValueError(f"{text!r} is not a path; write it like /news")
        if parts[:1] in (["library"], ["_sky"]):
            raise ValueError(f"/{parts[0]} is the node's own; choose another prefix")
        return quote("/".join(("", *parts, "")), URL_CHARACTERS)


class UplinkSettings(Section):
    enabled: bool = True
    budget_bytes: Size | None = None  # in each period
    period_s: Duration = Field(86400, gt=0)
    client_share: float = Field(0.2, gt=0, le=1)
    rate_bytes: Size | None = Field(None, gt=0)  # each second


class Limits(Section):
    connections: int = Field(8192, ge=1)
    connections_per_client: int = Field(1024, ge=1)
    fair_share: int = Field(32, ge=1)  # one client's connections, once half of all are taken
    header_timeout_s: Duration = Field(10, gt=0)
    idle_timeout_s: Duration = Field(30, gt=0)
    stall_timeout_s: Duration = Field(30, gt=0)


class PortalSettings(Section):
    title: str = Field("Skycache", min_length=1, max_length=80)
    address: str | None = Field(None, pattern=r"^[A-Za-z0-9.:\[\]-]{1,80}$")  # what to type; else the node's IP
    language: Language = "en"  # for a phone whose own is not offered
    translations: LocalPaths = ()  # .po files, or folders of them

    @model_validator(mode="after")
    def _speaks_its_language(self) -> Self:
        """With translations it cannot be told here, and a bad one must not stop the node."""
        if not self.translations and (problem := lack_of(self.language, ())):
            raise ValueError(problem)
        return self


class FlightSettings(FlightLimits):
    connection: Annotated[Connection, PlainValidator(lambda value: Connection.parse(str(value)))]
    system_id: int | None = Field(None, ge=1, le=255)  # needed only where several autopilots share the link
    terrain: LocalPaths = ()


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
