"""Terrain as triangles that an aircraft can hit."""

import math
from collections.abc import Collection

import numpy as np

from sitl.gazebo.frame import Frame
from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain import Floats, Terrain

PAD_M = 4  # from the middle of a pad to its sides
_UNDER_PAD_M = 0.1
_INSET_DEG = 1e-9  # so that rounding takes no point off the terrain
_TOLERANCE_M = 0.5
_MOST_CELLS = 200_000  # with more, Gazebo is slow to start
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


class Mesh:
    """A grid whose cells are halved from south-west to north-east. Pads are level, and voids as low as any ground."""

    def __init__(self, terrain: Terrain, pads: Collection[Position]) -> None:
        box, cuts = terrain.box, _cuts(terrain)
        rows, columns = ((posts - 1) * cuts + 1 for posts in terrain.heights_amsl_m.shape)
        self._rows_deg = np.linspace(box.south_deg + _INSET_DEG, box.north_deg - _INSET_DEG, rows)
        self._columns_deg = np.linspace(box.west_deg + _INSET_DEG, box.east_deg - _INSET_DEG, columns)
        for pad in pads:
            sides_m = np.array([-PAD_M - 1, -PAD_M, PAD_M, PAD_M + 1])
            latitudes_deg, longitudes_deg = FlatMap(pad.place).degrees(sides_m, sides_m)
            self._rows_deg = np.union1d(self._rows_deg, latitudes_deg)
            self._columns_deg = np.union1d(self._columns_deg, box.west_deg + (longitudes_deg - box.west_deg) % 360)
        self._places = np.meshgrid(self._rows_deg, self._columns_deg, indexing="ij")
        lowest_amsl_m = float(np.nanmin(terrain.heights_amsl_m))
        self._amsl_m = np.nan_to_num(terrain.surface_amsl_m(*self._places), nan=lowest_amsl_m)
        for pad in pads:
            is_under = np.abs(FlatMap(pad.place).metres(*self._places)).max(axis=0) < PAD_M + 0.01
            self._amsl_m[is_under] = pad.altitude_amsl_m - _UNDER_PAD_M

    def points_m(self, frame: Frame) -> Floats:
        """Rows from south to north, of points from west to east."""
        return frame.points_m(self._places[0], self._places[1], self._amsl_m)

    def ground_amsl_m(self, place: LatLon) -> float:
        """On the very triangle that Gazebo has there. Beyond the grid, at its edge."""
        middle_deg = self._columns_deg[len(self._columns_deg) // 2]
        row, up = _cell(self._rows_deg, place.latitude_deg)
        column, right = _cell(self._columns_deg, middle_deg + (place.longitude_deg - middle_deg + 180) % 360 - 180)
        (south_west, south_east), (north_west, north_east) = self._amsl_m[row : row + 2, column : column + 2]
        if right > up:
            return float(south_west + right * (south_east - south_west) + up * (north_east - south_east))
        return float(south_west + up * (north_west - south_west) + right * (north_east - north_west))


def _cell(lines_deg: Floats, at_deg: float) -> tuple[int, float]:
    """Its number, and the share of the way across it."""
    place = float(np.interp(at_deg, lines_deg, np.arange(len(lines_deg))))
    number = min(int(place), len(lines_deg) - 2)
    return number, place - number


def _cuts(terrain: Terrain) -> int:
    """Into how many parts each side of a cell is cut. Two triangles miss a cell's surface by a quarter of its twist."""
    twists_m = np.nan_to_num(np.abs(np.diff(np.diff(terrain.heights_amsl_m, axis=0), axis=1)))
    wanted = math.ceil(math.sqrt(twists_m.max() / 4 / _TOLERANCE_M))
    return max(1, min(wanted, math.isqrt(_MOST_CELLS // twists_m.size)))


def stl_bytes(points_m: Floats) -> bytes:
    south_west, south_east = points_m[:-1, :-1], points_m[:-1, 1:]
    north_west, north_east = points_m[1:, :-1], points_m[1:, 1:]
    corners = np.stack([south_west, south_east, north_east, south_west, north_east, north_west], 2).reshape(-1, 3, 3)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    faces = np.zeros(len(corners), _STL_FACE)
    faces["corners"], faces["normal"] = corners, normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return bytes(80) + len(faces).to_bytes(4, "little") + faces.tobytes()
