"""What an operator can tell the controller to do with an aircraft. No I/O."""

from collections.abc import Iterable
from typing import Literal

from coordinator.movement.airways import Goal, Unroutable
from coordinator.movement.controller import Controller, Refused
from coordinator.movement.records import Approval, Proposal
from coordinator.movement.traffic import Busy
from coordinator.movement.vehicles import Intent
from skycache.geo.places import LatLon
from skycache.protocol.plans import Route


def approve(controller: Controller, name: str, by: str, proposal_id: str | None) -> None:
    proposal = _proposal(controller, name, proposal_id)
    vehicle, record = controller.vehicles[name], controller.record(name)
    record.approval = _approval(by, proposal.schedule or filter(None, [proposal.route]))
    if not proposal.schedule:
        intent = Intent((), proposal.reason, proposal.area)
        controller.send(vehicle, "fly" if proposal.route else "return", proposal.route, intent, by)
    elif vehicle.flight:  # each sortie goes when its time comes
        record.proposal = record.rejected = None
        controller.note(by, name, "schedule approved", proposal.reason)
        controller.consider(vehicle, vehicle.flight, record, controller.now_s)


def reject(controller: Controller, name: str, by: str, proposal_id: str | None) -> None:
    record = controller.record(name)
    record.rejected, record.proposal, record.approval = _proposal(controller, name, proposal_id), None, None
    controller.note(by, name, "move rejected", record.rejected.reason)


def _proposal(controller: Controller, name: str, proposal_id: str | None) -> Proposal:
    if not (proposal := controller.record(name).proposal):
        raise Refused("no move of its is waiting for approval")
    if proposal_id not in (None, proposal.id):
        raise Refused("the move has changed since you saw it; look again")
    return proposal


def stop(controller: Controller, name: str, by: str, action: Literal["hold", "return"]) -> None:
    """It stays that way until `fly`."""
    record, vehicle = controller.record(name), controller.vehicles[name]
    record.paused_by, record.sent_to, record.proposal, record.approval = by, None, None, None
    if vehicle.clock:
        controller.send(vehicle, action, None, Intent((), f"{by} said so"), by)


def fly(controller: Controller, name: str, by: str, place: LatLon | None) -> None:
    """Give control back, and approve what the vehicle should now be doing."""
    record, vehicle = controller.record(name), controller.vehicles[name]
    intent = Intent((Goal(place),), f"{by} sent it there") if place else controller.intents.get(name)
    if vehicle.flight is None or vehicle.flight.authority == "off":
        raise Refused("its authority is off" if vehicle.flight else "it has not been heard from")
    flight, route = vehicle.flight, None
    try:
        route = controller.route(vehicle, intent) if intent and intent.stops else None
    except Unroutable as error:
        if not isinstance(error, Busy) or flight.airborne or not intent or not intent.schedule:
            where = f"{place} is {vehicle.pad.distance_m(place) / 1000:,.1f} km from its pad: " if place else ""
            raise Refused(f"{where}{error}") from None
    if intent and intent.schedule and route and not flight.airborne:  # it keeps to its schedule
        route = None if intent.swap or controller.now_s < intent.after_s else route
    undo = record.paused_by, record.sent_to
    record.paused_by, record.sent_to = None, place
    record.approval = _approval(by, intent.schedule or filter(None, [route])) if intent and intent.is_ferry else None
    controller.forgive(name)
    controller.send(
        vehicle, "fly" if route else "return", route, intent or Intent((), "it has nowhere to be"), by, resume=True
    )
    if place and record.sent:
        record.sent.undo = undo


def _approval(by: str, routes: Iterable[Route]) -> Approval:
    return Approval(by=by, flights=[[stop.place for stop in route.stops] for route in routes])
