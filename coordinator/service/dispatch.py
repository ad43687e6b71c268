"""Between the planner and the controller: who is lost, who serves where, and what each vehicle is meant to do."""

import math
import time
from collections.abc import Callable, Iterator

from coordinator.movement import passages
from coordinator.movement.airways import Goal
from coordinator.movement.charts import RouteCharts, sites_of
from coordinator.movement.controller import Controller
from coordinator.movement.ferries import Ferries
from coordinator.movement.posts import CHARGED_PERCENT, Hoverer, assign
from coordinator.movement.routes import SAME_PAD_M, Aircraft, Routes
from coordinator.movement.vehicles import Intent, Vehicle
from coordinator.planning.ferry.timetable import cycle_s
from coordinator.planning.world import Decision, Duty
from coordinator.service.state.fleet import Fleet
from coordinator.settings import CoordinatorSettings, Station
from skycache.geo.bounds import Bounds
from skycache.geo.costs import Costs
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain
from skycache.protocol.plans import Timetable

SILENT_S = 60  # beyond its timetable, before a node counts as lost
_MISSED_LAPS = 2
_RISEN_M = 2  # a home's altitude wanders by less


class Dispatch:
    def __init__(
        self,
        settings: CoordinatorSettings,
        fleet: Fleet,
        controller: Controller,
        stations: Callable[[], Iterator[Station]],
    ) -> None:
        self.settings, self.controller = settings, controller
        self.terrain: Terrain | None = None
        self.decision: Decision | None = None
        self.charts: RouteCharts | None = None
        self._fleet, self._stations, self._ferries = fleet, stations, Ferries(controller)
        self._pads: dict[str, LatLon] = {}
        self._pads_amsl_m: dict[str, float] = {}
        self._bounds: dict[str, tuple[tuple[object, ...], Bounds]] = {}
        self._charts_basis: object = None
        self._laps_s: dict[str, float] = {}

    def home_of(self, station: Station) -> LatLon | None:
        """As its autopilot says, unless that is only the wandering of its estimate."""
        status = self._fleet[station.name].status
        known = self._pads.get(station.name, station.home)
        if (
            status
            and status.flight
            and (home := status.flight.home)
            and (not known or known.distance_m(home.place) > SAME_PAD_M)
        ):
            known = self._pads[station.name] = home.place
        return known

    def area_of(self, station: Station) -> str | None:
        """Where it serves. An anchor on its pad still counts for its own area, so that its store is ready."""
        record = self.controller.records.aircraft.get(station.name)
        own = station.area or (station.name if station.role == "anchor" else None)
        return None if station.role in ("ferry", "ground") else (record.post if record else None) or own

    def is_lost(self, station: Station, now_s: float) -> bool:
        """An anchor that falls silent is what ferries are for. A ferry is lost when it has missed its laps."""
        age_s = self._fleet[station.name].age_s(now_s)
        if station.role == "anchor" or age_s is None:
            return age_s is None and station.role != "anchor"
        laps_s = self._laps_s.get(station.name, 0) if station.role == "ferry" else max(self._laps_s.values(), default=0)
        return age_s > SILENT_S + _MISSED_LAPS * laps_s * (station.role != "ground")

    def duty_of(self, station: Station) -> Duty | None:
        return self._ferries.duty(station.name, self.charts) if self.charts and station.role == "ferry" else None

    def ferry_states(self) -> list[object]:
        """What a schedule rests on."""
        controller, ferries = self.controller, {s.name for s in self._stations() if s.role == "ferry"}
        return [
            (name, controller.is_cleared(name), each.flight.state == "grounded", controller.needs_battery(name))
            for name, each in controller.vehicles.items()
            if name in ferries and each.flight
        ]

    def review(self, now_s: float) -> None:
        stations, vehicles = list(self._stations()), {}
        for station in stations:
            node, pad = self._fleet[station.name], self.home_of(station)
            flight = node.status.flight if node.status else None
            if pad and station.role != "ground" and (flight or (not node.status and station.flies is not False)):
                vehicles[station.name] = Vehicle(station.name, pad, flight, node.clock(now_s), node.heard_s(now_s))
        self.controller.vehicles = vehicles
        self._make_charts(stations)
        if self.decision and self.charts:
            ferries = [station.name for station in stations if station.role == "ferry"]
            self.controller.intents = (
                dict.fromkeys(ferries, Intent((), "no area needs a ferry, or none can be reached"))
                | self._ferries.intents(self.decision, self.charts, now_s)
                | self._post_intents(self.decision, stations, now_s)
            )
        self._note_laps()
        self.controller.review(now_s, time.time())

    def _note_laps(self) -> None:
        physics, decision = self.settings.physics(), self.decision
        for tour in decision.tours if decision else ():
            lap_s = min(cycle_s(tour, physics), physics.endurance_s + physics.swap_s)
            for ferry in tour.ferries:
                self._laps_s[ferry] = max(lap_s, self._laps_s.get(ferry, 0) * 0.999)

    def timetable(self, now_s: float) -> Timetable:
        decision, charts = self.decision, self.charts
        ferries = [s for s in self._stations() if s.role == "ferry" and s.name in self.controller.vehicles]
        by_ferry = (
            self._ferries.contacts(station.name, decision, charts, now_s)
            for station in ferries
            if decision and charts and not self.is_lost(station, now_s)
        )
        return passages.timetable(by_ferry, now_s, time.time())

    def _aircraft(self, station: Station, vehicle: Vehicle) -> Aircraft:
        name, flight, limits = station.name, vehicle.flight, self.settings.flight
        assert limits
        if (
            flight
            and flight.home
            and abs(flight.home.altitude_amsl_m - self._pads_amsl_m.get(name, math.inf)) > _RISEN_M
        ):
            self._pads_amsl_m[name] = flight.home.altitude_amsl_m
        basis = limits, vehicle.pad, self.terrain
        if name not in self._bounds or self._bounds[name][0] != basis:
            self._bounds[name] = basis, Bounds.of(limits, vehicle.pad, has_terrain=self.terrain is not None)
        bounds = self._bounds[name][1]
        return Aircraft(
            vehicle.pad,
            self.terrain.ground_amsl_m(vehicle.pad) if self.terrain else self._pads_amsl_m.get(name),
            bounds.within(self.controller.learnt[name][0]) if name in self.controller.learnt else bounds,
            not flight or flight.follows_ways,
        )

    def _make_charts(self, stations: list[Station]) -> None:
        """Only when something that they rest on has changed, since they remember every route."""
        settings, vehicles = self.settings, self.controller.vehicles
        if not settings.flight:
            self.charts = self.controller.routes = None
            return
        flying = sorted((s for s in stations if s.name in vehicles), key=lambda s: (s.role != "ferry", s.name))
        aircraft = {station.name: self._aircraft(station, vehicles[station.name]) for station in flying}
        # As text, since a pad in a void has a height that does not equal itself.
        basis = (
            settings,
            self.terrain,
            stations,
            [(name, a.pad, str(a.ground_amsl_m), *a[2:]) for name, a in aircraft.items()],
        )
        if basis != self._charts_basis:
            pads_amsl_m = [each.ground_amsl_m for each in aircraft.values() if each.ground_amsl_m is not None]
            sites = sites_of(settings, stations, self.terrain, pads_amsl_m)
            self.controller.routes = Routes(settings.flight, settings.radio.range_m, self.terrain, sites, aircraft)
            self.charts, self._charts_basis = RouteCharts(self.controller.routes), basis

    def _places(self, stations: list[Station]) -> dict[str, LatLon]:
        homes = {
            self.area_of(station) or "": home
            for station in stations
            if station.role == "anchor" and (home := self.home_of(station))
        }
        return homes | {area.name: area.place for area in self.settings.area}

    def _post_intents(self, decision: Decision, stations: list[Station], now_s: float) -> dict[str, Intent]:
        places, flight = self._places(stations), self.settings.flight
        if not places or not flight:
            return {}
        origin, drones = next(iter(places.values())), []
        for station in stations:
            if station.role in ("anchor", "reserve"):
                drones.append(self._hoverer(station, origin, now_s))
        areas = {name: origin.offset_m(place) for name, place in places.items()}
        speed_m_s = self.settings.physics().speed_m_s
        lead_s = flight.relief_lead_s + Costs(speed_m_s).takeoff(flight.height_m + flight.layer_m).flight_s
        asked = {name: post for name, post in decision.posts.items() if post[0] in areas}
        posts = assign(drones, areas, asked, lead_s, speed_m_s)
        return {
            name: Intent((Goal(places[area], 0, area),) if area else (), why, area, decision.gains.get(name))
            for name, (area, why) in posts.items()
        }

    def _hoverer(self, station: Station, origin: LatLon, now_s: float) -> Hoverer:
        status, record = self._fleet[station.name].status, self.controller.record(station.name)
        own = (station.area or station.name) if station.role == "anchor" else None
        flight, users = (
            status.flight if status else None,
            (status.users, max(1, status.user_limit)) if status else (0, 1),
        )
        if not flight or flight.state == "watching" or (flight.launch == "never" and not flight.airborne):
            return Hoverer(
                station.name, own, own, (0, 0), False, False, True, math.inf, *users
            )  # on a mast, or not ours to move
        is_charged = flight.airborne or (flight.battery_percent or 0) >= CHARGED_PERCENT
        is_ours = (
            flight.state not in ("overridden", "offline", "returning") and not record.paused_by and not record.sent_to
        )
        is_ours = is_ours and not self.is_lost(station, now_s) and record.refusals < 3
        age_s = self._fleet[station.name].age_s(now_s) or 0
        spare_s = math.inf if flight.spare_s is None else flight.spare_s - age_s * flight.airborne
        place = origin.offset_m(flight.position.place) if flight.position else (0, 0)
        pad = origin.offset_m(flight.home.place) if flight.home else place
        return Hoverer(
            station.name,
            own,
            record.post,
            place,
            is_ours and is_charged,
            not is_ours,
            flight.arrived,
            spare_s,
            *users,
            pad,
        )
