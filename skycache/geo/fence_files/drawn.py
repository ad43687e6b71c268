"""A zone as a file gives it, with what the file says about it. None of that is stored in a `Zone`, or sent."""

from itertools import groupby
from typing import Any, NamedTuple

from pydantic import ValidationError

from skycache.geo.fence import MAX_CORNERS, MAX_ZONES, Zone
from skycache.geo.fence_files.heights import HeightLimit

Shape = dict[str, Any]  # the fields of a Zone, not yet checked

MAX_CORNERS_IN_ALL = 5 * MAX_CORNERS


class Drawn(NamedTuple):
    shape: Shape
    name: str = ""
    marked: bool = True  # whether the file says which side to keep to
    doubt: str = ""  # text that hints at a restriction, on a zone read as one to stay inside
    limits: tuple[HeightLimit, ...] = ()
    is_hole: bool = False


class NamedZone(NamedTuple):
    number: int
    zone: Zone
    drawn: Drawn

    def __str__(self) -> str:
        return f"zone {self.number}" + (f" ({self.drawn.name[:60]!r})" if self.drawn.name else "")


def zones_of(shapes: list[Shape]) -> tuple[Zone, ...]:
    """Raises ValueError, naming the zone."""
    if len(shapes) > MAX_ZONES or sum(len(shape.get("polygon") or ()) for shape in shapes) > MAX_CORNERS_IN_ALL:
        raise ValueError(
            f"a fence may have {MAX_ZONES} zones and {MAX_CORNERS_IN_ALL} corners in all; "
            "keep only those near the mission, or simplify them"
        )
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
