"""Judging and flying a stored mission, as PX4's navigator does. No I/O."""

from typing import Any

from sitl.autopilot.airframe import ACCEPTANCE_M, Airframe
from sitl.autopilot.estimator import Estimator, Home
from sitl.autopilot.events import ERROR, INFO, Events
from sitl.autopilot.feasibility import (
    DO_JUMP,
    LOITER_FOREVER,
    NAV_DELAY,
    PLACED,
    RETURN_TO_LAUNCH,
    altitude_amsl_m,
    objections,
)
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.geofence import Geofence, place_of
from sitl.autopilot.modes import Mode
from skycache.geo import px4
from skycache.geo.places import LatLon

_CLIMBED_M = 0.8


def essence(items: list[Any]) -> list[object]:
    return [(item.command, item.frame, item.param1, item.param2, item.x, item.y, item.z) for item in items]


class Navigator:
    """A mission is judged when it arrives, when a new fence arrives, and whenever Mission mode begins. Never else."""

    def __init__(
        self, airframe: Airframe, estimator: Estimator, parameters: Parameters, events: Events, firmware: Firmware
    ) -> None:
        self.items: list[Any] = []
        self.current = 0
        self.reached: int | None = None
        self.is_valid = self.has_begun = False
        self.fence = Geofence(airframe, estimator, parameters, events)
        self._airframe, self._estimator, self._parameters = airframe, estimator, parameters
        self._events, self._firmware = events, firmware
        self._jumps: dict[int, int] = {}
        self._held_s = 0.0
        self._delay_home: Home | None = None
        self._speed_m_s: float | None = None
        self._is_judged = self._is_flying = self._is_aimed = self._climbs_first = self._has_rested = False

    @property
    def is_finished(self) -> bool:
        return self.current >= len(self.items)

    @property
    def seq(self) -> int:
        return max(0, min(self.current, len(self.items) - 1))

    @property
    def home(self) -> Home:
        assert self._estimator.home  # it cannot arm without one
        return self._estimator.home

    def take_mission(self, items: list[Any]) -> None:
        """An identical one resets nothing. With no item flagged as current, the old index stays."""
        if essence(items) != essence(self.items):
            flagged = [item.seq for item in items if item.current]
            seq, self.items = flagged[-1] if flagged else self.seq, items
            self.restart(max(0, min(seq, len(items) - 1)))
            self._is_judged, self.has_begun = False, self._is_flying
            self.judge()

    def take_fence(self, items: list[Any]) -> None:
        self.fence.take(items)
        self._is_judged = False
        self.judge()

    def restart(self, seq: int) -> None:
        self.current, self._jumps, self._held_s, self._is_aimed = seq, {}, 0, False

    def judge(self) -> None:
        """If that is due, and there is a home to judge it by."""
        if not self._is_judged and self._estimator.home:
            self._is_judged, self.is_valid = True, self.is_feasible(self._parameters)

    def is_feasible(self, parameters: Parameters) -> bool:
        if not self.items:
            return False
        found = list(objections(self.items, self._airframe, self.home, self.fence, parameters, self._firmware))
        for objection in found:
            self._events.emit(objection.event, objection.level, objection.layout, *objection.arguments)
        return all(objection.level > ERROR for objection in found)

    def rest(self) -> None:
        self._has_rested, self._is_flying = True, False

    def pause(self) -> None:
        self._is_flying, self.reached = False, None

    def begin(self) -> None:
        """After a disarming, a mission that had come to its last item starts again."""
        self._is_judged = False
        self.judge()
        if self._has_rested and self.has_begun and self.seq == len(self.items) - 1:
            self.restart(0)
        self._has_rested, self.has_begun = False, True
        self.resume()

    def resume(self) -> None:
        """It climbs straight up to its waypoint's altitude first, which it does not do on an upload in flight."""
        self._is_aimed, self._held_s, self._climbs_first, self._is_flying = False, 0, True, True
        self._speed_m_s = self.speed_before_m_s(self.current)
        if self.is_valid and not self.is_finished:
            self._events.emit("mission_execute", INFO)
        elif self.is_valid:
            self._give_up()

    def speed_before_m_s(self, seq: int) -> float | None:
        speeds = [item.param2 for item in self.items[:seq] if item.command == px4.DO_CHANGE_SPEED]
        return speeds[-1] if speeds and speeds[-1] > 0 else None

    def _give_up(self) -> None:
        self._is_flying = False
        self._events.emit("mission_not_valid_refuse" if self._airframe.is_down else "mission_not_valid_loiter", ERROR)

    def step(self, step_s: float, *, hurries: bool = False) -> Mode | None:
        """The mode to change to, if any. In a hurry it holds nowhere."""
        if self._is_flying and not self.is_valid:
            self._give_up()
        if not self._is_flying:
            return Mode.HOLD
        item = self.items[self.seq]
        if item.command == RETURN_TO_LAUNCH:
            return Mode.RETURN
        if item.command != DO_JUMP and self._is_done(item, step_s, hurries=hurries):
            self.reached, self.current, self._held_s, self._is_aimed = self.current, self.current + 1, 0, False
        if not self.is_finished and (item := self.items[self.current]).command == DO_JUMP:  # never seen to be current
            self._jumps[item.seq] = taken = self._jumps.get(item.seq, 0) + 1
            self.current = int(item.param1) if taken <= int(item.param2) % 65536 else self.current + 1
        if self.is_finished:
            self._is_flying = False
            self._events.emit("mission_finished" if self._airframe.is_down else "mission_finished_loiter", INFO)
        return None

    def _is_done(self, item: Any, step_s: float, *, hurries: bool) -> bool:
        airframe = self._airframe
        if item.command == px4.DO_CHANGE_SPEED:
            self._speed_m_s = item.param2 if item.param2 > 0 else None
        elif item.command == NAV_DELAY:
            self._delay_home = self._delay_home if self._held_s else self.home
            if self._firmware == "dev" or self.home != self._delay_home:  # dev is for ever shifting its home
                airframe.target.up_m, airframe.target.start = -airframe.home_amsl_m, None
            self._held_s += step_s
            return bool(self._held_s >= item.param1)
        elif item.command == px4.NAV_LAND:
            if not self._is_aimed:
                self._aim(place_of(item), airframe.amsl_m)
            if airframe.is_overhead:
                airframe.land()
            return airframe.is_down
        elif item.command in PLACED:
            self._make_for(item)
            self._held_s += step_s * (not self._climbs_first and (airframe.has_arrived or self._held_s > 0))
            if hurries or item.command == px4.NAV_TAKEOFF:
                return self._held_s > 0
            return item.command != LOITER_FOREVER and self._held_s > float(item.param1)
        return True

    def _make_for(self, item: Any) -> None:
        airframe, amsl_m = self._airframe, altitude_amsl_m(item, self.home)
        self._climbs_first &= amsl_m > airframe.amsl_m + _CLIMBED_M
        if not self._climbs_first and not self._is_aimed:
            is_given = item.command == px4.NAV_WAYPOINT and item.param2 > 0
            self._aim(place_of(item), amsl_m, item.param2 if is_given else ACCEPTANCE_M)
        airframe.target.up_m = amsl_m - airframe.home_amsl_m  # a relative altitude follows home's

    def _aim(self, place: LatLon, amsl_m: float, acceptance_m: float = ACCEPTANCE_M) -> None:
        """Once for each item, so that a new mission's first leg runs from wherever the upload found the vehicle."""
        self._is_aimed = True
        self._airframe.aim(place, amsl_m, self._speed_m_s, acceptance_m)
