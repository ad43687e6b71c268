"""An optional base map: raster tiles from an MBTiles or a PMTiles file."""

import contextlib
import sqlite3
from pathlib import Path
from typing import Any

from pmtiles.reader import MmapSource, Reader

from skycache.errors import UserError

_IMAGE_TYPES = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg", b"RIFF": "image/webp"}
_PMTILES_RASTER = ("PNG", "JPEG", "WEBP")


def image_type(data: bytes) -> str | None:
    return next((kind for mark, kind in _IMAGE_TYPES.items() if data.startswith(mark)), None)


class BaseMap:
    """Its methods block."""

    def __init__(self, path: Path) -> None:
        self._path, self._archive = path, None
        try:
            with path.open("rb") as file:
                if file.read(7) == b"PMTiles":
                    self._archive = Reader(MmapSource(file))
            if self._archive:
                header = self._archive.header()
                self.zooms, is_raster = (
                    (header["min_zoom"], header["max_zoom"]),
                    header["tile_type"].name in _PMTILES_RASTER,
                )
                self.credit = str(self._archive.metadata().get("attribution", ""))
            else:
                self.zooms = self._query("SELECT min(zoom_level), max(zoom_level) FROM tiles")
                is_raster = bool(image_type(self._query("SELECT tile_data FROM tiles LIMIT 1")[0]))
                self.credit = str((self._query("SELECT value FROM metadata WHERE name = 'attribution'") or [""])[0])
        except Exception as error:  # neither reader has an error of its own for a damaged file
            cause = getattr(error, "strerror", None) or "it is not a whole MBTiles or PMTiles file"
            raise UserError(f"cannot use the base map {path}: {cause}; check the setting base_map") from None
        if not is_raster:
            raise UserError(f"the base map {path} has vector tiles; export it with PNG, JPEG or WebP tiles")

    def _query(self, statement: str, *values: int) -> Any:
        with contextlib.closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?immutable=1", uri=True)) as database:
            return database.execute(statement, values).fetchone()

    def tile(self, zoom: int, x: int, y: int) -> bytes | None:
        if max(x, y) >= 1 << zoom:
            return None
        if self._archive:
            return self._archive.get(zoom, x, y)  # type: ignore[no-any-return]
        # MBTiles counts its rows from the south.
        row = self._query(
            "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?",
            zoom,
            x,
            (1 << zoom) - 1 - y,
        )
        return bytes(row[0]) if row else None
