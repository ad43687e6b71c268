"""KML placemarks."""

import html
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from skycache.geo.maps.feature import Feature, Point

_TABLE_ROW = re.compile(r"<t[dh][^<>]*>([^<>]*)</t[dh]>\s*<td[^<>]*>([^<>]*)</td>", re.IGNORECASE)
_DATUMS = {"absolute": "AMSL", "relativeToGround": "AGL"}


def from_kml(text: str) -> Iterator[Feature]:
    if "<!ENTITY" in text:  # no map program declares any, and they can expand without limit
        raise ValueError("the KML declares entities; save it again from a map program")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text.lstrip()))
    except ElementTree.ParseError as error:
        raise ValueError(f"this is not valid KML ({error}); export the file again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return _within(root, ())


def _within(element: Element, folders: tuple[str, ...]) -> Iterator[Feature]:
    name = element.findtext("name", "").strip()
    if element.tag == "Placemark":
        yield _placemark(element, name, folders)
        return
    for child in element:
        yield from _within(child, (*folders, name) if element.tag == "Folder" else folders)


def _properties(placemark: Element, name: str) -> dict[str, Any]:
    """A GIS exports its attributes as a table in the description."""
    description = "" if (found := placemark.find("description")) is None else " ".join(found.itertext())
    properties: dict[str, Any] = {key: html.unescape(value) for key, value in _TABLE_ROW.findall(description)}
    for item in (*placemark.iter("Data"), *placemark.iter("SimpleData")):
        properties[item.get("name", "")] = item.findtext("value", item.text)
    if prose := html.unescape(re.sub("<[^<>]*>", " ", _TABLE_ROW.sub(" ", description))).strip():
        properties["description"] = prose
    if name:
        properties = {"name": name} | {key: value for key, value in properties.items() if key.lower() != "name"}
    return properties


def _points(element: Element, name: str) -> list[Point]:
    tuples = re.sub(" ?, ?", ",", " ".join(element.findtext(".//coordinates", "").split())).split()
    try:
        points = [list(map(float, point.split(","))) for point in tuples]
    except ValueError:
        points = []
    if not points or any(len(point) not in (2, 3) for point in points):
        raise ValueError(f"{name!r:.60} has coordinates that are not longitude,latitude; export the file again")
    return points


def _placemark(placemark: Element, name: str, folders: tuple[str, ...]) -> Feature:
    feature = Feature(_properties(placemark, name), folders=folders)
    for polygon in placemark.iter("Polygon"):
        rings = (*polygon.findall("outerBoundaryIs/LinearRing"), *polygon.findall("innerBoundaryIs/LinearRing"))
        feature.polygons.append([_points(ring, name) for ring in rings or [polygon]])
        top_m = max((point[2] for point in feature.polygons[-1][0] if len(point) == 3), default=0)
        if top_m and (datum := _DATUMS.get(polygon.findtext("altitudeMode", "").strip())):
            feature.properties.setdefault("upper limit", f"{top_m} m {datum}")
    if not feature.polygons:  # beside a polygon, a point only places its label
        for point in placemark.iter("Point"):
            above_ground = point.findtext("altitudeMode", "").strip().startswith("relative")
            feature.points.append(_points(point, name)[0][: 2 if above_ground else 3])
        feature.has_lines = not feature.points
    return feature
