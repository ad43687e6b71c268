"""The mission file: one description of a whole fleet. docs/configuration.md describes it."""

import difflib
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from coordinator.mission.communities import read_communities
from coordinator.planning.placement.settings import StrategySettings
from coordinator.settings import Area, Flight, Radio
from skycache.config.address import DEFAULT_COORDINATOR_PORT, Address
from skycache.config.cautions import gathering
from skycache.config.connection import Connection
from skycache.config.language_codes import lack_of
from skycache.config.settings import (
    Duration,
    LocalPath,
    LocalPaths,
    Section,
    SettingsFile,
    Size,
    keys_of,
    merged,
    one_or_more,
    place_in,
    read_table,
    validated,
)
from skycache.config.translations import Translation, files_in, read_translations
from skycache.errors import UserError
from skycache.geo.fence import Zone
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import LatLon
from skycache.node_settings import NodeSettings, OriginSettings
from skycache.protocol.envelopes import AreaName, Name, NodeRole
from skycache.protocol.keys import COORDINATOR

FLEET_PORT = 8081


def _host(text: str) -> str:
    if not text or any(letter in text for letter in "/@?# ") or text.count(":") == 1:
        raise ValueError(f"{text!r:.60} is not a host; give an IP address or a name, with no port and no http://")
    return text.strip("[]")


def _link(text: str) -> str:
    return str(Connection.parse(text))


def _origin(given: str | dict[str, Any]) -> str | dict[str, Any]:
    OriginSettings.model_validate(given)
    return given


Origin = Annotated[str | dict[str, Any], AfterValidator(_origin)]  # passed on to the nodes as it was typed
Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65535)]


class Community(Section):
    name: AreaName
    latitude: float
    longitude: float
    ground_amsl_m: float | None = Field(None, ge=-500, le=9000)
    population: float = Field(100, gt=0)


class MissionNode(Section):
    name: Name
    role: NodeRole
    address: Host  # on the mesh
    uplink_address: Host | None = None  # for a ground node: where nodes with an uplink reach it
    port: Port = 80
    fleet_port: Port = FLEET_PORT
    community: AreaName | None = None
    home: tuple[float, float] | None = None
    ground_amsl_m: float | None = Field(None, ge=-500, le=9000)  # at home
    capacity_bytes: Size = Field(8 << 30, ge=16 << 10)
    library: str | None = None
    uplink: bool = False
    autopilot: Annotated[str, AfterValidator(_link)] | None = None
    settings: dict[str, Any] = {}  # any other node settings, passed on as they are

    @model_validator(mode="after")
    def _fits_its_role(self) -> Self:
        if (self.role == "anchor") != (self.community is not None):
            raise ValueError('an anchor, and only an anchor, serves one place; give it community = "NAME"')
        if self.role == "ground" and self.autopilot:
            raise ValueError("a ground node does not fly; remove its autopilot, or change its role")
        return self

    @property
    def fleet_address(self) -> Address:
        return Address(self.address, self.fleet_port)


class MissionCoordinator(Section):
    address: Host
    standby_address: Host | None = None
    uplink_address: Host | None = None
    port: Port = DEFAULT_COORDINATOR_PORT
    database: str | None = None
    base_map: str | None = None
    plan_every_s: Duration = Field(10, ge=0.2)

    @model_validator(mode="after")
    def _shares_a_database(self) -> Self:
        if self.standby_address and not (self.database or "").startswith("postgres"):
            raise ValueError('a standby needs a shared database; add database = "postgresql://…"')
        return self


class Mission(SettingsFile):
    name: str = Field("Skycache", min_length=1, max_length=80)
    operators: Annotated[tuple[Name, ...], BeforeValidator(one_or_more)] = Field(("operator",), min_length=1)
    communities: LocalPath | None = None
    community: tuple[Community, ...] = ()
    terrain: LocalPaths = ()
    tolerable_delay_s: Duration = 30
    origin: Annotated[tuple[Origin, ...], BeforeValidator(one_or_more)] = ()
    coordinator: MissionCoordinator
    planner: StrategySettings = StrategySettings()
    radio: Radio = Radio()
    flight: Flight | None = None
    node: tuple[MissionNode, ...] = Field(min_length=1, max_length=2000)
    _input_warnings: tuple[str, ...] = PrivateAttr(())
    _translations: tuple[Translation, ...] = PrivateAttr(())

    def translations(self) -> tuple[Translation, ...]:
        """From the .po files beside it."""
        return self._translations

    def input_warnings(self) -> list[str]:
        """What was guessed or left out in reading its communities, its fence and its translations."""
        return list(self._input_warnings)

    @property
    def areas(self) -> list[Area]:
        return [
            Area(
                name=c.name,
                place=LatLon(c.latitude, c.longitude),
                ground_amsl_m=c.ground_amsl_m,
                population=c.population,
            )
            for c in self.community
        ]

    def own_limits(self, node: MissionNode) -> FlightLimits | None:
        """Where a node's own settings change the mission's; but for its own fence, which is a file on that node."""
        own = {
            key: value
            for key, value in node.settings.get("flight", {}).items()
            if key != "fence" and key in keys_of(FlightLimits)
        }
        if not own or not self.flight:
            return None
        given = self.flight.model_dump(by_alias=True, exclude_unset=True, include=set(FlightLimits.model_fields))
        return FlightLimits.model_validate(merged(given, own))

    def home_of(self, node: MissionNode) -> LatLon | None:
        """An anchor with no pad of its own takes off from its community."""
        return (
            LatLon(*node.home)
            if node.home
            else next((area.place for area in self.areas if area.name == node.community), None)
        )


def _check_place(
    latitude: float, longitude: float, fence: tuple[Zone, ...], what: str, *, must_be_inside: bool
) -> None:
    def off_m(latitude: float, longitude: float) -> float:
        if abs(latitude) > 90 or abs(longitude) > 180:
            return float("inf")
        place, zones = LatLon(latitude, longitude), [zone for zone in fence if zone.inclusion]
        corners = (corner for zone in zones for corner in zone.polygon or filter(None, [zone.center]))
        return 0 if not zones or any(zone.contains(place) for zone in zones) else min(map(place.distance_m, corners))

    as_given_m = off_m(latitude, longitude)
    if as_given_m and off_m(longitude, latitude) < as_given_m / 10:
        raise UserError(f"{what} has its latitude and longitude swapped; latitude is {longitude:g}, and comes first")
    if as_given_m == float("inf"):
        raise UserError(f"{what} is at {latitude:g}, {longitude:g}, which is not on Earth; give decimal degrees")
    if as_given_m and (must_be_inside or as_given_m > 50_000):
        raise UserError(
            f"{what} is outside the fence, {as_given_m / 1000:.1f} km from its nearest corner; check the signs, "
            "or widen the fence"
        )


def _require_unique(names: list[tuple[str, str]]) -> None:
    seen: set[str] = set()
    for where, name in names:
        if name.casefold() in seen:
            raise UserError(f"{where}: the name {name} is used twice; give each its own")
        seen.add(name.casefold())


def read_mission(path: Path, *, quiet: bool = False) -> Mission:
    """Its `input_warnings` are logged too, unless the caller will show them and asks for `quiet`."""
    with gathering(quiet=quiet) as warnings:
        mission = _read(path)
    mission._input_warnings = tuple(warnings)
    return mission


def _read(path: Path) -> Mission:
    mission = validated(Mission, read_table(path), path, {})
    mission._translations = tuple(read_translations(files_in(path.parent)))
    places = [(place_in(path, ("community", at)), each) for at, each in enumerate(mission.community)]
    for where, row in read_communities(mission.communities) if mission.communities else ():
        places.append((where, validated(Community, row, None, {(key,): where for key in row})))
    fence = mission.flight.fence if mission.flight else ()
    for where, each in places:
        _check_place(each.latitude, each.longitude, fence, f"{where}: {each.name}", must_be_inside=True)
    _require_unique([(where, each.name) for where, each in places])
    members = [(place_in(path, ("operators",)), name) for name in (COORDINATOR, *mission.operators)]
    _require_unique(
        members
        + [
            (place_in(path, ("node", at, "name")) if len(mission.node) < 200 else str(path), node.name)
            for at, node in enumerate(mission.node)
        ]
    )
    names = {each.name.casefold(): each.name for _, each in places}
    nodes = [_checked(node, at, path, mission, names) for at, node in enumerate(mission.node)]
    return mission.model_copy(update={"community": tuple(each for _, each in places), "node": tuple(nodes)})


def _checked(node: MissionNode, at: int, path: Path, mission: Mission, communities: dict[str, str]) -> MissionNode:
    def refuse(key: str, why: str) -> UserError:
        return UserError(f"{place_in(path, ('node', at, key))}: {why}")

    if node.community and node.community.casefold() not in communities:
        close = difflib.get_close_matches(node.community, communities.values(), n=1)
        raise refuse(
            "community",
            f"there is no community {node.community}; "
            + (f"did you mean {close[0]}?" if close else "add it to the list"),
        )
    if node.autopilot and not mission.flight:
        raise refuse("autopilot", "an aircraft needs a fence; add a [flight] table that names one")
    if node.settings:
        _check_settings(node, at, path, mission)
    if other := next((other for other in mission.node[:at] if other.fleet_address == node.fleet_address), None):
        raise refuse("address", f"{node.name} has the same address and fleet_port as {other.name}; change one")
    if node.home:
        fence = mission.flight.fence if mission.flight else ()
        _check_place(
            *node.home,
            fence,
            f"{place_in(path, ('node', at, 'home'))}: the home of {node.name}",
            must_be_inside=bool(node.autopilot),
        )
    return node.model_copy(update={"community": node.community and communities[node.community.casefold()]})


def _check_settings(node: MissionNode, at: int, path: Path, mission: Mission) -> None:
    """Now, and not when the node first starts in the field."""
    given: dict[str, Any] = {"key": "node.key"}
    if files := tuple(each.path.absolute() for each in mission.translations()):
        given["portal"] = {"translations": files}
    if node.autopilot and (flight := mission.flight):
        given["flight"] = {
            "connection": node.autopilot,
            **flight.model_dump(by_alias=True, include=set(FlightLimits.model_fields)),
        }
    portal = validated(NodeSettings, merged(given, node.settings), path, {}, under=("node", at, "settings")).portal
    if portal.translations == files and (problem := lack_of(portal.language, (t.code for t in mission.translations()))):
        raise UserError(f"{place_in(path, ('node', at, 'settings', 'portal', 'language'))}: {problem}")
