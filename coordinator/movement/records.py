"""What the controller keeps about each aircraft, and must still know after a restart."""

from typing import Literal

from pydantic import AliasChoices, BaseModel, Field

from skycache.geo.places import LatLon
from skycache.protocol.plans import Route

FORMAT = 2  # 1 is the same, but for approvals, and routes with no ways


class Proposal(BaseModel):
    id: str
    route: Route | None  # None: return
    reason: str
    area: str | None
    gain: float | None
    schedule: tuple[Route, ...] = ()  # all that a ferry would then fly, again and again, with no further approval


class Approval(BaseModel):
    by: str
    flights: list[list[LatLon]]  # the stops of each
    until_unix_s: float | None = None  # it lapses then, unless its ferry is heard to be flying, or ready to

    def covers(self, route: Route, within_m: float) -> bool:
        """Its holds, its lane and the order of its stops may differ."""
        return any(
            all(
                any(stop.place.distance_m(place) <= within_m for place in places) for stop in route.stops if stop.hold_s
            )
            for places in self.flights
        )


class Sent(BaseModel):
    number: int
    action: Literal["fly", "hold", "return"]
    route: Route | None
    area: str | None
    boot: str
    expires_s: float  # on the vehicle's clock
    undo: tuple[str | None, LatLon | None] | None = None  # `paused_by` and `sent_to`, for if it is not obeyed


class Record(BaseModel):
    sent: Sent | None = None  # and not yet answered
    standing: Sent | None = None
    former: list[Route] = []  # whose lines it may still be on
    abandoned: Route | None = None  # taken from the gate in the air, while PX4 may yet fly it
    offered: Sent | None = None  # its pilot may hand it over for this at any time
    proposal: Proposal | None = None
    rejected: Proposal | None = None
    approval: Approval | None = None
    paused_by: str | None = None  # an operator has told it to hold or return, and the planner must leave it be
    sent_to: LatLon | None = None  # an operator's own station for it
    problem: str = ""
    refusals: int = 0
    audit_serial: int = 0

    @property
    def post(self) -> str | None:
        order = self.sent or self.standing
        return order.area if order and order.action == "fly" else None

    @property
    def flying(self) -> Route | None:
        return self.standing.route if self.standing and self.standing.action == "fly" else None

    @property
    def reserved(self) -> list[Route]:
        """The routes that it may be on, or may be sent along as they stand."""
        waiting = self.proposal if self.proposal and self.proposal.route and not self.proposal.route.once else None
        orders = (self.offered, self.standing, self.sent, waiting)
        return [*filter(None, [self.abandoned]), *self.former, *(each.route for each in orders if each and each.route)]


class Records(BaseModel):
    format: int = 1
    aircraft: dict[str, Record] = Field({}, validation_alias=AliasChoices("aircraft", "dockets"))
