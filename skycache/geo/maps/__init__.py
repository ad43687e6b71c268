"""What map programs save: GeoJSON, KML and shapefiles, zipped or not."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from skycache.config.archives import is_zip, unpacked
from skycache.config.text import MAX_FILE_BYTES, decode, guessed_encoding
from skycache.errors import UserError
from skycache.geo.maps.feature import Feature
from skycache.geo.maps.kml import from_kml
from skycache.geo.maps.shapefiles import SHAPEFILE_MARK, from_shapefile, parts_beside


@contextlib.contextmanager
def refusing(path: Path, thing: str) -> Iterator[None]:
    """Name the file in a reader's ValueError, and in whatever a document of the wrong shape causes."""
    try:
        yield
    except RecursionError:
        raise UserError(f"{path} is nested too deeply; export it again") from None
    except (KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        part = f"has no {error}" if isinstance(error, KeyError) else "has a part of the wrong kind"
        raise UserError(f"{path}: a {thing} {part}; export the file again") from None
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None


def text_in(data: bytes, path: Path) -> str:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    return decode(data, path, declared[1].decode() if declared else guessed_encoding(data, path))


def binary_features(data: bytes, path: Path) -> list[Feature] | None:
    """Those of a shapefile or an archive, and None for any other file."""
    if data.startswith(SHAPEFILE_MARK):
        if path.suffix.lower() == ".shx":
            raise ValueError("this is a shapefile's index; give the .shp")
        return list(from_shapefile(parts_beside(path), path.stem, path))
    if path.suffix.lower() in (".dbf", ".prj"):
        raise ValueError("this is one part of a shapefile; give the .shp")
    return list(_in_archive(data, path)) if is_zip(data) else None


def _in_archive(data: bytes, path: Path) -> Iterator[Feature]:
    """Every layer, since one left out could be the no-fly zones."""
    files = unpacked(data)
    layers = [name for name in files if name.suffix.lower() in (".shp", ".kml")]
    if not layers:
        raise ValueError("this archive has no KML or shapefile in it; unpack it, and give the file that is meant")
    if sum(len(files[name]) for name in layers) > MAX_FILE_BYTES:
        raise ValueError("the map in this archive is too large; save only the part that is needed")
    for layer in layers:
        if layer.suffix.lower() == ".kml":
            yield from from_kml(text_in(files[layer], path))
        else:
            stem = layer.parent, layer.stem.lower()
            parts = {name.suffix.lower(): files[name] for name in files if (name.parent, name.stem.lower()) == stem}
            yield from from_shapefile(parts, layer.stem, path)
