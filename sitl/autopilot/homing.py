"""PX4's Return mode, which knows of no hill and no fence. No I/O."""

import math
from typing import Any

from sitl.autopilot.airframe import ACCEPTANCE_M, Airframe
from sitl.autopilot.events import INFO, Events
from sitl.autopilot.feasibility import PLACED, altitude_amsl_m
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.geofence import place_of
from sitl.autopilot.navigator import Navigator
from skycache.geo import px4
from skycache.geo.places import LatLon

_BY_THE_MISSION = 2  # of RTL_TYPE
_CONE_M = 10  # nearer than this, it climbs only to the side of a cone
_PAUSES_AT_M = 10  # on its way down
_TIME_FACTOR, _TIME_MARGIN_S = 1.1, 100


class Homing:
    def __init__(
        self, airframe: Airframe, navigator: Navigator, parameters: Parameters, events: Events, firmware: Firmware
    ) -> None:
        self._airframe, self._navigator, self._parameters = airframe, navigator, parameters
        self._events, self._firmware = events, firmware
        self._stops: list[tuple[LatLon, float]] = []  # before the landing
        self._speed_m_s: float | None = None
        self._follows_mission = self._retraces = self._lands = False

    @property
    def safe_time_s(self) -> float:
        """What PX4 allows for the straight way home."""
        airframe, parameters, home = self._airframe, self._parameters, self._navigator.home
        top_amsl_m = self._return_amsl_m()
        return _TIME_MARGIN_S + _TIME_FACTOR * (
            (top_amsl_m - airframe.amsl_m) / parameters["MPC_Z_V_AUTO_UP"]
            + airframe.place.distance_m(home.place) / parameters["MPC_XY_CRUISE"]
            + (top_amsl_m - home.amsl_m) / parameters["MPC_Z_V_AUTO_DN"]
        )

    def begin(self, *, from_mission: bool) -> None:
        navigator, home = self._navigator, self._navigator.home
        placed = [item for item in navigator.items if item.command in PLACED and navigator.is_valid]
        self._stops, self._speed_m_s, self._lands = [], None, True
        self._follows_mission = self._retraces = False
        if self._parameters["RTL_TYPE"] != _BY_THE_MISSION or (not placed and self._firmware == "dev"):
            amsl_m = self._return_amsl_m()
            self._events.emit("vrtl_return_at", INFO, "ii", math.ceil(amsl_m), math.ceil(amsl_m - home.amsl_m))
            self._airframe.target.up_m = amsl_m - self._airframe.home_amsl_m
            self._stops = [(home.place, amsl_m), (home.place, min(amsl_m, home.amsl_m + _PAUSES_AT_M))]
        elif not placed:  # it hovers for as long as the battery lasts
            self._lands = False
            navigator.resume()
            navigator.step(0)
        else:
            self._begin_on_mission(placed, keeps_its_place=from_mission and self._firmware == "dev")

    def _begin_on_mission(self, placed: list[Any], *, keeps_its_place: bool) -> None:
        """On to the mission's landing if it has one, and otherwise back the way that the mission came."""
        navigator, home = self._navigator, self._navigator.home
        nearest_seq = min(placed, key=self._distance_m).seq
        if any(item.command == px4.NAV_LAND for item in placed):
            navigator.restart(navigator.seq if keeps_its_place else nearest_seq)
            navigator.resume()
            self._follows_mission = True
        else:
            last_seq = _turning_seq(placed, navigator.seq) if keeps_its_place else nearest_seq
            back = [item for item in reversed(placed) if item.seq <= last_seq]
            self._speed_m_s, self._retraces = navigator.speed_before_m_s(last_seq), True
            self._stops = [(place_of(item), altitude_amsl_m(item, home)) for item in back]
            self._stops.append((home.place, self._stops[-1][1]))

    def _distance_m(self, item: Any) -> float:
        rise_m = altitude_amsl_m(item, self._navigator.home) - self._airframe.amsl_m
        return math.hypot(place_of(item).distance_m(self._airframe.place), rise_m)

    def _return_amsl_m(self) -> float:
        home, height_m = self._navigator.home, self._parameters["RTL_RETURN_ALT"]
        distance_m = self._airframe.place.distance_m(home.place)
        if distance_m <= _CONE_M and (cone_deg := self._parameters["RTL_CONE_ANG"]):
            on_cone_m = distance_m / math.tan(math.radians(cone_deg))
            height_m = 2 * distance_m if distance_m <= ACCEPTANCE_M else max(min(on_cone_m, height_m), 2 * ACCEPTANCE_M)
        return max(home.amsl_m + height_m, self._airframe.amsl_m)

    def step(self, step_s: float) -> None:
        airframe = self._airframe
        if self._follows_mission:
            self._navigator.step(step_s, hurries=True)
        elif airframe.has_arrived and self._stops:
            airframe.aim(*self._stops.pop(0), self._speed_m_s)
        elif airframe.has_arrived and self._lands:
            self._events.emit("rtl_land_at_destination", INFO)
            airframe.land()
        elif airframe.is_down and self._retraces:
            self._retraces = False
            self._events.emit("mission_finished", INFO)


def _turning_seq(placed: list[Any], current: int) -> int:
    """Where dev begins the way back. It looks one item too far behind, and finding none there, goes one ahead."""
    behind, ahead = [i.seq for i in placed if i.seq < current - 1], [i.seq for i in placed if i.seq > current]
    return int(behind[-1] if behind else ahead[0] if ahead else placed[-1].seq)
