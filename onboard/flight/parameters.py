"""The autopilot's parameters that make it drop a mission, even one that it has acknowledged. No I/O."""

import math
from collections.abc import Mapping
from typing import NamedTuple

DEFAULTS = {"MIS_DIST_1WP": 900, "GF_MAX_HOR_DIST": 0, "GF_MAX_VER_DIST": 0, "MIS_TKO_LAND_REQ": 0}
_TAKEOFF_DEMANDED = (1, 3, 4)  # 4 is both or neither, and every mission of ours lands


class MissionRules(NamedTuple):
    first_waypoint_m: float  # from the aircraft
    from_home_m: float
    above_home_m: float
    needs_takeoff: bool

    @classmethod
    def of(cls, parameters: Mapping[str, float]) -> "MissionRules":
        """PX4's defaults stand for what it has not said. To PX4, a distance of 0 means no limit."""
        *distances_m, demand = (parameters.get(name, default) for name, default in DEFAULTS.items())
        first_m, across_m, up_m = (each if each > 0 else math.inf for each in distances_m)
        return cls(first_m, across_m, up_m, demand in _TAKEOFF_DEMANDED)
