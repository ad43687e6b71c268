"""Fences as operators have them: QGroundControl plans, Mission Planner lists, GeoJSON and KML."""

import io
import json
import logging
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import groupby, permutations
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pydantic import ValidationError

from skycache.config.text import MAX_FILE_BYTES, decode, read_bytes
from skycache.errors import UserError
from skycache.geo.fence import MAX_CORNERS, MAX_ZONES, Zone
from skycache.geo.fence_items import FenceItem, shapes_of
from skycache.geo.places import LatLon

log = logging.getLogger(__name__)

Shape = dict[str, Any]

MAX_CORNERS_IN_ALL = 5 * MAX_CORNERS
_NO_FLY = re.compile(
    r"(?<![a-z])no[\W_]*(fly|go)|exclu|keep[\W_]*out|restri|prohibi|interdit|forbidden|nfz", re.IGNORECASE
)
_COMPARED = 20
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_FORMATS = "a QGroundControl .plan, a Mission Planner .waypoints, GeoJSON or KML"


def read_fence(path: Path) -> tuple[Zone, ...]:
    try:
        zones = zones_of(list(_shapes(_text(path))))
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be a fence; export it again") from None
    except (KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        part = f"has no {error}" if isinstance(error, KeyError) else "has a part of the wrong kind"
        raise UserError(f"{path}: a zone {part}; export the file again") from None
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    if not zones:
        raise UserError(f"{path} has no fence in it; draw a polygon or a circle as a geofence, and save it again")
    if nested := _nested(zones):
        cure = "if it is no-fly, name it so or set inclusion to false"
        log.warning("%s: zone %d lies within zone %d, and is read as a zone to stay inside; %s", path, *nested, cure)
    return zones


def _nested(zones: tuple[Zone, ...]) -> tuple[int, int] | None:
    """Two zones to stay inside, one within the other, which is how a no-fly zone with no label looks."""
    inclusions = [(number, zone) for number, zone in enumerate(zones, 1) if zone.inclusion]
    for (inner_number, inner), (outer_number, outer) in permutations(inclusions[:_COMPARED], 2):
        places = inner.polygon or ([inner.center] if inner.center else [])
        if (inner.radius_m or 0) < (outer.radius_m or math.inf) and all(map(outer.contains, places[:_COMPARED])):
            return inner_number, outer_number
    return None


def zones_from_setting(value: Any, folder: str | Path) -> tuple[Zone, ...]:
    """A setting holds the name of a file, or the zones themselves. Raises ValueError."""
    if isinstance(value, str | Path):
        try:
            return read_fence(Path(folder, Path(value).expanduser()))
        except UserError as error:
            raise ValueError(str(error)) from None
    if not isinstance(value, list | tuple) or not all(isinstance(zone, dict | Zone) for zone in value):
        raise ValueError(f"give the name of a fence file: {_FORMATS}")
    return zones_of([zone.model_dump() if isinstance(zone, Zone) else zone for zone in value])


def zones_of(shapes: list[Shape]) -> tuple[Zone, ...]:
    """Raises ValueError, naming the zone."""
    if len(shapes) > MAX_ZONES or sum(len(shape.get("polygon") or ()) for shape in shapes) > MAX_CORNERS_IN_ALL:
        raise ValueError(f"a fence may have {MAX_ZONES} zones and {MAX_CORNERS_IN_ALL} corners in all; simplify it")
    zones = []
    for number, shape in enumerate(shapes, 1):
        fields = {key: value for key, value in shape.items() if key != "name"}
        if isinstance(fields.get("polygon"), list | tuple):
            corners = [corner for corner, _ in groupby(fields["polygon"])]
            fields["polygon"] = corners[:-1] if len(corners) > 1 and corners[0] == corners[-1] else corners
        try:
            zones.append(Zone.model_validate(fields))
        except ValidationError as error:
            problem, name = error.errors()[0], f" ({shape['name']!r:.60})" if shape.get("name") else ""
            message = problem["msg"].removeprefix("Value error, ")
            if problem["loc"][:1] in (("polygon",), ("center",)):
                message = f"{problem['input']!r:.40} is no latitude or longitude; check the numbers and their order"
            elif problem["loc"]:
                message = f"{problem['loc'][0]}: {message}"
            raise ValueError(f"zone {number}{name}: {message}") from None
    return tuple(zones)


def _text(path: Path) -> str:
    data = read_bytes(path)
    if data.startswith(b"PK\3\4"):  # KMZ, which is what Google Earth saves unless told otherwise
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                name = next(name for name in archive.namelist() if name.lower().endswith(".kml"))
                data = archive.open(name).read(MAX_FILE_BYTES + 1)
        except (zipfile.BadZipFile, StopIteration, zlib.error, RuntimeError, EOFError, OSError):
            raise ValueError(f"this archive has no readable KML in it; give {_FORMATS}") from None
        if len(data) > MAX_FILE_BYTES:
            raise ValueError("the KML in this archive is too large to be a fence; save the fence on its own")
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    return decode(data, path, declared[1].decode() if declared else None)


def _shapes(text: str) -> Iterator[Shape]:
    start = text.lstrip()
    if start.startswith("<"):
        return _from_kml(start)
    if start.upper().startswith("QGC WPL"):
        return _from_waypoints(text)
    if not start.startswith(("{", "[")):
        raise ValueError(f"{'this is not' if start else 'the file is empty, and should be'} {_FORMATS}")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON ({error.msg}); export the file again") from None
    if isinstance(document, dict) and ("fileType" in document or "geoFence" in document):
        return _from_plan(document)
    if isinstance(document, dict) and "type" in document:
        return _from_geojson(document, {})
    raise ValueError(f"this JSON is neither a plan nor GeoJSON; give {_FORMATS}")


def _require_version(what: str, part: dict[str, Any], known: tuple[int, ...]) -> None:
    if part.get("version") not in known or part["version"] is True:
        versions = " or ".join(map(str, known))
        raise ValueError(f"{what} version {part.get('version')!r:.20} is unknown; save it as version {versions}")


def _from_plan(plan: dict[str, Any]) -> Iterator[Shape]:
    _require_version("plan", plan, (1,))
    if not (fence := plan if plan.get("fileType") == "GeoFence" else plan.get("geoFence")):
        return
    _require_version("geoFence", fence, (1, 2))
    if fence.get("polygon"):
        yield {"polygon": fence["polygon"]}
    for polygon in fence.get("polygons") or ():
        _require_version("polygon", {"version": 1} | polygon, (1,))
        yield {"inclusion": polygon["inclusion"], "polygon": polygon["polygon"]}
    for circle in fence.get("circles") or ():
        _require_version("circle", {"version": 1} | circle, (1,))
        yield {
            "inclusion": circle["inclusion"],
            "center": circle["circle"]["center"][:2],
            "radius_m": circle["circle"]["radius"],
        }


def _from_waypoints(text: str) -> Iterator[Shape]:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if (version := lines[0][1][7:].strip(" \t,;")) != "110":
        raise ValueError(f"QGC WPL version {version!r:.20} is unknown; save it as version 110")
    items = []
    for number, line in lines[1:]:
        cells = line.replace(",", ".").split() if len(line.split()) >= 11 else re.split(r"\s*,\s*", line)
        try:
            if not line.startswith("#"):
                items.append(FenceItem(int(cells[3]), float(cells[4]), LatLon(float(cells[8]), float(cells[9]))))
                float(cells[10])  # a line cut short may have lost digits of its longitude
        except (ValueError, IndexError):
            raise ValueError(f"line {number}: this is not a row of twelve numbers; save the file again") from None
    yield from shapes_of(items)


def _is_inclusion(properties: dict[str, Any], labels: str) -> bool:
    """An `inclusion` property decides. Without one, a name such as "no-fly" marks a zone to stay out of."""
    for key, yes, no in (("inclusion", _YES, _NO), ("exclusion", _NO, _YES)):
        if properties.get(key) not in (None, ""):
            if (word := str(properties[key]).strip().lower()) not in yes + no:
                raise ValueError(f"{key} is {properties[key]!r:.40}; write true or false")
            return word in yes
    return not _NO_FLY.search(labels)


def _with_holes(rings: list[Any], name: str, *, inclusion: bool) -> Iterator[Shape]:
    """A hole in a zone to stay out of is left filled: an autopilot's fence cannot say it, and that is the safe side."""
    for index, ring in enumerate(rings if inclusion else rings[:1]):
        yield {
            "name": name,
            "inclusion": inclusion and index == 0,
            "polygon": [(point[1], point[0]) for point in ring],
        }


def _circle(point: Any, properties: dict[str, Any], name: str, *, inclusion: bool) -> Iterator[Shape]:
    radius_m = properties.get("radius_m", properties.get("radius"))
    if radius_m is not None:  # otherwise it is only a marker
        yield {"name": name, "inclusion": inclusion, "center": (point[1], point[0]), "radius_m": radius_m}
    elif not inclusion:
        raise ValueError(f"the no-fly point {name!r:.60} has no size; give it a radius_m, or draw a polygon")


def _from_geojson(part: dict[str, Any], properties: dict[str, Any]) -> Iterator[Shape]:
    system = str(((part.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    if not re.search(r"CRS84|4326", system):
        raise ValueError(f"its coordinates are in {system!r:.60}; export it as WGS 84 (EPSG:4326)")
    properties = properties | {key.strip().lower(): value for key, value in (part.get("properties") or {}).items()}
    for child in (
        *(part.get("features") or ()),
        *(part.get("geometries") or ()),
        *filter(None, [part.get("geometry")]),
    ):
        yield from _from_geojson(child, properties)
    if "coordinates" in part:
        name, kind, coordinates = str(properties.get("name") or ""), part["type"].lower(), part["coordinates"]
        inclusion = _is_inclusion(
            properties, " ".join(str(properties.get(key, "")) for key in ("name", "type", "kind", "zone"))
        )
        for shape in coordinates if kind.startswith("multi") else [coordinates]:
            if kind.endswith("polygon"):
                yield from _with_holes(shape, name, inclusion=inclusion)
            elif kind.endswith("point"):
                yield from _circle(shape, properties, name, inclusion=inclusion)
            elif not inclusion:
                raise ValueError(f"the no-fly zone {name!r:.60} is a line; draw it as a polygon")


def _from_kml(text: str) -> Iterator[Shape]:
    if "<!ENTITY" in text:  # nothing that draws fences declares any, and they can expand without limit
        raise ValueError("the KML declares entities; save it again from a map program")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"this is not valid KML ({error}); export the file again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return _from_kml_folder(root, "")


def _kml_points(element: ElementTree.Element, name: str) -> list[tuple[float, ...]]:
    tuples = re.sub(r"\s*,\s*", ",", element.findtext(".//coordinates", "")).split()
    try:
        points = [tuple(map(float, point.split(","))) for point in tuples]
    except ValueError:
        points = []
    if not points or any(len(point) not in (2, 3) for point in points):
        raise ValueError(f"{name!r:.60} has coordinates that are not longitude,latitude; export the file again")
    return points


def _from_kml_folder(element: ElementTree.Element, labels: str) -> Iterator[Shape]:
    name = element.findtext("name", "").strip()
    if element.tag != "Placemark":
        for child in element:
            yield from _from_kml_folder(child, f"{labels} {name}" if element.tag == "Folder" else labels)
        return
    data = (*element.iter("Data"), *element.iter("SimpleData"))
    properties = {item.get("name", "").strip().lower(): item.findtext("value", item.text) for item in data}
    inclusion = _is_inclusion(properties, f"{labels} {name}")
    for polygon in element.iter("Polygon"):
        rings = (
            *polygon.findall("outerBoundaryIs/LinearRing"),
            *polygon.findall("innerBoundaryIs/LinearRing"),
        )
        yield from _with_holes([_kml_points(ring, name) for ring in rings or [polygon]], name, inclusion=inclusion)
    if element.find(".//Polygon") is None:
        for point in element.iter("Point"):
            yield from _circle(_kml_points(point, name)[0], properties, name, inclusion=inclusion)
        if not inclusion and element.find(".//Point") is None:
            raise ValueError(f"the no-fly zone {name!r:.60} is a line; draw it as a polygon")
