"""A fleet with a large library: publishing it, memory, starting, and how soon an urgent notice crosses a slow link.

Run as root: `python -m tests.benchmarks.library`. It needs iproute2, nftables and ethtool.
For the growth at a million, add `--files 1000000 --small 256MiB --folder DIR`. Once it says that it has published,
it can be stopped, and run again with `--preload`.
"""

import argparse
import contextlib
import random
import sqlite3
import statistics
import tempfile
import time
from pathlib import Path

from onboard.mesh import names
from skycache.protocol.cards import ENVELOPE
from skycache.protocol.plans import LISTING
from tests.support.air import ferry_fleet, file_name, write_files
from tests.support.archives import archive_of
from tests.support.http import noise, until
from tests.support.namespaces import isolate
from tests.support.usage import resident_mib

CARRIERS = "ferry", "anchor"
STAGES = ["learn", "restart", "unchanged", "notice", "film"]


def say(line):
    print(line, flush=True)


def seconds_until(condition, began_s, limit_s, every_s):
    """Infinite if it does not come about, so that the other figures are still taken."""
    with contextlib.suppress(AssertionError, OSError):
        until(condition, began_s + limit_s - time.monotonic(), every_s)
        return time.monotonic() - began_s
    return float("inf")


def preload(folder):
    """Write the coordinator's listings straight into each stopped node's archive, with no signature to check."""
    with contextlib.ExitStack() as stack:
        source, *files = (
            stack.enter_context(contextlib.closing(sqlite3.connect(folder / path)))
            for path in ("coordinator/data/coordinator.sqlite", *(f"{n}/data/mail.sqlite" for n in ("base", *CARRIERS)))
        )
        archives = [archive_of(database=file) for file in files]
        for file in files:
            file.execute("PRAGMA cache_size=-500000")
        for (text,) in source.execute("SELECT envelope FROM envelopes WHERE slot LIKE 'listing/%'"):
            listing = LISTING.validate_json((envelope := ENVELOPE.validate_json(text)).body)
            for archive in archives:
                if archive.keep(envelope, 0):
                    names.put(archive.database, listing)
        for file in files:
            file.commit()


class Trial:
    def __init__(self, fleet, options):
        self.fleet, self.options, self.radio = fleet, options, fleet.links["ferry", "anchor"]
        self.batches = {"first": options.batch, "bulk": options.files, "last": options.batch}

    def publish(self):
        for name, count in self.batches.items():
            folder = write_files(self.fleet.folder / "files" / name, count, self.options.file_bytes)
            began_s = time.monotonic()
            self.fleet.operator("publish", folder)
            took_s = time.monotonic() - began_s
            say(f"publish, {name} {count} files: {took_s:.1f} s, {1000 * took_s / count:.2f} ms each")
        self.say_peaks("after publishing")

    def say_peaks(self, when):
        peaks = ", ".join(f"{name} {self.fleet.peak_mib(name):.0f}" for name in self.fleet.processes)
        say(f"peak MiB {when}: {peaks}")

    def _serves_a_sample(self, name):
        """From outside, this is the only sign that a node knows of files that it does not hold."""
        sample = [
            f"{batch}/{file_name(number)}"
            for batch, count in self.batches.items()
            for number in (count - 1, *random.Random(0).choices(range(count), k=15))
        ]
        return all(self.fleet.get(name, file, "HEAD", timeout=60).status == 200 for file in sample)

    def learn(self):
        fleet, total, began_s = self.fleet, sum(self.batches.values()), time.monotonic()
        fleet.start(*CARRIERS)
        every_s = max(1, total / 30_000)  # listing the store takes CPU time from the nodes
        for name in CARRIERS:
            if self.options.small:
                took_s = seconds_until(lambda n=name: self._serves_a_sample(n), began_s, self.options.learn_s, 2)
            else:
                took_s = seconds_until(
                    lambda n=name: len(fleet.segments(n)) >= total, began_s, self.options.learn_s, every_s
                )
            what = "serves a sample of the files" if self.options.small else "holds every file"
            say(f"{name} {what} after {took_s:.0f} s; it has {len(fleet.segments(name))} of {total}")
        self._settle(max(60, began_s + self.options.learn_s - time.monotonic()), quiet_s=12)  # longer than a plan lasts
        self.say_peaks(f"after learning, {time.monotonic() - began_s:.0f} s in all")

    def _settle(self, timeout_s=120, quiet_s=3):
        if not self.fleet.wait_for_quiet(timeout_s, quiet_s):
            say(f"the links were still busy after {timeout_s:.0f} s, so the next figure may include a backlog")

    def restart(self):
        """One at a time, so that its peers are up."""
        fleet = self.fleet
        for name in (*CARRIERS, "base", "coordinator"):
            fleet.stop(name, patience_s=self.options.stop_s)
            is_node, began_s = name != "coordinator", time.monotonic()
            fleet.launch(name)
            took_s = seconds_until(
                lambda n=name, is_node=is_node: fleet.metric(n, "peers_in_reach" if is_node else "coordinator_leading"),
                began_s,
                self.options.wait_s,
                0.05,
            )
            self._settle()
            peak_mib = resident_mib(fleet.processes[name].pid, peak=True)
            say(f"{name} restarted: {'trading' if is_node else 'leading'} after {took_s:.1f} s, {peak_mib:.0f} MiB")

    @contextlib.contextmanager
    def _contact(self):
        """The ferry leaves the base, both sides restart, and they meet. Afterwards everyone catches up."""
        home = [self.fleet.links["ferry", name] for name in ("base", "coordinator")]
        for link in (self.radio, *home):
            link.down()
        self.radio.shape(self.options.mbit_s)
        self.fleet.stop(*CARRIERS, patience_s=self.options.stop_s)
        self.fleet.start(*CARRIERS)
        time.sleep(random.uniform(0, 2))
        sent_bytes, began_s = self.radio.sent_bytes, time.monotonic()
        self.radio.up()
        yield began_s, lambda: self.radio.sent_bytes - sent_bytes
        self.radio.shape()
        for link in home:
            link.up()
        until(lambda: self.fleet.metric("ferry", "peers_in_reach") == 2, self.options.wait_s, 0.2)
        self._settle()

    def unchanged(self):
        with self._contact() as (_, crossed_bytes):
            time.sleep(self.options.contact_s)
            met = "" if self.fleet.metric("anchor", "peers_in_reach") else "; they are not in touch"
            say(f"a {self.options.contact_s:g} s contact with nothing new: {crossed_bytes() / 1000:.1f} kB{met}")

    def _holds(self, node, name, data):
        reply = self.fleet.get(node, name, cache_control="only-if-cached")
        return reply.status == 200 and reply.body == data

    def _one_notice(self, label, sizes_bytes):
        """The last of `sizes_bytes` is the notice."""
        fleet, files = self.fleet, {name: noise(size, name) for name, size in sizes_bytes.items()}
        self.radio.down()
        for name, data in files.items():
            (fleet.folder / name).write_bytes(data)
            fleet.operator("publish", fleet.folder / name, "--urgent")
        until(lambda: all(self._holds("ferry", *file) for file in files.items()), self.options.wait_s, 0.5)
        self._settle()
        notice = files.popitem()
        with self._contact() as (began_s, crossed_bytes):
            took_s = seconds_until(lambda: self._holds("anchor", *notice), began_s, self.options.notice_s, 0.02)
            crossed_kb = crossed_bytes() / 1000
            say(f"{label}: {took_s:.2f} s, {crossed_kb:.1f} kB")
            for film in files:  # or they would fill a small node
                fleet.operator("withdraw", film)
        return took_s, crossed_kb

    def _notices(self, label, with_film):
        results = []
        for number in range(self.options.repeats):
            film = {f"film-{number}.mp4": self.options.film_bytes} if with_film else {}
            notice = {f"{label.replace(' ', '-')}-{number}.bin": self.options.notice_bytes}
            results.append(self._one_notice(f"  {label}, {number + 1}", film | notice))
        times_s, sizes_kb = zip(*results, strict=True)
        median = f"median {statistics.median(times_s):.2f} s and {statistics.median(sizes_kb):.1f} kB"
        say(f"{label}: {median}, worst {max(times_s):.2f} s and {max(sizes_kb):.1f} kB")

    def notice(self):
        self._notices("notice alone", with_film=False)

    def film(self):
        self._notices("notice behind a film", with_film=True)


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--stages", nargs="*", choices=STAGES, default=STAGES, help="after publishing; any of them implies learn")
    add("--folder", type=Path, help="keep the fleet here; if it is there already, go on from after its publishing")
    add("--preload", action="store_true", help="in a kept folder whose nodes have run, hand them the whole catalogue")
    add("--files", type=int, default=100_000)
    add("--batch", type=int, default=1000, help="files published before those, and again after")
    add("--file-bytes", type=int, default=1000)
    add("--small", metavar="SIZE", help="a capacity for the ferry and anchor, which then need not hold everything")
    add("--mbit-s", type=float, default=1)
    add("--contact-s", type=float, default=20)
    add("--notice-bytes", type=int, default=2000)
    add("--film-bytes", type=int, default=50_000_000)
    add("--repeats", type=int, default=5)
    add("--stop-s", type=float, default=60, help="that a process gets to stop; with 0 it is killed")
    add("--learn-s", type=float, default=1200, help="the longest wait for the library to spread")
    add("--notice-s", type=float, default=60, help="the longest wait for a notice")
    add("--wait-s", type=float, default=300, help="the longest wait for anything else")
    return parser.parse_args()


def main(options):
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        (folder := options.folder or Path(scratch)).mkdir(exist_ok=True)
        if options.preload:
            preload(folder)
        fleet = ferry_fleet(stack, folder, options.small or "64GiB")
        fleet.start("coordinator", "base")
        until(lambda: fleet.metric("coordinator", "coordinator_leading"), 1200, 1)
        fleet.wait_for_ground("base")
        trial = Trial(fleet, options)
        if not (folder / "files/last").exists():
            trial.publish()
        for stage in STAGES:
            if stage in options.stages or (stage == "learn" and options.stages):
                getattr(trial, stage)()
        trial.say_peaks("over the whole run")


if __name__ == "__main__":
    chosen = read_options()
    isolate()
    main(chosen)
