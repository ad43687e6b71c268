"""Between the planner and the controller: what each ferry is doing and should do, and when it will come. No I/O."""

import contextlib
import math
from collections.abc import Iterator

from coordinator.movement.airways import Unroutable
from coordinator.movement.charts import RouteCharts
from coordinator.movement.controller import Controller
from coordinator.movement.passages import MOST_PASSAGES, Contact, Laps, contacts, lapping
from coordinator.movement.vehicles import Intent, Vehicle
from coordinator.planning.ferry.rounds import on_pad_s
from coordinator.planning.world import Call, Decision, Duty, Sortie, Tour
from skycache.geo.costs import usable_s
from skycache.protocol.tracks import Waypoint, track

_UPLOAD_S = 5  # from an order to the warning before takeoff
_FLIGHTS_AHEAD = 4  # of a tour
_LATE_S = 300  # a change of battery that is so late promises nothing


def _launch_s(charts: RouteCharts) -> float:
    return _UPLOAD_S + charts.routes.flight.takeoff_warning_s


class Ferries:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._landed_s: dict[str, float | None] = {}  # None while it is in the air
        self._due_s: dict[str, float] = {}
        self._tour_began_s: dict[tuple[str, ...], float] = {}

    def _takeoff_s(self, vehicle: Vehicle, waypoints: list[Waypoint]) -> float:
        """When it would have taken off, to be where its gate says that it is."""
        flight = vehicle.flight
        assert flight
        due = next((each for each in waypoints if flight.stop is not None and each.stop == flight.stop), waypoints[-1])
        return vehicle.heard_s + (flight.due_s or 0) - due.reached.flight_s

    def _sortie(self, vehicle: Vehicle, charts: RouteCharts) -> Sortie | None:
        record, flight = self._controller.record(vehicle.name), vehicle.flight
        if not flight or not record.standing:
            return None
        if (route := record.flying) and route.once:
            waypoints = track(route, charts.routes.costs(vehicle.name))
            calls = tuple(
                Call(area, each.reached.flight_s, each.hold_s)
                for each in waypoints
                if each.stop is not None and (area := route.stops[each.stop].area)
            )
            takeoff_s = self._takeoff_s(vehicle, waypoints)
            return Sortie(vehicle.name, calls, takeoff_s, *waypoints[-1].reached, order=record.standing.number)
        if flight.state == "returning":
            return Sortie(vehicle.name, (), vehicle.heard_s, flight.due_s or 0, 0, order=record.standing.number)
        return None

    def duty(self, name: str, charts: RouteCharts) -> Duty | None:
        vehicle = self._controller.vehicles.get(name)
        if not vehicle or not (flight := vehicle.flight) or flight.state == "watching" or flight.authority == "off":
            return None
        if not charts.flies(name):
            return None
        sortie, limits = self._sortie(vehicle, charts), charts.routes.flight
        charge_s = charts.fresh_s(name) if flight.spare_s is None else flight.spare_s
        if sortie:
            flown = (vehicle.heard_s - sortie.takeoff_s) / (sortie.flight_s or 1)
            aboard_s = usable_s(flight.battery_percent or 0, limits.reserve_percent, limits.endurance_s)
            charge_s = aboard_s - sortie.charge_s * (1 - min(1, max(0, flown)))
        landed_s, is_flying = self._landed_s.get(name) or -math.inf, flight.state == "flying"
        return Duty(self._controller.is_cleared(name), charge_s, landed_s, sortie, is_flying)

    def intents(self, decision: Decision, charts: RouteCharts, now_s: float) -> dict[str, Intent]:
        vehicles, intents = self._controller.vehicles, {}
        for name, vehicle in vehicles.items():
            if vehicle.flight and vehicle.flight.airborne:
                self._landed_s[name] = None
            elif self._landed_s.get(name, 0) is None:
                self._landed_s[name] = now_s
        self._tour_began_s = {tour.ferries: self._tour_began_s.get(tour.ferries, now_s) for tour in decision.tours}
        for at, tour in enumerate(decision.tours):
            for name in (name for name in tour.ferries if name in vehicles and charts.flies(name)):
                with contextlib.suppress(Unroutable):  # the next plan says why, and leaves the place out
                    intents[name] = (
                        self._next_sortie(vehicles[name], decision, charts, now_s)
                        if decision.groups and not at
                        else self._lap(name, tour, decision, charts)
                    )
        return intents

    def _lap(self, name: str, tour: Tour, decision: Decision, charts: RouteCharts) -> Intent:
        """The ferries of one tour are spaced along it."""
        after_s = self._tour_began_s[tour.ferries] + tour.ferries.index(name) * tour.lap_s / len(tour.ferries)
        reason = f"a tour of {', '.join(tour.areas)}"[:500]
        return Intent(charts.lap_goals(name, tour), reason, None, decision.gains.get(name), after_s, is_ferry=True)

    def _next_sortie(self, vehicle: Vehicle, decision: Decision, charts: RouteCharts, now_s: float) -> Intent:
        name, flight, launch_s = vehicle.name, vehicle.flight, _launch_s(charts)
        sortie = next((each for each in decision.sorties if each.ferry == name and not each.order), None)
        if not sortie or not flight or (flight.airborne and (sortie.swap or flight.state == "returning")):
            self._due_s.pop(name, None)
            return Intent((), "its battery is too low for a sortie" if sortie else "it has no sortie to fly")
        if flight.airborne or sortie.swap or now_s < sortie.takeoff_s - launch_s:
            self._due_s.pop(name, None)
        else:
            self._due_s.setdefault(name, now_s)
        loaded_s = self._due_s.get(name, 0) + charts.routes.flight.longest_hold_s * (name in decision.loading)
        holds_s = [charts.routes.flight.least_hold_s] * max(map(len, decision.groups))
        return Intent(
            charts.goals(name, [(call.area, call.hold_s) for call in sortie.calls]),
            f"a sortie to {', '.join(sortie.areas)}"[:500],
            gain=decision.gains.get(name),
            after_s=max(sortie.takeoff_s - launch_s, loaded_s),
            is_ferry=True,
            schedule=tuple(
                filter(None, (charts.route(name, group, holds_s[: len(group)]) for group in decision.groups))
            ),
            swap=sortie.swap,
        )

    def contacts(self, name: str, decision: Decision, charts: RouteCharts, now_s: float) -> Iterator[Contact]:
        """Those of the flight that it is on, and of those that it is cleared for."""
        vehicle, record = self._controller.vehicles[name], self._controller.record(name)
        flight, route, routes = vehicle.flight, record.flying, charts.routes
        if not flight or not charts.flies(name):
            return
        is_cleared, landed_s = self._controller.is_cleared(name), None
        if route and route.pad and not route.is_station and flight.state in ("flying", "returning", "starting"):
            takeoff_s = self._takeoff_s(vehicle, track(route, routes.costs(name)))
            if route.once:
                yield from (each.later(takeoff_s) for each in contacts(routes, name, route))
            elif flight.stop is not None and flight.position:
                laps = Laps.of(routes, name, route)
                home_s = (
                    routes.costs(name)
                    .along((flight.position, route.pad.at(flight.position.altitude_amsl_m), route.pad))
                    .charge_s
                )
                left_s = (
                    (flight.spare_s or 0)
                    + home_s
                    - laps.back_charge_s
                    - (takeoff_s + laps.out_s + laps.lap_s - vehicle.heard_s)
                )
                count = max(flight.stop > 0, 1 + math.floor(left_s / laps.lap_charge_s))
                yield from (
                    each.later(takeoff_s) for each in lapping(contacts(routes, name, route), laps, count, MOST_PASSAGES)
                )
                landed_s = takeoff_s + laps.flight_s(count)
        if not is_cleared:
            return
        booked = [each for each in decision.sorties if each.ferry == name and each.is_firm and not each.order]
        flying = self._sortie(vehicle, charts)
        # The decision may be from before this takeoff.
        is_stale = (
            flying
            and flying.calls
            and all(each.order != flying.order for each in decision.sorties if each.ferry == name)
        )
        for sortie in booked[bool(is_stale) :]:
            if next_route := charts.route_of(sortie):
                yield from (each.later(max(now_s, sortie.takeoff_s)) for each in contacts(routes, name, next_route))
        intent = self._controller.intents.get(name)
        if intent and intent.stops and not intent.schedule:
            if landed_s is None and flight.state == "returning":
                landed_s = vehicle.heard_s + (flight.due_s or 0)
            yield from self._later_laps(name, intent, charts, landed_s, now_s)

    def _later_laps(
        self, name: str, intent: Intent, charts: RouteCharts, landed_s: float | None, now_s: float
    ) -> Iterator[Contact]:
        routes, record = charts.routes, self._controller.record(name)
        if landed_s is None and name in self._controller.needing_batteries:
            landed_s = self._landed_s.get(name) or -math.inf
        if landed_s is None and record.standing:
            return
        on_ground_s = on_pad_s(routes.flight.swap_s)
        takeoff_s = max(now_s, intent.after_s) + _launch_s(charts) if landed_s is None else landed_s + on_ground_s
        if takeoff_s < now_s - _LATE_S:
            return
        with contextlib.suppress(Unroutable):
            _, route = next(routes.choices(name, intent.stops))
            laps = Laps.of(routes, name, route)
            count = laps.most(charts.fresh_s(name))
            for number in range(min(_FLIGHTS_AHEAD, math.ceil(MOST_PASSAGES / count))):
                by_s = max(now_s, takeoff_s) + number * (laps.flight_s(count) + on_ground_s)
                yield from (
                    each.later(by_s) for each in lapping(contacts(routes, name, route), laps, count, MOST_PASSAGES)
                )
