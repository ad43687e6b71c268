"""Flying a stored mission, and the geofence, as PX4's navigator does. No I/O."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from sitl.autopilot.airframe import ACCEPTANCE_M, CRUISE_M_S, Airframe
from skycache.geo import px4
from skycache.geo.fence import Zone
from skycache.geo.fence_files import zones_of
from skycache.geo.fence_items import FenceItem, shapes_of
from skycache.geo.places import LatLon

LOITER_FOREVER, LOITER_TIME, RETURN_TO_LAUNCH, NAV_DELAY, DO_JUMP = 17, 19, 20, 93, 177
_PLACED = (px4.NAV_WAYPOINT, LOITER_FOREVER, LOITER_TIME, px4.NAV_LAND, px4.NAV_TAKEOFF)
_CLIMBED_M = 0.8


def place_of(item: Any) -> LatLon:
    return LatLon(item.x / 1e7, item.y / 1e7)


def _essence(items: list[Any]) -> list[object]:
    return [(item.command, item.frame, item.param1, item.param2, item.x, item.y, item.z) for item in items]


class Navigator:
    def __init__(self, airframe: Airframe, *, sinks_in_delays: bool) -> None:
        self.items: list[Any] = []
        self.current = 0
        self.reached: int | None = None
        self.fence: tuple[Zone, ...] = ()
        self._airframe, self._sinks_in_delays = airframe, sinks_in_delays
        self._jumps: dict[int, int] = {}
        self._held_s = 0.0
        self._speed_m_s = CRUISE_M_S
        self._is_aimed = self._climbs_first = False

    def begin(self) -> None:
        """On entering Mission mode it climbs straight up to its waypoint's altitude, but not on an upload in it."""
        self._is_aimed, self._climbs_first = False, True

    def take_mission(self, items: list[Any]) -> bool:
        """Whether it is new. An identical one resets nothing; with no item flagged as current, the old index stays."""
        if is_new := _essence(items) != _essence(self.items):
            self.items = items
            self.restart(next((item.seq for item in items if item.current), self.current))
        return is_new

    def restart(self, seq: int) -> None:
        self.current, self._jumps, self._held_s, self._is_aimed = seq, {}, 0, False

    def take_fence(self, items: list[Any]) -> None:
        """One that leaves out home or the vehicle is stored, and then ignored."""
        self.fence = ()
        with contextlib.suppress(ValueError):
            self.fence = zones_of(shapes_of([FenceItem(item.command, item.param1, place_of(item)) for item in items]))
        if not self.allows(self._airframe.home) or not self.allows(self._airframe.place):
            self.fence = ()

    def allows(self, place: LatLon) -> bool:
        return all(zone.contains(place) == zone.inclusion for zone in self.fence)

    @property
    def is_finished(self) -> bool:
        return self.current >= len(self.items)

    def is_feasible(self, parameters: Mapping[str, float]) -> bool:
        """Only the waypoints are held against the fence, and not the legs between them."""
        placed = [item for item in self.items if item.command in _PLACED]
        commands = [item.command for item in placed]
        if not placed or self.items[0].command == px4.NAV_LAND or px4.NAV_TAKEOFF in commands[1:]:
            return False
        if commands[0] == px4.NAV_TAKEOFF and self._altitude_amsl_m(placed[0]) < self._airframe.home_amsl_m:
            return False
        takes_off, lands = px4.NAV_TAKEOFF in commands, px4.NAV_LAND in commands
        demands = {1: takes_off, 2: lands, 3: takes_off and lands, 4: takes_off == lands}
        first_m, across_m, up_m = (
            parameters[name] or math.inf for name in ("MIS_DIST_1WP", "GF_MAX_HOR_DIST", "GF_MAX_VER_DIST")
        )
        airframe = self._airframe
        return (
            demands.get(int(parameters["MIS_TKO_LAND_REQ"]), True)
            and place_of(placed[0]).distance_m(airframe.place) < first_m
            and all(
                self.allows(place_of(item))
                and place_of(item).distance_m(airframe.home) < across_m
                and self._altitude_amsl_m(item) - airframe.home_amsl_m < up_m
                for item in placed
            )
        )

    def _altitude_amsl_m(self, item: Any) -> float:
        return float(item.z + (self._airframe.home_amsl_m if item.frame in (3, 6) else 0))

    def step(self, step_s: float) -> int | None:
        """The mode to change to, if any."""
        if self.is_finished:
            return px4.HOLD
        item = self.items[self.current]
        if item.command == RETURN_TO_LAUNCH:
            return px4.RETURN
        if item.command == DO_JUMP and self._jumps.get(self.current, 0) < int(item.param2) % 65536:
            self._jumps[self.current], self.current = self._jumps.get(self.current, 0) + 1, int(item.param1)
        elif self._is_done(item, step_s):
            self.reached, self.current, self._held_s = self.current, self.current + 1, 0
            self._is_aimed = False
        return None

    def _is_done(self, item: Any, step_s: float) -> bool:
        airframe = self._airframe
        if item.command == px4.DO_CHANGE_SPEED:
            self._speed_m_s = item.param2 if item.param2 > 0 else CRUISE_M_S
        elif item.command == NAV_DELAY:
            if self._sinks_in_delays:
                airframe.target.up_m, airframe.target.start = -airframe.home_amsl_m, None
            self._held_s += step_s
            return bool(self._held_s >= item.param1)
        elif item.command == px4.NAV_LAND:
            self._aim(place_of(item), airframe.home_amsl_m + airframe.up_m)
            if airframe.is_overhead:
                airframe.land()
            return airframe.is_down
        elif item.command in _PLACED:
            altitude_amsl_m = self._altitude_amsl_m(item)
            self._climbs_first &= altitude_amsl_m - airframe.home_amsl_m > airframe.up_m + _CLIMBED_M
            if self._climbs_first:
                airframe.target.up_m = altitude_amsl_m - airframe.home_amsl_m
                return False
            is_given = item.command == px4.NAV_WAYPOINT and item.param2 > 0
            self._aim(place_of(item), altitude_amsl_m, item.param2 if is_given else ACCEPTANCE_M)
            self._held_s += step_s * (airframe.has_arrived or self._held_s > 0)
            return item.command != LOITER_FOREVER and self._held_s > (
                item.param1 if item.command != px4.NAV_TAKEOFF else 0
            )
        return True

    def _aim(self, place: LatLon, altitude_amsl_m: float, acceptance_m: float = ACCEPTANCE_M) -> None:
        """Once for each item, so that a new mission's first leg runs from wherever the upload found the vehicle."""
        if not self._is_aimed:
            self._is_aimed = True
            self._airframe.aim(place, altitude_amsl_m, self._speed_m_s, acceptance_m)
