"""What the gate must still know after a restart."""

from typing import Literal

from pydantic import BaseModel

from onboard.flight.mission import Mission, WireItem
from skycache.protocol.plans import Order, Route
from skycache.protocol.reports import NodeTime, OrderResult

FORMAT = 2  # 1 is the same, but for routes with no ways, and items with no charge


class Override(BaseModel):
    reason: str
    since: NodeTime


class Memory(BaseModel):
    format: int = FORMAT
    last_order: int = 0
    result: OrderResult | None = None
    override: Override | None = None
    in_control: bool = False
    action: Literal["fly", "hold", "return"] | None = None  # the standing order...
    route: Route | None = None  # ...whose route also gives the way home
    reason: str = ""
    mission: Mission | None = None
    sent_mission: Mission | None = None  # it may or may not have arrived
    own_fences: tuple[tuple[WireItem, ...], ...] = ()  # any other fence on the autopilot is the pilot's
    audit_serial: int = 0

    def stand(self, order: Order, route: Route) -> None:
        self.action, self.route, self.reason = order.action, route, order.reason
