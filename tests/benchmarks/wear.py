"""What an anchor writes to its card in a day, idle and in use, counted at the block device with ext4's journal.

Run as root: `python -m tests.benchmarks.wear`. It needs iproute2, e2fsprogs and two loop devices.
The two anchors are neighbours, so the idle one also bears whatever the busy one's reports cause.
"""

import argparse
import contextlib
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.air import AirFleet, file_name, write_files
from tests.support.http import until
from tests.support.namespaces import isolate

ANCHORS = "idle", "busy"
DAY_S, SECTOR_BYTES = 86_400, 512


class Card:
    def __init__(self, stack, place, size_bytes):
        place.mkdir()
        with (image := place.parent / "card.img").open("wb") as file:
            file.truncate(size_bytes)
        eager = "lazy_itable_init=0,lazy_journal_init=0"  # or the kernel would finish formatting it while we count
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", "-E", eager, image], check=True)
        subprocess.run(["mount", "-o", "loop", image, place], check=True)
        stack.callback(subprocess.run, ["umount", "--lazy", place])
        (place / "lost+found").rmdir()
        self._place, device = place, place.stat().st_dev
        self._counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")

    def sync(self):
        subprocess.run(["sync", "--file-system", self._place], check=True)

    @property
    def written_bytes(self):
        return int(self._counters.read_text().split()[6]) * SECTOR_BYTES


def stocked_fleet(stack, folder, options):
    nodes = {"base": {"role": "ground"}}
    nodes |= {name: {"role": "anchor", "capacity": options.card_bytes // 2} for name in ANCHORS}
    pairs = [("base", "coordinator"), ANCHORS, *((a, b) for a in ANCHORS for b in ("base", "coordinator"))]
    fleet = AirFleet(stack, folder, nodes, pairs)
    cards = {name: Card(stack, folder / name / "data", options.card_bytes) for name in ANCHORS}
    fleet.start(*fleet.hosts)
    fleet.wait_for_ground("base")
    fleet.operator("publish", write_files(folder / "files", options.files, options.file_bytes))
    until(lambda: all(len(fleet.segments(name)) >= options.files for name in ANCHORS), 900, 1)
    return fleet, cards


def hit(fleet, number, client):
    reply = fleet.get("busy", f"files/{file_name(number)}", source=f"127.1.{client // 250}.{client % 250 + 1}")
    assert (reply.status, reply.source) == (200, "local")


def browse(fleet, duration_s, chance, options):
    began_s = time.monotonic()
    for count in range(1, round(duration_s * options.hits_per_s) + 1):
        hit(fleet, chance.randrange(options.files), chance.randrange(options.clients))
        time.sleep(max(0, began_s + count / options.hits_per_s - time.monotonic()))


def measure(fleet, cards, options):
    chance = random.Random(0)
    for number in range(options.files if options.warm else 0):
        hit(fleet, number, number % options.clients)
    browse(fleet, options.settle_s, chance, options)
    for card in cards.values():
        card.sync()
    began_s, before = time.monotonic(), {name: card.written_bytes for name, card in cards.items()}
    logged = {name: fleet.processes[name].log.stat().st_size for name in cards}
    for _ in range(options.readings):  # with no sync, which would itself write
        browse(fleet, options.window_s / options.readings, chance, options)
        so_far = ", ".join(f"{name} {(card.written_bytes - before[name]) / 1e6:.2f} MB" for name, card in cards.items())
        print(f"  after {time.monotonic() - began_s:.0f} s: {so_far}", flush=True)
    daily_mb = DAY_S / (time.monotonic() - began_s) / 1e6  # for each byte in the window
    for name, card in cards.items():
        card.sync()
        fleet.processes[name].require_running()
        card_mb = (card.written_bytes - before[name]) * daily_mb
        log_mb = (fleet.processes[name].log.stat().st_size - logged[name]) * daily_mb
        use = "idle" if name == "idle" else f"{options.hits_per_s:g} hits a second"
        print(f"{use}: {card_mb:.1f} MB a day, and {log_mb:.1f} MB of log lines besides", flush=True)


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--files", type=int, default=3000)
    add("--file-bytes", type=int, default=10_000)
    add("--card-bytes", type=int, default=4 << 30)
    add("--hits-per-s", type=float, default=5)
    add("--clients", type=int, default=20)
    add("--settle-s", type=float, default=60, help="between stocking the anchors and the window")
    add("--window-s", type=float, default=1200)
    add("--readings", type=int, default=10, help="printed along the way")
    add("--warm", action="store_true", help="read every file first, to leave out its daily update of the access time")
    return parser.parse_args()


if __name__ == "__main__":
    chosen = read_options()
    isolate()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as closing:
        measure(*stocked_fleet(closing, Path(scratch), chosen), chosen)
