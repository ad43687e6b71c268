"""This boot of the computer, and the time since. That clock never jumps, and it counts a laptop's sleep too."""

import time
import uuid
from pathlib import Path

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return str(uuid.uuid4())  # then every start counts as a reboot, which errs on the safe side


BOOT_ID = _boot_id()


def since_boot_s() -> float:
    return time.clock_gettime(_CLOCK)
