"""Noticing that this computer's date has been set, also while the coordinator was not running."""

import time

from skycache.protocol.envelopes import Message
from skycache.runtime.boot import BOOT_ID, since_boot_s

STEP_S = 30


class ClockReading(Message):
    """How the date stood to the time since the boot, from a listing on."""

    boot: str = ""
    offset_s: float = 0
    after_listing: int = 0

    @classmethod
    def now(cls, after_listing: int) -> "ClockReading":
        return cls(boot=BOOT_ID, offset_s=time.time() - since_boot_s(), after_listing=after_listing)

    def step_s(self, later: "ClockReading") -> float:
        """Across a boot, a step cannot be told from time spent switched off."""
        step_s = later.offset_s - self.offset_s
        return step_s if later.boot == self.boot and abs(step_s) > STEP_S else 0
