"""Show a fence file as it was read."""

import argparse
import json
from pathlib import Path

from skycache.config.text import printable
from skycache.geo import plane
from skycache.geo.fence import Zone
from skycache.geo.fence_files import NamedZone, read_named_zones


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a .plan, .waypoints, .fen, .poly, GeoJSON, KML, KMZ or shapefile"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _describe(zone: Zone) -> str:
    side = "stay inside" if zone.inclusion else "keep out of"
    if not zone.polygon:
        return f"{side} a circle of radius {zone.radius_m:g} m round {zone.center}"
    hectares = plane.area_m2([zone.polygon[0].offset_m(corner) for corner in zone.polygon]) / 10_000
    return f"{side} a polygon of {len(zone.polygon)} corners and {hectares:,.2f} ha:" + "".join(
        f"\n     {corner}" for corner in zone.polygon
    )


def _fields(named: NamedZone) -> dict[str, object]:
    name = {"name": named.drawn.name} if named.drawn.name else {}
    return name | named.zone.model_dump(mode="json", exclude_none=True)


def run(arguments: argparse.Namespace) -> int:
    zones = read_named_zones(arguments.file)
    if arguments.json:
        print(json.dumps({"zones": list(map(_fields, zones))}))
        return 0
    for number, zone, drawn in zones:
        title = " ".join(filter(None, [printable(drawn.name), "" if drawn.marked else "(not marked)"]))
        print(f"{number}. {title and title + ': '}{_describe(zone)}")
    if not any(each.zone.inclusion for each in zones):
        print("There is no zone to stay inside, so no aircraft would fly by this fence.")
    return 0
