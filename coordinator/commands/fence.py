"""Show a fence file as it was read."""

import argparse
import json
from pathlib import Path

from skycache.geo import plane
from skycache.geo.fence import Zone
from skycache.geo.fence_files import read_fence


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a .plan, .waypoints, GeoJSON, KML or KMZ file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _describe(zone: Zone) -> str:
    side = "stay inside" if zone.inclusion else "keep out of"
    if not zone.polygon:
        return f"{side} a circle of radius {zone.radius_m:g} m round {zone.center}"
    hectares = plane.area_m2([zone.polygon[0].offset_m(corner) for corner in zone.polygon]) / 10_000
    return f"{side} a polygon of {len(zone.polygon)} corners and {hectares:,.2f} ha:" + "".join(
        f"\n     {corner}" for corner in zone.polygon
    )


def run(arguments: argparse.Namespace) -> int:
    zones = read_fence(arguments.file)
    if arguments.json:
        print(json.dumps({"zones": [zone.model_dump(mode="json", exclude_none=True) for zone in zones]}))
        return 0
    for number, zone in enumerate(zones, 1):
        print(f"{number}. {_describe(zone)}")
    if not any(zone.inclusion for zone in zones):
        print("There is no zone to stay inside, so no aircraft would fly by this fence.")
    return 0
