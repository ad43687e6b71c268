"""A fleet of the first release, the real program, goes on delivering while its members are upgraded one at a time."""

import json
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

from sitl.processes import SKYCACHE
from tests.support.daemons import skycache
from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import SEGMENT, until
from tests.support.needs import need
from tests.support.stores import StoreFiles

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "1fad999d2afe71595ba9371be9454889375e59ad"
WHAT_RUNS = """
import importlib.metadata, json, coordinator, onboard, skycache
commands = {each.name: each.value for each in importlib.metadata.entry_points(group="skycache.commands")}
origin = json.loads(importlib.metadata.distribution("skycache").read_text("direct_url.json"))
files = [package.__file__ for package in (coordinator, onboard, skycache)]
print(json.dumps([commands, origin["vcs_info"]["commit_id"], files]))
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The first release's `skycache` command, in an environment that borrows only the dependencies of this one."""
    need("git", ROOT / ".git")
    folder = tmp_path_factory.mktemp("first release")
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", packages
    subprocess.run([*pip, f"git+{ROOT.as_uri()}@{FIRST_RELEASE}"], check=True)
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python = str(folder / "bin/python"), "-I"  # so that neither PYTHONPATH nor the working folder leads to this code

    commands, commit, files = json.loads(subprocess.check_output([*python, "-c", WHAT_RUNS]))
    project = subprocess.check_output(["git", "-C", ROOT, "show", f"{FIRST_RELEASE}:pyproject.toml"], text=True)
    assert commands == tomllib.loads(project)["project"]["entry-points"]["skycache.commands"]
    assert commit == FIRST_RELEASE and all(Path(file).is_relative_to(packages) for file in files)
    return *python, "-m", "skycache"


def init_with(program, testbed):
    """Of what the testbed wrote, only the addresses of its radio links are kept."""
    tables = {node.name: tomllib.loads(testbed.configs[node.name].read_text()) for node in testbed.mission.node}
    for config in testbed.configs.values():
        shutil.rmtree(config.parent)
    done = skycache("init", testbed.folder / "mission.toml", "--out", testbed.folder, program=program)
    assert done.returncode == 0, done.stderr
    for name, table in tables.items():
        testbed.configure(name, {key: table[key] for key in ("coordinator", "peers")})


class Deliveries:
    """What has been published and withdrawn so far, all of which both ends must bear out."""

    def __init__(self, fleet):
        self.fleet, self.files, self.withdrawn = fleet, {}, []

    def publish(self, program, files, flag):
        assert self.fleet.publish_all(files, flag, program=program)["published"] == sorted(files)
        self.files |= files

    def withdraw(self, program, name):
        assert self.fleet.json("withdraw", name, program=program)["names"] == [name]
        del self.files[name]
        self.withdrawn.append(name)

    def wrong_at(self, node):
        shown = [name for name in self.withdrawn if self.fleet.get(node, name).status != 410]
        return shown + self.fleet.not_served(node, self.files)

    def deliver(self):
        fleet, far = self.fleet, StoreFiles(self.fleet, "far")
        # Its files are looked at first, since asking would make it want them.
        fleet.shuttle(lambda: len(far.held(self.files)) == len(self.files) and not self.wrong_at("far"))
        self.assert_whole()
        fleet.ferry_to("base")

    def assert_whole(self):
        assert self.wrong_at("base") == self.wrong_at("far") == []
        assert StoreFiles(self.fleet).lost_masters(self.files) == []
        assert not any(self.fleet.metric(name, "rejected_envelopes") for name in (*self.fleet.names, "coordinator"))


def runs(fleet, name):
    return Path(f"/proc/{fleet.testbed.processes[name].pid}/cmdline").read_text().split("\0")[0]


@pytest.mark.parametrize(
    "order",
    [("coordinator", "base", "far", "ferry"), ("ferry", "far", "base", "coordinator")],
    ids=["coordinator first, ferry last", "ferry first, coordinator last"],
)
def test_a_fleet_delivers_at_every_step_of_an_upgrade(tmp_path, old, order):
    with running_fleet(tmp_path, mission(nodes=("base", "far", "ferry")), start=False) as fleet:
        init_with(old, fleet.testbed)
        fleet.start(program=old)
        fleet.link("ferry", "far")
        until(lambda: all(fleet.metric(name, "plan_number") for name in fleet.names), 60)
        fleet.ferry_to("base")
        deliveries, views = Deliveries(fleet), []
        deliveries.publish(old, files_in("first", 5) | files_in("first", 1, SEGMENT + 9, stem="film"), "--pin")
        deliveries.publish(old, files_in("notices", 1), "--urgent")
        deliveries.withdraw(old, "first/page 0000")
        deliveries.deliver()

        for step, member in enumerate(order, 1):
            fleet.stop(member)
            fleet.start(member)
            assert [name for name in order if runs(fleet, name) == old[0]] == list(order[step:])
            deliveries.assert_whole()
            one, other = (SKYCACHE, old) if step % 2 else (old, SKYCACHE)
            # The first release enters 200 files at a time. Each command gets one turn at more than that.
            deliveries.publish(one, files_in(f"step {step}", 210 if step in (2, 3) else 3), "--pin")
            deliveries.publish(other, files_in("notices", step + 1, version=step + 1), "--urgent")
            deliveries.withdraw(one, f"first/page {step:04}")
            deliveries.deliver()
            if "coordinator" in order[:step]:
                views.append((order[:step], fleet.json("status")))

        for upgraded, view in views:  # only the ground's news is sure to be fresh
            assert [row["first_release"] for row in view["nodes"] if row["name"] == "base"] == ["base" not in upgraded]
            assert view["missing_masters"] == 0
        fleet.shuttle(lambda: not any(row["first_release"] for row in fleet.json("status")["nodes"]))
        until(lambda: fleet.json("status")["unfinished"] == [])
