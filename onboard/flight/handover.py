"""An order that waits for a pilot, who hands the aircraft over by selecting Mission mode. No I/O.

This is for an anchor that only a ferry reaches. Its orders are never fresh, so the consent is the pilot's own.
"""

import math

from onboard.flight.telemetry import Telemetry
from skycache.geo import px4
from skycache.geo.network import ON_LINE_M
from skycache.geo.places import Position

HOW = "its pilot can hand over by selecting Mission mode, once the buzzer has chirped"
_STILL_M_S = 1


class Handover:
    def __init__(self, telemetry: Telemetry) -> None:
        self.problem = ""  # why its mission is not aboard
        self._telemetry = telemetry
        self._loaded: tuple[Position, bool] | None = None  # where the aircraft was, and whether in the air

    def forget(self) -> None:
        self._loaded = None

    def mark_loaded(self, position: Position, *, airborne: bool) -> None:
        self._loaded, self.problem = (position, airborne), ""

    @property
    def may_load(self) -> bool:
        """Not while PX4 uses the mission that it has, as it may in a Return too."""
        return not self._telemetry.in_failsafe and (not self._telemetry.armed or self._telemetry.mode in px4.BY_HAND)

    @property
    def needs_loading(self) -> bool:
        telemetry = self._telemetry
        if not self.may_load or not telemetry.position:
            return False
        is_still = math.hypot(telemetry.east_m_s, telemetry.north_m_s) < _STILL_M_S
        position, airborne = self._loaded or (None, None)
        has_moved = (
            not position or position.distance_m(telemetry.position) > ON_LINE_M or airborne != telemetry.airborne
        )
        return is_still and has_moved

    @property
    def is_made(self) -> bool:
        """A mission that PX4 takes up again after a failsafe is no handover, so a failsafe must `forget`."""
        return self._loaded is not None and self._telemetry.armed and self._telemetry.mode == px4.MISSION
