"""The piece of terrain that a mission needs."""

import math

import numpy as np

from coordinator.mission.file import Mission
from skycache.errors import UserError
from skycache.geo.fence import Zone
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain import Box, Terrain
from skycache.geo.terrain_files import NoTerrain, read_terrain
from skycache.geo.terrain_hgt import tile_name

_DETOUR_M = 3000
_BORDER_M = 300  # three cells of the coarsest SRTM


def terrain_of(mission: Mission) -> Terrain | None:
    """Every pad and ground node has data under it. A community may have none."""
    if not mission.terrain:
        return None
    pads = {
        node.name: home
        for node in mission.node
        if (node.autopilot or node.role == "ground") and (home := mission.home_of(node))
    }
    places = [home for node in mission.node if (home := mission.home_of(node))] + [a.place for a in mission.areas]
    if not places:
        raise UserError("the mission has terrain, but no place on it; add communities, or give a node a home")
    try:
        terrain = read_terrain(mission.terrain, _box(mission, places, list(pads.values())))
    except NoTerrain:
        if not pads:
            raise
        raise _no_ground(*next(iter(pads.items()))) from None
    for name, home in pads.items():
        if math.isnan(terrain.ground_amsl_m(home)):
            raise _no_ground(name, home)
    return terrain


def _no_ground(name: str, home: LatLon) -> UserError:
    return UserError(
        f"the terrain has no height under {name}, at {home}; "
        f"add the SRTM tile {tile_name(home)} to terrain, in an edition with no voids, or move its home"
    )


def _outline(zone: Zone, flat: FlatMap) -> list[tuple[float, float]]:
    if zone.center and zone.radius_m:
        east_m, north_m = flat.point(zone.center)
        return [(east_m + by_m, north_m + by_m) for by_m in (-zone.radius_m, zone.radius_m)]
    return [flat.point(corner) for corner in zone.polygon or ()]


def _box(mission: Mission, places: list[LatLon], pads: list[LatLon]) -> Box:
    """Room for detours, as far as the fence allows them. A ground node may stand outside the fence."""
    flat = FlatMap((pads or places)[0])
    points = np.array([flat.point(place) for place in places])
    low, high = points.min(axis=0) - _DETOUR_M, points.max(axis=0) + _DETOUR_M
    zones = [zone for zone in (mission.flight.fence if mission.flight else ()) if zone.inclusion]
    if zones:
        allowed = np.vstack([points, *(_outline(zone, flat) for zone in zones)])
        low, high = np.maximum(low, allowed.min(axis=0)), np.minimum(high, allowed.max(axis=0))
    (south_deg, west_deg), (north_deg, east_deg) = flat.degrees(*low - _BORDER_M), flat.degrees(*high + _BORDER_M)
    return Box(float(south_deg), float(west_deg), float(north_deg), float(west_deg + (east_deg - west_deg) % 360))
