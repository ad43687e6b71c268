"""GeoJSON, and the UAS zones of ED-269 and ED-318, which are built from it."""

import json
import re
from collections.abc import Iterator
from typing import Any

from skycache.config.cautions import caution
from skycache.geo.maps.feature import Feature

_COLLECTIONS = ("features", "geometries", "UASZoneList", "uasZoneList", "uaszones", "items")


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON ({error.msg}); export the file again") from None


def is_geojson(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else document
    return isinstance(first, dict) and any(key in first for key in ("type", "geometry", *_COLLECTIONS))


def from_geojson(document: Any) -> Iterator[Feature]:
    for part in document if isinstance(document, list) else [document]:
        yield from _features(part, {})


def _features(part: dict[str, Any], inherited: dict[str, Any]) -> Iterator[Feature]:
    system = str(((part.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    if not re.search(r"CRS84|4326", system):
        raise ValueError(f"its coordinates are in {system!r:.60}; export it as WGS 84 (EPSG:4326)")
    properties = inherited | (part.get("properties") or {})
    if isinstance(part.get("layer"), dict):  # ED-318's heights
        properties |= part["layer"]
    geometry = part.get("geometry") or []
    if geometry and "properties" not in part:  # ED-269 and openAIP put them beside the geometry
        properties |= {key: value for key, value in part.items() if key != "geometry" and value != "Feature"}
    children = [child for key in _COLLECTIONS for child in part.get(key) or ()]
    for child in children + (geometry if isinstance(geometry, list) else [geometry]):
        yield from _features(child, properties)
    if "horizontalProjection" in part:
        yield _volume(part, properties)
    elif "coordinates" in part:
        feature = Feature(properties)
        if radius_m := (part.get("extent") or part).get("radius"):
            feature.properties["radius_m"] = radius_m
        feature.add(part)
        yield feature
    elif str(part.get("type")).lower() == "circle":
        yield _volume({"horizontalProjection": part}, properties)
    elif part.get("type") == "Feature" and not geometry:
        yield Feature(properties)


def _volume(volume: dict[str, Any], properties: dict[str, Any]) -> Feature:
    outline = volume["horizontalProjection"]
    feature = Feature(properties | {key: value for key, value in volume.items() if value is not outline})
    if outline["type"].lower() == "circle":
        if str(volume.get("uomDimensions")).upper() == "FT":  # programs differ on whether that covers the radius
            caution("a UAS zone has its heights in feet; its radius is read as metres, which makes the larger circle")
        feature.properties["radius_m"] = outline["radius"]
        feature.points.append(outline["center"])
    else:
        feature.add(outline)
    return feature
