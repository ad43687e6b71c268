"""A multirotor as a point that moves as PX4's do, in wind, over ground that it can hit. No I/O."""

import cmath
import math
from dataclasses import dataclass

from sitl.autopilot.firmware import Parameters
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain

PAD_M = 5  # this far round home, the ground is level
DRAG_EQUALS_WEIGHT_M_S = 23.0  # so that it leans 15 degrees at 12 m/s
_LANDING_M_S = ((1, 0.3), (7.5, 0.7))  # below each height
_TAKEOFF_M_S, _TAKEOFF_M_S2, _TAKEOFF_BELOW_M = 1.5, 0.5, 10.0
_BLIND_DESCENT_M_S = 0.7
_STIFFNESS_PER_S2, _YIELDS_IN_S, _LEARNS_WIND_IN_S = 2.1, 1.0, 5.5  # by PX4's gains for position and speed
_ACCELERATION_M_S2, _SPEEDING_UP_M_S2, _GRAVITY_M_S2 = 3.0, 2.0, 9.8
ACCEPTANCE_M, _ACCEPTANCE_UP_M = 2.0, 0.8
_HEIGHT_GAIN_PER_S = 0.7
_TIPS_OVER_M_S = 2.5


@dataclass
class Target:
    east_m: float
    north_m: float
    up_m: float  # above home; minus infinity is a landing
    speed_m_s: float | None = None  # otherwise the autopilot's own
    start: tuple[float, float, float] | None = None  # of the line to keep to, if there is one
    acceptance_m: float = ACCEPTANCE_M  # how near its end is near enough, and how far aside is off the line


class Airframe:
    """Home is its pad. With no terrain, the ground is flat at that height. A complex number is east and north."""

    def __init__(
        self,
        home: LatLon,
        home_amsl_m: float,
        parameters: Parameters,
        terrain: Terrain | None = None,
        datum_error_m: float = 0,
    ) -> None:
        self.home = self.place = home
        self.home_amsl_m = home_amsl_m + datum_error_m  # as the autopilot believes it
        self.east_m = self.north_m = self.up_m = 0.0
        self.east_m_s = self.north_m_s = self.up_m_s = 0.0
        self.target = Target(0, 0, 0)
        self.crash = ""  # how it came about
        self.wind_m_s = 0j
        self.most_airspeed_m_s = 20.0
        self._parameters = parameters
        self._pushed_m = self._learnt_m_s2 = 0j
        self._terrain, self._true_home_amsl_m = terrain, home_amsl_m
        self._ground_up_m = 0.0
        self._is_taking_off = False

    def blow(self, speed_m_s: float, from_deg: float) -> None:
        self.wind_m_s = cmath.rect(speed_m_s, math.radians(270 - from_deg))

    @property
    def airspeed_m_s(self) -> float:
        return abs(complex(self.east_m_s, self.north_m_s) - self.wind_m_s)

    @property
    def amsl_m(self) -> float:
        """As the autopilot believes it."""
        return self.home_amsl_m + self.up_m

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
        self, place: LatLon, altitude_amsl_m: float, speed_m_s: float | None = None, acceptance_m: float = ACCEPTANCE_M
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
        climb_m_s, descent_m_s = self._parameters["MPC_Z_V_AUTO_UP"], self._parameters["MPC_Z_V_AUTO_DN"]
        self._is_taking_off = was_down or (self._is_taking_off and self.up_m_s > 0 and self.height_m < _TAKEOFF_BELOW_M)
        if self._is_taking_off:
            climb_m_s = min(climb_m_s, _TAKEOFF_M_S, max(0, self.up_m_s) + _TAKEOFF_M_S2 * step_s)
        pushed_m_s = 0j if was_down else self._yield_to_wind(step_s)
        east_m = goal.east_m - self.east_m + self._pushed_m.real - pushed_m_s.real * step_s
        north_m = goal.north_m - self.north_m + self._pushed_m.imag - pushed_m_s.imag * step_s
        distance_m, bearing_rad = math.hypot(east_m, north_m), math.atan2(east_m, north_m)
        east, north = math.sin(bearing_rad), math.cos(bearing_rad)
        ahead_m_s = self.east_m_s * east + self.north_m_s * north
        aside_m_s = self.east_m_s * north - self.north_m_s * east
        slope, line_up_m = _line(goal, distance_m)
        speed_m_s = min(
            self._most_speed_m_s(goal, complex(east, north)), math.sqrt(_ACCELERATION_M_S2 * distance_m), distance_m * 2
        )
        if slope:  # it slows down on a steep leg, and so keeps to the line
            speed_m_s = min(speed_m_s, max(climb_m_s / slope, -descent_m_s / slope))
        most_m_s = _ACCELERATION_M_S2 * step_s
        gain_m_s = most_m_s if ahead_m_s < 0 else _SPEEDING_UP_M_S2 * step_s
        ahead_m_s += _clamped(speed_m_s * (not was_down) - ahead_m_s, -most_m_s, gain_m_s)
        aside_m_s -= _clamped(aside_m_s, -most_m_s, most_m_s)
        self.east_m_s, self.north_m_s = ahead_m_s * east + aside_m_s * north, ahead_m_s * north - aside_m_s * east
        wanted_m_s = slope * ahead_m_s + _HEIGHT_GAIN_PER_S * (line_up_m - self.up_m)
        if self.is_landing:
            descent_m_s = next((m_s for below_m, m_s in _LANDING_M_S if self.height_m < below_m), descent_m_s)
        change_m_s = _clamped(wanted_m_s, -descent_m_s, climb_m_s) - self.up_m_s
        self.up_m_s += _clamped(change_m_s, -_SPEEDING_UP_M_S2 * step_s, _SPEEDING_UP_M_S2 * step_s)
        if not was_down and (excess := self.airspeed_m_s / self.most_airspeed_m_s) > 1:
            self._set_velocity(self.wind_m_s + (complex(self.east_m_s, self.north_m_s) - self.wind_m_s) / excess)
        self._move(step_s, pushed_m_s)
        if self.is_down and not was_down:
            self._touch_down(is_meant=self.is_landing or math.hypot(self.east_m, self.north_m) < PAD_M)

    def drift(self, step_s: float, *, descends: bool) -> None:
        """Level, with no position to hold: it keeps its way, and goes with the wind."""
        if not self.is_down:
            velocity_m_s = complex(self.east_m_s, self.north_m_s)
            self._set_velocity(velocity_m_s + _drag_m_s2(self.wind_m_s - velocity_m_s) * step_s)
            self.up_m_s = -_BLIND_DESCENT_M_S * descends
            self._move(step_s)
            if self.is_down:
                self._touch_down(is_meant=descends)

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

    def _most_speed_m_s(self, goal: Target, heading: complex) -> float:
        """Over the ground. Keeping to the line comes first, and what airspeed is left goes along it."""
        wind_m_s = self.wind_m_s / heading
        by_air_m_s = wind_m_s.real + math.sqrt(max(0, self.most_airspeed_m_s**2 - wind_m_s.imag**2))
        return min(goal.speed_m_s or self._parameters["MPC_XY_CRUISE"], self._parameters["MPC_XY_VEL_MAX"], by_air_m_s)

    def _yield_to_wind(self, step_s: float) -> complex:
        """How fast it is pushed aside. A change in the wind's force moves it, until the controller has learnt that."""
        velocity_m_s = complex(self.east_m_s, self.north_m_s)
        surprise_m_s2 = _drag_m_s2(self.wind_m_s - velocity_m_s) - _drag_m_s2(-velocity_m_s) - self._learnt_m_s2
        self._learnt_m_s2 += surprise_m_s2 * step_s / (_LEARNS_WIND_IN_S + step_s)
        pushed_m_s = (surprise_m_s2 / _STIFFNESS_PER_S2 - self._pushed_m) / (_YIELDS_IN_S + step_s)
        self._pushed_m += pushed_m_s * step_s
        return pushed_m_s

    def _set_velocity(self, velocity_m_s: complex) -> None:
        self.east_m_s, self.north_m_s = velocity_m_s.real, velocity_m_s.imag

    def _touch_down(self, *, is_meant: bool) -> None:
        is_gentle = math.hypot(self.east_m_s, self.north_m_s) < _TIPS_OVER_M_S
        self._stop("" if is_meant and is_gentle else "it flew into the ground")

    def _move(self, step_s: float, pushed_m_s: complex = 0) -> None:
        if moved_m := (complex(self.east_m_s, self.north_m_s) + pushed_m_s) * step_s:
            self.east_m, self.north_m = self.east_m + moved_m.real, self.north_m + moved_m.imag
            self.place = self.home.moved(self.east_m, self.north_m)
            if not self._terrain or math.hypot(self.east_m, self.north_m) < PAD_M:
                self._ground_up_m = 0
            elif not math.isnan(ground_amsl_m := self._terrain.ground_amsl_m(self.place)):  # else it goes on level
                self._ground_up_m = ground_amsl_m - self._true_home_amsl_m
        self.up_m = max(self._ground_up_m, self.up_m + self.up_m_s * step_s)

    def _stop(self, crash: str) -> None:
        self.crash = crash
        self.east_m_s = self.north_m_s = self.up_m_s = 0.0
        self._pushed_m = self._learnt_m_s2 = 0j


def _drag_m_s2(air_m_s: complex) -> complex:
    return _GRAVITY_M_S2 * air_m_s * abs(air_m_s) / DRAG_EQUALS_WEIGHT_M_S**2


def _line(goal: Target, distance_m: float) -> tuple[float, float]:
    """The slope of the line to a goal, and its height this far from the goal."""
    if not goal.start:
        return 0, goal.up_m
    length_m = math.hypot(goal.east_m - goal.start[0], goal.north_m - goal.start[1])
    if distance_m > length_m + goal.acceptance_m:  # blown back beyond its start
        return 0, goal.start[2]
    slope = (goal.up_m - goal.start[2]) / length_m
    return slope, goal.up_m - slope * distance_m


def _clamped(value: float, least: float, most: float) -> float:
    return max(least, min(most, value))
