"""The flight desk: what each vehicle should be doing, turned into orders, proposals and approvals. No I/O."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from coordinator.movement.routes import Charter, Traffic, Unroutable, are_alike
from skycache.geo.places import LatLon
from skycache.protocol.plans import Order, Route, Stop
from skycache.protocol.reports import FlightStatus, NodeTime
from skycache.protocol.segments import digest

ORDER_VALID_S = 900
RETRY_S = 10  # after a refusal; it doubles each time
_LONGEST_RETRY_S = 300


@dataclass(frozen=True)
class Intent:
    stops: tuple[Stop, ...]  # none: be at home
    reason: str
    area: str | None = None
    gain: float | None = None  # the share of all requests that it should win
    after_s: float = 0  # not before this, so that the ferries of one tour are spaced along it


class Proposal(BaseModel):
    id: str
    route: Route | None  # None: return
    reason: str
    area: str | None
    gain: float | None


class Sent(BaseModel):
    number: int
    action: Literal["fly", "hold", "return"]
    route: Route | None
    area: str | None
    boot: str
    expires_s: float  # on the vehicle's clock


class Docket(BaseModel):
    """One vehicle's papers."""

    sent: Sent | None = None  # and not yet answered
    standing: Sent | None = None
    proposal: Proposal | None = None
    rejected: Proposal | None = None
    paused_by: str | None = None  # an operator has told it to hold or return, and the planner must leave it be
    sent_to: LatLon | None = None  # an operator's own station for it
    problem: str = ""
    refusals: int = 0
    audit_serial: int = 0

    @property
    def post(self) -> str | None:
        order = self.sent or self.standing
        return order.area if order and order.action == "fly" else None


class Papers(BaseModel):
    format: Literal[1] = 1
    dockets: dict[str, Docket] = {}


@dataclass(frozen=True)
class Vehicle:
    name: str
    pad: LatLon
    flight: FlightStatus | None  # None until it has been heard from
    clock: NodeTime | None


class Refused(Exception):
    """An operator's command cannot be carried out. The message says why."""


class Desk:
    def __init__(
        self, papers: Papers, issue: Callable[[str, Order], int], note: Callable[[str, str, str, str], None]
    ) -> None:
        self.papers = papers
        self.vehicles: Mapping[str, Vehicle] = {}
        self.intents: Mapping[str, Intent] = {}
        self.charter: Charter | None = None
        self._issue, self._note = issue, note
        self._retry_s: dict[str, float] = {}
        self._routed: dict[str, tuple[object, Route | Unroutable]] = {}

    def docket(self, name: str) -> Docket:
        return self.papers.dockets.get(name) or self.papers.dockets.setdefault(name, Docket())

    def review(self, now_s: float) -> None:
        for vehicle in self.vehicles.values():
            self._hear(vehicle, now_s)
        for vehicle in self.vehicles.values():
            docket, flight = self.docket(vehicle.name), vehicle.flight
            is_free = flight and flight.authority != "off" and flight.state not in ("overridden", "watching", "offline")
            if not flight or not is_free or docket.paused_by:
                docket.proposal = None
            elif not docket.sent and now_s >= self._retry_s.get(vehicle.name, 0):
                self._consider(vehicle, flight, docket, now_s)

    def _hear(self, vehicle: Vehicle, now_s: float) -> None:
        docket, flight, clock = self.docket(vehicle.name), vehicle.flight, vehicle.clock
        if not flight or not clock:
            return
        if flight.audit and flight.audit[-1].serial < docket.audit_serial:
            docket.audit_serial = 0  # it has lost its disk
        for entry in flight.audit:
            if entry.serial > docket.audit_serial:
                docket.audit_serial = entry.serial
                self._note("flight gate", vehicle.name, entry.event, entry.reason)
        sent, result = docket.sent, flight.order
        if sent and result and result.number >= sent.number and result.outcome == "accepted":
            docket.standing, docket.sent, docket.problem, docket.refusals = sent, None, "", 0
        elif (
            result
            and result.outcome != "accepted"
            and (order := sent or docket.standing)
            and result.number >= order.number
        ):
            docket.problem, docket.refusals = f"{result.outcome}: {result.reason}", docket.refusals + 1
            self._retry_s[vehicle.name] = now_s + min(_LONGEST_RETRY_S, RETRY_S * 2 ** min(docket.refusals - 1, 9))
            if not sent and docket.standing:  # it failed in flight, and is on its way home in the same layer
                docket.standing = docket.standing.model_copy(update={"action": "return", "number": result.number + 1})
            docket.sent = None
        elif sent and (clock.boot != sent.boot or clock.monotonic_s > sent.expires_s + 60):
            docket.sent = None  # the gate would refuse it now
        if not docket.sent and flight.state in ("grounded", "overridden"):
            docket.standing = None

    def _intent(self, name: str) -> Intent | None:
        place = self.docket(name).sent_to
        return Intent((Stop(place=place),), "an operator sent it there") if place else self.intents.get(name)

    def _consider(self, vehicle: Vehicle, flight: FlightStatus, docket: Docket, now_s: float) -> None:
        intent, standing = self._intent(vehicle.name), docket.standing
        if intent is None or (not flight.airborne and now_s < intent.after_s) or flight.state == "starting":
            return
        # A vehicle that has turned for home by itself knows something that we do not.
        if (flight.state == "returning" and (not standing or standing.action == "fly" or docket.problem)) or not (
            intent.stops or flight.airborne
        ):
            docket.proposal = None
            return
        if intent.stops and not flight.airborne and flight.launch == "never":
            docket.problem, docket.proposal = "a pilot must take off; then `skycache fly` hands it over", None
            return
        try:
            route = self._route(vehicle, intent) if intent.stops else None
        except Unroutable as error:
            docket.problem, docket.proposal = str(error), None
            return
        docket.problem = docket.problem if docket.refusals else ""
        if (
            standing
            and standing.action == ("fly" if route else "return")
            and (not route or _is_same(standing.route, route))
        ):
            standing.area, docket.proposal = intent.area, None
        elif docket.rejected and _is_same(docket.rejected.route, route):
            docket.proposal = None
        elif flight.authority == "auto" and (flight.airborne or flight.launch == "auto"):
            self._send(vehicle, "fly" if route else "return", route, intent, None)
        elif not docket.proposal or not _is_same(docket.proposal.route, route):
            mark = digest(f"{vehicle.name} {route}".encode())[:12]
            docket.proposal = Proposal(id=mark, route=route, reason=intent.reason, area=intent.area, gain=intent.gain)
            self._note("coordinator", vehicle.name, "move proposed", intent.reason)

    def _traffic(self, name: str) -> list[Traffic]:
        others = []
        for other in self.vehicles.values():
            docket, flight = self.docket(other.name), other.flight
            routes = [paper.route for paper in (docket.standing, docket.sent, docket.proposal) if paper and paper.route]
            if other.name != name:
                others.append(
                    Traffic(other.name, other.pad, routes, flight.position if flight and flight.airborne else None)
                )
        return others

    def _route(self, vehicle: Vehicle, intent: Intent) -> Route:
        flight, standing = vehicle.flight, self.docket(vehicle.name).standing
        if not self.charter or not flight or not flight.home:
            raise Unroutable(
                "its autopilot has no home position yet" if self.charter else "the coordinator's settings have no fence"
            )
        layer_amsl_m = standing.route.altitude_amsl_m if standing and standing.route else None
        others = self._traffic(vehicle.name)
        now = flight.position if flight.airborne else None
        loose = [other.position for other in others if not other.routes]
        basis = intent.stops, self.charter, vehicle.pad, layer_amsl_m or now, [other[:3] for other in others], loose
        if vehicle.name not in self._routed or self._routed[vehicle.name][0] != basis:
            try:
                self._routed[vehicle.name] = (
                    basis,
                    self.charter.route(intent.stops, flight.home, now, layer_amsl_m, others),
                )
            except Unroutable as error:
                self._routed[vehicle.name] = basis, error
        if isinstance(routed := self._routed[vehicle.name][1], Unroutable):
            raise Unroutable(str(routed))
        return routed

    def _send(
        self,
        vehicle: Vehicle,
        action: Literal["fly", "hold", "return"],
        route: Route | None,
        intent: Intent,
        by: str | None,
        *,
        resume: bool = False,
    ) -> None:
        docket = self.docket(vehicle.name)
        if vehicle.clock is None:
            raise Refused("it has not been heard from")
        last = docket.standing or docket.sent
        route = route or (last.route if last else None)  # to hold or return, it keeps its layer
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
        docket.sent = Sent(
            number=number, action=action, route=route, area=intent.area, boot=vehicle.clock.boot, expires_s=expires_s
        )
        docket.proposal = docket.rejected = None
        self._note(by or "coordinator", vehicle.name, f"ordered to {action}", intent.reason)

    # The operator's commands

    def approve(self, name: str, by: str, proposal_id: str | None) -> None:
        proposal = self._proposal(name, proposal_id)
        intent = Intent((), proposal.reason, proposal.area)
        self._send(self.vehicles[name], "fly" if proposal.route else "return", proposal.route, intent, by)

    def reject(self, name: str, by: str, proposal_id: str | None) -> None:
        docket = self.docket(name)
        docket.rejected, docket.proposal = self._proposal(name, proposal_id), None
        self._note(by, name, "move rejected", docket.rejected.reason)

    def _proposal(self, name: str, proposal_id: str | None) -> Proposal:
        if not (proposal := self.docket(name).proposal):
            raise Refused("no move of its is waiting for approval")
        if proposal_id not in (None, proposal.id):
            raise Refused("the move has changed since you saw it; look again")
        return proposal

    def stop(self, name: str, by: str, action: Literal["hold", "return"]) -> None:
        """It stays that way until `fly`."""
        docket, vehicle = self.docket(name), self.vehicles[name]
        docket.paused_by, docket.sent_to, docket.proposal = by, None, None
        if vehicle.clock:
            self._send(vehicle, action, None, Intent((), f"{by} said so"), by)

    def fly(self, name: str, by: str, place: LatLon | None) -> None:
        """Give control back, and approve what the vehicle should now be doing."""
        docket, vehicle = self.docket(name), self.vehicles[name]
        intent = Intent((Stop(place=place),), f"{by} sent it there") if place else self.intents.get(name)
        if vehicle.flight is None or vehicle.flight.authority == "off":
            raise Refused("its authority is off" if vehicle.flight else "it has not been heard from")
        try:
            route = self._route(vehicle, intent) if intent and intent.stops else None
        except Unroutable as error:
            raise Refused(str(error)) from None
        docket.paused_by, docket.sent_to, docket.refusals = None, place, 0
        self._retry_s.pop(name, None)
        self._send(
            vehicle, "fly" if route else "return", route, intent or Intent((), "it has nowhere to be"), by, resume=True
        )


def _is_same(old: Route | None, new: Route | None) -> bool:
    return are_alike(old, new) if old and new else old is new
