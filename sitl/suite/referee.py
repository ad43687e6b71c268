"""What must hold at every moment of every test, by the limits that the site configures."""

import bisect
import math
from collections.abc import Mapping

import numpy as np

from sitl.observer import Sample, Seen
from sitl.suite import sites
from skycache.geo.places import LatLon

OFF_THE_GROUND_M = 2
_OVER_THE_PAD_M = 6


class Failure(Exception):
    """What the observer saw that it should not have."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def _until(seen: Seen, heard_s: float) -> int:
    return bisect.bisect(seen.track, heard_s, key=lambda sample: sample.heard_s)


def track_since(seen: Seen, heard_s: float) -> list[Sample]:
    return seen.track[_until(seen, heard_s) :]


class Referee:
    """It keeps the nearest that anything came to each limit."""

    def __init__(self, site: sites.Site, origin: LatLon, began_s: float) -> None:
        self.expects_failsafe = False
        self.least_room_m = self.nearest_m = math.inf  # to the fence; to one another
        self.clearances_m: list[float] = []
        self._site, self._origin = site, origin
        self._judged_s = dict.fromkeys(site.aircraft, began_s)

    def judge(self, aircraft: Mapping[str, Seen]) -> None:
        """All that has been seen since the last call."""
        for name, seen in aircraft.items():
            for sample in track_since(seen, self._judged_s[name]):
                self._judged_s[name] = sample.heard_s
                self._judge_place(name, sample)
                for other, theirs in aircraft.items():
                    if other != name and (index := _until(theirs, sample.heard_s)):
                        self._judge_pair(f"{name} and {other}", sample, theirs.track[index - 1])
            require(not seen.crash, f"{name} crashed: {seen.crash}")
            require(self.expects_failsafe or not seen.had_failsafe, f"{name} needed its autopilot's failsafe")

    def _judge_place(self, name: str, sample: Sample) -> None:
        point = self._origin.offset_m(sample.place)
        room_m = self._site.room_m(point)
        self.least_room_m = min(self.least_room_m, room_m)
        require(room_m >= sites.MARGIN_M, f"{name} came {room_m:.2f} m from the fence; margin_m is {sites.MARGIN_M}")
        if self._site.ridge and math.hypot(*point) > _OVER_THE_PAD_M:
            above_m = sample.height_m - float(self._site.ridge.rise_m(np.array(point[0])))
            self.clearances_m.append(above_m)
            require(
                sites.CLEARANCE_M <= above_m <= sites.CEILING_M,
                f"{name} was {above_m:.2f} m above the ground; its band is {sites.CLEARANCE_M} to {sites.CEILING_M} m",
            )

    def _judge_pair(self, names: str, one: Sample, other: Sample) -> None:
        if min(one.height_m, other.height_m) < OFF_THE_GROUND_M:
            return
        across_m, up_m = one.place.distance_m(other.place), abs(one.altitude_amsl_m - other.altitude_amsl_m)
        self.nearest_m = min(self.nearest_m, math.hypot(across_m, up_m))
        require(
            across_m >= sites.SEPARATION_M or up_m >= sites.LAYER_M,
            f"{names} were {across_m:.2f} m across and {up_m:.2f} m up from each other; "
            f"separation_m is {sites.SEPARATION_M}, and layer_m is {sites.LAYER_M}",
        )
