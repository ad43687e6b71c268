"""The demo's own mission: two communities by the river, and one up a hill that only the ferry reaches."""

from pathlib import Path

import numpy as np

from coordinator.mission.provision import Table, write_table
from sitl.ground import grid_on
from sitl.testbed import square
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain import Floats
from skycache.geo.terrain_files import write_terrain
from skycache.protocol.segments import SEGMENT_BYTES

BASE = LatLon(47.3977, 8.5456)
UPLINKED = "anchor-1"
ANCHORS = {UPLINKED: ("Riverside", 45, 0), "anchor-2": ("Market", 100, 10), "anchor-3": ("Hilltop", -35, 150)}
REACH_M = 600  # of the land, each way from the base

_FLOOR_AMSL_M = 480
_HILLS = ((-45, 175, 30, 85), (380, 420, 70, 170), (-430, -380, 55, 190))  # east, north, height and width
_CELL_M = 10
_STORE_SHARE = 0.2  # of the library, so that no drone can hold it all
_LARGEST_STORE_BYTES = 128 << 20


def river_north_m(east_m: Floats) -> Floats:
    north_m: Floats = -45 + 22 * np.sin(east_m / 95) + 9 * np.sin(east_m / 41 + 1)
    return north_m


def ground_amsl_m(east_m: Floats, north_m: Floats) -> Floats:
    heights: Floats = _FLOOR_AMSL_M + np.hypot(north_m - river_north_m(east_m), 150) ** 2 / 9000
    for x_m, y_m, height_m, width_m in _HILLS:
        heights = heights + height_m * np.exp(-((east_m - x_m) ** 2 + (north_m - y_m) ** 2) / width_m**2)
    return heights


def write_mission(folder: Path, sizes_bytes: list[int]) -> Path:
    """With its terrain file, as an operator would have them."""
    folder.mkdir()
    posts_m = np.arange(-REACH_M, REACH_M + 1, _CELL_M, dtype=float)
    heights = ground_amsl_m(*np.meshgrid(posts_m, posts_m))
    write_terrain(folder / "valley.tif", grid_on(FlatMap(BASE), np.full(2, -REACH_M), np.full(2, _CELL_M), heights))
    return write_table(folder / "mission.toml", _mission(sizes_bytes))


def _mission(sizes_bytes: list[int]) -> Table:
    least_bytes = 3 * min(max(sizes_bytes), SEGMENT_BYTES) + (512 << 10)
    capacity_bytes = int(min(_LARGEST_STORE_BYTES, max(least_bytes, _STORE_SHARE * sum(sizes_bytes))))
    settings = {"free_floor": "16MiB"}
    own = {"capacity": capacity_bytes, "settings": settings, "autopilot": "udpin://127.0.0.1:14540"}
    nodes: list[Table] = [
        {"name": "base", "role": "ground", "home": list(BASE), "settings": settings},
        {"name": "ferry", "role": "ferry", "home": list(BASE.moved(-8, -8)), **own},
        *(
            {"name": name, "role": "anchor", "community": area, "uplink": name == UPLINKED, **own}
            for name, (area, _, _) in ANCHORS.items()
        ),
    ]
    places = {area: BASE.moved(east_m, north_m) for area, east_m, north_m in ANCHORS.values()}
    return {
        "name": "Valley relief (demo)",
        "terrain": "valley.tif",
        "origin": ["/news=http://127.0.0.1"],
        "tolerable_delay": "45s",
        "coordinator": {"address": "127.0.0.1", "plan_every": "2s"},
        "radio": {"range_m": 70, "rate": "12.5 MB"},
        "flight": {
            "authority": "auto",
            "launch": "auto",
            "takeoff_warning": 2,
            "fence": [
                {"polygon": square(BASE, -130, -60, 150, 230)},
                {"inclusion": False, "center": list(BASE.moved(-2, 80)), "radius_m": 12},
            ],
            "margin_m": 5,
            "clearance_m": 10,
            "ceiling_above_ground_m": 70,
            "height_m": 15,
            "layer_m": 5,
            "speed_m_s": 12,
            "least_hold": "4s",
            "longest_hold": "8s",
            "endurance": "40min",
            "swap": "40s",
        },
        "community": [{"name": area, "latitude": place[0], "longitude": place[1]} for area, place in places.items()],
        "node": [node | {"address": f"127.0.0.{number}"} for number, node in enumerate(nodes, 1)],
    }
