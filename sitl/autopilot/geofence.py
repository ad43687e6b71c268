"""The fence that PX4 keeps to, which may be less than the one that it was given. No I/O."""

import contextlib
from typing import Any

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.estimator import Estimator
from sitl.autopilot.events import CRITICAL, Events
from sitl.autopilot.firmware import Parameters
from skycache.geo.fence import Zone
from skycache.geo.fence_files import zones_of
from skycache.geo.fence_items import FenceItem, shapes_of
from skycache.geo.places import LatLon


def place_of(item: Any) -> LatLon:
    return LatLon(item.x / 1e7, item.y / 1e7)


class Geofence:
    def __init__(self, airframe: Airframe, estimator: Estimator, parameters: Parameters, events: Events) -> None:
        self.zones: list[Zone] = []
        self._airframe, self._estimator, self._parameters, self._events = airframe, estimator, parameters, events

    def take(self, items: list[Any]) -> None:
        """Each zone that shuts out home, or the vehicle in flight, is left out. The others stay."""
        self.zones = []
        with contextlib.suppress(ValueError):
            zones = zones_of(shapes_of([FenceItem(item.command, item.param1, place_of(item)) for item in items]))
            self.zones = [zone for zone in zones if self._is_usable(zone)]

    def _is_usable(self, zone: Zone) -> bool:
        home, is_watched = self._estimator.home, self._parameters["GF_ACTION"] and not self._airframe.is_down
        places = {"home": home.place if home else None, "cur_pos": self._airframe.place if is_watched else None}
        shut_out = [name for name, place in places.items() if place and zone.contains(place) != zone.inclusion]
        for name in shut_out:
            self._events.emit(f"navigator_geofence_invalid_against_{name}", CRITICAL)
        return not shut_out

    def breaches(self, place: LatLon, amsl_m: float) -> list[str]:
        """By the endings of PX4's names for them."""
        home, breaches = self._estimator.home, []
        if home and 0 < self._parameters["GF_MAX_HOR_DIST"] < place.distance_m(home.place):
            breaches.append("max_hor_dist")
        if home and 0 < self._parameters["GF_MAX_VER_DIST"] < amsl_m - home.amsl_m:
            breaches.append("max_alt")
        if any(zone.contains(place) != zone.inclusion for zone in self.zones):
            breaches.append("custom_gf")
        return breaches
