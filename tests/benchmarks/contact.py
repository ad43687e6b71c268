"""What a 20 s contact at 100 Mbit/s carries, and what an idle node costs: `python -m tests.benchmarks.contact`."""

import math
import random
import tempfile
import time
from pathlib import Path

from tests.support.fleet import mission, running_fleet
from tests.support.http import until
from tests.support.usage import folder_bytes

CONTACT_S, BYTES_PER_S, IDLE_S = 20, 12_500_000, 120


def make_library(folder, median_bytes):
    chance, total = random.Random(0), 0
    folder.mkdir()
    while total < 1.3 * CONTACT_S * BYTES_PER_S:
        data = chance.randbytes(round(chance.lognormvariate(math.log(median_bytes), 1.2)))
        total += (folder / f"file {total}").write_bytes(data)
    return folder


def contact(folder, median_bytes):
    """The time counts from the moment that the link comes up, and only what is safe on the ferry's disk counts."""
    library = make_library(folder / "library", median_bytes)
    changes = {"radio": {"rate": BYTES_PER_S}, "planner": {"strategy": "popularity"}}
    with running_fleet(folder, mission(library, "1GiB", ("base", "ferry"), **changes), start=False) as fleet:
        fleet.link("ferry", "base", up=False)
        fleet.start()
        files = len(list(library.iterdir()))
        until(lambda: (row := fleet.view().get("ferry")) and row.planned_objects == files, 120, 1)
        until(lambda: (row := fleet.view()["ferry"]).plan_followed == row.plan_issued, every=1)
        fleet.link("ferry", "base")
        time.sleep(CONTACT_S)
        fleet.link("ferry", "base", up=False)
        time.sleep(1)
        share = sum(file.stat().st_size for file in (folder / "ferry/data/objects").iterdir() if len(file.suffix) == 65)
        share /= CONTACT_S * BYTES_PER_S
        print(f"files of median {median_bytes / 1e6:g} MB: {share:.1%} of what the link could carry", flush=True)


def idle(folder):
    with running_fleet(folder, mission(nodes=("base", "near", "next"))) as fleet:
        time.sleep(10)
        before, stored_bytes = fleet.testbed.radio.carried_bytes.copy(), folder_bytes(folder / "near/data")
        time.sleep(IDLE_S)
        carried = fleet.testbed.radio.carried_bytes - before
        assert folder_bytes(folder / "near/data") < stored_bytes + (1 << 20)
        for other in ("coordinator", "next"):
            print(f"idle link to {other}: {carried[frozenset(('near', other))] / IDLE_S:.0f} bytes a second, both ways")


if __name__ == "__main__":
    for median in (2_000_000, 100_000):
        with tempfile.TemporaryDirectory() as scratch:
            contact(Path(scratch), median)
    with tempfile.TemporaryDirectory() as scratch:
        idle(Path(scratch))
