"""What an operator can see and order. The signed API and the console both offer these routes."""

from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query

from coordinator.messages import (
    Changed,
    Command,
    Entry,
    FleetView,
    LibraryView,
    Outcome,
    Outcomes,
    Revocation,
)
from coordinator.movement import commands
from coordinator.movement.controller import Refused
from coordinator.service.leader import Coordinator, now_s
from coordinator.service.library_view import library_view
from coordinator.service.state.database import TROUBLE
from coordinator.service.views import fleet_view


async def save(coordinator: Coordinator) -> None:
    try:
        await coordinator.save()
    except TROUBLE:
        raise HTTPException(
            507, "it is done, but the coordinator's database cannot be written; mend that before a restart"
        ) from None


def _command_one(coordinator: Coordinator, command: Command, name: str, operator: str) -> Outcome:
    controller = coordinator.dispatch.controller
    try:
        if command.action == "fly":
            commands.fly(controller, name, operator, command.to)
        elif command.action == "approve" or command.action == "reject":
            decide = commands.approve if command.action == "approve" else commands.reject
            decide(controller, name, operator, command.proposal)
        else:
            commands.stop(controller, name, operator, command.action)
    except Refused as error:
        return Outcome(node=name, done=False, text=str(error))
    sent = controller.record(name).sent
    if command.action == "reject" or not sent:
        texts = {"reject": "rejected", "approve": "approved; each sortie takes off when its time comes"}
        return Outcome(node=name, done=True, text=texts.get(command.action, "it will be given no orders"))
    text = "sent" if coordinator.fleet[name].is_direct(now_s()) else "waiting for a link or a ferry"
    return Outcome(node=name, done=True, text=f"order to {sent.action} {text}", order=sent.number)


def router(leader: Callable[[], Awaitable[Coordinator]], operator: Callable[..., Awaitable[str]]) -> APIRouter:
    routes = APIRouter(dependencies=[Depends(operator)])
    Leader = Annotated[Coordinator, Depends(leader)]
    Operator = Annotated[str, Depends(operator)]

    @routes.get("/status")
    async def status(coordinator: Leader) -> FleetView:
        """Every node and area, the moves that wait for approval, and the unmet requests."""
        return fleet_view(coordinator)

    @routes.get("/library")
    async def library(
        coordinator: Leader,
        q: Annotated[str, Query(max_length=200)] = "",
        start: Annotated[int, Query(ge=0, le=10**8)] = 0,
        count: Annotated[int, Query(ge=1, le=1000)] = 100,
        sites: bool = False,
    ) -> LibraryView:
        """A page of the catalogue, with which areas have each item. With `sites`, a site is one item."""
        await coordinator.upkeep.notice_the_clock()
        return library_view(coordinator, q, start, count, sites=sites)

    @routes.get("/audit")
    async def audit(coordinator: Leader, count: Annotated[int, Query(ge=1, le=20_000)] = 200) -> list[Entry]:
        """The newest first."""
        return list(coordinator.audit.entries)[: -count - 1 : -1]

    @routes.post("/command")
    async def command(command: Command, coordinator: Leader, who: Operator) -> Outcomes:
        """Fly, approve, reject, hold or return, for one vehicle or all."""
        controller = coordinator.dispatch.controller
        coordinator.dispatch.review(now_s())
        if command.node and command.node not in controller.vehicles:
            known = ", ".join(controller.vehicles) or "none"
            raise HTTPException(
                404,
                f"{command.node} is not an aircraft of this fleet; those are {known}",
            )
        if command.to and not (command.node and command.action == "fly"):
            raise HTTPException(422, "a place is for one vehicle that is told to fly")
        everyone = [
            name
            for name in controller.vehicles
            if command.action not in ("approve", "reject") or controller.record(name).proposal
        ]
        outcomes = [
            _command_one(coordinator, command, name, who) for name in ([command.node] if command.node else everyone)
        ]
        await save(coordinator)
        return Outcomes(outcomes=outcomes)

    @routes.post("/revoke")
    async def revoke(revocation: Revocation, coordinator: Leader, who: Operator) -> Changed:
        """Shut a node or an operator out. Each node obeys from the moment that it hears."""
        member = coordinator.mailbag.members.get(revocation.name)
        if member is None or member.role == "coordinator":
            raise HTTPException(404, f"{revocation.name} is not a node or an operator of this fleet; check the name")
        if not member.revoked:
            coordinator.post.sign(
                "member", revocation.name, member.model_copy(update={"revoked": True}).model_dump_json()
            )
            coordinator.audit.add(who, revocation.name, "revoked")
        await save(coordinator)
        return Changed(names=[revocation.name])

    return routes
