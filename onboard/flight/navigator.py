"""Making missions from the standing order and the telemetry, and saying when one needs renewing. No I/O."""

import contextlib
import functools
import itertools
import math

from onboard.flight import checks
from onboard.flight import mission as missions
from onboard.flight.energy import Drain
from onboard.flight.memory import Memory
from onboard.flight.mission import Item, Mission, Situation, cost_of
from onboard.flight.parameters import MissionRules
from onboard.flight.progress import ARRIVED_M, Progress
from onboard.flight.telemetry import Telemetry
from onboard.flight.ways import Impossible, Ways
from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.bounds import Bounds
from skycache.geo.costs import FRESH_PERCENT, Costs
from skycache.geo.fence import Zone
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.network import ON_LINE_M, network_of
from skycache.geo.places import LatLon, Position, Way
from skycache.geo.profile import SPARE_M
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Order, Route, Stop

_SLACK_S = 10  # so that a wobble in the estimate does not cause a new mission every moment
_HOME_SPEED_M_S = 8
_CORNERS_TOLD = 500  # of a fence, in a refusal: a report has only so much room

_bounds_of = functools.lru_cache(8)(Bounds.of)


@functools.lru_cache(8)
def _airspaces(
    home: LatLon, own: tuple[Zone, ...], pilots: tuple[Zone, ...], keep_out: tuple[Zone, ...], margin_m: float
) -> tuple[Airspace, Airspace]:
    zones = (*own, *pilots) if any(zone.inclusion for zone in own) else ()
    return Airspace(home, zones, margin_m, keep_out), Airspace(home, zones, 0, keep_out)


class Navigator:
    def __init__(self, limits: FlightLimits, terrain: Terrain | None, memory: Memory, telemetry: Telemetry) -> None:
        self.progress: Progress | None = None
        self.pilots_fence: tuple[Zone, ...] = ()
        self._limits, self._terrain, self._memory, self._telemetry = limits, terrain, memory, telemetry
        self._drain = Drain(limits.endurance_s)
        self._looked_s = 0.0

    def observe(self, now_s: float) -> None:
        telemetry = self._telemetry
        if not telemetry.doubt(now_s) and telemetry.battery_percent is not None and telemetry.position:
            if telemetry.airborne:
                self._drain.observe(
                    telemetry.battery_percent, telemetry.position, self._costs, telemetry.boot_ms / 1000
                )
            else:
                self._drain.land()
        if self.progress:
            self.progress.observe(telemetry, now_s)

    @property
    def _costs(self) -> Costs:
        route = self._memory.route
        return Costs(route.speed_m_s if route else self._home_speed_m_s, self._limits.wind_m_s)

    @property
    def _home_speed_m_s(self) -> float:
        return min(_HOME_SPEED_M_S + self._limits.wind_m_s, self._limits.top_speed_m_s)

    @property
    def _bounds(self) -> Bounds:
        assert self._telemetry.home
        return _bounds_of(self._limits, self._telemetry.home.place, has_terrain=self._terrain is not None)

    def _charge_left_s(self) -> float:
        return self._drain.charge_left_s(self._telemetry.battery_percent or 0, self._limits.reserve_percent)

    def _datum_m(self) -> float:
        assert self._telemetry.home
        return checks.datum_gap_m(self._terrain, self._telemetry.home) if self._terrain else 0

    def _lines(self) -> tuple[Way, ...]:
        """Those that it is cleared for now."""
        route, mission = self._memory.route, self._memory.mission
        return (*route.ways, *mission.ways_in) if self._memory.in_control and route and mission else ()

    def _situation(self, route: Route) -> Situation:
        telemetry, limits = self._telemetry, self._limits
        if not telemetry.position or not telemetry.home:
            raise Impossible("the position is unknown")
        bounds, datum_m = self._bounds, self._datum_m()
        home = telemetry.home.raised(-datum_m)
        ways = Ways(
            route,
            self._lines(),
            route.pad if route.ways and route.pad else home,
            Costs(route.speed_m_s, limits.wind_m_s),
            *_airspaces(home.place, bounds.zones, self.pilots_fence, route.keep_out, limits.margin_m),
            Band.of(self._terrain, bounds, home) if self._terrain else None,
        )
        return Situation(
            telemetry.position.raised(-datum_m),
            telemetry.stopping_place(),
            home,
            datum_m,
            telemetry.airborne,
            self._charge_left_s(),
            ways,
            MissionRules.of(telemetry.parameters),
            limits.most_waypoints,
        )

    def bounds_to_tell(self) -> Bounds | None:
        """All that binds it as things are: its settings, the autopilot's fence and limits, and the drain measured."""
        if not (home := self._telemetry.home):
            return None
        bounds, rules = self._bounds, MissionRules.of(self._telemetry.parameters)
        zones = [*bounds.zones, *self.pilots_fence]
        if rules.from_home_m < 1e6:
            zones.append(Zone(center=home.place, radius_m=max(1, rules.from_home_m - checks.WANDER_M)))
        return bounds.model_copy(
            update={
                "zones": tuple(zones) if sum(3 + len(zone.polygon or ()) for zone in zones) <= _CORNERS_TOLD else (),
                "ceiling_above_home_m": min(bounds.ceiling_above_home_m, rules.above_home_m - checks.WANDER_M),
                "fresh_s": self._drain.charge_left_s(FRESH_PERCENT, self._limits.reserve_percent),
            }
        )

    def route_for(self, order: Order) -> Route:
        """To hold or return, the aircraft keeps to the lines or the layer that it has, or else to its height."""
        if order.action == "fly" and order.route:
            return order.route
        telemetry, limits, memory = self._telemetry, self._limits, self._memory
        assert telemetry.position and telemetry.home
        route = memory.route
        if not memory.in_control or not route:  # lines that the gate has not checked count for nothing
            # With no terrain, nothing says how high the ground is between here and home, so it does not descend.
            lowest_amsl_m = telemetry.home.altitude_amsl_m + limits.floor_above_home_m + 0.5
            altitude_amsl_m = max(telemetry.position.altitude_amsl_m, lowest_amsl_m)
            route = Route(
                stops=(Stop(place=telemetry.position.place),),
                altitude_amsl_m=max(altitude_amsl_m, order.route.altitude_amsl_m if order.route else -math.inf),
                speed_m_s=min(order.route.speed_m_s, limits.top_speed_m_s) if order.route else self._home_speed_m_s,
                keep_out=order.route.keep_out if order.route else (),
            )
        place = self._place_to_hold(self._situation(route))
        stop = Stop(place=place.place, altitude_amsl_m=place.altitude_amsl_m)
        return route.model_copy(update={"stops": (stop,), "once": False, "lead_in": ()})

    def _place_to_hold(self, situation: Situation) -> Position:
        ways, here = situation.ways, situation.position
        ahead = Position(place=situation.stopping_place, altitude_amsl_m=here.altitude_amsl_m)
        network = network_of(ways.former, ways.costs)
        if (foot := network.foot(here)) and foot.off_m <= ON_LINE_M:
            if ways.pad in foot.leg:
                return max(foot.leg, key=lambda end: end.altitude_amsl_m)
            return (network.foot(ahead, foot.leg) or foot).position
        if not ways.band:
            return ahead.at(ways.route.altitude_amsl_m)
        _, bottom_m, top_m = map(float, ways.band.at(*ahead.place))
        is_known = math.isfinite(bottom_m)
        return ahead.at(max(min(here.altitude_amsl_m, top_m - SPARE_M), bottom_m + SPARE_M)) if is_known else ahead

    def first_mission(self, action: str, route: Route) -> Mission:
        """Raises Impossible unless the route keeps to the limits, and the battery lasts for all of it and home."""
        situation = self._situation(route)
        if action == "return":
            return missions.going_home(situation)
        if not situation.airborne and not situation.ways.airspace.permits(situation.position.place):
            raise Impossible("the aircraft stands outside the fence, within its margin, or beside another's pad")
        if action == "fly":
            checks.check_route(route, self._bounds, situation)
        first = self._entry(route, situation.position.place)
        mission = missions.flying(situation, first, 0, self._limits.unattended_s)
        if mission is None or missions.needed_s(situation, first) > situation.charge_left_s:
            battery, reserve = self._telemetry.battery_percent, self._limits.reserve_percent
            raise Impossible(f"{battery:.0f} % of battery is too little to finish and get home with {reserve:g} % left")
        if reason := checks.against_the_mission(mission, situation.home.raised(situation.datum_m), situation.rules):
            raise Impossible(reason)
        return mission

    def _entry(self, route: Route, place: LatLon) -> int:
        """A new tour goes on to the stop that the old one was making for, so that replanning starves nobody."""
        old, progress = self._memory.route, self.progress
        if not self._telemetry.airborne or route.once:
            return 0
        if route.lead_in:
            place = route.lead_in[-1].place
        elif old and progress and progress.item.stop is not None and len(old.stops) > max(1, progress.item.stop):
            place = old.stops[progress.item.stop].place
        return min(range(len(route.stops)), key=lambda index: route.stops[index].place.distance_m(place))

    def next_mission(self) -> tuple[Mission, str]:
        """The standing order from where the vehicle has got to; or else the way home, and why."""
        route, progress = self._memory.route, self.progress
        assert route
        situation, why = self._situation(route), ""
        stop = progress.item.stop if progress else None
        if self._memory.action != "return" and not (route.once and stop is None):
            is_known = progress is not None and stop is not None and stop < len(route.stops)
            first, held_s = (
                (stop or 0, progress.held_s)
                if progress and is_known
                else (self._entry(route, situation.position.place), 0)
            )
            try:
                # Once it has turned for home, it takes up a tour again only for a whole lap.
                is_worth_it = is_known or missions.needed_s(situation, first) <= situation.charge_left_s
                if is_worth_it and (mission := missions.flying(situation, first, held_s, self._limits.unattended_s)):
                    return mission, ""
                why = "the battery is low"
            except Impossible as error:
                why = str(error)
        return missions.going_home(situation), why

    def _left(self) -> list[Item]:
        progress, position = self.progress, self._telemetry.position
        if not progress or not position:
            return []
        return progress.mission.left(progress.index, position, progress.held_s, self._costs)

    def needs_renewal(self, now_s: float) -> bool:
        progress, route = self.progress, self._memory.route
        if (
            not progress
            or not route
            or progress.is_landing
            or not self._telemetry.airborne
            or now_s < self._looked_s + 1
        ):
            return False
        self._looked_s, left = now_s, self._left()
        outward = [item for item in left if item.stop is not None]
        if self._memory.action == "return":
            return bool(outward)
        if outward and cost_of(left).charge_s > self._charge_left_s() + _SLACK_S:
            return True
        outward_s, stops = cost_of(outward).flight_s, {item.stop for item in outward}
        if route.once or (outward_s > self._limits.unattended_s / 2 and (route.is_station or len(stops) > 1)):
            return False
        with contextlib.suppress(Impossible):
            mission, why = self.next_mission()
            longer_s = cost_of(item for item in mission.items if item.stop is not None).flight_s - outward_s
            return not outward if why else longer_s > min(_SLACK_S, self._limits.unattended_s / 4)
        return False

    def has_arrived(self) -> bool:
        route, mission, position = self._memory.route, self._memory.mission, self._telemetry.position
        if not route or not mission or not position or not route.is_station:
            return False
        at_the_stop = [item.position for item in mission.items if item.stop is not None][-1:]
        return any(position.distance_m(each) < 2 * ARRIVED_M for each in at_the_stop)

    def is_joining(self) -> bool:
        """Until it has reached the first stop of a mission that began off its route's lines."""
        if not (progress := self.progress) or not progress.mission.ways_in or progress.held_s:
            return False
        return all(
            item.stop == progress.item.stop for item in progress.mission.items[progress.mission.first : progress.index]
        )

    def due_s(self) -> float | None:
        """Until it is at the stop that it is making for, or has landed. Below 0, it has been holding so long."""
        if not (progress := self.progress) or not (left := self._left()):
            return None
        leading = list(itertools.takewhile(lambda item: item.stop == left[0].stop, left))
        return round(-progress.held_s or sum(item.travel_s for item in leading), 1)

    def spare_s(self) -> float:
        """The charge that is left over once it has come home."""
        position, home, route = self._telemetry.position, self._telemetry.home, self._memory.route
        assert position and home
        if not self._telemetry.airborne:
            return self._charge_left_s()
        way = None
        with contextlib.suppress(Impossible):
            if route and route.pad:
                way = network_of(self._lines(), self._costs).way(position.raised(-self._datum_m()), route.pad)
        way = way or [position, home.at(max(position.altitude_amsl_m, home.altitude_amsl_m)), home]
        return self._charge_left_s() - self._costs.along(way).charge_s - self._costs.landing(0).charge_s
