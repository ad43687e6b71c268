"""A fence as MAVLink mission items: the form that an autopilot holds, and that Mission Planner saves."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from skycache.geo.fence import Zone
from skycache.geo.places import LatLon

RETURN_POINT, INCLUSION_CORNER, EXCLUSION_CORNER, INCLUSION_CIRCLE, EXCLUSION_CIRCLE = range(5000, 5005)


class FenceItem(NamedTuple):
    command: int
    value: float  # a polygon's number of corners, or a circle's radius in metres
    place: LatLon


def items_of(zones: Iterable[Zone]) -> list[FenceItem]:
    items = []
    for zone in zones:
        if zone.center and zone.radius_m:
            items.append(
                FenceItem(INCLUSION_CIRCLE if zone.inclusion else EXCLUSION_CIRCLE, zone.radius_m, zone.center)
            )
        for corner in zone.polygon or ():
            items.append(
                FenceItem(INCLUSION_CORNER if zone.inclusion else EXCLUSION_CORNER, len(zone.polygon or ()), corner)
            )
    return items


def shapes_of(items: Sequence[FenceItem]) -> list[dict[str, object]]:
    """Each zone's fields. Raises ValueError if a polygon's items do not add up."""
    shapes: list[dict[str, object]] = []
    at = 0
    while at < len(items):
        command, value, place = items[at]
        count = 1
        if command in (INCLUSION_CIRCLE, EXCLUSION_CIRCLE):
            shapes.append({"inclusion": command == INCLUSION_CIRCLE, "center": place, "radius_m": value})
        elif command in (INCLUSION_CORNER, EXCLUSION_CORNER):
            count = int(value) if 1 <= value <= len(items) else 0
            corners = [item.place for item in items[at : at + count] if item[:2] == (command, value)]
            if not count or len(corners) != count:
                raise ValueError(f"a polygon should have {value:g} corners, and some are missing; save the fence again")
            shapes.append({"inclusion": command == INCLUSION_CORNER, "polygon": corners})
        at += count
    return shapes
