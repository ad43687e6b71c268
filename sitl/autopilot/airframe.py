"""A multirotor as a point that moves as PX4's do, over ground that it can hit. No I/O."""

import math
from dataclasses import dataclass

from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain

CRUISE_M_S = 5.0
PAD_M = 5  # this far round home, the ground is level
_CLIMB_M_S, _DESCENT_M_S = 3.0, 1.5
_LANDING_M_S = ((1, 0.3), (7.5, 0.7), (math.inf, _DESCENT_M_S))  # below each height
_ACCELERATION_M_S2, _GRAVITY_M_S2 = 3.0, 9.8
ACCEPTANCE_M, _ACCEPTANCE_UP_M = 2.0, 0.8
_HEIGHT_GAIN_PER_S = 1.5
_TIPS_OVER_M_S = 2.5


@dataclass
class Target:
    east_m: float
    north_m: float
    up_m: float  # above home; minus infinity is a landing
    speed_m_s: float = CRUISE_M_S
    start: tuple[float, float, float] | None = None  # of the line to keep to, if there is one
    acceptance_m: float = ACCEPTANCE_M  # how near its end is near enough, and how far aside is off the line


class Airframe:
    """With no terrain, the ground is flat at home's height."""

    def __init__(
        self, home: LatLon, home_amsl_m: float, terrain: Terrain | None = None, datum_error_m: float = 0
    ) -> None:
        self.home = self.place = home
        self.home_amsl_m = home_amsl_m + datum_error_m  # as the autopilot believes it
        self.east_m = self.north_m = self.up_m = 0.0
        self.east_m_s = self.north_m_s = self.up_m_s = 0.0
        self.target = Target(0, 0, 0)
        self.crash = ""  # how it came about
        self._terrain, self._true_home_amsl_m = terrain, home_amsl_m
        self._ground_up_m = 0.0

    @property
    def has_crashed(self) -> bool:
        return bool(self.crash)

    @property
    def height_m(self) -> float:
        """Above the ground that is really under it."""
        return self.up_m - self._ground_up_m

    @property
    def is_down(self) -> bool:
        return self.height_m <= 0

    @property
    def is_landing(self) -> bool:
        return self.target.up_m == -math.inf

    @property
    def is_overhead(self) -> bool:
        target = self.target
        return math.hypot(target.east_m - self.east_m, target.north_m - self.north_m) < target.acceptance_m

    @property
    def has_arrived(self) -> bool:
        return self.is_overhead and abs(self.target.up_m - self.up_m) < _ACCEPTANCE_UP_M

    def aim(
        self, place: LatLon, altitude_amsl_m: float, speed_m_s: float = CRUISE_M_S, acceptance_m: float = ACCEPTANCE_M
    ) -> None:
        """Along the line from where it is now."""
        start = self.east_m, self.north_m, self.up_m
        self.target = Target(
            *self.home.offset_m(place), altitude_amsl_m - self.home_amsl_m, speed_m_s, start, acceptance_m
        )

    def brake(self) -> None:
        stopping_s = math.hypot(self.east_m_s, self.north_m_s) / (2 * _ACCELERATION_M_S2)
        self.target = Target(
            self.east_m + self.east_m_s * stopping_s, self.north_m + self.north_m_s * stopping_s, self.up_m
        )

    def land(self) -> None:
        self.target = Target(self.target.east_m, self.target.north_m, -math.inf)

    def fly(self, step_s: float) -> None:
        if self.has_crashed:
            return
        was_down, goal = self.is_down, self._goal()
        east_m, north_m = goal.east_m - self.east_m, goal.north_m - self.north_m
        distance_m, bearing_rad = math.hypot(east_m, north_m), math.atan2(east_m, north_m)
        east, north = math.sin(bearing_rad), math.cos(bearing_rad)
        ahead_m_s = self.east_m_s * east + self.north_m_s * north
        aside_m_s = self.east_m_s * north - self.north_m_s * east
        slope, line_up_m = _line(goal, distance_m)
        speed_m_s = min(goal.speed_m_s, math.sqrt(_ACCELERATION_M_S2 * distance_m), distance_m * 2)
        if slope:  # it slows down on a steep leg, and so keeps to the line
            speed_m_s = min(speed_m_s, max(_CLIMB_M_S / slope, -_DESCENT_M_S / slope))
        most_m_s = _ACCELERATION_M_S2 * step_s
        ahead_m_s += _clamped(speed_m_s * (not was_down) - ahead_m_s, -most_m_s, most_m_s)
        aside_m_s -= _clamped(aside_m_s, -most_m_s, most_m_s)
        self.east_m_s, self.north_m_s = ahead_m_s * east + aside_m_s * north, ahead_m_s * north - aside_m_s * east
        wanted_m_s = slope * ahead_m_s + _HEIGHT_GAIN_PER_S * (line_up_m - self.up_m)
        self.up_m_s = _clamped(wanted_m_s, -self._descent_m_s(), _CLIMB_M_S)
        self._move(step_s)
        if self.is_down and not was_down:
            is_meant = self.is_landing or math.hypot(self.east_m, self.north_m) < PAD_M
            is_gentle = math.hypot(self.east_m_s, self.north_m_s) < _TIPS_OVER_M_S
            self._stop("" if is_meant and is_gentle else "it flew into the ground")

    def fall(self, step_s: float, why: str) -> None:
        if not self.is_down:
            self.up_m_s -= _GRAVITY_M_S2 * step_s
            self._move(step_s)
            if self.is_down:
                self._stop(why)

    def _goal(self) -> Target:
        """Off its track, PX4 makes for the nearest point of it at the altitude of the leg's far end."""
        target = self.target
        if not target.start:
            return target
        east_m, north_m = target.east_m - target.start[0], target.north_m - target.start[1]
        length_m = math.hypot(east_m, north_m)
        if length_m < ACCEPTANCE_M:
            return Target(target.east_m, target.north_m, target.up_m, target.speed_m_s)
        east, north = east_m / length_m, north_m / length_m
        aside_m = (self.east_m - target.start[0]) * north - (self.north_m - target.start[1]) * east
        if abs(aside_m) <= target.acceptance_m:
            return target
        here = self.east_m, self.north_m, self.up_m
        return Target(here[0] - aside_m * north, here[1] + aside_m * east, target.up_m, target.speed_m_s, here)

    def _descent_m_s(self) -> float:
        return (
            next(m_s for below_m, m_s in _LANDING_M_S if self.height_m < below_m) if self.is_landing else _DESCENT_M_S
        )

    def _move(self, step_s: float) -> None:
        if self.east_m_s or self.north_m_s:
            self.east_m, self.north_m = self.east_m + self.east_m_s * step_s, self.north_m + self.north_m_s * step_s
            self.place = self.home.moved(self.east_m, self.north_m)
            if not self._terrain or math.hypot(self.east_m, self.north_m) < PAD_M:
                self._ground_up_m = 0
            elif not math.isnan(ground_amsl_m := self._terrain.ground_amsl_m(self.place)):  # else it goes on level
                self._ground_up_m = ground_amsl_m - self._true_home_amsl_m
        self.up_m = max(self._ground_up_m, self.up_m + self.up_m_s * step_s)

    def _stop(self, crash: str) -> None:
        self.crash = crash
        self.east_m_s = self.north_m_s = self.up_m_s = 0.0


def _line(goal: Target, distance_m: float) -> tuple[float, float]:
    """The slope of the line to a goal, and its height this far from the goal."""
    if not goal.start:
        return 0, goal.up_m
    length_m = math.hypot(goal.east_m - goal.start[0], goal.north_m - goal.start[1])
    slope = (goal.up_m - goal.start[2]) / length_m
    return slope, goal.up_m - slope * distance_m


def _clamped(value: float, least: float, most: float) -> float:
    return max(least, min(most, value))
