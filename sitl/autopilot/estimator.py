"""Whether PX4 knows where it is, and where it takes home to be. No I/O."""

import cmath
import math
from typing import NamedTuple

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.firmware import Firmware, Parameters
from skycache.geo.places import FlatMap, LatLon

_COASTS_S, _REGAINS_S = 6.0, 2.0  # how long a position outlasts the fix, and lags its return
_GOOD_EPH_M, _EPH_M_S = 0.3, 0.3
_MOVED_M = 2.0
_WANDER_M, _WANDER_UP_M, _WANDER_S = 0.7, 0.3, (23.0, 7.3, 17.0)  # periods that never fall into step
_HOME_SHIFTS_M = {15: 1.3, 50: -1.1, 100: 1.2}  # by seconds after takeoff. On dev they come of the sensors' noise


class Home(NamedTuple):
    place: LatLon
    amsl_m: float


class Gps:
    """Faults, to be set at any time."""

    def __init__(self) -> None:
        self.is_lost = False
        self.eph_m = _GOOD_EPH_M  # what the estimate claims for itself, with a fix


class Estimator:
    def __init__(
        self, airframe: Airframe, gps: Gps, parameters: Parameters, firmware: Firmware, ready_after_s: float
    ) -> None:
        self.has_position = False
        self.home: Home | None = None
        self._airframe, self._gps, self._parameters, self._firmware = airframe, gps, parameters, firmware
        self._wait_s, self._blind_s = ready_after_s, 0.0
        self._is_home_given = False
        self._aloft_s = 0.0

    @property
    def has_fix(self) -> bool:
        return not self._gps.is_lost and self._parameters["SIM_GPS_USED"] >= 4

    @property
    def eph_m(self) -> float:
        return self._gps.eph_m + _EPH_M_S * self._blind_s

    @property
    def position(self) -> tuple[LatLon, float]:
        """Place and altitude, as reported. They wander in flight, and with no fix drift as far as `eph_m` admits."""
        slow, quick, up = (math.tau * self._aloft_s / period_s for period_s in _WANDER_S)
        off_m = cmath.rect(_WANDER_M * math.sin(quick), slow) + _EPH_M_S * self._blind_s
        place = FlatMap(self._airframe.place).place((off_m.real, off_m.imag))
        return place, self._airframe.amsl_m + _WANDER_UP_M * math.sin(up)

    @property
    def wind_m_s(self) -> float:
        """A multirotor knows of no wind unless it has been set up to work that out from its drag."""
        return abs(self._airframe.wind_m_s) if self._parameters["EKF2_DRAG_CTRL"] and not self._airframe.is_down else 0

    def give_home(self, home: Home) -> None:
        self.home, self._is_home_given = home, True

    def take_home_here(self) -> None:
        if not self._is_home_given:
            self.home = Home(self._airframe.place, self._airframe.amsl_m)

    def tick(self, step_s: float, *, armed: bool, aloft_s: float) -> None:
        self._aloft_s = aloft_s
        if self.has_fix:
            self._wait_s, self._blind_s = self._wait_s - step_s, 0
            self.has_position |= self._wait_s <= 0
        else:
            self._blind_s += step_s
            if self._blind_s > _COASTS_S:
                self.has_position, self._wait_s = False, max(self._wait_s, _REGAINS_S)
        home = self.home
        if self.has_position and not armed and (not home or home.place.distance_m(self._airframe.place) > _MOVED_M):
            self.take_home_here()
        elif home and self._firmware == "dev" and int(aloft_s) != int(aloft_s - step_s):
            self.home = Home(home.place, home.amsl_m + _HOME_SHIFTS_M.get(int(aloft_s), 0))
