"""Masters that cannot be read are kept, and those that are gone are shown and fetched back."""

import pytest

from tests.support.daemons import skycache
from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import SEGMENT, noise, until
from tests.support.needs import need
from tests.support.stores import BOUND_BY_MODES, StoreFiles

pytestmark = pytest.mark.slow

DELETED, DAMAGED = {"deleted": noise(SEGMENT + 9, "deleted")}, {"damaged": noise(50_000, "damaged")}
BOTH = DELETED | DAMAGED


def fleet_of(folder, *others):
    """With no placement, so a copy is only where a test has asked for it."""
    return running_fleet(folder, mission(nodes=("base", *others), planner={"strategy": "none"}))


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    need("root", "setpriv")
    with fleet_of(tmp_path_factory.mktemp("fleet")) as fleet:
        yield fleet


@pytest.fixture
def unreadable(shared_fleet, request):
    """The ground is stopped, and 30 of its masters belong to another user."""
    fleet, files = shared_fleet, files_in(request.node.name, 30)
    fleet.publish_all(files)
    until(lambda: not fleet.not_served("base", files))
    fleet.stop("base")
    give_back = StoreFiles(fleet).give_away(files)
    yield fleet, files, give_back
    with fleet.stopped("base"):
        give_back()
    fleet.json("withdraw", request.node.name)


@pytest.mark.parametrize("index", ["kept", "lost"])
def test_masters_that_cannot_be_read_are_kept_reported_and_served_again(unreadable, index):
    fleet, files, give_back = unreadable
    store = StoreFiles(fleet)
    if index == "lost":
        store.damage_index()
    fleet.start("base", program=BOUND_BY_MODES)
    assert all(fleet.get("base", name).status != 200 for name in files)
    until(lambda: store.lost_masters(files) or "cannot read" in fleet.command("status").stdout)
    assert store.lost_masters(files) == []
    assert any("cannot read" in note for note in fleet.json("status")["nodes"][0]["notes"])
    give_back()
    until(lambda: all(fleet.get("base", name).body == data for name, data in files.items()), 60, 0.5)
    until(lambda: "cannot read" not in fleet.command("status").stdout, 60)
    assert store.lost_masters(files) == []


@pytest.mark.parametrize("index", ["kept", "lost"])
def test_fsck_does_not_delete_what_it_cannot_read(unreadable, index):
    fleet, files, give_back = unreadable
    store = StoreFiles(fleet)
    if index == "lost":
        store.damage_index()
    done = skycache("fsck", store.data, program=BOUND_BY_MODES)
    assert store.lost_masters(files) == []
    assert done.returncode != 0 and "fsck cannot repair" in done.stdout
    give_back()
    fleet.start("base")
    until(lambda: not fleet.not_served("base", files))


def test_fsck_names_a_master_whose_bytes_are_gone(tmp_path):
    with fleet_of(tmp_path) as fleet:
        fleet.publish("sole copy", b"nowhere else")
        fleet.stop("base")
        [segment] = (StoreFiles(fleet).data / "objects").glob("*.0.*")
        segment.unlink()
        done = skycache("fsck", "--dry-run", "--config", fleet.testbed.configs["base"])
        assert done.returncode == 1 and "sole copy: it lacks 1 segment;" in done.stdout


def publish_both(fleet):
    for name, data in BOTH.items():
        fleet.publish(name, data)
    until(lambda: not fleet.not_served("base", BOTH))


def spoil_both(fleet):
    with fleet.stopped("base"):
        StoreFiles(fleet).delete(DELETED)
        StoreFiles(fleet).damage(DAMAGED)
    assert fleet.not_served("base", DAMAGED)  # the read finds the damage, without asking the fleet for a copy
    until(lambda: len(StoreFiles(fleet).lost_masters(BOTH)) == 2)


def test_missing_masters_show_until_they_are_published_again(tmp_path):
    with fleet_of(tmp_path) as fleet:
        publish_both(fleet)
        spoil_both(fleet)
        until(lambda: "no master copy" in fleet.command("status").stdout)
        view = until(lambda: (view := fleet.json("status"))["missing_masters"] == 2 and view)
        assert sorted(view["missing"]) == sorted(BOTH)
        until(lambda: fleet.metric("coordinator", "missing_masters") == 2)
        publish_both(fleet)
        until(lambda: fleet.metric("coordinator", "missing_masters") == 0)
        assert "no master copy" not in fleet.command("status").stdout


def assert_masters_again(fleet):
    fleet.cut_off("base")
    fleet.testbed.kill("base")
    fleet.start("base")
    assert StoreFiles(fleet).lost_masters(BOTH) == [] and fleet.not_served("base", BOTH) == []
    fleet.mend_links()
    until(lambda: fleet.json("status")["missing_masters"] == 0)


def has_fetched_both(fleet, node):
    return [fleet.get(node, name).body for name in BOTH] == list(BOTH.values()) and not fleet.not_served(node, BOTH)


def test_a_missing_master_comes_back_from_a_neighbour(tmp_path):
    with fleet_of(tmp_path, "near") as fleet:
        publish_both(fleet)
        until(lambda: has_fetched_both(fleet, "near"))
        fleet.cut_off("near")
        spoil_both(fleet)
        fleet.mend_links()
        until(lambda: not StoreFiles(fleet).lost_masters(BOTH), 30, 0.2)
        assert_masters_again(fleet)


def test_a_missing_master_comes_back_by_ferry_from_an_anchor_that_is_cut_off(tmp_path):
    with fleet_of(tmp_path, "far", "ferry") as fleet:
        fleet.ferry_to(None)  # so that it never has a copy of its own
        fleet.link("far", "base")
        publish_both(fleet)
        until(lambda: has_fetched_both(fleet, "far") and fleet.metric("far", "plan_number"))
        fleet.cut_off("far")
        spoil_both(fleet)
        assert StoreFiles(fleet, "ferry").held(BOTH) == []
        fleet.shuttle(lambda: not StoreFiles(fleet).lost_masters(BOTH))
        assert_masters_again(fleet)
