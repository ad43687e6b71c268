"""What an operator must be told about a fence: the zones whose side was guessed, and the limits that are not obeyed."""

from collections.abc import Iterator

from skycache.config.text import listed
from skycache.geo.fence import MAX_ZONES, Zone
from skycache.geo.fence_files.drawn import NamedZone
from skycache.geo.places import LatLon

_CURE = 'put "no-fly" or "operating area" in its name, or set its inclusion property to false or true'
_COMPARED = 20  # a fence with more areas than this still has each unmarked one named


def with_low_pockets_closed(zones: list[NamedZone]) -> list[NamedZone]:
    """An unmarked zone with a height limit, within an area to fly, restricts that area. Routes would cross it at any
    height, so the only way to obey it is to keep out."""
    return [
        each._replace(zone=each.zone.model_copy(update={"inclusion": False}))
        if not each.drawn.marked
        and each.drawn.limits
        and (holder := _holder(each, zones))
        and holder.drawn.limits != each.drawn.limits
        else each
        for each in zones
    ]


def review(zones: list[NamedZone]) -> Iterator[str]:
    if guessed := _guessed(zones):
        names = listed([_described(each, zones) for each in guessed], MAX_ZONES, "; ")
        yield f"not clearly marked, and read as a place to fly: {names}. For each, {_CURE}"
    limited = [each for each in zones if each.drawn.limits]
    if areas := [_with_limits(each) for each in limited if each.zone.inclusion]:
        yield (
            f"a zone's height limit is not obeyed: {listed(areas, MAX_ZONES)}; in [flight], set ceiling_above_ground_m "
            "if the mission has terrain, or ceiling_above_home_m if not"
        )
    if pockets := [_with_limits(each) for each in limited if not each.zone.inclusion and not each.drawn.marked]:
        yield (
            "not clearly marked, and read as no-fly at every height, since a height limit in part of an area is not "
            f"obeyed otherwise: {listed(pockets, MAX_ZONES)}. For each, {_CURE}"
        )
    if closed := [_with_limits(each) for each in limited if not each.zone.inclusion and each.drawn.marked]:
        yield f"no-fly zones are kept out of at every height, whatever their height limits: {listed(closed, 5)}"


def _with_limits(zone: NamedZone) -> str:
    return f"{zone} {' and '.join(map(str, sorted(zone.drawn.limits)))}"


def _guessed(zones: list[NamedZone]) -> list[NamedZone]:
    """The one area, with the no-fly zones reaching into it, can mean nothing else unless its words hint so."""
    areas = [each for each in zones if each.zone.inclusion]
    others = [each.zone for each in zones if not each.zone.inclusion and not each.drawn.is_hole]
    plain = len(areas) == 1 and all(any(map(areas[0].zone.contains, _rim(other))) for other in others)
    return [each for each in areas if not each.drawn.marked and (each.drawn.doubt or not plain)]


def _described(zone: NamedZone, zones: list[NamedZone]) -> str:
    text = str(zone)
    if zone.drawn.doubt not in ("", zone.drawn.name):
        text += f", which says {zone.drawn.doubt[:60]!r}"
    if holder := _holder(zone, zones):
        text += f" (zone {zone.number} lies within zone {holder.number}, as a no-fly zone would)"
    return text


def _holder(inner: NamedZone, zones: list[NamedZone]) -> NamedZone | None:
    areas = [each for each in zones if each.zone.inclusion]
    if len(areas) > _COMPARED:
        return None
    rim = _rim(inner.zone)
    return next((each for each in areas if each.zone != inner.zone and all(map(each.zone.contains, rim))), None)


def _rim(zone: Zone) -> list[LatLon]:
    """A few places on its edge."""
    if zone.center and (radius_m := zone.radius_m):
        return [
            zone.center.moved(east * radius_m, north * radius_m) for east, north in ((1, 0), (0, 1), (-1, 0), (0, -1))
        ]
    corners = zone.polygon or ()
    return list(corners[:: len(corners) // 8 or 1])
