"""Whether PX4 knows where it is, and where it takes home to be. No I/O."""

from typing import NamedTuple

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.firmware import Firmware, Parameters
from skycache.geo.places import LatLon

_COASTS_S, _REGAINS_S = 6.0, 2.0  # how long a position outlasts the fix, and lags its return
_GOOD_EPH_M, _EPH_M_S = 0.3, 0.3
_MOVED_M = 2.0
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

    @property
    def has_fix(self) -> bool:
        return not self._gps.is_lost and self._parameters["SIM_GPS_USED"] >= 4

    @property
    def eph_m(self) -> float:
        return self._gps.eph_m + _EPH_M_S * self._blind_s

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
