"""A multirotor as a point with PX4's default speeds. No I/O."""

import math
from dataclasses import dataclass

from skycache.geo.places import LatLon

CRUISE_M_S = 5.0
_CLIMB_M_S, _DESCENT_M_S, _LANDING_M_S = 3.0, 1.5, 0.7
_LANDING_BELOW_M = 5
_ACCELERATION_M_S2 = 3.0
_ACCEPTANCE_M, _ACCEPTANCE_UP_M = 2.0, 0.8
_EARTH_RADIUS_M = 6_371_000


@dataclass
class Target:
    east_m: float
    north_m: float
    up_m: float  # above home; below 0 means into the ground
    speed_m_s: float = CRUISE_M_S


class Airframe:
    def __init__(self, home: LatLon, home_amsl_m: float) -> None:
        self.home, self.home_amsl_m = home, home_amsl_m
        self.east_m = self.north_m = self.up_m = 0.0
        self.east_m_s = self.north_m_s = self.up_m_s = 0.0
        self.target = Target(0, 0, 0)
        self._east_m_deg = math.radians(_EARTH_RADIUS_M) * math.cos(math.radians(home.latitude_deg))

    @property
    def place(self) -> LatLon:
        return LatLon(
            self.home[0] + self.north_m / math.radians(_EARTH_RADIUS_M), self.home[1] + self.east_m / self._east_m_deg
        )

    @property
    def is_down(self) -> bool:
        return self.up_m <= 0

    def aim(self, place: LatLon, altitude_amsl_m: float, speed_m_s: float = CRUISE_M_S) -> None:
        east_m, north_m = (
            (place[1] - self.home[1]) * self._east_m_deg,
            (place[0] - self.home[0]) * math.radians(_EARTH_RADIUS_M),
        )
        self.target = Target(east_m, north_m, altitude_amsl_m - self.home_amsl_m, speed_m_s)

    def brake(self) -> None:
        stopping_s = math.hypot(self.east_m_s, self.north_m_s) / (2 * _ACCELERATION_M_S2)
        self.target = Target(
            self.east_m + self.east_m_s * stopping_s, self.north_m + self.north_m_s * stopping_s, self.up_m
        )

    @property
    def is_overhead(self) -> bool:
        return math.hypot(self.target.east_m - self.east_m, self.target.north_m - self.north_m) < _ACCEPTANCE_M

    @property
    def has_arrived(self) -> bool:
        return self.is_overhead and abs(self.target.up_m - self.up_m) < _ACCEPTANCE_UP_M

    def fly(self, step_s: float) -> None:
        target = self.target
        east_m, north_m = target.east_m - self.east_m, target.north_m - self.north_m
        distance_m = math.hypot(east_m, north_m) or 1e-9
        speed_m_s = (
            0 if self.is_down else min(target.speed_m_s, math.sqrt(_ACCELERATION_M_S2 * distance_m), distance_m * 2)
        )
        change = east_m / distance_m * speed_m_s - self.east_m_s, north_m / distance_m * speed_m_s - self.north_m_s
        share = 1 if self.is_down else min(1, _ACCELERATION_M_S2 * step_s / (math.hypot(*change) or 1e-9))
        self.east_m_s, self.north_m_s = self.east_m_s + share * change[0], self.north_m_s + share * change[1]
        descent_m_s = _LANDING_M_S if self.up_m < _LANDING_BELOW_M else _DESCENT_M_S
        self.up_m_s = max(-descent_m_s, min(_CLIMB_M_S, 1.5 * (target.up_m - self.up_m)))
        self.east_m, self.north_m = self.east_m + self.east_m_s * step_s, self.north_m + self.north_m_s * step_s
        self.up_m = max(0, self.up_m + self.up_m_s * step_s)
