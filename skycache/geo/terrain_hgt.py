"""SRTM tiles: a square of big-endian 16-bit heights from the north-west, placed only by the file's name."""

import contextlib
import gzip
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from skycache.errors import UserError
from skycache.geo.places import LatLon
from skycache.geo.terrain import Box
from skycache.geo.terrain_tile import Axis, Block, Tile

_POSTS = {2 * posts**2: posts for posts in (1201, 3601)}  # by the size in bytes
_CORNER = re.compile(r"([NS])(\d\d)([EW])(\d\d\d)(?!\d)", re.IGNORECASE)
_EDGE_DEG = 1 / 1200


def tile_name(place: LatLon) -> str:
    south, west = min(math.floor(place[0]), 89), (math.floor(place[1]) + 180) % 360 - 180
    return f"{'NS'[south < 0]}{abs(south):02}{'EW'[west < 0]}{abs(west):03}"


def _corner(name: str) -> LatLon | None:
    if not (found := _CORNER.search(name)):
        return None
    south, west = int(found[2]) * (-1 if found[1] in "Ss" else 1), int(found[4]) * (-1 if found[3] in "Ww" else 1)
    return LatLon(south, west) if -90 <= south < 90 and -180 <= west < 180 else None


def _is_far(corner: LatLon | None, box: Box | None) -> bool:
    if not corner or not box:
        return False
    rows, columns = Axis(corner[0], _EDGE_DEG, 1201), (Axis(corner[1] + by, _EDGE_DEG, 1201) for by in (-360, 0, 360))
    return not (rows.touches(box.south_deg, box.north_deg) and any(c.touches(box[1], box[3]) for c in columns))


@contextlib.contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, ValueError):
        raise UserError(f"{path} is damaged, cut short, or not what its name says; download it again") from None
    except RuntimeError:  # a password, or a method that Python lacks
        raise UserError(f"{path} is packed in a way that cannot be read here; unpack it, and name the .hgt") from None


@contextlib.contextmanager
def _member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise NotImplementedError  # Python unpacks the others with no bound on memory
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file


def _tile(path: Path, name: str, size_bytes: int, opened: Callable[[], Any]) -> Tile:
    what = str(path) if name == path.name else f"{path}: {name!r:.60}"
    if not (corner := _corner(name)):
        raise UserError(f"{what} is not named for its corner, which alone places it; name it again, like S36E148.hgt")
    if not (posts := _POSTS.get(size_bytes)):
        raise UserError(
            f"{what} is not the size of an SRTM tile of 1 or 3 arc seconds; download {tile_name(corner)} again"
        )

    def read(rows: range, columns: range) -> Iterator[Block]:
        with _unpacking(path), opened() as file:
            heights = np.frombuffer(file.read(size_bytes + 1), ">i2").reshape(posts, posts)[::-1]
        part = heights[rows.start : rows.stop, columns.start : columns.stop]
        yield rows.start, columns.start, part.astype(np.float32)

    return Tile(Axis(corner[0], 1 / (posts - 1), posts), Axis(corner[1], 1 / (posts - 1), posts), read)


def _require_same_corner(path: Path, packed_name: str) -> None:
    if (outside := _corner(path.name)) and (inside := _corner(packed_name)) and outside != inside:
        raise UserError(
            f"{path} holds the tile {tile_name(inside)}, and renaming does not move it; download {tile_name(outside)}"
        )


def _zipped(path: Path, box: Box | None) -> list[Tile]:
    with _unpacking(path), zipfile.ZipFile(path) as archive:
        named = [(PurePosixPath(member.filename).name, member) for member in archive.infolist()]
    named = [(name, member) for name, member in named if name.lower().endswith(".hgt") and not name.startswith(".")]
    if not named:
        raise UserError(f"{path} holds no .hgt tile; if it holds a GeoTIFF, unpack it and name that")
    if len(named) == 1:
        _require_same_corner(path, named[0][0])
    return [
        _tile(path, name, member.file_size, partial(_member, path, member))
        for name, member in dict(named).items()
        if not _is_far(_corner(name), box)
    ]


def _gzipped(path: Path) -> Tile:
    """RFC 1952: the original name may follow a header of ten bytes, and the size comes last."""
    with path.open("rb") as file:
        head = file.read(266)
        file.seek(max(0, path.stat().st_size - 4))
        size_bytes = int.from_bytes(file.read(4), "little")
    if head[3:4] == b"\x08":
        _require_same_corner(path, head[10:].partition(b"\0")[0].decode("latin-1"))
    return _tile(path, path.name, size_bytes, partial(gzip.open, path))


def hgt_tiles(path: Path, box: Box | None) -> list[Tile]:
    """A file that its name puts far from the box is not opened."""
    if _is_far(_corner(path.name), box):
        return []
    if path.suffix.lower() == ".zip":
        return _zipped(path, box)
    if path.suffix.lower() == ".gz":
        return [_gzipped(path)]
    return [_tile(path, path.name, path.stat().st_size, partial(path.open, "rb"))]
