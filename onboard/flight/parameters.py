"""The autopilot's parameters that bear on a flight, and which of their values are unsafe. No I/O."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

# PX4's own on a real multirotor. They stand for any that it does not give.
DEFAULTS = {
    "MIS_DIST_1WP": 900,
    "GF_MAX_HOR_DIST": 0,
    "GF_MAX_VER_DIST": 0,
    "MIS_TKO_LAND_REQ": 0,
    "MPC_XY_VEL_MAX": 12,
    "MPC_Z_V_AUTO_UP": 3,
    "MPC_Z_V_AUTO_DN": 1.5,
    "NAV_RCL_ACT": 2,
    "COM_RCL_EXCEPT": 0,
    "COM_RC_IN_MODE": 3,
    "NAV_DLL_ACT": 0,
    "GF_ACTION": 2,
    "COM_LOW_BAT_ACT": 0,
    "BAT_CRIT_THR": 0.07,
    "BAT1_CAPACITY": -1,
    "COM_FLTT_LOW_ACT": 3,
    "COM_FLT_TIME_MAX": -1,
    "COM_WIND_MAX": -1,
    "COM_WIND_MAX_ACT": 0,
    "COM_POS_LOW_EPH": -1,
    "COM_ACT_FAIL_ACT": 0,
    "COM_IMB_PROP_ACT": 0,
    "RTL_TYPE": 0,
    "RTL_RETURN_ALT": 30,
}
ALONG_THE_MISSION = 2  # of RTL_TYPE
_TAKEOFF_DEMANDED = (1, 3, 4)  # 4 is both or neither, and every mission of ours lands
_STICKS_OFF = 4

_FALLS = "stops the motors in the air"
UNSAFE = (
    ("COM_LOW_BAT_ACT", (0,), "a flat battery only warns; set it to 3 (return, then land)"),
    ("GF_ACTION", (0, 1), "crossing the fence does nothing; set it to 2 (hold)"),
    ("GF_ACTION", (4,), f"crossing the fence {_FALLS}; set it to 2 (hold)"),
    ("NAV_RCL_ACT", (0,), "losing the pilot's transmitter does nothing; set it to 2 (return)"),
    ("NAV_RCL_ACT", (5, 6), f"losing the pilot's transmitter {_FALLS}; set it to 2 (return)"),
    ("NAV_DLL_ACT", (5, 6), f"losing the ground station {_FALLS}; set it to 2 (return), or 0 to fly beyond that link"),
)


class MissionRules(NamedTuple):
    """What a mission must keep to. PX4 drops one that does not, even when it has acknowledged it."""

    first_waypoint_m: float  # from the aircraft
    from_home_m: float
    above_home_m: float
    needs_takeoff: bool
    returns_along_it: bool  # its own Return then makes for the nearest waypoint


class Parameters:
    def __init__(self, given: Mapping[str, float]) -> None:
        self._given = given

    def __getitem__(self, name: str) -> float:
        value = self._given.get(name, math.nan)
        return value if math.isfinite(value) else DEFAULTS[name]

    def said(self, name: str) -> str:
        if name in self._given:
            return f"{name} is {self[name]:g}"
        return f"the autopilot has not given {name}, which is {self[name]:g} by default"

    @property
    def rules(self) -> MissionRules:
        """To PX4, a distance of 0 means no limit."""
        distances_m = (self[name] for name in ("MIS_DIST_1WP", "GF_MAX_HOR_DIST", "GF_MAX_VER_DIST"))
        first_m, across_m, up_m = (each if each > 0 else math.inf for each in distances_m)
        needs_takeoff = self["MIS_TKO_LAND_REQ"] in _TAKEOFF_DEMANDED
        return MissionRules(first_m, across_m, up_m, needs_takeoff, self["RTL_TYPE"] == ALONG_THE_MISSION)

    @property
    def critical_percent(self) -> float:
        return 100 * self["BAT_CRIT_THR"]

    @property
    def minds_the_transmitter(self) -> bool:
        """Whether losing it ends a mission."""
        return self["COM_RC_IN_MODE"] != _STICKS_OFF and not int(self["COM_RCL_EXCEPT"]) & 1

    def dangers(self, reserve_percent: float) -> Iterator[str]:
        """On any flight. Each names its cure."""
        yield from (f"{self.said(name)}: {cure}" for name, values, cure in UNSAFE if self[name] in values)
        if round(self.critical_percent, 3) >= reserve_percent:
            yield (
                f"{self.said('BAT_CRIT_THR')}, which is not below the reserve, so every flight would end in a "
                "failsafe; lower it, or raise reserve_percent"
            )

    def straight_returns(self, *, has_transmitter: bool) -> list[str]:
        """The failsafes that can send the aircraft home in a straight line."""
        returns = {
            "NAV_RCL_ACT": self["NAV_RCL_ACT"] == 2 and has_transmitter and self.minds_the_transmitter,
            "NAV_DLL_ACT": self["NAV_DLL_ACT"] == 2,
            "GF_ACTION": self["GF_ACTION"] == 3,
            "COM_LOW_BAT_ACT": self["COM_LOW_BAT_ACT"] in (1, 3),
            "COM_FLTT_LOW_ACT": self["COM_FLTT_LOW_ACT"] == 3 and self["BAT1_CAPACITY"] > 0,
            "COM_FLT_TIME_MAX": self["COM_FLT_TIME_MAX"] > 0,
            "COM_WIND_MAX_ACT": self["COM_WIND_MAX_ACT"] == 3 and self["COM_WIND_MAX"] > 0,
            "COM_POS_LOW_EPH": self["COM_POS_LOW_EPH"] > 0,
            "COM_ACT_FAIL_ACT": self["COM_ACT_FAIL_ACT"] == 3,
            "COM_IMB_PROP_ACT": self["COM_IMB_PROP_ACT"] == 1,
        }
        return [name for name, is_set in returns.items() if is_set and self["RTL_TYPE"] != ALONG_THE_MISSION]
