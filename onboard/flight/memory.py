"""What the gate must still know after a restart."""

from typing import Literal

from pydantic import BaseModel

from onboard.flight.energy import Count
from onboard.flight.mission import Mission, WireItem
from skycache.geo.places import LatLon
from skycache.protocol.plans import Order, Route
from skycache.protocol.reports import NodeTime, OrderResult

FORMAT = 2  # 1 is the same, but for routes with no ways, items with no charge, and fields that it lacks
_MINUTE_MS = 60_000


class Override(BaseModel):
    reason: str
    since: NodeTime
    is_failsafe: bool = False  # and no pilot has chosen a mode since
    pad: LatLon | None = None  # where its mission would have landed. PX4 takes wherever it comes down for home.
    autopilot_ms: int = 0  # on that clock; 0 once the autopilot has restarted, which shows that someone is with it

    def at(self, boot_ms: int) -> "Override":
        """It keeps up with the autopilot's clock for a while, so that a restart shows even to a node that shares it."""
        if boot_ms < self.autopilot_ms:
            return self.model_copy(update={"autopilot_ms": 0})
        is_behind = 0 < self.autopilot_ms < min(boot_ms - _MINUTE_MS, 10 * _MINUTE_MS)
        return self.model_copy(update={"autopilot_ms": boot_ms}) if is_behind else self


class Offer(BaseModel):
    """An operator's order that waits for a pilot to hand the aircraft over."""

    number: int
    order: Order
    missions: tuple[Mission, ...] = ()  # one of these is aboard, unless the pilot has loaded another


class Memory(BaseModel):
    format: int = FORMAT
    last_order: int = 0
    result: OrderResult | None = None
    override: Override | None = None
    in_control: bool = False
    action: Literal["fly", "hold", "return"] | None = None  # the standing order...
    route: Route | None = None  # ...whose route also gives the way home
    standing: int = 0  # its number
    reason: str = ""
    loan_s: float = 0  # the charge that a hold may take from the reserve
    offer: Offer | None = None
    count: Count | None = None
    stuck_percent: float | None = None  # what the gauge showed all through a flight, and still shows
    left_aboard: Mission | None = None  # when control was lost in the air
    mission: Mission | None = None
    sent_mission: Mission | None = None  # it may or may not have arrived
    own_fences: tuple[tuple[WireItem, ...], ...] = ()  # any other fence on the autopilot is the pilot's
    audit_serial: int = 0

    def stand(self, number: int, order: Order, route: Route, loan_s: float = 0) -> None:
        self.standing, self.action, self.route, self.reason = number, order.action, route, order.reason
        self.loan_s = loan_s

    def turn_home(self, reason: str) -> None:
        self.action, self.reason, self.loan_s = "return", reason, 0
