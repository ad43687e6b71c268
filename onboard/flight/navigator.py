"""Making missions from the standing order and the telemetry, and saying when one needs renewing. No I/O."""

import contextlib
import functools

from onboard.flight import mission as missions
from onboard.flight.checks import against_the_mission
from onboard.flight.energy import Drain
from onboard.flight.memory import Memory
from onboard.flight.mission import Impossible, Mission, Situation
from onboard.flight.parameters import MissionRules
from onboard.flight.progress import ARRIVED_M, Progress
from onboard.flight.telemetry import Telemetry
from skycache.geo import px4
from skycache.geo.airspace import Airspace
from skycache.geo.fence import Zone, zones_around
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import LatLon, Position
from skycache.protocol.plans import Order, Route, Stop

_SLACK_S = 10  # so that a wobble in the estimate does not cause a new mission every moment
_HOME_SPEED_M_S = 8


@functools.lru_cache(8)
def _airspaces(
    home: LatLon,
    fence: tuple[Zone, ...],
    pilots: tuple[Zone, ...],
    keep_out: tuple[Zone, ...],
    margin_m: float,
) -> tuple[Airspace, Airspace]:
    own = zones_around(fence, home)
    zones = (*own, *pilots) if any(zone.inclusion for zone in own) else ()
    return Airspace(home, zones, margin_m, keep_out), Airspace(home, zones, 0, keep_out)


class Navigator:
    def __init__(self, limits: FlightLimits, memory: Memory, telemetry: Telemetry) -> None:
        self.progress: Progress | None = None
        self.pilots_fence: tuple[Zone, ...] = ()
        self._limits, self._memory, self._telemetry = limits, memory, telemetry
        self._drain = Drain(limits.endurance_s)
        self._looked_s = 0.0

    def observe(self, now_s: float) -> None:
        telemetry = self._telemetry
        if not telemetry.doubt(now_s) and telemetry.battery_percent is not None:
            self._drain.observe(telemetry.battery_percent, telemetry.boot_ms / 1000, airborne=telemetry.airborne)
        if self.progress:
            self.progress.observe(telemetry, now_s)

    def _flight_left_s(self) -> float:
        return self._drain.flight_left_s(self._telemetry.battery_percent or 0, self._limits.reserve_percent)

    def _situation(self, route: Route) -> Situation:
        telemetry, limits = self._telemetry, self._limits
        if not telemetry.position or not telemetry.home:
            raise Impossible("the position is unknown")
        airspaces = _airspaces(telemetry.home.place, limits.fence, self.pilots_fence, route.keep_out, limits.margin_m)
        return Situation(
            telemetry.position,
            telemetry.stopping_place(),
            telemetry.home,
            telemetry.airborne,
            self._flight_left_s(),
            *airspaces,
            MissionRules.of(telemetry.parameters),
        )

    def route_for(self, order: Order) -> Route:
        """To hold or return, the vehicle keeps to the layer that it has, or else the height that it is at."""
        if order.action == "fly" and order.route:
            return order.route
        telemetry, limits = self._telemetry, self._limits
        assert telemetry.position and telemetry.home
        stops = (Stop(place=telemetry.stopping_place()),)
        if known := (self._memory.route if self._memory.in_control else order.route):
            return known.model_copy(update={"stops": stops})
        height_m = telemetry.position.altitude_amsl_m - telemetry.home.altitude_amsl_m
        height_m = min(max(height_m, limits.floor_above_home_m + 0.5), limits.ceiling_above_home_m - 0.5)
        speed_m_s = min(_HOME_SPEED_M_S, limits.top_speed_m_s)
        return Route(stops=stops, altitude_amsl_m=telemetry.home.altitude_amsl_m + height_m, speed_m_s=speed_m_s)

    def first_mission(self, action: str, route: Route) -> Mission:
        """Raises Impossible unless the route is inside the fence, and the battery lasts for a lap and home."""
        situation = self._situation(route)
        if action == "return":
            return missions.going_home(situation, route.altitude_amsl_m, route.speed_m_s)
        if not situation.airborne and not situation.airspace.permits(situation.position.place):
            raise Impossible("the aircraft stands outside the fence, within its margin, or beside another's pad")
        missions.check_route(route, situation.airspace)
        first = self._entry(route, situation.position.place)
        mission = missions.flying(route, situation, first, 0, self._limits.unattended_s)
        if mission is None or not self._lasts_a_lap(route, situation, first):
            battery, reserve = self._telemetry.battery_percent, self._limits.reserve_percent
            raise Impossible(f"{battery:.0f} % of battery is too little to finish and get home with {reserve:g} % left")
        if reason := against_the_mission(mission, situation):
            raise Impossible(reason)
        return mission

    def _entry(self, route: Route, place: LatLon) -> int:
        """A new tour goes on to the stop that the old one was making for, so that replanning starves nobody."""
        old, progress = self._memory.route, self.progress
        if not self._telemetry.airborne:
            return 0
        if old and progress and progress.item.stop is not None and len(old.stops) > max(1, progress.item.stop):
            place = old.stops[progress.item.stop].place
        return min(range(len(route.stops)), key=lambda index: route.stops[index].place.distance_m(place))

    @staticmethod
    def _lasts_a_lap(route: Route, situation: Situation, first: int) -> bool:
        entry = Position(place=route.stops[first].place, altitude_amsl_m=route.altitude_amsl_m)
        there_and_back_s = sum(
            px4.travel_s(*ends, route.speed_m_s) for ends in ((situation.position, entry), (entry, situation.home))
        )
        return len(route.stops) == 1 or missions.lap_s(route) + there_and_back_s <= situation.flight_left_s

    def next_mission(self) -> tuple[Mission, str]:
        """The standing order from where the vehicle has got to; or else the way home, and why."""
        route, progress = self._memory.route, self.progress
        assert route
        situation, why = self._situation(route), ""
        if self._memory.action != "return":
            stop = progress.item.stop if progress else None
            is_known = progress is not None and stop is not None and stop < len(route.stops)
            first, held_s = (
                (stop or 0, progress.held_s)
                if progress and is_known
                else (self._entry(route, situation.position.place), 0)
            )
            try:
                if mission := missions.flying(route, situation, first, held_s, self._limits.unattended_s):
                    return mission, ""
                why = "the battery is low"
            except Impossible as error:
                why = str(error)
        return missions.going_home(situation, route.altitude_amsl_m, route.speed_m_s), why

    def needs_renewal(self, now_s: float) -> bool:
        progress, position = self.progress, self._telemetry.position
        if (
            not progress
            or not position
            or progress.is_landing
            or not self._telemetry.airborne
            or now_s - self._looked_s < 1
        ):
            return False
        self._looked_s = now_s
        outward_s, total_s = progress.mission.time_left_s(progress.index, position, progress.held_s)
        if self._memory.action == "return":
            return progress.item.stop is not None
        if outward_s and total_s > self._flight_left_s() + _SLACK_S:
            return True
        is_at_the_last_stop = progress.item.stop is not None and all(
            item.stop in (None, progress.item.stop) for item in progress.mission.items[progress.index :]
        )
        is_a_tour = self._memory.route is not None and len(self._memory.route.stops) > 1
        if outward_s > self._limits.unattended_s / 2 and not (is_a_tour and is_at_the_last_stop):
            return False
        with contextlib.suppress(Impossible):
            mission, why = self.next_mission()
            longer_s = missions.seconds([item for item in mission.items if item.stop is not None]) - outward_s
            return not outward_s if why else longer_s > min(_SLACK_S, self._limits.unattended_s / 4)
        return False

    def has_arrived(self) -> bool:
        route, position = self._memory.route, self._telemetry.position
        if not route or not position or len(route.stops) > 1:
            return False
        return (
            position.distance_m(Position(place=route.stops[0].place, altitude_amsl_m=route.altitude_amsl_m))
            < 2 * ARRIVED_M
        )

    def spare_s(self) -> float:
        """How long until the vehicle must leave for home."""
        position, home, route = self._telemetry.position, self._telemetry.home, self._memory.route
        assert position and home
        return self._flight_left_s() - px4.travel_s(position, home, route.speed_m_s if route else _HOME_SPEED_M_S)
