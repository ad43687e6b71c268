"""Terrain from the files that people download, joined into one grid. docs/terrain.md lists the formats."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.geo.terrain import Box, Terrain
from skycache.geo.terrain_hgt import hgt_tiles, tile_name
from skycache.geo.terrain_tile import SNAP, Axis, Heights, Tile

MOST_POSTS = 4_000_000
_FINEST_M = 20
_DEGREE_M = 111_000
_GEOTIFF = (".tif", ".tiff")
_FORMATS = (".hgt", ".zip", ".hgt.gz", *_GEOTIFF)
# Hidden files, and the masks, counts and pictures that come beside the heights from Copernicus, ASTER, ALOS and NASA.
_NOT_HEIGHTS = re.compile(r"^\.|[_.](edm|flm|hem|wbm|num|msk|stk|ql)\.(tiff?|zip)$", re.IGNORECASE)


class NoTerrain(UserError):
    """The files are sound, but have no height in the box."""


def terrain_files(paths: Sequence[Path]) -> list[Path]:
    """With each folder replaced by the files in it that hold heights."""
    files = []
    for path in paths:
        if path.is_dir():
            found = [each for each in sorted(path.glob("*")) if each.name.lower().endswith(_FORMATS) and each.is_file()]
            if not (found := [each for each in found if not _NOT_HEIGHTS.search(each.name)]):
                raise UserError(f"{path} has no terrain in it; put .hgt, .hgt.zip or GeoTIFF files there")
            files += found
        elif not path.is_file():
            raise UserError(f"there is no terrain file {path}; check its name, or copy it there")
        elif not path.name.lower().endswith(_FORMATS):
            raise UserError(f"{path} is not a kind of terrain that can be read; give .hgt, .hgt.zip or GeoTIFF")
        else:
            files.append(path)
    return files


def read_terrain(paths: Sequence[Path], box: Box | None = None) -> Terrain:
    """As much of the box as the files reach, on the posts of the finest of them."""
    try:
        tiles = [tile for path in terrain_files(paths) for tile in _tiles(path, box)]
        terrain = _joined(tiles, box or _extent(tiles))
    except OSError as error:
        raise UserError(f"cannot read {error.filename or paths[0]}: {error.strerror}; check the file") from None
    if terrain is None:
        names = ", ".join(map(str, paths[:3])) + (" and the rest" if len(paths) > 3 else "")
        cure = f"add the SRTM {_tiles_under(box)}" if box else "give a file with heights in it"
        raise NoTerrain(f"there is no terrain for this area in {names}; {cure}")
    return terrain


def write_terrain(path: Path, terrain: Terrain) -> None:
    """`read_terrain` gives back the very same posts and heights."""
    from skycache.geo.terrain_geotiff import geotiff_bytes

    draft = path.with_name(f".{path.name}.new")  # a running daemon never sees half a file
    draft.write_bytes(geotiff_bytes(terrain))
    draft.replace(path)


def _tiles(path: Path, box: Box | None) -> list[Tile]:
    if not path.name.lower().endswith(_GEOTIFF):
        return hgt_tiles(path, box)
    from skycache.geo.terrain_geotiff import geotiff_tile  # its codecs are large

    return [geotiff_tile(path)]


def _tiles_under(box: Box) -> str:
    souths, wests = (
        range(math.floor(low), max(math.floor(low) + 1, math.ceil(high))) for low, high in (box[::2], box[1::2])
    )
    names = [tile_name(LatLon(*corner)) for corner in itertools.product(souths, wests)]
    return f"tile{'s' * (len(names) > 1)} {', '.join(names[:6])}{' and more' * (len(names) > 6)}"


def _extent(tiles: list[Tile]) -> Box:
    """The short way round the Earth."""
    near = [tile.turned(360 * round((tiles[0].columns.first_deg - tile.columns.first_deg) / 360)) for tile in tiles]
    corners = np.array([(t.rows.first_deg, t.columns.first_deg, t.rows.last_deg, t.columns.last_deg) for t in near])
    return Box(*corners[:, :2].min(axis=0).tolist(), *corners[:, 2:].max(axis=0).tolist())


def _steps_deg(tile: Tile) -> tuple[float, float]:
    """Between the rows and the columns that are kept."""
    row_deg, column_deg = tile.rows.step_deg, tile.columns.step_deg
    every = round(_FINEST_M / (row_deg * _DEGREE_M))
    if tile.is_prepared or every < 2:
        return row_deg, column_deg
    column_m = column_deg * _DEGREE_M * max(0.01, math.cos(math.radians(tile.rows.first_deg)))
    return row_deg * every, column_deg * max(1, round(_FINEST_M / column_m))


def _covering(post_deg: float, step_deg: float, low_deg: float, high_deg: float, data: list[Axis]) -> Axis:
    """In step with the given post, from just below `low_deg` to just above `high_deg`, but not beyond the data."""

    def number(at_deg: float) -> float:
        return (at_deg - post_deg) / step_deg

    first = max(math.floor(number(low_deg) + SNAP), round(number(min(axis.first_deg for axis in data))))
    last = min(math.ceil(number(high_deg) - SNAP), round(number(max(axis.last_deg for axis in data))))
    return Axis(post_deg + first * step_deg, step_deg, max(0, last - first + 1))


def _joined(tiles: list[Tile], box: Box) -> Terrain | None:
    tiles = [turned for tile in tiles for by_deg in (0, -360, 360) if (turned := tile.turned(by_deg)).touches(box)]
    if not tiles:
        return None
    tiles.sort(key=lambda tile: tile.rows.step_deg * tile.columns.step_deg)
    finest = min(tiles, key=lambda tile: math.prod(_steps_deg(tile)))
    row_deg, column_deg = _steps_deg(finest)
    rows = _covering(finest.rows.first_deg, row_deg, box.south_deg, box.north_deg, [t.rows for t in tiles])
    columns = _covering(finest.columns.first_deg, column_deg, box.west_deg, box.east_deg, [t.columns for t in tiles])
    if min(rows.posts, columns.posts) < 2:
        return None
    if rows.posts * columns.posts > MOST_POSTS:
        raise UserError(
            f"the terrain would have {rows.posts:,} by {columns.posts:,} posts, and {MOST_POSTS:,} in all is the most; "
            "draw a smaller fence, crop the file, or use tiles of 3 arc seconds"
        )
    heights = np.full((rows.posts, columns.posts), np.nan, np.float32)
    for tile in tiles:
        if _is_finer(tile, rows, columns):
            heights = np.fmax(heights, _highest(tile, rows, columns))
        else:
            heights = np.where(np.isnan(heights), _interpolated(tile, rows, columns), heights)
    if np.isnan(heights).all():
        return None
    west_deg = columns.first_deg - 360 * math.floor((columns.first_deg + 180) / 360)
    return Terrain(rows.first_deg, west_deg, row_deg, column_deg, heights)


def _is_finer(tile: Tile, rows: Axis, columns: Axis) -> bool:
    return tile.rows.step_deg < rows.step_deg * (1 - SNAP) and tile.columns.step_deg < columns.step_deg * (1 + SNAP)


def _span(is_wanted: NDArray[np.bool_]) -> range:
    wanted = np.flatnonzero(is_wanted)
    return range(wanted[0], wanted[-1] + 1) if wanted.size else range(0)


def _blocks(tile: Tile, rows: range, columns: range) -> Iterator[tuple[slice, slice, Heights]]:
    for row, column, block in tile.blocks(rows, columns) if rows and columns else ():
        yield slice(row, row + block.shape[0]), slice(column, column + block.shape[1]), block


def _highest(tile: Tile, rows: Axis, columns: Axis) -> Heights:
    """Each post gets the highest in its cell. A void there may hide something higher, so it makes the post a void."""
    row_of, column_of = (
        np.floor(own.numbers_on(axis) + 0.5 + SNAP**2).astype(int)
        for own, axis in ((tile.rows, rows), (tile.columns, columns))
    )
    wanted = _span((row_of >= 0) & (row_of < rows.posts)), _span((column_of >= 0) & (column_of < columns.posts))
    heights = np.full((rows.posts, columns.posts), -np.inf, np.float32)
    for up, along, block in _blocks(tile, *wanted):
        (to_rows, row_starts), (to_columns, column_starts) = (
            np.unique(numbers, return_index=True) for numbers in (row_of[up], column_of[along])
        )
        peaks = np.maximum.reduceat(np.maximum.reduceat(block, column_starts, axis=1), row_starts)
        cells = np.ix_(to_rows, to_columns)
        heights[cells] = np.maximum(heights[cells], peaks)
    return np.where(np.isinf(heights), np.nan, heights)


def _interpolated(tile: Tile, rows: Axis, columns: Axis) -> Heights:
    """Exact where the posts coincide. The outer posts reach half a cell, so that unlike tiles meet with no seam."""
    heights = np.full((rows.posts, columns.posts), np.nan, np.float32)
    reached, wanted, places = [], [], []
    for own, axis in ((tile.rows, rows), (tile.columns, columns)):
        numbers = axis.numbers_on(own)
        is_reached = (numbers > -0.5 - SNAP) & (numbers < own.posts - 0.5 + SNAP)
        if not is_reached.any():
            return heights
        numbers = numbers[is_reached].clip(0, own.posts - 1)
        numbers = np.where(abs(numbers - numbers.round()) < SNAP, numbers.round(), numbers)
        reached.append(is_reached)
        wanted.append(range(math.floor(numbers[0]), math.ceil(numbers[-1]) + 1))
        places.append(numbers - wanted[-1].start)
    part = np.full((len(wanted[0]), len(wanted[1])), np.nan, np.float32)
    for up, along, block in _blocks(tile, *wanted):
        row, column = up.start - wanted[0].start, along.start - wanted[1].start
        part[row : row + block.shape[0], column : column + block.shape[1]] = block
    for numbers in places:
        before, after = part[np.floor(numbers).astype(int)], part[np.ceil(numbers).astype(int)]
        part = (before + (after - before) * (numbers % 1).astype(np.float32)[:, None]).T
    heights[np.ix_(*reached)] = part
    return heights
