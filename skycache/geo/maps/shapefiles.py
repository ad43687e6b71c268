"""ESRI shapefiles: shapes in a .shp, properties in a .dbf, and the coordinate system in a .prj."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from skycache.config.cautions import caution
from skycache.config.text import guessed_encoding, read_bytes
from skycache.geo.maps.feature import Feature

SHAPEFILE_MARK = b"\0\0\x27\x0a"
_PARTS = (".shp", ".dbf", ".prj", ".cpg")
# WGS 84, and the datums that are within two metres of it.
_DATUMS = re.compile(
    r"WGS\D{0,2}(19)?84|World.Geodetic.System.1984|ETRS|European.Terrestrial|NAD.?(19)?83|North.American.(Datum.)?1983"
    r"|GDA|Geocentric.Datum.of.Australia|SIRGAS|ITRF|NZGD.?2000|RGF.?(19)?93",
    re.IGNORECASE,
)
_CURE = "export it as WGS 84 (EPSG:4326)"


def parts_beside(path: Path) -> dict[str, bytes]:
    files = {
        suffix: path.with_suffix(cased)
        for suffix in _PARTS
        for cased in (suffix.upper(), suffix)
        if path.with_suffix(cased).is_file()
    }
    return {suffix: read_bytes(file) for suffix, file in (files | {".shp": path}).items()}


def from_shapefile(parts: Mapping[str, bytes], layer: str, path: Path) -> Iterator[Feature]:
    """`parts` holds each file by its suffix."""
    if ".dbf" not in parts:
        raise ValueError(f"{layer}.dbf is missing, and the names are in it; keep it with the .shp")
    if system := parts.get(".prj", b"").decode("ascii", "ignore").strip():
        _check_system(system)
    (west, south, east, north), records = _read(parts)
    if max(abs(west), abs(east)) > 180 or max(abs(south), abs(north)) > 90:
        raise ValueError(f"its coordinates are not latitude and longitude; {_CURE}")
    if not system:
        caution(f"{path}: {layer}.prj is missing, so it is read as WGS 84; if it is not, {_CURE}")
    # Latin-1 kept every byte, so the text can be decoded now that all of it is known.
    texts = [text for record, _ in records for pair in record.items() for text in pair if isinstance(text, str)]
    encoding = _declared(parts) or guessed_encoding("\n".join(texts).encode("latin-1"), path) or "utf-8"

    def decoded(value: Any) -> Any:
        return value.encode("latin-1").decode(encoding) if isinstance(value, str) else value

    for record, geometry in records:
        try:
            feature = Feature({decoded(key): decoded(value) for key, value in record.items()}, layer=layer)
        except UnicodeError:
            raise ValueError(f"the text in {layer}.dbf is not {encoding}; export it as UTF-8") from None
        if geometry:
            feature.add(geometry)
        yield feature


def _check_system(wkt: str) -> None:
    name = named[1] if (named := re.search('"([^"]*)"', wkt)) else wkt
    datum = re.search(r'(?:DATUM|ENSEMBLE)\s*\[\s*"([^"]*)"', wkt, re.IGNORECASE)
    if not re.search("^GEO[GD]", wkt.upper()) or not datum or not _DATUMS.search(datum[1]):
        raise ValueError(f"its .prj says that its coordinates are in {name!r:.60}; {_CURE}")


def _declared(parts: Mapping[str, bytes]) -> str | None:
    name = parts.get(".cpg", b"").decode("ascii", "ignore").upper().removeprefix("ANSI").strip()
    try:
        encoding = codecs.lookup(re.sub("^8859-?", "iso8859-", name).replace("65001", "utf-8")).name
        "".encode(encoding)
    except (LookupError, ValueError):
        return None
    return encoding


def _read(parts: Mapping[str, bytes]) -> tuple[tuple[float, ...], list[tuple[dict[str, Any], dict[str, Any] | None]]]:
    import shapefile  # slow to import, and few fences need it

    try:
        with warnings.catch_warnings(action="error", category=shapefile.PossiblyCorruptFileHeader):
            reader = shapefile.Reader(shp=io.BytesIO(parts[".shp"]), dbf=io.BytesIO(parts[".dbf"]), encoding="latin-1")
            # Deleted records keep their place, or each later shape would get its neighbour's name.
            pairs = zip(reader.iterShapes(), reader.iterRecords(deleted_as_None=True), strict=True)
            return tuple(reader.bbox), [
                (record.as_dict(), _geometry(shape)) for shape, record in pairs if record is not None
            ]
    except Exception:  # pyshp lets out whatever a damaged file happens to cause
        raise ValueError("this shapefile is damaged, or its parts do not belong together; export it again") from None


def _geometry(shape: Any) -> dict[str, Any] | None:
    if not shape.points:
        return None
    if shape.shapeTypeName == "POINTZ":
        return {"type": "Point", "coordinates": [*shape.points[0][:2], shape.z[0]]}
    return dict(shape.__geo_interface__)
