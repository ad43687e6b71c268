"""Runs a module as if on a machine of its own, just booted, that keeps a rehearsal's clock.

python -m sitl.launcher CLOCK_FILE SLOT MODULE [ARGUMENT...]
"""

import runpy
import sys
import uuid
from pathlib import Path

from sitl.clock import Clock, Patience

_UPTIME_S = 20  # when a daemon starts
# Peers time out on a node's writes to disk, but not on its reading a whole library. A plan may be a little late.
_PATIENCE = {"node": Patience(0.5, real_s=1), "coordinator": Patience(20)}


def main() -> None:
    path, slot, module, *sys.argv[1:] = sys.argv[1:]
    clock = Clock(Path(path))
    command = "".join(sys.argv[1:2])
    with clock.installed(int(slot), clock.now_s() - _UPTIME_S, _PATIENCE.get(command)):
        if command == "node":  # before anything takes a copy of it
            import onboard.clock

            onboard.clock.BOOT_ID = str(uuid.uuid4())
        runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    main()
