"""The node's clocks. Wall time may be 1970 or may jump, so nothing is timed by it."""

import time
from typing import Literal, get_args

from onboard.rules.reply import Moment
from skycache.protocol.plans import PLAUSIBLE_UNIX_S
from skycache.runtime import boot

BOOT_ID, now_s = boot.BOOT_ID, boot.since_boot_s


def moment() -> Moment:
    return Moment(BOOT_ID, now_s(), time.time())


Teller = Literal["peer", "coordinator", "gps"]


class WallClock:
    """The date, from someone who can know it. The machine's own clock has no battery, and is never asked."""

    def __init__(self) -> None:
        self.source: Teller | None = None
        self._offset_s = 0.0
        self._fleet_offset_s: float | None = None

    def set(self, unix_s: float, source: Teller) -> None:
        if unix_s > PLAUSIBLE_UNIX_S and (
            source == "coordinator" or (source == "peer" and self._fleet_offset_s is None)
        ):
            self._fleet_offset_s = unix_s - now_s()
        ranks = (None, *get_args(Teller))
        # Peers only pass on what they were told, so one peer's word never replaces another's.
        if unix_s > PLAUSIBLE_UNIX_S and ranks.index(source) >= max(ranks.index(self.source), 2 * bool(self.source)):
            self.source, self._offset_s = source, unix_s - now_s()

    def unix_s(self) -> float | None:
        return now_s() + self._offset_s if self.source else None

    def fleet_unix_s(self) -> float | None:
        """By the coordinator's clock if that has been heard, even if it is wrong, since it dates all that it signs."""
        return self.unix_s() if self._fleet_offset_s is None else now_s() + self._fleet_offset_s
