"""An order that waits for a pilot, who hands the aircraft over by selecting Mission mode. No I/O.

This is for an anchor that only a ferry reaches. Its orders are never fresh, so the consent is the pilot's own.
"""

import math
from typing import TYPE_CHECKING

from onboard.flight.actions import Failed
from onboard.flight.memory import Offer
from onboard.flight.procedures import Procedure
from onboard.flight.ways import Impossible
from skycache.geo import px4
from skycache.geo.network import ON_LINE_M
from skycache.geo.places import Position

if TYPE_CHECKING:
    from onboard.flight.gate import Gate

HOW = "its pilot can hand over by selecting Mission mode, once the buzzer has chirped"
_STILL_M_S = 1
_RETRY_S = 15


class Handover:
    def __init__(self, gate: "Gate") -> None:
        self.problem = ""  # why its mission is not aboard
        self.is_loading = False
        self._gate, self._memory, self._telemetry = gate, gate.memory, gate.telemetry
        self._loaded: tuple[Position, bool] | None = None  # where the aircraft was, and whether in the air
        self._retry_s = 0.0

    def forget(self) -> None:
        self._loaded, self._retry_s = None, 0

    def observe(self) -> None:
        gate, memory, offer = self._gate, self._memory, self._memory.offer
        if self._telemetry.in_failsafe or not offer:  # a mission that PX4 takes up again by itself is no handover
            self.forget()
        if self.is_loading and not (offer and self._may_load):
            gate.abandon("")
        if offer and offer.order.route and not memory.in_control and self.is_made:
            self.forget()
            memory.stand(offer.number, offer.order, offer.order.route)
            memory.in_control, memory.override, memory.mission = True, None, offer.missions[-1]
            memory.offer = offer if gate.limits.launch == "never" else None  # for its next battery too
            gate.navigator.progress, gate.procedures.has_checked = None, False
            gate.navigator.is_due = True  # for the mission that goes to the station
            gate.conclude(offer.number, "accepted", "its pilot handed it over")

    @property
    def is_made(self) -> bool:
        return self._loaded is not None and self._telemetry.armed and self._telemetry.mode == px4.MISSION

    @property
    def _may_load(self) -> bool:
        """Not while PX4 uses the mission that it has, as it may in a Return too."""
        return not self._telemetry.in_failsafe and (not self._telemetry.armed or self._telemetry.mode in px4.BY_HAND)

    def loading(self) -> Procedure | None:
        """If that is due: the mission begins where the aircraft is, so it is made afresh wherever that stops."""
        telemetry, offer, here = self._telemetry, self._memory.offer, self._telemetry.position
        if not offer or not here or not self._may_load or self._gate.now_s < self._retry_s:
            return None
        position, airborne = self._loaded or (None, None)
        has_moved = not position or position.distance_m(here) > ON_LINE_M or airborne != telemetry.airborne
        is_still = math.hypot(telemetry.east_m_s, telemetry.north_m_s) < _STILL_M_S
        return self._load(offer, (here, telemetry.airborne)) if has_moved and is_still else None

    def _load(self, offer: Offer, where: tuple[Position, bool]) -> Procedure:
        gate, self._loaded, self.is_loading = self._gate, None, True
        try:
            yield from gate.procedures.load(offer)
        except (Failed, Impossible) as error:
            if str(error) != self.problem:
                gate.note("not ready for the pilot", str(error))
            self.problem, self._retry_s = str(error), gate.now_s + _RETRY_S
        else:
            if self._memory.offer:
                self._loaded, self.problem = where, ""
                gate.note("ready for the pilot")
