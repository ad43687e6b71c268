"""The demo's mission: two communities near the base, and one that only the ferry reaches."""

from pathlib import Path

from coordinator.mission.provision import Table
from sitl.testbed import square
from skycache.geo.places import LatLon
from skycache.protocol.segments import SEGMENT_BYTES

BASE = LatLon(47.3977, 8.5456)
GROUND_AMSL_M = 480
UPLINKED, NEIGHBOUR, CUT_OFF = "anchor-1", "anchor-2", "anchor-3"
ANCHORS = {UPLINKED: ("Riverside", 45, 0), NEIGHBOUR: ("Market", 100, 10), CUT_OFF: ("Hilltop", -35, 150)}
BATTERY_S = 3 * 3600

_STORE_SHARE = 0.2  # of the library, so that no drone can hold it all
_LARGEST_STORE_BYTES = 128 << 20


def mission(library: Path, sizes_bytes: list[int], origin_url: str, *, approve: bool) -> Table:
    least_bytes = 3 * min(max(sizes_bytes), SEGMENT_BYTES) + (512 << 10)
    capacity_bytes = int(min(_LARGEST_STORE_BYTES, max(least_bytes, _STORE_SHARE * sum(sizes_bytes))))
    own = {"capacity": capacity_bytes, "settings": {"free_floor": "16MiB"}}
    anchors = [
        {"name": name, "role": "anchor", "community": area, "autopilot": True, "uplink": name == UPLINKED, **own}
        for name, (area, _, _) in ANCHORS.items()
    ]
    places = {area: BASE.moved(east_m, north_m) for area, east_m, north_m in ANCHORS.values()}
    return {
        "name": "Valley relief (demo)",
        "origin": [f"/news={origin_url}"],
        "tolerable_delay": "45s",
        "coordinator": {"plan_every": "2s"},
        "radio": {"range_m": 70, "rate": "12.5 MB"},
        "flight": {
            "authority": "approve" if approve else "auto",
            "launch": "approved" if approve else "auto",
            "fence": [
                {"polygon": square(BASE, -100, -60, 150, 200)},
                {"inclusion": False, "center": list(BASE.moved(-2, 80)), "radius_m": 12},
            ],
            "margin_m": 5,
            "floor_above_home_m": 10,
            "height_m": 15,
            "layer_m": 5,
            "speed_m_s": 12,
            "least_hold": "4s",
            "longest_hold": "8s",
            "endurance": BATTERY_S,
        },
        "community": [
            {"name": area, "latitude": place[0], "longitude": place[1], "ground_amsl_m": GROUND_AMSL_M}
            for area, place in places.items()
        ],
        "node": [
            {
                "name": "base",
                "role": "ground",
                "home": list(BASE),
                "library": str(library.resolve()),
                "settings": own["settings"],
            },
            {"name": "ferry", "role": "ferry", "home": list(BASE.moved(-8, -8)), "autopilot": True, **own},
            *anchors,
        ],
    }
