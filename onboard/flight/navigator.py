"""Making missions from the standing order and the telemetry, and saying when one needs renewing. No I/O."""

import contextlib
import functools
import itertools
import math

from onboard.flight import checks, px4_return
from onboard.flight import mission as missions
from onboard.flight.battery import SHORT_HOLD_S, Battery
from onboard.flight.joining import Joining, joining, still_joins
from onboard.flight.memory import Memory
from onboard.flight.mission import Item, Mission, Situation, cost_of
from onboard.flight.parameters import Parameters
from onboard.flight.progress import ARRIVED_M, Progress
from onboard.flight.telemetry import NO_GAUGE, Telemetry
from onboard.flight.ways import Impossible, Ways
from skycache.geo import px4
from skycache.geo.airspace import Airspace
from skycache.geo.band import Band
from skycache.geo.bounds import Bounds
from skycache.geo.costs import Costs
from skycache.geo.fence import Zone
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.network import ON_LINE_M, network_of
from skycache.geo.places import LatLon, Position, Way
from skycache.geo.profile import SPARE_M
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Order, Route, Stop

_SLACK_S = 10  # so that a wobble in the estimate does not cause a new mission every moment
_RENEWED_AT, _RENEWED_AFTER_M = 0.75, 300  # of MIS_DIST_1WP; but not so often that it does nothing else
_HOME_SPEED_M_S = 8
_LOWEST_HOLD_M = 10  # over its own pad
_WAITING_M, _WAITING_S = 15, 20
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
        self.battery = Battery(limits, memory, telemetry)
        self.upload_s = 0.0  # as long as the next is likely to take
        self.knows_parameters = False  # or has given up asking
        self.is_due = False  # for renewal, as soon as it is in the air
        self._limits, self._terrain, self._memory, self._telemetry = limits, terrain, memory, telemetry
        self._now_s = self._looked_s = 0.0
        self._stood = memory.standing, -math.inf  # the order, and since when
        self._judged: tuple[object, str] = None, ""  # the last answer of `_against_px4s_return`, which is slow

    def observe(self, now_s: float) -> None:
        self._now_s = now_s
        if self._stood[0] != self._memory.standing:
            self._stood = self._memory.standing, now_s
        self.battery.observe(self._costs, now_s)
        if self.progress:
            self.progress.observe(self._telemetry, now_s)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self._telemetry.parameters)

    @property
    def _costs(self) -> Costs:
        route = self._memory.route
        return Costs(route.speed_m_s if route else self._home_speed_m_s, self._limits.wind_m_s)

    @property
    def _home_speed_m_s(self) -> float:
        return min(
            _HOME_SPEED_M_S + self._limits.wind_m_s, self._limits.top_speed_m_s, self._parameters["MPC_XY_VEL_MAX"]
        )

    @property
    def _bounds(self) -> Bounds:
        assert self._telemetry.home
        return _bounds_of(self._limits, self._telemetry.home.place, has_terrain=self._terrain is not None)

    def _datum_m(self) -> float:
        assert self._telemetry.home
        return checks.datum_gap_m(self._terrain, self._telemetry.home) if self._terrain else 0

    def _lines(self) -> tuple[Way, ...]:
        """Those that it is cleared for now."""
        route, mission = self._memory.route, self._memory.mission
        return (*route.ways, *mission.ways_in) if self._memory.in_control and route and mission else ()

    def joining(self) -> Joining:
        """Where a mission that is made now would begin. With none being flown, where the aircraft would stop."""
        here = self._telemetry.position
        if not here:
            raise Impossible("the position is unknown")
        if self.progress and self._memory.in_control and self._telemetry.airborne:
            return joining(self.progress, here, self.upload_s, self._parameters.rules.first_waypoint_m / 2 - 1)
        return Joining((here, Position(place=self._telemetry.stopping_place(), altitude_amsl_m=here.altitude_amsl_m)))

    def still_joins(self, joined: Joining) -> bool:
        here = self._telemetry.position
        assert here
        if self.progress and joined.legs:
            return still_joins(joined, self.progress, here)
        return here.distance_m(joined.approach[-1]) < ON_LINE_M

    def _situation(self, route: Route, loan_s: float = 0) -> Situation:
        telemetry, limits = self._telemetry, self._limits
        if not telemetry.position or not telemetry.home:
            raise Impossible("the position is unknown")
        bounds, datum_m, joined = self._bounds, self._datum_m(), self.joining()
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
            tuple(each.raised(-datum_m) for each in joined.approach),
            joined.is_mid_leg,
            home,
            datum_m,
            telemetry.airborne,
            self.battery.left_s + loan_s,
            ways,
            self._parameters.rules,
            limits.most_waypoints,
        )

    def bounds_to_tell(self) -> Bounds | None:
        """All that binds it as things are: its settings, the autopilot's fence and limits, and the drain measured."""
        if not (home := self._telemetry.home):
            return None
        bounds, rules = self._bounds, self._parameters.rules
        zones = [*bounds.zones, *self.pilots_fence]
        if rules.from_home_m < 1e6:
            zones.append(Zone(center=home.place, radius_m=max(1, rules.from_home_m - checks.WANDER_M)))
        return bounds.model_copy(
            update={
                "zones": tuple(zones) if sum(3 + len(zone.polygon or ()) for zone in zones) <= _CORNERS_TOLD else (),
                "ceiling_above_home_m": min(bounds.ceiling_above_home_m, rules.above_home_m - checks.WANDER_M),
                "top_speed_m_s": min(bounds.top_speed_m_s, max(1, self._parameters["MPC_XY_VEL_MAX"])),
                "fresh_s": self.battery.fresh_s,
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
        ways, ahead = situation.ways, situation.approach[-1]
        if ahead.across_m(ways.pad) < ARRIVED_M:
            return ways.pad.at(max(ahead.altitude_amsl_m, ways.pad.altitude_amsl_m + _LOWEST_HOLD_M))
        if (foot := network_of(ways.former, ways.costs).foot(ahead)) and foot.off_m <= ON_LINE_M:
            return foot.position
        if not ways.band:
            return ahead.at(ways.route.altitude_amsl_m)
        _, bottom_m, top_m = map(float, ways.band.at(*ahead.place))
        is_known = math.isfinite(bottom_m)
        return ahead.at(max(min(ahead.altitude_amsl_m, top_m - SPARE_M), bottom_m + SPARE_M)) if is_known else ahead

    def loan_s(self, action: str, route: Route) -> float:
        return self.battery.loan_s(missions.needed_s(self._situation(route), 0)) if action == "hold" else 0

    def first_mission(self, action: str, route: Route, loan_s: float = 0) -> Mission:
        """Raises Impossible unless the route keeps to the limits, and the battery lasts for all of it and home."""
        situation = self._situation(route, loan_s)
        if not self._memory.in_control and (danger := self._danger()):
            raise Impossible(danger)
        if action == "return":
            return missions.going_home(situation)
        if not situation.airborne and not situation.ways.airspace.permits(situation.position.place):
            raise Impossible("the aircraft stands outside the fence, within its margin, or beside another's pad")
        if action == "fly":
            checks.check_route(route, self._bounds, situation)
        first = self._entry(route, situation.position.place)
        mission = missions.flying(situation, first, 0, self._limits.unattended_s)
        if mission is None or missions.needed_s(situation, first) > situation.charge_left_s:
            battery, reserve = self.battery.percent or 0, self._limits.reserve_percent
            raise Impossible(f"{battery:.0f} % of battery is too little to finish and get home with {reserve:g} % left")
        home = situation.home.raised(situation.datum_m)
        if action == "fly" and (
            reason := checks.against_the_mission(mission, home, self._parameters) or self._against_going_on(route)
        ):
            raise Impossible(reason)
        return mission

    def waiting_mission(self, route: Route) -> Mission:
        """For a pilot to select: a short hold where it is, then home. PX4's own Return may fly whatever is aboard."""
        self.first_mission("fly", route)
        place = self._place_to_hold(situation := self._situation(route))
        place = place if situation.airborne else place.at(situation.ways.pad.altitude_amsl_m + _WAITING_M)
        stop = Stop(place=place.place, altitude_amsl_m=place.altitude_amsl_m)
        mission = missions.flying(self._situation(route.model_copy(update={"stops": (stop,)})), 0, 0, _WAITING_S)
        if mission is None:
            raise Impossible("the battery is too low")
        return mission

    def _danger(self) -> str:
        return next(self._parameters.dangers(self._limits.reserve_percent), "")

    def _against_going_on(self, route: Route) -> str:
        """What may come about at any time, so it is asked in flight too."""
        if not self._telemetry.has_gauge(self._now_s):
            return NO_GAUGE
        causes = self._parameters.straight_returns(has_transmitter=self._telemetry.has_transmitter)
        if causes and (hazard := self._against_px4s_return(route)):
            return f"PX4's own Return, which {causes[0]} can begin, {hazard}; {px4_return.CURE}"
        return self._danger()

    def _against_px4s_return(self, route: Route) -> str:
        if (basis := (route, self.pilots_fence, self._parameters["RTL_RETURN_ALT"])) != self._judged[0]:
            ways = self._situation(route).ways
            stops = [ways.pad, *map(route.position, route.stops), route.position(route.stops[0])]
            lines = (*(route.ways or itertools.starmap(ways.between, itertools.pairwise(stops))), route.lead_in)
            starts = itertools.chain.from_iterable(map(px4_return.along, lines))
            fence = Airspace(ways.pad.place, ways.without_margin.zones, 0)
            self._judged = basis, px4_return.hazard(starts, ways.pad, basis[-1], fence, ways.band)
        return self._judged[1]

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
        situation, why = self._situation(route, self._memory.loan_s), self._why_turn_back()
        stop = progress.item.stop if progress else None
        if not why and self._memory.action != "return" and not (route.once and stop is None):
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

    def _why_turn_back(self) -> str:
        memory = self._memory
        if memory.action == "return" or not memory.route:
            return ""
        if memory.mission and memory.mission.order != memory.standing:
            return "a new order was cut short after its mission had been sent"
        if not self.knows_parameters:  # it has only just started, and may not have heard the gauge either
            return ""
        if memory.action == "fly":
            return self._against_going_on(memory.route)
        is_blind = not self._telemetry.has_gauge(self._now_s) and self._now_s > self._stood[1] + SHORT_HOLD_S
        return NO_GAUGE if is_blind else ""

    @property
    def is_homeward(self) -> bool:
        return self.progress is not None and self.progress.item.stop is None

    def _left(self) -> list[Item]:
        progress, position = self.progress, self._telemetry.position
        if not progress or not position:
            return []
        return progress.mission.left(progress.index, position, progress.held_s, self._costs)

    def _has_outrun(self, mission: Mission) -> bool:
        """PX4 1.15 judges a mission again after a failsafe, and drops it if its first waypoint is far behind."""
        first = next(item.position for item in mission.items if item.command != px4.DO_CHANGE_SPEED)
        here, reach_m = self._telemetry.position, _RENEWED_AT * self._parameters.rules.first_waypoint_m
        return here is not None and here.across_m(first) > max(reach_m, _RENEWED_AFTER_M)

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
        if self.is_due or self._has_outrun(progress.mission):
            self.is_due = False
            return True
        outward = [item for item in left if item.stop is not None]
        if self._memory.action == "return" or self._why_turn_back():
            return bool(outward)
        if route.once and not outward:  # or PX4's own Return might take it for the way out, and fly the sortie again
            return self._parameters.rules.returns_along_it and progress.mission.items[0].stop is not None
        if outward and cost_of(left).charge_s > self.battery.left_s + self._memory.loan_s + _SLACK_S:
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
            return self.battery.left_s
        way = None
        with contextlib.suppress(Impossible):
            if route and route.pad:
                way = network_of(self._lines(), self._costs).way(position.raised(-self._datum_m()), route.pad)
        way = way or [position, home.at(max(position.altitude_amsl_m, home.altitude_amsl_m)), home]
        return self.battery.left_s - self._costs.along(way).charge_s - self._costs.landing(0).charge_s
