"""GeoTIFF (OGC 19-008) in latitude and longitude, with GDAL's tags for voids, scale and units."""

import contextlib
import io
import itertools
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from skycache.errors import UserError
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_tile import Axis, Block, Tile

_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION, _GEO_KEYS, _METADATA, _NO_DATA = 33550, 33922, 34264, 34735, 42112, 42113
_MODEL, _RASTER, _DATUM, _ANGLE_UNIT, _VERTICAL, _VERTICAL_UNIT = 1024, 1025, 2048, 2054, 4096, 4099
_PROJECTED, _GEOGRAPHIC, _PIXEL_IS_POINT, _WGS_84, _DEGREES = 1, 2, 2, 4326, (9102, 9122)
_FOOT_M, _US_FOOT_M = 0.3048, 1200 / 3937
# EPSG codes of units, and of the vertical systems in feet, for which GeoTIFF 1.1 leaves the unit out.
_UNITS_M = {9002: _FOOT_M, 9003: _US_FOOT_M, 8228: _FOOT_M, 8050: _FOOT_M, 6360: _US_FOOT_M, 5702: _US_FOOT_M}
_NAMED_UNITS_M = {r"(m|met(er|re)s?)?": 1, r".*(us.*(ft|f..t)|(ft|f..t).*us).*": _US_FOOT_M, r"ft|.*f(oo|ee)t": _FOOT_M}
_SOFTWARE = "Skycache terrain"
_MOST_IN_A_SEGMENT = 60_000_000  # pixels, which are unpacked at once
_MOST_READ = 500_000_000

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # a refusal is one line


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[tifffile.TiffFile, Any]]:
    with path.open("rb") as file:
        try:
            with tifffile.TiffFile(file) as tiff:
                yield tiff, tiff.pages.first
        except UserError:
            raise
        except Exception:  # each codec has errors of its own
            raise UserError(f"{path} is damaged, cut short, or not a GeoTIFF; download or export it again") from None


def _geo_keys(page: Any) -> dict[int, int]:
    """Those that are one number."""
    words = page.tags.valueof(_GEO_KEYS, ())
    return {words[at]: words[at + 3] for at in range(4, len(words) - 3, 4) if words[at + 1] == 0}


def _require_heights(path: Path, tiff: tifffile.TiffFile, page: Any) -> None:
    if (
        page.samplesperpixel != 1
        or page.dtype.itemsize == 1
        or page.dtype.kind not in "iuf"
        or page.colormap is not None
    ):
        raise UserError(f"{path} is a picture, not heights; give an elevation model, with one band of 16 bits or more")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > tiff.filehandle.size:
        raise UserError(f"{path} is cut short; download or copy it again")
    if math.prod(page.chunks) > _MOST_IN_A_SEGMENT:
        raise UserError(f"{path} is too large to unpack in one piece; convert it with gdal_translate -co TILED=YES")
    if any(getattr(other, "is_mask", False) for other in itertools.islice(tiff.pages, 1, 30)):
        raise UserError(f"{path} marks its voids with a mask; convert it with gdalwarp -dstnodata -32768")


def _axes(path: Path, page: Any, keys: dict[int, int]) -> tuple[Axis, Axis, bool]:
    """Rows and columns, and whether the file begins in the north."""
    scale, tie, matrix = (page.tags.valueof(code) for code in (_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION))
    if _MODEL not in keys or not (matrix or (scale and tie)):
        raise UserError(f"{path} does not say where on Earth it lies; export it as a GeoTIFF in EPSG:4326")
    if matrix:
        scale, tie = (matrix[0], -matrix[5]), (0, 0, 0, matrix[3], matrix[7])
    centre = 0 if keys.get(_RASTER) == _PIXEL_IS_POINT else 0.5
    is_from_north = scale[1] > 0
    south_row = page.imagelength - 1 if is_from_north else 0
    rows = Axis(tie[4] - (south_row + centre - tie[1]) * scale[1], abs(scale[1]), page.imagelength)
    columns = Axis(tie[3] + (centre - tie[0]) * scale[0], scale[0], page.imagewidth)
    if not (
        keys[_MODEL] == _GEOGRAPHIC
        and keys.get(_ANGLE_UNIT, _DEGREES[0]) in _DEGREES
        and not (matrix and (matrix[1] or matrix[4]))
        and -91 <= rows.first_deg <= rows.last_deg <= 91
        and -361 <= columns.first_deg <= columns.last_deg <= 541
        and min(rows.step_deg, columns.step_deg) > 1e-8
    ):
        what = "is projected, not" if keys[_MODEL] == _PROJECTED else "is not on a plain grid"
        raise UserError(f"{path} {what} in latitude and longitude; convert it with gdalwarp -t_srs EPSG:4326 -r max")
    return rows, columns, is_from_north


def _to_metres(path: Path, page: Any, keys: dict[int, int]) -> tuple[float, float]:
    """What to multiply a stored number by, and then add."""
    said = dict(re.findall(r'<Item [^>]*role="(\w+)"[^>]*>([^<]*)<', page.tags.valueof(_METADATA, "")))
    scale, offset = 1.0, 0.0
    # With a vertical system, GDAL keeps these two in the third dimension of the grid.
    if _VERTICAL in keys and (z_scale := page.tags.valueof(_PIXEL_SCALE, (0, 0, 0))[2]):
        tie = page.tags.valueof(_TIE_POINT)
        scale, offset = z_scale, tie[5] - tie[2] * z_scale
    unit = said.get("unittype", "").strip().lower()
    unit_m = next((size_m for words, size_m in _NAMED_UNITS_M.items() if re.fullmatch(words, unit)), None)
    if unit_m is None:
        raise UserError(f"{path} measures in {unit!r:.30}; give heights in metres or feet")
    if not unit:
        unit_m = _UNITS_M.get(keys.get(_VERTICAL_UNIT) or keys.get(_VERTICAL, 0), 1)
    return float(said.get("scale", scale)) * unit_m, float(said.get("offset", offset)) * unit_m


def _segments(tiff: tifffile.TiffFile, page: Any, rows: range, columns: range) -> Iterator[tuple[int, int, Any]]:
    """The strips or tiles that are needed, as stored. One that a sparse file leaves out is a void."""
    (high, wide), across = page.chunks, page.chunked[1]
    for down in range(rows.start // high, (rows.stop - 1) // high + 1):
        for along in range(columns.start // wide, (columns.stop - 1) // wide + 1):
            index, top, left = down * across + along, down * high, along * wide
            if size_bytes := page.databytecounts[index]:
                tiff.filehandle.seek(page.dataoffsets[index])
                stored = page.decode(tiff.filehandle.read(size_bytes), index)[0][0, :, :, 0]
            else:
                stored = np.full((high, wide), np.nan, np.float32)
            yield top, left, stored[: page.imagelength - top, : page.imagewidth - left]


def geotiff_tile(path: Path) -> Tile:
    with _opened(path) as (tiff, page):
        _require_heights(path, tiff, page)
        keys = _geo_keys(page)
        all_rows, all_columns, is_from_north = _axes(path, page, keys)
        scale, offset_m = _to_metres(path, page, keys)
        void = float(page.tags.valueof(_NO_DATA, "nan").replace(",", ".") or "nan")
        is_prepared = page.software == _SOFTWARE

    def read(rows: range, columns: range) -> Iterator[Block]:
        if len(rows) * len(columns) > _MOST_READ:
            raise UserError(f"{path} is too fine for so large an area; thin it with gdalwarp -tr 0.0002 0.0002 -r max")
        if is_from_north:
            rows = range(all_rows.posts - rows.stop, all_rows.posts - rows.start)
        with _opened(path) as (tiff, page):
            for top, left, stored in _segments(tiff, page, rows, columns):
                with np.errstate(all="ignore"):
                    heights = np.where(stored == void, np.nan, stored.astype(np.float32) * scale + offset_m)
                yield (
                    (all_rows.posts - top - len(heights), left, heights[::-1])
                    if is_from_north
                    else (top, left, heights)
                )

    return Tile(all_rows, all_columns, read, is_prepared)


def geotiff_bytes(terrain: Terrain) -> bytes:
    """Tied at the south-west post, which so comes back to the last bit."""
    keys = (1, 1, 0, 3, _MODEL, 0, 1, _GEOGRAPHIC, _RASTER, 0, 1, _PIXEL_IS_POINT, _DATUM, 0, 1, _WGS_84)
    tie = (0, len(terrain.heights_amsl_m) - 1, 0, terrain.west_deg, terrain.south_deg, 0)
    tifffile.imwrite(
        file := io.BytesIO(),
        terrain.heights_amsl_m[::-1].astype(np.float32),
        photometric="minisblack",
        compression="adobe_deflate",
        software=_SOFTWARE,
        metadata=None,
        extratags=[
            (_PIXEL_SCALE, "d", 3, (terrain.column_deg, terrain.row_deg, 0), True),
            (_TIE_POINT, "d", 6, tie, True),
            (_GEO_KEYS, "H", len(keys), keys, True),
            (_NO_DATA, "s", 0, "nan", True),
        ],
    )
    return file.getvalue()
