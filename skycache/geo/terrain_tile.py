"""One file's worth of heights, whatever its format: where its posts are, and how to read some of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skycache.geo.terrain import Box

Heights = NDArray[np.float32]
Block = tuple[int, int, Heights]  # the row and column of its south-west post, and rows from the south

SNAP = 1e-3  # of a cell: files round their degrees
_LOWEST_AMSL_M, _HIGHEST_AMSL_M = -500, 9000


class Axis(NamedTuple):
    """Posts at even steps, northward or eastward."""

    first_deg: float
    step_deg: float
    posts: int

    @property
    def last_deg(self) -> float:
        return self.first_deg + (self.posts - 1) * self.step_deg

    def numbers_on(self, other: "Axis") -> NDArray[np.float64]:
        """Where each of these posts falls among the other's."""
        return (self.first_deg - other.first_deg + np.arange(self.posts) * self.step_deg) / other.step_deg

    def touches(self, low_deg: float, high_deg: float) -> bool:
        return self.first_deg - self.step_deg < high_deg and low_deg < self.last_deg + self.step_deg


@dataclass(frozen=True)
class Tile:
    rows: Axis
    columns: Axis
    read: Callable[[range, range], Iterator[Block]]  # blocks that cover these rows and columns, and perhaps more
    is_prepared: bool = False  # by `write_terrain`, so it is never coarsened

    def touches(self, box: Box) -> bool:
        return self.rows.touches(box.south_deg, box.north_deg) and self.columns.touches(box.west_deg, box.east_deg)

    def turned(self, east_deg: float) -> "Tile":
        return replace(self, columns=self.columns._replace(first_deg=self.columns.first_deg + east_deg))

    def blocks(self, rows: range, columns: range) -> Iterator[Block]:
        """Cut to what was asked for. A height that no ground has is a void, whether or not the file says so."""
        for row, column, block in self.read(rows, columns):
            south, west = max(row, rows.start), max(column, columns.start)
            part = block[south - row : max(0, rows.stop - row), west - column : max(0, columns.stop - column)]
            if part.size:
                yield south, west, np.where((part >= _LOWEST_AMSL_M) & (part <= _HIGHEST_AMSL_M), part, np.nan)
