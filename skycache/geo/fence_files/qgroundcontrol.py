"""The fence in a QGroundControl plan."""

from collections.abc import Iterator
from typing import Any

from skycache.geo.fence_files.drawn import Drawn, Shape
from skycache.geo.fence_files.heights import height_limits
from skycache.geo.maps.feature import text_of


def _require_version(what: str, part: dict[str, Any], known: tuple[int, ...]) -> None:
    if part.get("version") not in known or part["version"] is True:
        versions = " or ".join(map(str, known))
        raise ValueError(f"{what} version {part.get('version')!r:.20} is unknown; save it as version {versions}")


def from_plan(plan: dict[str, Any]) -> Iterator[Drawn]:
    _require_version("plan", plan, (1,))
    if not (fence := plan if plan.get("fileType") == "GeoFence" else plan.get("geoFence")):
        return
    _require_version("geoFence", fence, (1, 2))
    # The first version kept the autopilot's fence parameters with it.
    shared = fence | {each.get("name", ""): each.get("value") for each in fence.get("parameters") or ()}
    if fence.get("polygon"):
        yield _drawn({"polygon": fence["polygon"]}, shared)
    for polygon in fence.get("polygons") or ():
        _require_version("polygon", {"version": 1} | polygon, (1,))
        yield _drawn({"inclusion": polygon["inclusion"], "polygon": polygon["polygon"]}, shared | polygon)
    for circle in fence.get("circles") or ():
        _require_version("circle", {"version": 1} | circle, (1,))
        outline = {"center": circle["circle"]["center"][:2], "radius_m": circle["circle"]["radius"]}
        yield _drawn({"inclusion": circle["inclusion"], **outline}, shared | circle | circle["circle"])


def _drawn(shape: Shape, properties: dict[str, Any]) -> Drawn:
    return Drawn(shape, text_of(properties.get("name")), limits=height_limits(properties))
