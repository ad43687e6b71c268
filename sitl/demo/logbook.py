"""What an onlooker makes of the flights, and of what anchors promised. No I/O."""

import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from skycache.geo.places import Position
from skycache.geo.terrain import Terrain

_COLLISION_M = 2
_NEW_VISIT_S = 15  # a link that drops for less has not seen the ferry leave


class Aircraft(NamedTuple):
    position: Position
    is_airborne: bool
    is_at_pad: bool
    crash: str = ""


class Logbook:
    def __init__(self, ground: Terrain, say: Callable[[str], None]) -> None:
        self.least_clearance_m = self.nearest_approach_m = math.inf
        self.greatest_height_m = -math.inf
        self.crashes: dict[str, str] = {}
        self.forced_landings: dict[str, str] = {}
        self.visits: Counter[str] = Counter()
        self.unpromised = 0
        self._ground, self._say = ground, say
        self._flying: set[str] = set()
        self._met_s: defaultdict[str, dict[str, float]] = defaultdict(dict)  # by community, then by ferry
        self._promised_s: defaultdict[str, list[float]] = defaultdict(list)
        self._errors_s: list[float] = []

    def see(self, fleet: Mapping[str, Aircraft]) -> None:
        for name, aircraft in fleet.items():
            self._see_one(name, aircraft)
        for (name, one), (other_name, other) in itertools.combinations(fleet.items(), 2):
            if one.is_airborne or other.is_airborne:
                apart_m = one.position.distance_m(other.position)
                self.nearest_approach_m = min(self.nearest_approach_m, apart_m)
                if apart_m < _COLLISION_M:
                    self._crashed(name, f"it hit {other_name}", one)

    def _see_one(self, name: str, aircraft: Aircraft) -> None:
        place = aircraft.position.place
        if not aircraft.is_at_pad:
            height_m = aircraft.position.altitude_amsl_m - self._ground.ground_amsl_m(place)
            if not math.isnan(height_m):
                self.least_clearance_m = min(self.least_clearance_m, height_m)
                self.greatest_height_m = max(self.greatest_height_m, height_m)
            if height_m < -1:  # SIH has flat ground of its own
                self._crashed(name, "it flew into the ground", aircraft)
        if aircraft.crash:
            self.forced_landings.pop(name, None)
            self._crashed(name, aircraft.crash, aircraft)
        elif aircraft.is_airborne != (name in self._flying):
            self._flying ^= {name}
            if aircraft.is_airborne or aircraft.is_at_pad:
                self._say(f"{name} {'took off' if aircraft.is_airborne else 'landed'}")
            else:
                self.forced_landings[name] = str(place)
                self._say(f"{name} CAME DOWN AWAY FROM ITS PAD, at {place}")

    def _crashed(self, name: str, how: str, aircraft: Aircraft) -> None:
        if name not in self.crashes:
            self.crashes[name] = f"{how}, at {aircraft.position.place}"
            self._say(f"{name} CRASHED: {self.crashes[name]}")

    def meet(self, community: str, ferries: Iterable[str], now_s: float) -> None:
        """The ferries that are in the air and in reach of its anchor."""
        for ferry in ferries:
            if now_s - self._met_s[community].get(ferry, -math.inf) > _NEW_VISIT_S:
                self.visits[community] += 1
                self._say(f"{ferry} is at {community}")
            self._errors_s += [abs(now_s - due_s) for due_s in self._promised_s.pop(community, ())]
            self._met_s[community][ferry] = now_s

    def hear_promise(self, community: str, in_s: float | None, now_s: float) -> None:
        if any(now_s - met_s <= _NEW_VISIT_S for met_s in self._met_s[community].values()):
            return  # the anchor cannot know yet that the silence is a departure
        if in_s is None:
            self.unpromised += 1
        else:
            self._promised_s[community].append(now_s + in_s)

    def arrival_error_s(self, now_s: float) -> dict[str, float | None]:
        """A ferry that is overdue at the end counts as if it came then."""
        overdue_s = [now_s - due_s for due in self._promised_s.values() for due_s in due if due_s < now_s]
        errors_s = self._errors_s + overdue_s
        return {
            "count": len(errors_s),
            "median": round(statistics.median(errors_s), 1) if errors_s else None,
            "worst": round(max(errors_s), 1) if errors_s else None,
            "overdue": len(overdue_s),
            "unpromised": self.unpromised,
        }
