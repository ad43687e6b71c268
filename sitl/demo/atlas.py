"""Maps of the demo's valley: shaded relief, contours, woods, the river, tracks and houses."""

import itertools

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from sitl.demo import valley

_SHEETS, _SHEET_PIXELS = 4, 400  # each way
_PIXELS = _SHEETS * _SHEET_PIXELS
_PIXEL_M = 2 * valley.REACH_M / _PIXELS
_CONTOUR_M = 5
_LOW, _HIGH = np.array((186, 214, 150), np.float32), np.array((232, 208, 160), np.float32)
_CONTOUR, _WATER, _TRACK, _TREE, _ROOF = (150, 112, 70), (104, 164, 216), (250, 246, 232), (74, 128, 72), (176, 62, 48)

Picture = NDArray[np.uint8]


def _dot(picture: Picture, east_m: float, north_m: float, radius: int, colour: tuple[int, int, int]) -> None:
    row, column = (round((valley.REACH_M + at_m) / _PIXEL_M) for at_m in (-north_m, east_m))
    picture[max(0, row - radius) : row + radius, max(0, column - radius) : column + radius] = colour


def _draw() -> Picture:
    chance = np.random.default_rng(0)
    along_m = np.linspace(-valley.REACH_M, valley.REACH_M, _PIXELS, dtype=np.float32)
    east_m, north_m = along_m[None, :], -along_m[:, None]
    heights = valley.ground_amsl_m(east_m, north_m)
    southward, eastward = np.gradient(heights, _PIXEL_M)
    share = ((heights - heights.min()) / np.ptp(heights))[..., None]
    light = (
        0.92 + 0.35 * (southward + eastward) + 0.03 * chance.random(heights.shape, np.float32)
    )  # from the north-west
    picture: Picture = ((_LOW + share * (_HIGH - _LOW)) * light[..., None]).clip(0, 255).astype(np.uint8)
    bands = np.floor(heights / _CONTOUR_M)
    picture[1:, 1:][(bands[1:, 1:] != bands[:-1, 1:]) | (bands[1:, 1:] != bands[1:, :-1])] = _CONTOUR
    for wood_m in chance.uniform(-valley.REACH_M, valley.REACH_M, (14, 2)):
        for tree_m in chance.normal(wood_m, 30, (120, 2)).clip(-valley.REACH_M, valley.REACH_M):
            _dot(picture, tree_m[0], tree_m[1], 2, _TREE)
    picture[abs(north_m - valley.river_north_m(east_m)) < 6] = _WATER
    for _, x_m, y_m in valley.ANCHORS.values():
        for part in np.linspace(0, 1, 200):
            _dot(picture, part * x_m, part * y_m + 8 * np.sin(part * 2 * np.pi), 2, _TRACK)
        for house_m in chance.normal((x_m, y_m), 11, (12, 2)):
            _dot(picture, house_m[0], house_m[1], 3, _ROOF)
    return picture


def sheets() -> dict[str, bytes]:
    """The whole valley, and its sheets from A1 in the north-west, as PNG."""
    whole = _draw()
    pictures = {"Valley": whole[::2, ::2]}
    for row, column in itertools.product(range(_SHEETS), repeat=2):
        sheet = whole[row * _SHEET_PIXELS :, column * _SHEET_PIXELS :][:_SHEET_PIXELS, :_SHEET_PIXELS]
        pictures[f"Sheet {'ABCD'[column]}{row + 1}"] = sheet
    return {
        name: bytes(imagecodecs.png_encode(np.ascontiguousarray(picture), level=1))
        for name, picture in pictures.items()
    }
