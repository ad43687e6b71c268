"""From a mission to a folder for each member, with its key and its settings."""

import contextlib
import ipaddress
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from coordinator import passwords
from coordinator.mission.file import Mission, MissionNode
from coordinator.mission.ground import terrain_of
from skycache.config.address import Address
from skycache.config.settings import FORMAT, merged
from skycache.config.text import read_text
from skycache.errors import UserError
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import terrain_files, write_terrain
from skycache.protocol.envelopes import Role
from skycache.protocol.keys import COORDINATOR, Identity, write_private

Table = dict[str, Any]

TERRAIN = "terrain.tif"
LANGUAGES = "languages"


def _table(model: BaseModel, only: set[str] | None = None) -> Table:
    return model.model_dump(mode="json", by_alias=True, exclude_none=True, exclude_unset=True, include=only)


def _listening(host: str, port: int) -> str:
    """On every interface, since phones, the mesh and the uplink each have their own; but a test stays on loopback."""
    with contextlib.suppress(ValueError):
        if (address := ipaddress.ip_address(host)).is_loopback or address.version == 6:
            return str(Address(host if address.is_loopback else "::", port))
    return f"{'127.0.0.1' if host == 'localhost' else '0.0.0.0'}:{port}"


def _coordinators(mission: Mission, *, by_uplink: bool = False) -> list[str]:
    own = mission.coordinator
    return [
        Address(host, own.port).url
        for host in (own.address, own.standby_address, by_uplink and own.uplink_address)
        if host
    ]


def _translation_files(mission: Mission) -> dict[str, bytes]:
    """By their paths in a node's folder."""
    return {f"{LANGUAGES}/{each.code}.po": each.data for each in mission.translations()}


def node_table(mission: Mission, node: MissionNode) -> Table:
    others = [other for other in mission.node if other is not node]
    peers: list[object] = [other.fleet_address.url for other in others]
    peers += [
        {"url": Address(o.uplink_address, o.fleet_port).url, "metered": True}
        for o in others
        if o.uplink_address and node.uplink
    ]
    table: Table = {
        "format": FORMAT,
        "key": "node.key",
        "data": "data",
        "capacity": node.capacity_bytes,
        "listen": _listening(node.address, node.port),
        "fleet_listen": _listening(node.address, node.fleet_port),
        "fleet_url": node.fleet_address.url,
        "coordinator": _coordinators(mission, by_uplink=node.uplink),
        "peers": peers,
        "origin": list(mission.origin),
        "tolerable_delay": mission.tolerable_delay_s,
        "uplink": {"enabled": node.uplink},
        "portal": {"title": mission.name},
    }
    if mission.translations():
        table["portal"]["translations"] = list(_translation_files(mission))
    if node.library:
        table["library"] = node.library
    if node.autopilot and mission.flight:
        table["flight"] = {"connection": node.autopilot, **_table(mission.flight, set(FlightLimits.model_fields))}
        if mission.terrain:
            table["flight"]["terrain"] = TERRAIN
    return merged(table, node.settings)


def coordinator_table(mission: Mission) -> Table:
    own = mission.coordinator
    stations = [
        {
            "name": node.name,
            "role": node.role,
            "area": node.community,
            "home": mission.home_of(node),
            "ground_amsl_m": node.ground_amsl_m,
            "flies": bool(node.autopilot),
            "capacity": node.capacity_bytes if node.role == "anchor" else None,
        }
        for node in mission.node
    ]
    return {
        "format": FORMAT,
        "name": mission.name,
        "key": "coordinator.key",
        "data": "data",
        "listen": _listening(own.address, own.port),
        "tolerable_delay": mission.tolerable_delay_s,
        **({"terrain": TERRAIN} if mission.terrain else {}),
        **_table(own, {"database", "base_map", "plan_every_s"}),
        **{name: _table(part) for name in ("planner", "radio", "flight") if (part := getattr(mission, name))},
        "area": [_table(area) for area in mission.areas],
        "node": [{key: value for key, value in station.items() if value is not None} for station in stations],
    }


def write_table(path: Path, table: Table) -> Path:
    write_private(path, tomli_w.dumps(table).encode())
    return path


def _member(authority: Identity, path: Path, name: str, role: Role) -> Identity:
    """A key that is already there is kept, so that running this again locks nobody out."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (
        path.exists()
        and (old := Identity.load(path)).authority == authority.authority
        and (old.name, old.member.role) == (name, role)
    ):
        return old
    member = authority.admit(name, role, max((card.number for card in authority.roster if card.key == name), default=0))
    member.save(path)
    return member


def make_keys(key: Path, out: Path, operators: tuple[str, ...], nodes: Mapping[str, Role]) -> Identity:
    if not key.exists() and any(out.glob("*/*.key")):
        raise UserError(
            f"{out} has members' keys, but {key} is missing; restore it, or begin a new fleet in an empty folder"
        )
    key.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    authority = Identity.load(key) if key.exists() else Identity.new_authority()
    authority.save(key)
    cards = {card.key: card for card in authority.roster}  # one that has left the mission must still be revocable
    cards |= {name: _member(authority, out / name / "node.key", name, role).card for name, role in nodes.items()}
    hashes = {}
    for name in operators:
        cards[name] = _member(authority, out / name / "operator.key", name, "operator").card
        if not (file := out / name / "password.txt").exists():
            write_private(file, f"{passwords.new_password()}\n".encode())
        hashes[name] = passwords.hash_of(read_text(file).strip())
    authority = replace(authority, roster=tuple(cards.values()), passwords=tuple(hashes.items()))
    authority.save(key)
    return authority


def _hand_out(terrain: Terrain | None, mission: Mission, out: Path) -> None:
    """The same piece to all, so that a gate and the planner cannot disagree about the ground."""
    sources = {file.resolve() for file in terrain_files(mission.terrain)}
    for name, needs_it in {COORDINATOR: True, **{node.name: bool(node.autopilot) for node in mission.node}}.items():
        path = out / name / TERRAIN
        if path.resolve() in sources:
            raise UserError(f"init writes {path}, so it cannot be the mission's terrain; move it out of {out}")
        if terrain and needs_it:
            write_terrain(path, terrain)
        else:
            path.unlink(missing_ok=True)


def _hand_out_translations(mission: Mission, folder: Path) -> None:
    files = {folder / name: data for name, data in _translation_files(mission).items()}
    for withdrawn in {*(folder / LANGUAGES).glob("*.po")} - files.keys():
        withdrawn.unlink()
    for path, data in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)


def provision(mission: Mission, out: Path) -> dict[str, Path]:
    """Each member's settings file, by its name."""
    terrain = terrain_of(mission)
    try:
        make_keys(
            out / COORDINATOR / "coordinator.key",
            out,
            mission.operators,
            {node.name: node.role for node in mission.node},
        )
        _hand_out(terrain, mission, out)
        for node in mission.node:
            _hand_out_translations(mission, out / node.name)
        operator = {"format": FORMAT, "key": "operator.key", "coordinator": _coordinators(mission)}
        return {
            COORDINATOR: write_table(out / COORDINATOR / "coordinator.toml", coordinator_table(mission)),
            **{name: write_table(out / name / "operator.toml", operator) for name in mission.operators},
            **{
                node.name: write_table(out / node.name / "node.toml", node_table(mission, node))
                for node in mission.node
            },
        }
    except OSError as error:
        raise UserError(f"cannot write in {out}: {error.strerror}; choose another folder with --out") from None
