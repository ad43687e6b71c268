"""Shaded relief: tinted by height, and lit from the north-west."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skycache.geo.terrain import Box, Floats, Terrain

TINTS = ("#b9d3a8", "#dfe4b4", "#ecd9ae", "#d9bb9c", "#f3ece6")  # from low to high; pale, so that tracks stand out
_FLATTEST_M = 100  # a plain is not tinted like a range of mountains
_PIXELS_A_CELL, _FEWEST_PIXELS, _MOST_PIXELS = 3, 64, 900


class Relief(NamedTuple):
    png: bytes  # clear where there is no data
    box: Box
    low_amsl_m: float  # of the first tint
    high_amsl_m: float


def _light(terrain: Terrain) -> Terrain:
    """On the same posts: 1 on level ground, and less where it faces away."""
    north, east = map(np.nan_to_num, np.gradient(terrain.heights_amsl_m, *terrain.cell_m))
    facing = (1 + (east - north) / math.sqrt(2)) / np.sqrt(1 + north**2 + east**2)
    return replace(terrain, heights_amsl_m=(0.35 + 0.65 * facing.clip(0)).clip(max=1.1).astype(np.float32))


def _centres(first: float, last: float, cells: float) -> Floats:
    pixels = int(np.clip(cells * _PIXELS_A_CELL, _FEWEST_PIXELS, _MOST_PIXELS))
    return first + (np.arange(pixels) + 0.5) / pixels * (last - first)


def relief(terrain: Terrain, box: Box, *, is_mercator: bool = False) -> Relief | None:
    """None if there is no data in the box. Rows are evenly spaced in latitude, or else as on a web map."""
    import imagecodecs  # it is large, and most commands draw nothing

    rows = (box.north_deg - box.south_deg) / terrain.row_deg
    if is_mercator:
        north, south = np.arcsinh(np.tan(np.radians([box.north_deg, box.south_deg])))
        latitudes_deg = np.degrees(np.arctan(np.sinh(_centres(north, south, rows))))
    else:
        latitudes_deg = _centres(box.north_deg, box.south_deg, rows)
    longitudes_deg = _centres(box.west_deg, box.east_deg, (box.east_deg - box.west_deg) / terrain.column_deg)
    places = latitudes_deg[:, None], longitudes_deg[None, :]
    heights_amsl_m = terrain.surface_amsl_m(*places)
    if not (is_known := ~np.isnan(heights_amsl_m)).any():
        return None
    low_amsl_m = float(np.nanmin(heights_amsl_m))
    high_amsl_m = max(float(np.nanmax(heights_amsl_m)), low_amsl_m + _FLATTEST_M)
    steps_amsl_m, light = np.linspace(low_amsl_m, high_amsl_m, len(TINTS)), _light(terrain).surface_amsl_m(*places)
    channels = zip(*(bytes.fromhex(tint[1:]) for tint in TINTS), strict=True)
    colours = [np.interp(heights_amsl_m, steps_amsl_m, channel) * light for channel in channels]
    pixels = np.nan_to_num(np.dstack([*colours, 255 * is_known])).clip(0, 255).astype(np.uint8)
    return Relief(bytes(imagecodecs.png_encode(pixels)), box, low_amsl_m, high_amsl_m)
