"""Zones from what is drawn on a map."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from skycache.config.cautions import caution
from skycache.config.text import listed, words_of
from skycache.geo.fence import MAX_ZONES
from skycache.geo.fence_files.drawn import Drawn
from skycache.geo.fence_files.heights import height_limits
from skycache.geo.fence_files.marks import NAME_KEYS, mark_of
from skycache.geo.maps.feature import METRES_PER_FOOT, Feature, text_of

_CURE = "a zone is a polygon, or a point with a radius_m"
_RADII_M = {"radiusm": 1, "radius": 1, "radiuskm": 1000, "radiusft": METRES_PER_FOOT, "radiusnm": 1852}


def from_features(features: Iterable[Feature], path: Path) -> Iterator[Drawn]:
    """It stops once past the limit, which is enough to refuse the file."""
    count, unused = 0, []
    for number, feature in enumerate(features, 1):
        if not (zones := list(_zones(feature))):
            unused.append(repr(_name(_properties(feature))[:60] or number))
        yield from zones
        if (count := count + len(zones)) > MAX_ZONES:
            return
    if unused:
        caution(f"{path}: these features enclose nothing, and are not used: {listed(unused)}; {_CURE}")


def _properties(feature: Feature) -> dict[str, Any]:
    return {"".join(words_of(key)): value for key, value in feature.properties.items()}


def _name(properties: dict[str, Any]) -> str:
    return next(filter(None, (text_of(properties.get(key)) for key in (*NAME_KEYS, "identifier", "id"))), "")


def _radius_m(properties: dict[str, Any]) -> Any:
    for key, metres in _RADII_M.items():
        if (radius := properties.get(key)) not in (None, ""):
            return radius if metres == 1 else float(radius) * metres
    return None


def _zones(feature: Feature) -> Iterator[Drawn]:
    properties = _properties(feature)
    name = _name(properties)
    mark = mark_of(properties, feature.folders, feature.layer)
    drawn = Drawn({}, name, mark.clear, mark.doubt, height_limits(feature.properties))
    for rings in feature.polygons:
        # A hole in a no-fly zone is left filled: an autopilot's fence cannot say it, and that is the safe side.
        for index, ring in enumerate(rings if mark.inclusion else rings[:1]):
            shape = {"inclusion": mark.inclusion and not index, "polygon": [(point[1], point[0]) for point in ring]}
            yield Drawn(shape, name and f"hole in {name}", is_hole=True) if index else drawn._replace(shape=shape)
    for point in feature.points:
        if (radius_m := _radius_m(properties)) is not None:  # otherwise it is only a marker
            yield drawn._replace(
                shape={"inclusion": mark.inclusion, "center": (point[1], point[0]), "radius_m": radius_m}
            )
        elif not mark.inclusion:
            raise ValueError(f"the no-fly point {name!r:.60} has no size; give it a radius_m, or draw a polygon")
    if feature.has_lines and not mark.inclusion:
        raise ValueError(f"the no-fly zone {name!r:.60} is a line; draw it as a polygon")
