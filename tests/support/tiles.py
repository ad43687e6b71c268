"""SRTM tiles of a slope, whose height anywhere can be worked out."""

import numpy as np

from skycache.geo.terrain_hgt import tile_name


def slope_amsl_m(latitude_deg, longitude_deg):
    """A metre a post to the north and two to the east, for a few degrees around each tenth parallel and meridian."""
    return 3000 + 1200 * ((latitude_deg + 5) % 10 - 5) + 2400 * ((longitude_deg + 5) % 10 - 5)


def write_hgt(folder, south_deg, west_deg, posts=1201, void=None):
    """`void` is a place."""
    steps = np.linspace(0, 1, posts)
    heights = slope_amsl_m(south_deg + steps[::-1, None], west_deg + steps).round().astype(">i2")
    if void:
        heights[round((south_deg + 1 - void[0]) * (posts - 1)), round((void[1] - west_deg) * (posts - 1))] = -32768
    (path := folder / f"{tile_name((south_deg, west_deg))}.hgt").write_bytes(heights.tobytes())
    return path
