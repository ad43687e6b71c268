"""A mission as its coordinator will see it, once every node has been switched on. No I/O."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from coordinator.mission.file import Mission, MissionNode
from coordinator.mission.provision import coordinator_table
from coordinator.movement.airways import WELL_WITHIN
from coordinator.movement.charts import RouteCharts, sites_of
from coordinator.movement.routes import Aircraft, Routes
from coordinator.planning.world import BASE, Duty, NodeView, World
from coordinator.settings import CoordinatorSettings
from skycache.geo.bounds import Bounds
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import MAST_M, Terrain
from skycache.protocol.plans import PLANNED_SHARE

_FAR_M = 500  # from a pad: beyond this, nobody can see that the way is clear
_DISAGREEING_M = 60
_NAMED = 8


class Survey(NamedTuple):
    world: World
    charts: RouteCharts | None
    origin: LatLon  # of the world's flat map
    warnings: list[str]


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if names[_NAMED:] else "")


def _aircraft(mission: Mission) -> list[MissionNode]:
    """In the order in which they are given lanes."""
    nodes = [node for node in mission.node if node.autopilot]
    return sorted(nodes, key=lambda node: (node.role != "ferry", node.name))


def _pads(mission: Mission, origin: LatLon, warnings: list[str]) -> dict[str, LatLon]:
    assert mission.flight
    homeless = [node.name for node in _aircraft(mission) if not mission.home_of(node)]
    if homeless:
        warnings.append(
            f"{_some(homeless)}: no home is given, so the forecast has it beside the base; give each its pad"
        )
    apart_m = 2 * mission.flight.separation_m
    return {
        node.name: mission.home_of(node) or origin.moved(apart_m * (1 + homeless.index(node.name)), 0)
        for node in _aircraft(mission)
    }


def _pads_amsl_m(mission: Mission, pads: dict[str, LatLon], warnings: list[str]) -> dict[str, float]:
    """With no terrain: each as given, or else as the nearest place whose height is."""
    known = [(home, node.ground_amsl_m) for node in mission.node if (home := mission.home_of(node))]
    known += [(area.place, area.ground_amsl_m) for area in mission.areas]
    heights = [(place, amsl_m) for place, amsl_m in known if amsl_m is not None]
    nearest = {
        name: min(heights, key=lambda each: pad.distance_m(each[0]), default=(pad, 0.0)) for name, pad in pads.items()
    }
    if guessed := [name for name, pad in pads.items() if pad.distance_m(nearest[name][0]) > _FAR_M]:
        warnings.append(
            f"{_some(guessed)}: THE PAD'S HEIGHT IS A GUESS, from the nearest place that has one, and so are the "
            "forecast's altitudes; give the mission terrain, or the base its ground_amsl_m"
        )
    return {name: amsl_m for name, (_, amsl_m) in nearest.items()}


def _about_heights(mission: Mission, terrain: Terrain | None, pads: dict[str, LatLon]) -> list[str]:
    if terrain:
        odd = [
            f"{area.name} ({area.ground_amsl_m:.0f} m, against {terrain.ground_amsl_m(area.place):.0f})"
            for area in mission.areas
            if area.ground_amsl_m is not None
            and abs(area.ground_amsl_m - terrain.ground_amsl_m(area.place)) > _DISAGREEING_M
        ]
        cure = "the terrain's is used; check the place, and that both are in metres"
        return [f"{_some(odd)}: the height given is far from the terrain's, and {cure}"] if odd else []
    cure = 'give the mission terrain = "FILE"'
    if unknown := [area.name for area in mission.areas if area.ground_amsl_m is None]:
        return [
            f"THIS MISSION FLIES, AND HAS NO HEIGHTS for {_some(unknown)}. Aircraft will take the ground there to be "
            f"no higher than the places that are known, and will hit it if it is; {cure}, or each community its height"
        ]
    if any(min(map(area.place.distance_m, pads.values())) > _FAR_M for area in mission.areas):
        return [f"the mission has no terrain, so aircraft will hit any hill that is higher than its places; {cure}"]
    return []


def _about_settings(mission: Mission) -> Iterator[str]:
    flight, ferries = mission.flight, [node for node in mission.node if node.role == "ferry"]
    if ferries and not any(node.role == "ground" for node in mission.node):
        yield "the mission has no ground node, so nothing can be published for its ferries to bring; add one"
    if carried := [node.name for node in ferries if not node.autopilot]:
        yield (
            f"{_some(carried)}: it has no autopilot, so the forecast has someone carry it round at speed_m_s, "
            "whatever the ground; give it one to see its sorties"
        )
    if hovering := [node.name for node in mission.node if node.autopilot and node.role == "anchor"]:
        yield f"{_some(hovering)}: an anchor that hovers takes a battery for each flight, which the forecast leaves out"
    if not flight or len(carried) == len(ferries):
        return
    if flight.authority == "off":
        yield 'authority is off, so NOTHING WILL FLY; the forecast is for authority = "approve" or "auto"'
    elif flight.launch == "never":
        yield 'launch is never, so a pilot must take off each time; the forecast is for launch = "approved" or "auto"'
    if flight.speed_m_s > flight.top_speed_m_s:
        yield f"speed_m_s is above top_speed_m_s, so ferries fly at {flight.top_speed_m_s:g} m/s; raise that too"


def _charts(
    mission: Mission, settings: CoordinatorSettings, terrain: Terrain | None, origin: LatLon, warnings: list[str]
) -> RouteCharts | None:
    if not (flight := mission.flight) or not _aircraft(mission):
        return None
    pads = _pads(mission, origin, warnings)
    warnings[:0] = _about_heights(mission, terrain, pads)
    amsl_m = (
        {name: terrain.ground_amsl_m(pad) for name, pad in pads.items()}
        if terrain
        else _pads_amsl_m(mission, pads, warnings)
    )
    aircraft = {}
    for node in _aircraft(mission):
        pad, has_terrain = pads[node.name], terrain is not None
        bounds = Bounds.of(flight, pad, has_terrain=has_terrain)
        if own := mission.own_limits(node):  # the coordinator learns these from its first refusal
            bounds = bounds.within(Bounds.of(own, pad, has_terrain=has_terrain))
        aircraft[node.name] = Aircraft(pad, amsl_m[node.name], bounds)
    sites = sites_of(settings, settings.node, terrain, list(amsl_m.values()))
    base, reach_m = sites.get(BASE), WELL_WITHIN * mission.radio.range_m
    ferries = [node.name for node in _aircraft(mission) if node.role == "ferry"]
    if far := [name for name in ferries if base and base.place.distance_m(pads[name]) > reach_m]:
        warnings.append(
            f"{_some(far)}: the pad is out of the ground node's radio reach, so each sortie first calls there to load; "
            "and no order to take off will arrive, unless the pad has a link of its own. Move it nearer"
        )
    return RouteCharts(Routes(flight, mission.radio.range_m, terrain, sites, aircraft))


def _links(mission: Mission, terrain: Terrain | None) -> dict[str, set[str]]:
    """Between the nodes that stay put."""
    heights_m = {area.name: area.ground_amsl_m for area in mission.areas}
    antennas: dict[str, tuple[Position, bool]] = {}
    for node in mission.node:
        if node.role in ("anchor", "ground") and (home := mission.home_of(node)):
            ground_m = (
                terrain.ground_amsl_m(home) if terrain else node.ground_amsl_m or heights_m.get(node.community or "")
            )
            height_m = mission.flight.height_m if mission.flight and node.autopilot else MAST_M
            is_known = ground_m is not None and math.isfinite(ground_m)
            antennas[node.name] = (
                Position(place=home, altitude_amsl_m=height_m + (ground_m or 0 if is_known else 0)),
                is_known,
            )
    links: dict[str, set[str]] = {name: set() for name in antennas}
    reach_deg = mission.radio.range_m / 110_000
    for (one, (here, knows_here)), (other, (there, knows_there)) in itertools.combinations(antennas.items(), 2):
        if abs(here.place.latitude_deg - there.place.latitude_deg) <= reach_deg:
            is_known = knows_here and knows_there
            distance_m = here.distance_m(there) if is_known else here.across_m(there)
            if distance_m <= mission.radio.range_m and not (
                terrain and is_known and not terrain.is_in_sight(here, there)
            ):
                links[one].add(other)
                links[other].add(one)
    return links


def survey(mission: Mission, terrain: Terrain | None) -> Survey:
    settings, warnings = CoordinatorSettings.model_validate(coordinator_table(mission)), list(_about_settings(mission))
    homes = (
        mission.home_of(node) for role in ("ground", "ferry", "anchor") for node in mission.node if node.role == role
    )
    origin = next(filter(None, homes), LatLon(0, 0))
    charts, links = _charts(mission, settings, terrain, origin, warnings), _links(mission, terrain)
    nodes = {
        node.name: NodeView(
            node.name,
            node.role,
            PLANNED_SHARE * node.capacity_bytes,
            node.community,
            origin.offset_m(mission.home_of(node) or origin),
            links=frozenset(links.get(node.name, ())),
            can_fly=node.role == "ferry" or bool(node.autopilot),
            is_heard=node.uplink,
            duty=Duty(True, charts.fresh_s(node.name)) if charts and node.role == "ferry" and node.autopilot else None,
        )
        for node in mission.node
    }
    areas = {area.name: origin.offset_m(area.place) for area in mission.areas}
    populations = {area.name: area.population for area in mission.areas}
    world = World(0, {}, nodes, areas, {}, settings.physics(), (0, 0), populations, charts=charts)
    return Survey(world, charts, origin, warnings)
