"""The ground that a rehearsal stands on."""

import math

import numpy as np

from coordinator.mission.file import Mission
from coordinator.mission.ground import terrain_of
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain import Terrain

_BORDER_M = 1000
_POSTS = 400  # each way


def ground_of(mission: Mission) -> Terrain:
    places = [home for node in mission.node if (home := mission.home_of(node))] + [a.place for a in mission.areas]
    return terrain_of(mission) or _ground_through(_known_heights(mission), places)


def _known_heights(mission: Mission) -> dict[LatLon, float]:
    """A ground node with no height of its own is taken to be as low as the lowest village."""
    heights = {area.place: area.ground_amsl_m for area in mission.areas if area.ground_amsl_m is not None}
    placed = [(node, home) for node in mission.node if (home := mission.home_of(node))]
    own = {home: node.ground_amsl_m for node, home in placed if node.ground_amsl_m is not None}
    bases = {home: min(heights.values(), default=0.0) for node, home in placed if node.role == "ground" and not own}
    return bases | heights | own


def _ground_through(heights_amsl_m: dict[LatLon, float], places: list[LatLon]) -> Terrain:
    """Smooth ground under all the places, level at each known height, and nowhere above the highest."""
    flat = FlatMap(places[0])
    points = np.array([flat.point(place) for place in places])
    low, high = points.min(axis=0) - _BORDER_M, points.max(axis=0) + _BORDER_M
    east_m, north_m = np.meshgrid(*np.linspace(low, high, _POSTS).T)
    weighted, weights = np.zeros_like(east_m), np.zeros_like(east_m)
    for place, amsl_m in (heights_amsl_m or {places[0]: 0}).items():
        x_m, y_m = flat.point(place)
        weight = (1 + (east_m - x_m) ** 2 + (north_m - y_m) ** 2) ** -1.5
        weighted, weights = weighted + weight * amsl_m, weights + weight
    return grid_on(flat, low, (high - low) / (_POSTS - 1), weighted / weights)


def grid_on(flat: FlatMap, corner_m: np.ndarray, cell_m: np.ndarray, heights_amsl_m: np.ndarray) -> Terrain:
    """The south-west corner and the cell's size are each east, then north."""
    south_deg, west_deg = map(float, flat.degrees(*corner_m))
    row_deg, column_deg = float(cell_m[1] / flat.north_m_deg), float(cell_m[0] / flat.east_m_deg)
    return Terrain(south_deg, west_deg, row_deg, column_deg, heights_amsl_m.astype(np.float32))


def height_or(ground: Terrain, place: LatLon, otherwise_amsl_m: float) -> float:
    amsl_m = ground.ground_amsl_m(place)
    return otherwise_amsl_m if math.isnan(amsl_m) else amsl_m
