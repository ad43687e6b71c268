"""Runs a module as if on a machine of its own, just booted, that keeps a rehearsal's clock.

python -m sitl.launcher CLOCK_FILE SLOT MODULE [ARGUMENT...]
"""

import runpy
import sys
import uuid
from pathlib import Path

from sitl.clock import Clock

_UPTIME_S = 20  # when a daemon starts


def main() -> None:
    path, slot, module, *sys.argv[1:] = sys.argv[1:]
    clock = Clock(Path(path))
    is_node = sys.argv[1:2] == ["node"]  # its peers time out on its threads, but nobody does on the planner's
    with clock.installed(int(slot), boot_s=clock.now_s() - _UPTIME_S, waits_for_threads=is_node):
        if is_node:  # before anything takes a copy of it
            import onboard.clock

            onboard.clock.BOOT_ID = str(uuid.uuid4())
        runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    main()
