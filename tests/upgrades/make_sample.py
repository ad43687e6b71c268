"""Writes what this release stores and carries into a new folder: `python -m tests.upgrades.make_sample FOLDER`.

Run it when a format gets a new version. The samples that are there stay, and must go on opening.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

from coordinator.mission.survey import survey
from skycache.protocol.envelopes import Hello, Welcome
from tests.support.cockpit import Cockpit
from tests.support.fleet import mission, running_fleet
from tests.support.hills import ground, hill, mission_over
from tests.support.http import until
from tests.support.origin import Origin

CONTENT = {"Guides/دليل.txt": b"published", "withdrawn": b"gone"}
PULLED = b"pulled"


def main(folder, out):
    origin = Origin()
    origin.add(PULLED, path="/page")
    with running_fleet(folder, mission(nodes=("base", "near"), origin=[f"/web={origin.url}"])) as fleet:
        for name, data in CONTENT.items():
            fleet.publish(name, data, "--pin")
        fleet.json("withdraw", "withdrawn")
        until(lambda: fleet.holds("near", "Guides/دليل.txt") and fleet.get("near", "withdrawn").status == 410)
        fleet.get("near", "/web/page"), fleet.get("near", "Guides/دليل.txt")
        time.sleep(6)
        offers = Welcome.model_validate_json(fleet.call("base", "near", "POST", "/v1/exchange", b"{}")).offers
        hello = Hello(wants=tuple(offers)).model_dump_json().encode()
        (folder / "hello.json").write_bytes(hello)
        (folder / "welcome.json").write_bytes(fleet.call("base", "near", "POST", "/v1/exchange", hello))
    cockpit = Cockpit(terrain=(terrain := ground(hill(100, -60, 25, 60), reach_m=600)))
    charts = survey(mission_over({"East": (150, -100)}), terrain).charts
    assert cockpit.order(charts.route("ferry-0", ("East",), [10])).outcome == "accepted"
    (folder / "gate.json").write_text(cockpit.gate.memory.model_dump_json())
    (folder / "order.json").write_text(cockpit.last_order.model_dump_json())
    shutil.copytree(folder, out, ignore=shutil.ignore_patterns("log.txt", "to publish", "*-shm", "*-wal"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), Path(sys.argv[1]))
