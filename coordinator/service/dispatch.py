"""Between the planner and the flight desk: who is lost, who serves where, and what each vehicle is meant to do."""

import math
from collections.abc import Callable, Iterator

from coordinator.movement.orders import Desk, Intent, Vehicle
from coordinator.movement.posts import CHARGED_PERCENT, Hoverer, assign
from coordinator.movement.routes import Charter
from coordinator.planning.ferry.timetable import cycle_s
from coordinator.planning.world import BASE, Decision, Visit
from coordinator.service.state.fleet import Fleet
from coordinator.service.state.snapshot import physics_of
from coordinator.settings import CoordinatorSettings, Station
from skycache.geo import px4
from skycache.geo.airspace import CLEARANCE_M, Airspace
from skycache.geo.fence import zones_around
from skycache.geo.places import LatLon
from skycache.protocol.plans import Stop

SILENT_S = 60  # beyond its timetable, before a node counts as lost
_MISSED_LAPS = 2
_MOVED_M = 4


class Dispatch:
    def __init__(
        self, settings: CoordinatorSettings, fleet: Fleet, desk: Desk, stations: Callable[[], Iterator[Station]]
    ) -> None:
        self.settings, self.desk = settings, desk
        self.decision: Decision | None = None
        self._fleet, self._stations = fleet, stations
        self._pads: dict[str, LatLon] = {}
        self._charter_basis: object = None
        self._tour_began_s: dict[tuple[str, ...], float] = {}
        self._laps_s: dict[str, float] = {}

    def home_of(self, station: Station) -> LatLon | None:
        """As its autopilot says, unless that is only the wandering of its estimate."""
        status = self._fleet[station.name].status
        known = self._pads.get(station.name, station.home)
        if (
            status
            and status.flight
            and (home := status.flight.home)
            and (not known or known.distance_m(home.place) > _MOVED_M)
        ):
            known = self._pads[station.name] = home.place
        return known

    def area_of(self, station: Station) -> str | None:
        """Where it serves. An anchor on its pad still counts for its own area, so that its store is ready."""
        docket = self.desk.papers.dockets.get(station.name)
        own = station.area or (station.name if station.role == "anchor" else None)
        return None if station.role in ("ferry", "ground") else (docket.post if docket else None) or own

    def is_lost(self, station: Station, now_s: float) -> bool:
        """An anchor that falls silent is what ferries are for. A ferry is lost when it has missed its laps."""
        age_s = self._fleet[station.name].age_s(now_s)
        if station.role == "anchor" or age_s is None:
            return age_s is None and station.role != "anchor"
        laps_s = self._laps_s.get(station.name, 0) if station.role == "ferry" else max(self._laps_s.values(), default=0)
        return age_s > SILENT_S + _MISSED_LAPS * laps_s * (station.role != "ground")

    def review(self, now_s: float) -> None:
        stations, vehicles = list(self._stations()), {}
        for station in stations:
            node, pad = self._fleet[station.name], self.home_of(station)
            flight = node.status.flight if node.status else None
            if pad and station.role != "ground" and (flight or not node.status):
                vehicles[station.name] = Vehicle(station.name, pad, flight, node.clock(now_s))
        self.desk.vehicles = vehicles
        self._make_charter()
        if self.decision and vehicles:
            self.desk.intents = self._tour_intents(self.decision, stations, now_s) | self._post_intents(
                self.decision, stations, now_s
            )
        self.desk.review(now_s)

    def _make_charter(self) -> None:
        """Layers start above the highest ground that is known: the areas' own, and every home."""
        settings = self.settings
        heights = [area.ground_amsl_m for area in settings.area if area.ground_amsl_m is not None]
        heights += [v.flight.home.altitude_amsl_m for v in self.desk.vehicles.values() if v.flight and v.flight.home]
        if settings.flight and heights:
            basis = self._charter_basis
            if not (isinstance(basis, tuple) and basis[0] is settings and max(heights) <= basis[1] + 3):
                self._charter_basis = settings, max(heights)
                self.desk.charter = Charter(settings.flight, settings.radio.range_m, max(heights))

    def _places(self, stations: list[Station]) -> dict[str, LatLon]:
        homes = {
            self.area_of(station) or "": home
            for station in stations
            if station.role == "anchor" and (home := self.home_of(station))
        }
        return homes | {area.name: area.place for area in self.settings.area}

    def _tour_intents(self, decision: Decision, stations: list[Station], now_s: float) -> dict[str, Intent]:
        places, physics = self._places(stations), physics_of(self.settings)
        bases = [station.home for station in stations if station.role == "ground" and station.home]
        intents = {station.name: Intent((), "no area needs a ferry") for station in stations if station.role == "ferry"}
        self._tour_began_s = {tour.ferries: self._tour_began_s.get(tour.ferries, now_s) for tour in decision.tours}
        for tour in decision.tours:
            for turn, ferry in enumerate(tour.ferries):
                self._laps_s[ferry] = max(cycle_s(tour, physics), self._laps_s.get(ferry, 0) * 0.999)
                if ferry in self.desk.vehicles and all(area in places for area in tour.areas):
                    where = places | {BASE: bases[0] if bases else self.desk.vehicles[ferry].pad}
                    stops = tuple(self._stop(where[visit.area], visit) for visit in tour.visits)
                    after_s = self._tour_began_s[tour.ferries] + turn * tour.lap_s / len(tour.ferries)
                    intents[ferry] = Intent(
                        stops, f"a tour of {', '.join(tour.areas)}"[:500], None, decision.gains.get(ferry), after_s
                    )
        return intents

    def _stop(self, place: LatLon, visit: Visit) -> Stop:
        """Short of the place only where that is allowed as it is, since a further shift could take it out of reach."""
        turn, flight = place.moved(*visit.offset), self.settings.flight
        airspace = flight and Airspace(place, zones_around(flight.fence, place), flight.margin_m + 2 * CLEARANCE_M)
        return Stop(
            place=turn if any(visit.offset) and airspace and airspace.permits(turn) else place, hold_s=visit.hold_s
        )

    def _post_intents(self, decision: Decision, stations: list[Station], now_s: float) -> dict[str, Intent]:
        places, flight = self._places(stations), self.settings.flight
        if not places or not flight:
            return {}
        origin, drones = next(iter(places.values())), []
        for station in stations:
            if station.role in ("anchor", "reserve"):
                drones.append(self._hoverer(station, origin, now_s))
        areas = {name: origin.offset_m(place) for name, place in places.items()}
        lead_s = flight.relief_lead_s + (flight.height_m + flight.layer_m) / px4.CLIMB_M_S
        asked = {name: post for name, post in decision.posts.items() if post[0] in areas}
        posts = assign(drones, areas, asked, lead_s, physics_of(self.settings).speed_m_s)
        return {
            name: Intent((Stop(place=places[area]),) if area else (), why, area, decision.gains.get(name))
            for name, (area, why) in posts.items()
        }

    def _hoverer(self, station: Station, origin: LatLon, now_s: float) -> Hoverer:
        status, docket = self._fleet[station.name].status, self.desk.docket(station.name)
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
            flight.state not in ("overridden", "offline", "returning") and not docket.paused_by and not docket.sent_to
        )
        is_ours = is_ours and not self.is_lost(station, now_s) and docket.refusals < 3
        age_s = self._fleet[station.name].age_s(now_s) or 0
        spare_s = math.inf if flight.spare_s is None else flight.spare_s - age_s * flight.airborne
        place = origin.offset_m(flight.position.place) if flight.position else (0, 0)
        pad = origin.offset_m(flight.home.place) if flight.home else place
        return Hoverer(
            station.name,
            own,
            docket.post,
            place,
            is_ours and is_charged,
            not is_ours,
            flight.arrived,
            spare_s,
            *users,
            pad,
        )
