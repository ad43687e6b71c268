"""The flight controller: what each vehicle should be doing, turned into orders, proposals and approvals. No I/O."""

import math
from collections.abc import Callable, Mapping
from typing import Literal

from coordinator.movement import answers, lessons
from coordinator.movement.airways import Goal, Unroutable
from coordinator.movement.posts import CHARGED_PERCENT
from coordinator.movement.records import Proposal, Record, Records, Sent
from coordinator.movement.routes import SAME_PAD_M, Routes, are_alike
from coordinator.movement.traffic import Traffic, clear_route
from coordinator.movement.vehicles import Intent, Vehicle
from skycache.geo.bounds import Bounds
from skycache.geo.costs import FRESH_PERCENT
from skycache.protocol.plans import Order, Route
from skycache.protocol.reports import FlightStatus
from skycache.protocol.segments import digest

ORDER_VALID_S = 900
RETRY_S = 10  # after a refusal; it doubles each time
_LONGEST_RETRY_S = 300
_RECOVERY_PERCENT = 10  # a gauge that goes by voltage rises as a battery rests
_DOWN_AFTER = 2  # batteries' worth of silence. By then an aircraft is on the ground, wherever that is.
_LAPSE_S = 300  # beyond a change of battery. A ferry that is off or unable for so long needs approving again.


class Refused(Exception):
    """An operator's command cannot be carried out. The message says why."""


class Controller:
    def __init__(
        self, records: Records, issue: Callable[[str, Order], int], note: Callable[[str, str, str, str], None]
    ) -> None:
        self.records = records
        self.vehicles: Mapping[str, Vehicle] = {}
        self.intents: Mapping[str, Intent] = {}
        self.routes: Routes | None = None
        self.learnt: dict[str, tuple[Bounds, float]] = {}  # from refusals, each with when it is forgotten
        self.needing_batteries: dict[str, float] = {}  # each with the percent that it had when that was asked for
        self._issue, self.note = issue, note
        self._retry_s: dict[str, float] = {}
        self.now_s = 0.0
        self._chosen: dict[str, tuple[object, Route]] = {}

    def record(self, name: str) -> Record:
        return self.records.aircraft.get(name) or self.records.aircraft.setdefault(name, Record())

    def is_cleared(self, name: str) -> bool:
        """Whether it will take off by itself when its time comes."""
        record, flight = self.record(name), self.vehicles[name].flight
        if (
            not flight
            or flight.authority == "off"
            or flight.launch == "never"
            or flight.state in ("overridden", "watching")
        ):
            return False
        is_approved = flight.authority == flight.launch == "auto" or (record.approval and not record.proposal)
        return bool(is_approved) and not (record.paused_by or record.sent_to or record.rejected) and record.refusals < 2

    def review(self, now_s: float, unix_s: float | None = None) -> None:
        self.now_s = now_s
        self.learnt = {name: lesson for name, lesson in self.learnt.items() if lesson[1] > now_s}
        for vehicle in self.vehicles.values():
            self._hear(vehicle, now_s)
            self._age_the_approval(vehicle, now_s if unix_s is None else unix_s)
        for vehicle in self.vehicles.values():
            record, flight = self.record(vehicle.name), vehicle.flight
            is_free = flight and flight.authority != "off" and flight.state not in ("overridden", "watching", "offline")
            if not flight or not is_free or record.paused_by or flight.awaits_pilot:
                record.proposal = None
            elif not record.sent and now_s >= self._retry_s.get(vehicle.name, 0):
                self.consider(vehicle, flight, record, now_s)

    def _hear(self, vehicle: Vehicle, now_s: float) -> None:
        record, flight, clock = self.record(vehicle.name), vehicle.flight, vehicle.clock
        if not flight or not clock:
            return
        if flight.audit and flight.audit[-1].serial < record.audit_serial:
            record.audit_serial = 0  # it has lost its disk
        for entry in flight.audit:
            if entry.serial > record.audit_serial:
                record.audit_serial = entry.serial
                self.note("flight gate", vehicle.name, entry.event, entry.reason)
        has_lapsed = record.sent is not None and self._has_lapsed(vehicle, clock.monotonic_s - record.sent.expires_s)
        if (failed := answers.follow(record, flight, clock.boot, has_lapsed=has_lapsed)) and (result := flight.order):
            self._retry_s[vehicle.name] = now_s + min(_LONGEST_RETRY_S, RETRY_S * 2 ** min(record.refusals - 1, 9))
            if self.routes and (aircraft := self.routes.aircraft.get(vehicle.name)):
                bounds = lessons.learnt(aircraft.bounds, failed.route, result)
                if bounds != aircraft.bounds:
                    self.learnt[vehicle.name] = bounds, now_s + lessons.REMEMBERED_S[result.outcome]
        asked_percent = self.needing_batteries.get(vehicle.name, math.inf)
        if flight.airborne or (flight.battery_percent or 0) > min(asked_percent + _RECOVERY_PERCENT, FRESH_PERCENT - 1):
            self.needing_batteries.pop(vehicle.name, None)

    def forgive(self, name: str) -> None:
        """What its refusals have cost it."""
        self.record(name).refusals = 0
        self._retry_s.pop(name, None)
        self.learnt.pop(name, None)
        self.needing_batteries.pop(name, None)

    def _has_lapsed(self, vehicle: Vehicle, expired_s: float) -> bool:
        """An order with no answer may have been obeyed, unless a report from after its end says nothing of it."""
        silent_s = self.now_s - vehicle.heard_s
        return expired_s - silent_s > 60 or expired_s > self._aloft_s(vehicle.name)

    def _aloft_s(self, name: str) -> float:
        """The longest that it can be in the air."""
        if not self.routes:
            return math.inf
        own = self.routes.aircraft.get(name)
        return _DOWN_AFTER * max(self.routes.flight.endurance_s, own.bounds.fresh_s if own else 0)

    def _age_the_approval(self, vehicle: Vehicle, unix_s: float) -> None:
        """So that a ferry which is switched on the next morning does not take off on yesterday's word."""
        record, flight = self.record(vehicle.name), vehicle.flight
        if not (approval := record.approval) or not flight or not self.routes:
            return
        if unix_s > (approval.until_unix_s or math.inf):
            record.approval = None
            self.note("coordinator", vehicle.name, "approval lapsed", "it has been switched off, or unable to fly")
        elif flight.airborne or (flight.state != "offline" and record.refusals < 2) or not approval.until_unix_s:
            heard_unix_s = unix_s - (self.now_s - vehicle.heard_s)
            away_s = self._aloft_s(vehicle.name) if flight.airborne else 0
            until_unix_s = heard_unix_s + away_s + self.routes.flight.swap_s + _LAPSE_S
            if abs(until_unix_s - (approval.until_unix_s or 0)) > 30:  # so that it is not stored at every review
                approval.until_unix_s = until_unix_s

    def _intent(self, name: str) -> Intent | None:
        place = self.record(name).sent_to
        return Intent((Goal(place),), "an operator sent it there") if place else self.intents.get(name)

    def consider(self, vehicle: Vehicle, flight: FlightStatus, record: Record, now_s: float) -> None:
        intent, standing = self._intent(vehicle.name), record.standing
        if (
            intent is None
            or flight.state == "starting"
            or (record.flying and record.flying.once and not record.sent_to)
        ):
            return
        # A vehicle that has turned for home by itself knows something that we do not.
        is_coming_home = flight.state == "returning" and (not standing or standing.action == "fly" or record.problem)
        if is_coming_home or not (intent.stops or flight.airborne):
            record.proposal = None
            return
        if intent.stops and not flight.airborne and flight.launch == "never":
            record.problem, record.proposal = "a pilot must take off; then `skycache fly` hands it over", None
            return
        is_automatic = flight.authority == "auto" and (flight.airborne or flight.launch == "auto")
        if intent.schedule and not is_automatic and not self._is_approved(record, *intent.schedule):
            self._propose(vehicle.name, record, intent, intent.schedule[0])
            return
        if intent.swap and not flight.airborne:
            self._ask_for_battery(vehicle.name, flight)
        # Someone may be walking up to one that has asked for a battery, so it stays put even if its plan changes.
        if not flight.airborne and (intent.swap or now_s < intent.after_s or vehicle.name in self.needing_batteries):
            record.problem, record.proposal = record.problem if record.refusals else "", None
            return
        try:
            route = self.route(vehicle, intent) if intent.stops else None
        except Unroutable as error:
            record.problem, record.proposal = str(error), None
            return
        record.problem = record.problem if record.refusals else ""
        is_covered = (
            route and intent.is_ferry and (route.once or not flight.airborne) and self._is_approved(record, route)
        )
        if (
            standing
            and standing.action == ("fly" if route else "return")
            and (not route or _is_same(standing.route, route))
        ):
            standing.area, record.proposal = intent.area, None
        elif route and self._is_short(vehicle.name, flight, route):
            self._ask_for_battery(vehicle.name, flight)
            record.proposal = None
        elif record.rejected and _goes_the_same_way(record.rejected, route):
            record.proposal = None
        elif is_automatic or is_covered:
            by = record.approval.by if record.approval and not is_automatic else None
            self.send(vehicle, "fly" if route else "return", route, intent, by)
        else:
            self._propose(vehicle.name, record, intent, route)

    def _is_approved(self, record: Record, *routes: Route) -> bool:
        within_m = self.routes.range_m if self.routes else 0
        return all(record.approval and record.approval.covers(route, within_m) for route in routes)

    def _is_short(self, name: str, flight: FlightStatus, route: Route) -> bool:
        """On its pad, with too little charge. If its battery is fresh, its gate is left to explain."""
        is_used = not flight.airborne and (flight.battery_percent or 0) < FRESH_PERCENT
        if not is_used or not self.routes or flight.spare_s is None:
            return False
        return self.routes.charge_s(name, route) > flight.spare_s + 1

    def _ask_for_battery(self, name: str, flight: FlightStatus) -> None:
        if flight.battery_percent is not None and flight.battery_percent < FRESH_PERCENT:
            self.needing_batteries.setdefault(name, flight.battery_percent)

    def needs_battery(self, name: str) -> bool:
        """A ferry, for its next flight. Any other aircraft, to be of use at all."""
        flight, intent = self.vehicles[name].flight, self.intents.get(name)
        if not flight or flight.state != "grounded" or self.record(name).sent:
            return False
        is_low = flight.battery_percent is not None and flight.battery_percent < CHARGED_PERCENT
        return name in self.needing_batteries or (is_low and not (intent and intent.is_ferry))

    def _propose(self, name: str, record: Record, intent: Intent, route: Route | None) -> None:
        old = record.proposal
        if record.rejected and _goes_the_same_way(record.rejected, route):
            record.proposal = None
        elif not old or not _are_same([old.route, *old.schedule], [route, *intent.schedule]):
            served = dict.fromkeys(stop.area for each in intent.schedule for stop in each.stops if stop.area)
            reason = f"sorties in turn to {', '.join(served)}"[:500] if served else intent.reason
            mark = digest(f"{name} {route} {intent.schedule}".encode())[:12]
            record.proposal = Proposal(
                id=mark, route=route, reason=reason, area=intent.area, gain=intent.gain, schedule=intent.schedule
            )
            self.note("coordinator", name, "move proposed", reason)

    def _traffic(self, vehicle: Vehicle) -> Traffic:
        assert self.routes
        flight, aircraft = vehicle.flight, self.routes.aircraft.get(vehicle.name)
        position = flight.position if flight and flight.airborne else None
        if position and self.routes.terrain and flight and flight.home and aircraft:
            datum_m = flight.home.altitude_amsl_m - (aircraft.ground_amsl_m or 0)
            position = position.raised(-datum_m) if math.isfinite(datum_m) else position
        is_piloted = flight is not None and flight.state == "overridden"
        return Traffic(vehicle.name, self.record(vehicle.name).reserved, position, is_piloted)

    def route(self, vehicle: Vehicle, intent: Intent) -> Route:
        flight, record, routes = vehicle.flight, self.record(vehicle.name), self.routes
        if not routes or not flight or not flight.home:
            raise Unroutable(
                "its autopilot has no home position yet" if routes else "the coordinator's settings have no fence"
            )
        basis, (old_basis, chosen) = (
            (routes, intent.stops, flight.airborne),
            self._chosen.get(vehicle.name, (None, None)),
        )
        if basis == old_basis and chosen and any(chosen is each for each in record.reserved[-1:]):
            return chosen  # the others have kept clear of it since
        others = [
            self._traffic(other)
            for other in self.vehicles.values()
            if other is not vehicle and not self._must_be_down(other)
        ]
        standing = record.standing.route if record.standing else None
        own = self._traffic(vehicle)._replace(routes=[*record.former, *filter(None, [standing])])
        stop = (
            standing.stops[flight.stop]
            if standing and flight.stop is not None and flight.stop < len(standing.stops)
            else None
        )
        route = clear_route(
            routes, own, intent.stops, others, once=bool(intent.schedule), making_for=stop.place if stop else None
        )
        self._chosen[vehicle.name] = basis, route
        return route

    def _must_be_down(self, vehicle: Vehicle) -> bool:
        """After a sortie. Any other route stays its own, since an anchor may be silent for as long as it flies."""
        record = self.record(vehicle.name)
        is_on_a_sortie = not record.sent and record.standing and record.standing.route and record.standing.route.once
        return bool(is_on_a_sortie) and self.now_s - vehicle.heard_s > self._aloft_s(vehicle.name)

    def send(
        self,
        vehicle: Vehicle,
        action: Literal["fly", "hold", "return"],
        route: Route | None,
        intent: Intent,
        by: str | None,
        *,
        resume: bool = False,
    ) -> None:
        record = self.record(vehicle.name)
        if vehicle.clock is None:
            raise Refused("it has not been heard from")
        last = record.standing or record.sent
        route = route or (last.route if last else record.abandoned)  # to hold or return, it keeps its lines
        order = Order(
            action=action,
            route=route,
            reason=intent.reason,
            approved_by=by,
            resume=resume,
            issued=vehicle.clock,
            valid_s=ORDER_VALID_S,
        )
        number, expires_s = self._issue(vehicle.name, order), vehicle.clock.monotonic_s + ORDER_VALID_S
        record.sent = Sent(
            number=number, action=action, route=route, area=intent.area, boot=vehicle.clock.boot, expires_s=expires_s
        )
        if resume and action == "fly" and route and route.is_station:
            record.offered = record.sent
        record.proposal = record.rejected = None
        self.note(by or "coordinator", vehicle.name, f"ordered to {action}", intent.reason)


def _is_same(old: Route | None, new: Route | None) -> bool:
    return are_alike(old, new) if old and new else old is new


def _are_same(old: list[Route | None], new: list[Route | None]) -> bool:
    return len(old) == len(new) and all(map(_is_same, old, new))


def _goes_the_same_way(rejected: Proposal, route: Route | None) -> bool:
    """At whatever height, since an operator who has said no to a place must not be asked again for each layer."""
    if not rejected.route or not route:
        return rejected.route is route
    return len(rejected.route.stops) == len(route.stops) and all(
        old.place.distance_m(new.place) <= 2 * SAME_PAD_M
        for old, new in zip(rejected.route.stops, route.stops, strict=True)
    )
