"""One thing drawn on a map, whichever format it came in."""

from dataclasses import dataclass, field
from typing import Any

Point = list[float]  # longitude, latitude, and perhaps a height

METRES_PER_FOOT = 0.3048


@dataclass
class Feature:
    properties: dict[str, Any]
    polygons: list[list[list[Point]]] = field(default_factory=list)  # each an outer ring, then its holes
    points: list[Point] = field(default_factory=list)
    has_lines: bool = False
    folders: tuple[str, ...] = ()
    layer: str = ""

    def add(self, geometry: dict[str, Any]) -> None:
        """Take in a GeoJSON geometry."""
        kind, coordinates = geometry["type"].lower(), geometry["coordinates"]
        parts = coordinates if kind.startswith("multi") else [coordinates]
        if kind.endswith("polygon"):
            self.polygons += parts
        elif kind.endswith("point"):
            self.points += parts
        else:
            self.has_lines = True


def text_of(value: Any) -> str:
    """A property as text. UAS zones give theirs as a list, with one entry a language."""
    if isinstance(value, dict):
        return text_of(value["text"] if "text" in value else list(value.values()))
    if isinstance(value, list):
        return " / ".join(filter(None, map(text_of, value)))
    return "" if value is None else " ".join(str(value).split())
