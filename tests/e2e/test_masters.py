"""News that comes late, or in the wrong order, never costs the ground a master copy."""

import pytest

from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import until
from tests.support.stores import StoreFiles
from tests.support.uploads import cable_to_the_ground, films_in

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    """With no placement, so the ground's copy is the only one."""
    table = mission(nodes=("base", "ferry"), planner={"strategy": "none"})
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        yield fleet


@pytest.fixture(scope="module")
def cable(shared_fleet):
    with cable_to_the_ground(shared_fleet) as cable:
        yield cable


@pytest.fixture
def fleet(shared_fleet, cable):
    shared_fleet.mend_links()
    shared_fleet.ferry_to("base")
    return shared_fleet


def publish(fleet, files):
    fleet.publish_all(files)
    until(lambda: not fleet.not_served("base", files))


def all_gone(fleet, node, files):
    return all(fleet.get(node, name).status == 410 for name in files)


def let_the_ferry_take_the_news(fleet, name):
    """It leaves with all that the coordinator has said. Gives a test of whether the ground has heard that too."""
    fleet.link("ferry", "coordinator")
    fleet.publish(name, name.encode())
    fleet.json("withdraw", name)
    until(lambda: all_gone(fleet, "ferry", [name]))
    fleet.cut_off("ferry")
    return lambda: all_gone(fleet, "base", [name])


def assert_whole_once_in_touch(fleet, files):
    fleet.mend_links()
    until(lambda: StoreFiles(fleet).lost_masters(files) or not fleet.not_served("base", files))
    assert StoreFiles(fleet).lost_masters(files) == []


def test_a_withdrawal_heard_in_mid_upload_does_not_undo_the_upload(fleet, cable):
    pages = files_in("site", 150)
    site = pages | films_in("site")
    publish(fleet, pages)
    fleet.cut_off("base")
    fleet.json("withdraw", "site")
    with cable.held_publish(site) as publishing:
        fleet.mend_links()
        until(lambda: all_gone(fleet, "base", pages))
    assert publishing.returncode == 0
    assert_whole_once_in_touch(fleet, site)


@pytest.mark.parametrize(
    ("version", "restarts"), [(1, False), (1, True), (2, True)], ids=["same", "same-restart", "new-restart"]
)
def test_a_withdrawal_that_a_ferry_brings_after_the_next_upload_does_not_undo_it(fleet, version, restarts):
    folder = f"late {version} {restarts}"
    publish(fleet, files_in(folder, 20))
    fleet.cut_off("base")
    fleet.json("withdraw", folder)
    has_heard = let_the_ferry_take_the_news(fleet, f"after {folder}")
    fleet.publish_all(again := files_in(folder, 20, version=version))
    if restarts:
        fleet.testbed.kill("base")
        fleet.start("base")
    fleet.link("ferry", "base")
    until(has_heard)
    assert_whole_once_in_touch(fleet, again)


def test_an_older_listing_does_not_release_the_newer_master_when_the_index_is_lost(fleet):
    publish(fleet, files_in("manual", 20))
    has_heard = let_the_ferry_take_the_news(fleet, "after manual")
    publish(fleet, newer := files_in("manual", 20, version=2))
    with fleet.stopped("base"):
        fleet.cut_off("base")
        StoreFiles(fleet).damage_index()
    fleet.link("ferry", "base")
    until(has_heard)
    assert_whole_once_in_touch(fleet, newer)


def test_a_newer_listing_or_a_withdrawal_does_release_a_master(fleet):
    store = StoreFiles(fleet)
    publish(fleet, older := files_in("released", 20))
    publish(fleet, newer := files_in("released", 20, version=2))
    until(lambda: not store.held(older))
    fleet.json("withdraw", "released")
    until(lambda: not store.held(newer))
