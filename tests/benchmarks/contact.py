"""What repeated short contacts carry from a ferry to an anchor, beside rsync, and what an idle link costs.

Run as root: `python -m tests.benchmarks.contact`. It needs iproute2, nftables, ethtool and rsync.
The rate counts headers and acknowledgements, so TCP itself can deliver about 93 % of it.
"""

import argparse
import contextlib
import itertools
import math
import random
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from sitl.processes import Process
from tests.support.air import AirFleet, Host, Link, ferry_fleet, write_files
from tests.support.http import SEGMENT, until
from tests.support.namespaces import isolate
from tests.support.usage import folder_bytes

RSYNC_DAEMON = "use chroot = no\nreverse lookup = no\nuid = 0\ngid = 0\nlog file = /dev/null\n[library]\npath = {}\n"


class Cargo(NamedTuple):
    kind: str
    folder: Path
    files: int
    file_bytes: int
    contacts: int


class Skycache:
    def __init__(self, stack, folder, cargo, options):
        self._fleet = fleet = ferry_fleet(stack, folder)
        self._begun, self.link = folder / "anchor/data/begun", fleet.links["ferry", "anchor"]
        fleet.start(*fleet.hosts)
        fleet.wait_for_ground("base")
        until(lambda: fleet.status()["anchor"]["capacity_bytes"], 300, 1)  # they have met
        self.link.down()
        fleet.operator("publish", cargo.folder)
        segments = cargo.files * math.ceil(cargo.file_bytes / SEGMENT)
        until(lambda: len(fleet.segments("ferry")) >= segments, options.load_s, 2)
        until(lambda: fleet.status()["anchor"]["planned_objects"] >= cargo.files, options.load_s, 2)
        fleet.wait_for_quiet(60)  # the anchor's plan is aboard too
        for name in ("base", "coordinator"):
            fleet.links["ferry", name].down()
        fleet.stop("base", "coordinator", patience_s=0)  # out of reach, they would only take CPU time
        assert not fleet.segments("anchor")

    def held_bytes(self):
        """Verified, and not yet."""
        return sum(entry.stat().st_size for entry in self._fleet.segments("anchor")), folder_bytes(self._begun)


class Rsync:
    def __init__(self, stack, folder, cargo, options):
        self._ferry, self._anchor = Host(stack, 1), Host(stack, 2)
        self._folder, self._file_bytes, self._over = folder, cargo.file_bytes, threading.Event()
        self.link = Link(stack, self._ferry, self._anchor)
        self.link.down()
        (folder / "rsyncd.conf").write_text(RSYNC_DAEMON.format(cargo.folder))
        daemon = "rsync", "--daemon", "--no-detach", f"--config={folder}/rsyncd.conf"
        stack.callback(Process("rsyncd", [*self._ferry.prefix, *daemon], folder / "rsyncd.log").kill)
        (puller := threading.Thread(target=self._pull, args=(options.rsync_timeout_s,))).start()
        stack.callback(puller.join)
        stack.callback(self._over.set)

    def _is_in_reach(self):
        """rsync could try only once a second, so it is told within a tenth."""
        with self._anchor.inside(), socket.socket() as probe:
            probe.settimeout(0.08)
            return probe.connect_ex((self._ferry.address, 873)) == 0

    def _pull(self, timeout_s):
        flags = "--recursive", "--append-verify", "--no-motd", "--contimeout=1"
        command = *self._anchor.prefix, "rsync", *flags, f"{self._ferry.address}::library/", self._folder / "copy"
        while not self._over.wait(0.02):
            if self._is_in_reach():
                client = Process("rsync", command, self._folder / "rsync.log")
                self._watch(client, timeout_s)
                client.stop()

    def _watch(self, client, timeout_s):
        """Until it ends or hears nothing. Its own --timeout outlasts a silence, and so delays the next contact."""
        heard_bytes, heard_s = None, time.monotonic()
        while client.exit_status is None and time.monotonic() < heard_s + timeout_s and not self._over.wait(0.05):
            if (now_bytes := self._anchor.received_bytes(f"to{self._ferry.number}")) != heard_bytes:
                heard_bytes, heard_s = now_bytes, time.monotonic()

    def held_bytes(self):
        """In whole files, and in the rest."""
        sizes = [file.stat().st_size for file in self._folder.glob("copy/*/*")]
        whole_bytes = sizes.count(self._file_bytes) * self._file_bytes
        return whole_bytes, sum(sizes) - whole_bytes


RIVALS = {"skycache": Skycache, "rsync": Rsync}


def make_cargo(folder, kind, mbit_s, options):
    """More than the contacts could carry. Films need enough contacts for a segment to be under 5 % of the whole."""
    usual = 3 if kind == "tiles" or mbit_s >= 50 else 8 if mbit_s >= 5 else 40
    contacts, file_bytes = options.contacts or usual, options.film_bytes if kind == "films" else options.tile_bytes
    files = math.ceil(1.05 * contacts * options.contact_s * mbit_s * 125_000 / file_bytes)
    files = max(files, options.least_tiles) if kind == "tiles" else files
    return Cargo(kind, write_files(folder / kind, files, file_bytes), files, file_bytes, contacts)


def idle_cpu_s():
    """Of the machine's average core."""
    cores = [line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu")][1:]
    return sum(int(core[4]) + int(core[5]) for core in cores) / 100 / len(cores)


def measure(label, rival, cargo, mbit_s, options):
    chance, contact_s, idle_s, totals_bytes = random.Random(0), 0, 0, [0]
    time.sleep(options.silence_s)
    for _ in range(cargo.contacts):
        time.sleep(chance.random())  # so that no retry timer keeps step with the contacts
        rival.link.up()
        began_s, idle_before_s = time.monotonic(), idle_cpu_s()
        time.sleep(options.contact_s)
        rival.link.down()
        contact_s += time.monotonic() - began_s
        idle_s += idle_cpu_s() - idle_before_s
        time.sleep(options.silence_s)
        verified_bytes, partial_bytes = rival.held_bytes()
        totals_bytes.append(verified_bytes)
    could_bytes = mbit_s * 125_000 * contact_s
    each = " ".join(f"{(b - a) * cargo.contacts / could_bytes:.0%}" for a, b in itertools.pairwise(totals_bytes))
    shares = f"{verified_bytes / could_bytes:.1%} verified, and {partial_bytes / could_bytes:.1%} in parts"
    print(f"{label}: {shares} (by contact: {each}; machine {1 - idle_s / contact_s:.0%} busy)", flush=True)


def run_together(folder, cells, mbit_s, options):
    """All are loaded before any is measured, since loading takes the whole machine."""

    def load(cargo, loss_percent, name):
        label = f"{mbit_s:g} Mbit/s, {cargo.kind}, {loss_percent:g} % loss, {name}"
        try:
            rival = RIVALS[name](stack, Path(tempfile.mkdtemp(dir=scratch)), cargo, options)
        except (AssertionError, OSError) as error:
            return print(f"{label}: the ferry could not be loaded: {error!r}", flush=True)
        rival.link.shape(mbit_s, loss_percent)
        return label, rival, cargo

    # A child dies with the thread that started it, so the pool must last as long as the cells.
    with ThreadPoolExecutor(len(cells)) as pool, contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
        loaded = list(filter(None, pool.map(lambda cell: load(*cell), cells)))
        list(pool.map(lambda each: measure(*each, mbit_s, options), loaded))


def idle(stack, folder, idle_s):
    nodes = {"base": {"role": "ground"}, "near": {"role": "anchor"}, "next": {"role": "anchor"}}
    pairs = ("base", "coordinator"), ("near", "base"), ("near", "coordinator"), ("near", "next")
    fleet = AirFleet(stack, folder, nodes, pairs)
    fleet.start(*fleet.hosts)
    time.sleep(20)
    before = {other: fleet.links["near", other].sent_bytes for other in ("coordinator", "next")}
    time.sleep(idle_s)
    for other, sent_bytes in before.items():
        rate = (fleet.links["near", other].sent_bytes - sent_bytes) / idle_s
        print(f"idle link to {other}: {rate:.0f} bytes a second, both ways, with headers", flush=True)


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add, kinds = parser.add_argument, ["films", "tiles", "idle"]
    add("--kinds", nargs="+", choices=kinds, default=kinds)
    add("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    add("--mbit-s", nargs="+", type=float, default=[1, 10, 100])
    add("--loss-percent", nargs="+", type=float, default=[0, 5])
    add("--contacts", type=int, help="by default 3, but 40 and 8 for films at 1 and 10 Mbit/s")
    add("--contact-s", type=float, default=20)
    add("--silence-s", type=float, default=5, help="between contacts, and up to 1 s more")
    add("--film-bytes", type=int, default=30_000_000)
    add("--tile-bytes", type=int, default=10_000)
    add("--least-tiles", type=int, default=0, help="aboard, and news to the anchor, even if far fewer can cross")
    add("--at-once", type=int, default=8, help="the most cells that run together")
    add("--at-once-mbit-s", type=float, default=100, help="the most that their rates may add up to")
    add("--load-s", type=float, default=1200, help="how long a ferry may take to load")
    add("--rsync-timeout-s", type=float, default=2, help="of silence, after which it is started afresh")
    add("--idle-s", type=float, default=120)
    return parser.parse_args()


def main(options):
    for mbit_s in options.mbit_s:
        with tempfile.TemporaryDirectory() as scratch:
            cargoes = [make_cargo(Path(scratch), kind, mbit_s, options) for kind in options.kinds if kind != "idle"]
            cells = list(itertools.product(cargoes, options.loss_percent, options.rivals))
            at_once = max(1, min(options.at_once, int(options.at_once_mbit_s / mbit_s)))
            for first in range(0, len(cells), at_once):
                run_together(scratch, cells[first : first + at_once], mbit_s, options)
    if "idle" in options.kinds:
        with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
            idle(stack, Path(scratch), options.idle_s)


if __name__ == "__main__":
    chosen = read_options()
    isolate()
    main(chosen)
