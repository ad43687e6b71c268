"""What earlier releases stored and carried still opens, whole. The keys in the samples belong to no real fleet."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path
from urllib.parse import quote

import pytest

from coordinator.mission.file import read_mission
from coordinator.movement.records import Records
from coordinator.movement.separation import lines_of
from onboard.flight.memory import Memory
from sitl.processes import SKYCACHE, Ports, Process
from skycache.errors import UserError
from skycache.protocol import reports
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Hello, Member, Welcome
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.plans import LISTING, TIMETABLE, Order, Plan, Timetable
from tests.support.daemons import refusal, skycache
from tests.support.http import fetch, until
from tests.upgrades.make_sample import CONTENT, PULLED

BODIES = {"member": Member, "plan": Plan, "status": reports.Status, "wants": reports.Wants}
BODIES |= {"demand": reports.Demand, "holdings": reports.Holdings, "offer": reports.Offer}


FIRST, *BETWEEN, LAST = sorted(Path(__file__).with_name("samples").iterdir())
SAMPLES = [FIRST, *(pytest.param(each, marks=pytest.mark.slow) for each in BETWEEN), LAST]


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


@contextlib.contextmanager
def running(kind, config, *flags):
    """The ports in a sample are long gone, so it runs where nothing else can be reached."""
    with contextlib.closing(Ports()) as ports:
        address = f"127.0.0.1:{ports.tcp()}"
        alone = {"SKYCACHE_PEERS": " ", "SKYCACHE_COORDINATOR": " ", "SKYCACHE_UPLINK__ENABLED": "false"}
        command = *SKYCACHE, kind, "--config", config, "--listen", address, *flags
        process = Process(kind, command, config.with_name("log"), alone)
        until(lambda: process.require_running() or fetch(f"http://{address}/").status == 200, 60)
        yield f"http://{address}"
        process.stop()


@pytest.mark.parametrize("node", ["near", "base"])
def test_a_nodes_store_opens(sample, node):
    with running("node", sample / node / "node.toml", "--fleet-listen", "127.0.0.1:0") as url:
        assert fetch(f"{url}/library/{quote('Guides/دليل.txt')}").body == CONTENT["Guides/دليل.txt"]
        assert fetch(f"{url}/library/withdrawn").status == 410
        assert node == "base" or fetch(f"{url}/web/page").body == PULLED
    assert "damaged" not in (sample / node / "log").read_text()
    assert json.loads(skycache("fsck", sample / node / "data", "--json").stdout)["problems"] == []


def test_the_coordinators_database_opens(sample):
    with running("coordinator", sample / "coordinator/coordinator.toml") as url:
        status = "status", "--config", sample / "operator/operator.toml", "--coordinator", url, "--json"
        [item] = json.loads(skycache(*status, "--library").stdout)["items"]
        assert (item["name"], item["pinned"]) == ("Guides/دليل.txt", True)
        assert json.loads(skycache(*status, "--audit").stdout)["entries"][-1]["event"] == "withdrew"
        password = (sample / "operator/password.txt").read_text().strip()
        assert fetch(f"{url}/console/login", "POST", f"name=operator&password={password}").status == 303


def test_what_is_carried_opens_and_its_signatures_hold(sample):
    mailbag = Mailbag(Identity.load(sample / "base/node.key"), 1 << 20)
    archive = Archive(sqlite3.connect(":memory:"), mailbag)
    envelopes = Welcome.model_validate_json((sample / "welcome.json").read_text()).envelopes
    assert {each.slot for each in envelopes} == set(
        Hello.model_validate_json((sample / "hello.json").read_text()).wants
    )
    for envelope in envelopes:
        body = Timetable if envelope.key == TIMETABLE else BODIES.get(envelope.kind)
        parse = LISTING.validate_json if envelope.kind == "listing" else body.model_validate_json
        assert (mailbag.receive(envelope, 0) or archive.receive(envelope, 0)) and parse(envelope.body)
    assert {each.kind for each in envelopes} >= {"member", "plan", "status", "demand", "holdings", "listing"}
    order, memory = (
        model.model_validate_json((sample / name).read_text())
        for model, name in ((Order, "order.json"), (Memory, "gate.json"))
    )
    assert memory.in_control and memory.mission and memory.route == order.route
    assert [node.name for node in read_mission(sample / "mission.toml").node] == ["base", "near"]


def test_what_is_newer_is_refused_untouched(sample):
    with contextlib.closing(
        sqlite3.connect(sample / "coordinator/data/coordinator.sqlite", isolation_level=None)
    ) as stored:
        stored.execute("UPDATE alembic_version SET version_num = '9999'")
    (key := sample / "near/node.key").write_text(key.read_text().replace('\n "format": 1', '\n "format": 99'))
    before = {file: file.read_bytes() for file in sample.rglob("*") if file.is_file()}
    config = sample / "coordinator/coordinator.toml"
    assert "newer Skycache" in refusal("coordinator", "--config", config, "--listen", "127.0.0.1:0")
    with pytest.raises(UserError, match="newer Skycache"):
        Identity.load(key)
    assert {file: file.read_bytes() for file in sample.rglob("*") if file.is_file()} == before
    with pytest.raises(ValueError, match="format"):
        Welcome.model_validate_json((sample / "welcome.json").read_text().replace("{", '{"format": 99,', 1))


def test_the_first_releases_orders_and_pauses_are_remembered():
    order = json.loads((Path(__file__).with_name("samples") / "1/order.json").read_text())
    standing = {"number": 3, "action": "fly", "route": order["route"], "area": None, "boot": "b", "expires_s": 9}
    stored = json.dumps({"dockets": {"ferry": {"standing": standing, "paused_by": "operator"}}})
    record = Records.model_validate_json(stored).aircraft["ferry"]
    assert record.paused_by == "operator" and [len(line) for line in lines_of(record.flying)] == [3]


def test_a_damaged_database_stops_the_coordinator_with_the_cure(sample):
    with contextlib.closing(sqlite3.connect(file := sample / "coordinator/data/coordinator.sqlite")) as stored:
        [(page,)] = stored.execute("SELECT rootpage FROM sqlite_master WHERE name = 'envelopes'")
    with file.open("r+b") as opened:
        opened.seek((page - 1) * 4096)
        opened.write(b"\xff" * 4096)
    done = skycache("coordinator", "--config", sample / "coordinator/coordinator.toml", "--listen", "127.0.0.1:0")
    assert done.returncode == 1 and "move it away" in done.stderr.splitlines()[-1]
