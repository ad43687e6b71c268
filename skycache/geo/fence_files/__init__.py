"""Fences as operators have them: from a ground station, a map program or an aviation authority."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from skycache.config.cautions import caution
from skycache.config.text import read_bytes
from skycache.errors import UserError
from skycache.geo.fence import Zone
from skycache.geo.fence_files.ardupilot import from_point_list, from_waypoints, is_point_list
from skycache.geo.fence_files.drawn import Drawn, NamedZone, zones_of
from skycache.geo.fence_files.features import from_features
from skycache.geo.fence_files.qgroundcontrol import from_plan
from skycache.geo.fence_files.review import review, with_low_pockets_closed
from skycache.geo.maps import binary_features, refusing, text_in
from skycache.geo.maps.geojson import from_geojson, is_geojson, parse_json
from skycache.geo.maps.kml import from_kml

__all__ = ["NamedZone", "read_fence", "read_named_zones", "zones_from_setting", "zones_of"]

_FORMATS = "a QGroundControl .plan, a Mission Planner .waypoints, .fen or .poly, GeoJSON, KML or a shapefile"


def read_fence(path: Path) -> tuple[Zone, ...]:
    return tuple(each.zone for each in read_named_zones(path))


def read_named_zones(path: Path) -> list[NamedZone]:
    with refusing(path, "zone"):
        drawn = list(_drawn(path))
        zones = zones_of([each.shape | {"name": each.name} for each in drawn])
        named = [NamedZone(number, *pair) for number, pair in enumerate(zip(zones, drawn, strict=True), 1)]
    if not named:
        raise UserError(f"{path} has no fence in it; draw a polygon or a circle as a geofence, and save it again")
    named = with_low_pockets_closed(named)
    for text in review(named):
        caution(f"{path}: {text}")
    return named


def zones_from_setting(value: Any, folder: str | Path) -> tuple[Zone, ...]:
    """A setting holds the name of a file, a list of names, or the zones themselves. Raises ValueError."""
    if isinstance(value, list) and value and all(isinstance(name, str) for name in value):
        value = [zone for name in value for zone in zones_from_setting(name, folder)]
    if isinstance(value, str | Path):
        try:
            return read_fence(Path(folder, Path(value).expanduser()))
        except UserError as error:
            raise ValueError(str(error)) from None
    if not isinstance(value, list | tuple) or not all(isinstance(zone, dict | Zone) for zone in value):
        raise ValueError(f"give the name of a fence file: {_FORMATS}")
    return zones_of([zone.model_dump() if isinstance(zone, Zone) else zone for zone in value])


def _drawn(path: Path) -> Iterator[Drawn]:
    data = read_bytes(path)
    if (features := binary_features(data, path)) is not None:
        return from_features(features, path)
    text = text_in(data, path)
    start = text.lstrip()
    if start.startswith("<"):
        return from_features(from_kml(start), path)
    if start.upper().startswith("QGC WPL"):
        return from_waypoints(text)
    if is_point_list(text):
        return from_point_list(text, path)
    if not start.startswith(("{", "[")):
        raise ValueError(f"{'this is not' if start else 'the file is empty, and should be'} {_FORMATS}")
    document = parse_json(text)
    if isinstance(document, dict) and ("fileType" in document or "geoFence" in document):
        return from_plan(document)
    if is_geojson(document):
        return from_features(from_geojson(document), path)
    raise ValueError(f"this JSON is neither a plan nor GeoJSON; give {_FORMATS}")
