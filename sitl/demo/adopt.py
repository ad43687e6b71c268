"""From a mission for the field to one that is safe to run on this machine, and what had to change for that."""

from pathlib import Path
from typing import Any, NamedTuple

from coordinator.mission.file import Mission, MissionNode
from coordinator.mission.provision import Table
from coordinator.settings import Flight
from sitl.autopilot.battery import Battery
from skycache.config.settings import keys_of, merged
from skycache.config.units import format_size
from skycache.errors import UserError
from skycache.geo.flight_limits import FlightLimits
from skycache.node_settings import OriginSettings

MOST_NODES = 40
_LOOPBACK = "127.0.0.1"
_PAD_SPACING_M = 20
# Named one by one, so that a setting which is added later cannot lead off this machine.
_HARMLESS = {"capacity", "free_floor", "policy", "tolerable_delay", "user_limit", "uplink", "ageing", "limits"}
_HARMLESS_IN = {"portal": {"title", "language"}, "flight": set(keys_of(FlightLimits))}


class Host(NamedTuple):
    """What this machine has in the place of the field's."""

    library: Path
    library_bytes: int
    free_bytes: int
    origin_url: str


class Adopted(NamedTuple):
    mission: Mission
    batteries: dict[str, Battery]
    notes: list[str]


def adopt(mission: Mission, folder: Path, host: Host, *, user_approves: bool) -> Adopted:
    """`folder` is the mission file's. The testbed replaces the members' own addresses and ports."""
    if len(mission.node) > MOST_NODES:
        raise UserError(
            f"the mission has {len(mission.node)} nodes, and a rehearsal runs {MOST_NODES} at most; "
            "rehearse a part of it, or use `skycache simulate`"
        )
    if not (grounds := [node for node in mission.node if node.role == "ground"]):
        raise UserError('the mission has no ground node to keep the library; add a [[node]] with role = "ground"')
    notes = _stood_in_for(mission)
    keepers = [node.name for node in grounds if node.library] or [grounds[0].name]
    room_bytes = host.free_bytes // (len(mission.node) + 1)
    nodes, batteries = [], {}
    for node in _placed(mission, notes):
        settings = _harmless(node, folder, notes)
        changes: Table = {
            "uplink_address": node.uplink_address and _LOOPBACK,
            "library": str(host.library.resolve()) if node.name in keepers else None,
            "settings": settings,
        }
        if min(node.capacity_bytes, host.library_bytes) > room_bytes and node.name not in keepers:
            settings["capacity"] = room_bytes
            notes.append(f"{node.name} stores only {format_size(room_bytes)}, since this disk has no more room.")
        if node.autopilot and mission.flight:
            limits = Flight.model_validate(
                merged(mission.flight.model_dump(by_alias=True, exclude_unset=True), settings.get("flight", {}))
            )
            batteries[node.name] = Battery(limits.endurance_s, limits.speed_m_s, limits.wind_m_s)
            settings["flight"] = settings.get("flight", {}) | _permissions(node.name, limits, user_approves, notes)
        elif node.role == "ferry":
            notes.append(f"{node.name} has no autopilot, so it stays at home.")
        nodes.append(node.model_copy(update=changes))
    own = mission.coordinator
    base_map = own.base_map and (folder / own.base_map).resolve()
    coordinator = own.model_copy(
        update={
            "standby_address": None,
            "uplink_address": own.uplink_address and _LOOPBACK,
            "database": None,
            "base_map": str(base_map) if base_map and base_map.is_file() else None,
        }
    )
    origins = [OriginSettings.model_validate(origin) for origin in mission.origin]
    stand_ins = tuple(
        origin.model_dump(by_alias=True, exclude_none=True, exclude={"ca_file"}) | {"url": host.origin_url}
        for origin in origins
    )
    changed = mission.model_copy(update={"node": tuple(nodes), "coordinator": coordinator, "origin": stand_ins})
    return Adopted(changed, batteries, notes)


def _stood_in_for(mission: Mission) -> list[str]:
    own = mission.coordinator
    cases = {
        "A sample site on this machine stands in for each origin.": mission.origin,
        "The nodes' own libraries are not read; FOLDER, or a sample, is published.": any(
            node.library for node in mission.node
        ),
        "One coordinator runs, with no standby, on a database of its own.": own.database or own.standby_address,
        "The mission has no terrain, so the ground is a guess from the heights that it gives.": mission.flight
        and not mission.terrain,
    }
    return [note for note, applies in cases.items() if applies]


def _placed(mission: Mission, notes: list[str]) -> list[MissionNode]:
    """In the field an aircraft's GPS gives its home. Here a node with no place would be in reach of everything."""
    by_role = sorted(mission.node, key=lambda node: (node.role != "ground", node.role == "anchor"))
    first = next((node for node in by_role if mission.home_of(node)), None)
    nodes, count = [], 0
    for node in mission.node:
        if not mission.home_of(node):
            if not first or first.role == "anchor" or not (place := mission.home_of(first)):
                raise UserError(f"{node.name} has no place to stand; give it home = [LATITUDE, LONGITUDE]")
            count += 1
            node = node.model_copy(update={"home": tuple(place.moved(_PAD_SPACING_M * count, 0))})
            notes.append(f"{node.name} has no home, so it stands {_PAD_SPACING_M * count} m east of {first.name}.")
        nodes.append(node)
    return nodes


def _tidy(table: dict[str, Any]) -> Table:
    return {key.strip().lower().replace("-", "_"): value for key, value in table.items()}


def _harmless(node: MissionNode, folder: Path, notes: list[str]) -> Table:
    kept: Table = {}
    dropped = []
    for key, value in _tidy(node.settings).items():
        if key in _HARMLESS:
            kept[key] = value
        elif key in _HARMLESS_IN and (node.autopilot or key != "flight"):
            kept[key] = {inner: each for inner, each in _tidy(value).items() if inner in _HARMLESS_IN[key]}
            dropped += [f"{key}.{inner}" for inner in _tidy(value) if inner not in kept[key]]
        else:
            dropped.append(key)
    if "fence" in kept.get("flight", {}):  # it may name a file beside the mission
        given = {"fence": kept["flight"]["fence"], "authority": "off"}
        kept["flight"] |= FlightLimits.model_validate(given, context={"folder": folder}).model_dump(
            mode="json", by_alias=True, exclude_none=True, include={"fence"}
        )
    if dropped:
        notes.append(f"These settings of {node.name} are for the field, and are left out: {', '.join(dropped)}.")
    return kept


def _permissions(name: str, limits: FlightLimits, user_approves: bool, notes: list[str]) -> Table:
    if limits.authority == "off":
        notes.append(
            f'{name} WILL NOT FLY, since its authority is "off". To rehearse its flights, set authority = "approve".'
        )
        return {}
    if user_approves:
        return {"authority": "approve", "launch": "approved"}
    if limits.launch == "never":
        notes.append(f'In the field a pilot takes {name} off, since launch is "never". Here it does so once approved.')
    if limits.authority == "approve" or limits.launch != "auto":
        notes.append(f"The rehearsal plays the operator, who approves whatever is proposed for {name}.")
    return {"launch": "approved"} if limits.launch == "never" else {}
