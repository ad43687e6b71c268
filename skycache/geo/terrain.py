"""The ground's height, on a grid of latitude and longitude. No I/O."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skycache.geo.places import FlatMap, LatLon, Position

Floats = NDArray[np.floating]

DRIFT_M = 6  # sideways from a leg: PX4's own tracking, and the error of GPS
MAST_M = 3  # an antenna's height, where nothing flies it
_SIGHT_STEP_M = 5


class Box(NamedTuple):
    """Across the 180th meridian, east is above 180."""

    south_deg: float
    west_deg: float
    north_deg: float
    east_deg: float


@dataclass(frozen=True, eq=False)
class Terrain:
    """`heights_amsl_m[row, column]` counts from the post at the south-west corner. NaN stands for no data."""

    south_deg: float
    west_deg: float
    row_deg: float
    column_deg: float
    heights_amsl_m: NDArray[np.float32]

    @property
    def box(self) -> Box:
        rows, columns = self.heights_amsl_m.shape
        north_deg, east_deg = (
            self.south_deg + (rows - 1) * self.row_deg,
            self.west_deg + (columns - 1) * self.column_deg,
        )
        return Box(self.south_deg, self.west_deg, north_deg, east_deg)

    @cached_property
    def cell_m(self) -> tuple[float, float]:
        """Between rows, and between columns."""
        flat = FlatMap(LatLon((self.box.south_deg + self.box.north_deg) / 2, self.west_deg))
        return self.row_deg * flat.north_m_deg, self.column_deg * flat.east_m_deg

    def _sample(self, grid: Floats, per_cell: int, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> Floats:
        rows = (np.asarray(latitudes_deg) - self.south_deg) * per_cell / self.row_deg
        columns = (np.asarray(longitudes_deg) - self.west_deg) % 360 * per_cell / self.column_deg
        row = np.clip(rows.astype(int), 0, grid.shape[0] - 2)
        column = np.clip(columns.astype(int), 0, grid.shape[1] - 2)
        up, right = rows - row, columns - column
        south = grid[row, column] * (1 - right) + grid[row, column + 1] * right
        north = grid[row + 1, column] * (1 - right) + grid[row + 1, column + 1] * right
        return np.where((up >= 0) & (up <= 1) & (right <= 1), south * (1 - up) + north * up, np.nan)

    def surface_amsl_m(self, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> Floats:
        """The best guess, between the four posts around each place. NaN where one of them is missing."""
        return self._sample(self.heights_amsl_m, 1, latitudes_deg, longitudes_deg)

    def ground_amsl_m(self, place: LatLon) -> float:
        return float(self.surface_amsl_m(*place))

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        halves = _halved(_halved(self.heights_amsl_m).T).T
        rows, columns = (1 + DRIFT_M / (cell_m / 2) for cell_m in self.cell_m)
        lowest, highest = (_spread(_spread(halves, rows, pick).T, columns, pick).T for pick in (np.minimum, np.maximum))
        return lowest, highest

    def extremes_amsl_m(self, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> tuple[Floats, Floats]:
        """The lowest and highest ground that may be under an aircraft which means to be at each place.

        A post stands for its whole cell, so a crest may be half a cell from where the data has it. Drift comes on top.
        """
        lowest, highest = (self._sample(grid, 2, latitudes_deg, longitudes_deg) for grid in self._extremes)
        return lowest, highest

    def is_in_sight(self, one: Position, other: Position) -> bool:
        """Missing data hides nothing, since a radio's link is no matter of safety."""
        flat = FlatMap(one.place)
        east_m, north_m = flat.point(other.place)
        shares = np.linspace(0, 1, 2 + int(math.hypot(east_m, north_m) / _SIGHT_STEP_M))[1:-1]
        line_amsl_m = one.altitude_amsl_m + shares * (other.altitude_amsl_m - one.altitude_amsl_m)
        return not (self.surface_amsl_m(*flat.degrees(shares * east_m, shares * north_m)) > line_amsl_m).any()


def _halved(grid: Floats) -> Floats:
    """With a row put between each two."""
    halves = np.repeat(grid, 2, axis=0)[:-1]
    halves[1::2] = (grid[:-1] + grid[1:]) / 2
    return halves


def _spread(grid: Floats, rows: float, pick: np.ufunc) -> Floats:
    """Each post gets the extreme of those within so many rows, which need not be whole."""
    for done in range(math.ceil(rows)):
        padded = np.pad(grid, ((1, 1), (0, 0)), mode="edge")
        grid = grid + np.float32(min(1, rows - done)) * (pick(grid, pick(padded[:-2], padded[2:])) - grid)
    return grid
