"""Where the tests fly, and within what limits. Places are in metres east and north of the first pad."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from coordinator.mission.provision import Table
from sitl.ground import grid_on
from sitl.testbed import square
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.plane import Point
from skycache.geo.terrain import Floats, Terrain

# High ground, where mistaking one datum for another shows at once.
ORIGIN, GROUND_AMSL_M = LatLon(46.5, 9.8), 1500.0
MARGIN_M, SEPARATION_M, LAYER_M, HEIGHT_M, SPEED_M_S = 8, 15, 10, 15, 10
HOLD_S, WARNING_S, RESERVE_PERCENT, BAUD = 6, 2, 25, 57_600
CLEARANCE_M, CEILING_M = 15, 70  # above the ground, where there is terrain
FERRY = "ferry"
_CELL_M, _TERRAIN_REACH_M = 20, 800


class Circle(NamedTuple):
    center: Point
    radius_m: float

    def shape(self, origin: LatLon) -> Table:
        return {"center": list(origin.moved(*self.center)), "radius_m": self.radius_m}

    def outside_m(self, point: Point) -> float:
        """Below 0 inside it."""
        return math.dist(point, self.center) - self.radius_m


class Box(NamedTuple):
    west_m: float
    south_m: float
    east_m: float
    north_m: float

    def shape(self, origin: LatLon) -> Table:
        return {"polygon": square(origin, *self)}

    def outside_m(self, point: Point) -> float:
        """Below 0 inside it."""
        x_m, y_m = point
        gaps_m = max(self.west_m - x_m, x_m - self.east_m), max(self.south_m - y_m, y_m - self.north_m)
        return math.hypot(*gaps_m) if min(gaps_m) > 0 else max(gaps_m)


class Ridge(NamedTuple):
    """It runs from south to north, on ground that is otherwise level."""

    east_m: float
    height_m: float
    half_width_m: float

    def rise_m(self, east_m: Floats) -> Floats:
        share = np.clip((east_m - self.east_m) / self.half_width_m, -1, 1)
        return np.asarray(self.height_m * (1 + np.cos(np.pi * share)) / 2)

    def terrain(self, origin: LatLon, amsl_m: float) -> Terrain:
        axis_m = np.arange(-_TERRAIN_REACH_M, _TERRAIN_REACH_M + 1, _CELL_M, dtype=float)
        heights_amsl_m = amsl_m + np.tile(self.rise_m(axis_m), (len(axis_m), 1))
        return grid_on(FlatMap(origin), np.full(2, axis_m[0]), np.full(2, _CELL_M), heights_amsl_m)


_SQUARE = Box(-150, -150, 150, 150)
ZONE = Circle((0, 60), 15)
PRIVATE_ZONE = Circle((-70, 20), 20)
WALL = Box(-160, 25, 150, 35)
RIDGE = Ridge(120, 40, 100)
COMMUNITIES: dict[str, Point] = {"North": (35, 125), "East": (70, 20)}


@dataclass(frozen=True)
class Site:
    name: str
    nodes: tuple[Table, ...] = ({"name": FERRY, "role": "ferry", "home": (0, 0)},)  # those with a home fly
    area: Box = _SQUARE
    no_fly: tuple[Circle | Box, ...] = (ZONE,)
    private_no_fly: tuple[Circle, ...] = ()  # in each node's own fence, and not the coordinator's
    communities: Mapping[str, Point] = field(default_factory=COMMUNITIES.copy)
    ridge: Ridge | None = None
    link: Literal["direct", "tapped", "serial"] = "direct"  # between the autopilot and its node
    launch: Literal["approved", "never"] = "approved"
    endurance_s: float = 7200
    unattended_s: float = 40

    @property
    def aircraft(self) -> list[str]:
        return [node["name"] for node in self.nodes if "home" in node]

    def room_m(self, point: Point) -> float:
        """To the nearest part of the fence. Below 0 on its wrong side."""
        zones = (*self.no_fly, *self.private_no_fly)
        return min([-self.area.outside_m(point), *(zone.outside_m(point) for zone in zones)])

    def mission(self, origin: LatLon, amsl_m: float) -> Table:
        def excluded(zones: tuple[Circle | Box, ...]) -> list[Table]:
            return [{"inclusion": False, **zone.shape(origin)} for zone in zones]

        fence = [self.area.shape(origin), *excluded(self.no_fly)]
        own = {"flight": {"fence": fence + excluded(self.private_no_fly)}, "free_floor": 0}
        places = {name: origin.moved(*point) for name, point in self.communities.items()}
        return {
            "coordinator": {"plan_every": "1s"},
            "planner": {"partitions": 1},
            "radio": {"range_m": 60},
            "flight": {
                "authority": "auto",
                "launch": self.launch,
                "takeoff_warning": WARNING_S,
                "fence": fence,
                "margin_m": MARGIN_M,
                "floor_above_home_m": 10,
                "clearance_m": CLEARANCE_M,
                "ceiling_above_ground_m": CEILING_M,
                "height_m": HEIGHT_M,
                "speed_m_s": SPEED_M_S,
                "layer_m": LAYER_M,
                "separation_m": SEPARATION_M,
                "least_hold": HOLD_S,
                "longest_hold": 2 * HOLD_S,
                "unattended": self.unattended_s,
                "endurance": self.endurance_s,
                "reserve_percent": RESERVE_PERCENT,
                "relief_lead": 70,
            },
            "community": [
                {"name": name, "latitude": place[0], "longitude": place[1], "ground_amsl_m": amsl_m}
                for name, place in places.items()
            ],
            "node": [
                node | {"home": list(origin.moved(*node["home"])), "autopilot": True, "settings": own}
                if "home" in node
                else node
                for node in self.nodes
            ],
        }


def _with_masts(*communities: str) -> tuple[Table, ...]:
    """Anchors that are only named, so that their communities need the ferry."""
    return *Site.nodes, *({"name": name.lower(), "role": "anchor", "community": name} for name in communities)


SOLO = Site("solo", _with_masts(*COMMUNITIES), private_no_fly=(PRIVATE_ZONE,), link="tapped")
FAR = Site("far", area=Box(-150, -150, 2200, 150), no_fly=(WALL,), link="tapped", unattended_s=120)
HANDOVER = Site("handover", link="tapped", launch="never")
SERIAL = Site("serial", link="serial")
GAUGE = Site("gauge", endurance_s=180)
# Too narrow to go round the ridge, and with a battery that lasts for one visit and not for laps.
HILLS = Site(
    "hills",
    _with_masts("Beyond"),
    area=Box(-60, -60, 320, 60),
    no_fly=(),
    communities={"Beyond": (250, 0)},
    ridge=RIDGE,
    endurance_s=520,
)
RELIEF = Site(
    "relief",
    (
        {"name": "anchor", "role": "anchor", "community": "East", "home": (30, 0)},
        {"name": "reserve", "role": "reserve", "home": (40, -30)},
    ),
    endurance_s=320,
)
TRIO = Site(
    "trio",
    tuple(
        {"name": name, "role": "reserve", "home": home}
        for name, home in (("one", (25, -40)), ("two", (-25, -40)), ("three", (0, -10)))
    ),
)
