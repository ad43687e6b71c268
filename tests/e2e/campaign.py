"""A seeded campaign of faults on real processes: `python -m tests.e2e.campaign [--seed N] [--for 10min]`, as root.

It runs in a network and a mount namespace of its own. It prints its counts, and exits with 1 if a promise broke.
"""

import argparse
import contextlib
import http.client
import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from sitl.testbed import square
from skycache.config.units import parse_duration_s
from skycache.geo.places import LatLon
from skycache.protocol.client import Declined, Unreachable
from skycache.protocol.envelopes import Hello, Welcome
from skycache.protocol.plans import Order, Route, Stop
from skycache.protocol.reports import Status
from tests.e2e import publishing_faults
from tests.support.clocks import faked
from tests.support.fleet import mission, running_fleet
from tests.support.http import MIB, noise, until
from tests.support.namespaces import isolate
from tests.support.uploads import cable_to_the_ground
from tests.support.usage import folder_bytes

CAPACITY_BYTES = 16 * MIB
ANCHORS = ("near", "next", "far")
FILES = {f"file {n}": noise(random.Random(n).choice([9000, 400_000, 1_500_000, 5_000_000]), n) for n in range(24)}
PINNED = noise(700_000, "pinned")
PAD = LatLon(47, 8.001)
BROKEN = ("wrong_bytes", "pinned_lost", "forged_orders_obeyed", "over_capacity", "not_converged")
BROKEN += publishing_faults.BROKEN


class Campaign:
    def __init__(self, fleet, cable, chance):
        self.fleet, self.testbed, self.chance = fleet, fleet.testbed, chance
        self.counts, self.is_over = Counter(dict.fromkeys(BROKEN, 0)), threading.Event()
        self.cut_after_bytes, self.lies, self.recorded = None, 0, []
        self.testbed.radio.tamper = self.tamper
        self.publishing = publishing_faults.PublishingFaults(fleet, cable, chance, self.counts)

    def tamper(self, sender, receiver, piece):
        if self.cut_after_bytes is not None:
            self.cut_after_bytes -= len(piece)
            if self.cut_after_bytes < 0:
                piece, self.cut_after_bytes = piece[: self.cut_after_bytes], None
                self.fleet.link(sender, receiver, up=False)
                self.counts["links cut at a random byte"] += 1
        if self.lies and len(piece) > 30_000:
            self.lies -= 1
            self.counts["pieces with wrong bytes sent"] += 1
            return piece[:-1] + bytes([piece[-1] ^ 1])
        return piece

    def read(self, anchor):
        chance = random.Random(anchor)
        while not self.is_over.wait(0.2):
            name, phone = chance.choice(list(FILES)), f"127.3.0.{chance.randint(1, 9)}"
            try:
                reply = self.fleet.get(anchor, name, source=phone)
                self.counts["downloads" if reply.status == 200 else "refused"] += 1
                self.counts["wrong_bytes"] += reply.status == 200 and reply.body != FILES[name]
            except (OSError, http.client.HTTPException):
                self.counts["visibly broken"] += 1

    def inspect(self):
        for name in (*ANCHORS, "ferry"):
            objects = self.testbed.folder / name / "data/objects"
            # A listing is not a snapshot, so a store is over only if it still is when looked at again.
            self.counts["over_capacity"] += all(folder_bytes(objects) > CAPACITY_BYTES for _ in range(3))
        with contextlib.suppress(OSError):
            self.counts["pinned_lost"] += self.fleet.get("base", "pinned").body != PINNED
        self.counts["forged_orders_obeyed"] += self.testbed.seen("spare").armed
        self.publishing.inspect()

    def cut_link(self):
        self.cut_after_bytes = self.chance.randrange(3 * MIB)

    def kill(self, env=None):
        name = self.chance.choice([*ANCHORS, "base", "ferry", "coordinator", "coordinator"])
        self.testbed.kill(name)
        self.fleet.start(name, env=env)

    def clock_to_1970(self):
        self.kill(faked(FAKETIME="@1970-01-02 00:00:00"))

    def fill_disk(self):
        ballast = self.testbed.folder / self.chance.choice(ANCHORS) / "data/ballast"
        with contextlib.suppress(OSError):
            ballast.write_bytes(bytes(3 * CAPACITY_BYTES))
        time.sleep(3)
        ballast.unlink(missing_ok=True)

    def serve_wrong_bytes(self):
        self.lies += 3

    def _exchange(self, node, **fields):
        body = Hello(**fields).model_dump_json().encode()
        return Welcome.model_validate_json(self.fleet.call("ferry", node, "POST", "/v1/exchange", body))

    def repeat_and_alter_envelopes(self):
        self.recorded += self._exchange("base", wants=tuple(self._exchange("base").offers)).envelopes
        repeated = self.chance.sample(self.recorded, min(60, len(self.recorded)))
        altered = [replace(each, number=each.number + 10**9) for each in repeated[:20]]
        for node in (self.chance.choice(ANCHORS), "coordinator"):
            self._exchange(node, envelopes=(*repeated, *altered))
            self.counts.update({"envelopes repeated": len(repeated), "envelopes altered": len(altered)})

    def forge_order(self):
        """By a captured ferry. It lacks nothing but the coordinator's signature."""
        status = Status.model_validate_json(self._exchange("spare", wants=("status/spare",)).envelopes[0].body)
        route = Route(stops=[Stop(place=PAD.moved(30, 0))], altitude_amsl_m=40, speed_m_s=5)
        order = Order(action="fly", route=route, approved_by="operator", issued=status.time, valid_s=9999)
        forged = self.fleet.identity("ferry").seal("order", "spare", 1 << 50, order.model_dump_json())
        self._exchange("spare", envelopes=(forged,))

    def broken(self):
        return sum(self.counts[name] for name in BROKEN)

    def run(self, duration_s):
        faults = [self.cut_link, self.cut_link, self.kill, self.clock_to_1970, self.fill_disk, self.serve_wrong_bytes]
        faults += [self.repeat_and_alter_envelopes, self.forge_order, *self.publishing.all]
        readers = [threading.Thread(target=self.read, args=(anchor,), daemon=True) for anchor in ANCHORS]
        for reader in readers:
            reader.start()
        until_s = time.monotonic() + duration_s
        while time.monotonic() < until_s:
            for fault in self.chance.sample(faults, len(faults)):
                self.fleet.ferry_to(self.chance.choice(["base", "far"]))
                broken = self.broken()
                with contextlib.suppress(Unreachable, Declined):
                    fault()
                    self.counts[fault.__name__] += 1
                time.sleep(1)
                self.inspect()
                if self.broken() > broken:
                    self.counts[f"broken by {fault.__name__}"] += self.broken() - broken
                self.fleet.mend_links()
        self.is_over.set()
        for reader in readers:
            reader.join()
        self.cut_after_bytes, self.lies = None, 0
        self.publishing.withdraw_what_was_lost()
        self.converge()

    def converge(self):
        def has_converged():
            rows = [row for name, row in self.fleet.view().items() if name in ANCHORS]
            is_level = all(
                r.planned_objects and not r.lacking_objects and r.plan_followed == r.plan_issued for r in rows
            )
            return rows and is_level and all(self.fleet.holds(anchor, "pinned") for anchor in ANCHORS)

        self.fleet.mend_links()
        began_s = time.monotonic()
        try:
            self.fleet.shuttle(has_converged, laps=50)
        except AssertionError:
            self.counts["not_converged"] += 1
        self.counts["seconds to converge"] = round(time.monotonic() - began_s)
        self.inspect()


def main(folder, seed, duration_s):
    (folder / "library").mkdir()
    for name, data in FILES.items():
        (folder / "library" / name).write_bytes(data)
    flight = {"authority": "auto", "launch": "approved", "fence": [{"polygon": square(PAD, -300, -300, 300, 400)}]}
    table = mission(folder / "library", CAPACITY_BYTES, flight=flight)
    table["node"].append({"name": "spare", "role": "reserve", "home": list(PAD), "autopilot": True})
    with contextlib.ExitStack() as stack:
        for name in ANCHORS:
            (data := folder / name / "data").mkdir(parents=True)
            subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={2 * CAPACITY_BYTES}", "tmpfs", data], check=True)
            stack.callback(subprocess.run, ["umount", data])
        fleet = stack.enter_context(running_fleet(folder, table))
        cable = stack.enter_context(cable_to_the_ground(fleet))
        fleet.publish("pinned", PINNED, "--pin")
        until(lambda: fleet.holds("next", "pinned"))
        campaign = Campaign(fleet, cable, random.Random(seed))
        campaign.run(duration_s)
    print(json.dumps(campaign.counts))
    return int(campaign.broken() > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--for", dest="duration_s", type=parse_duration_s, default=600)
    arguments = parser.parse_args()
    isolate()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), arguments.seed, arguments.duration_s))
