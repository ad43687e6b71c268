"""A publish that is cut short shows residents nothing, and can be finished or freed."""

import signal

import pytest

from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import until
from tests.support.stores import StoreFiles
from tests.support.uploads import cable_to_the_ground, films_in

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("fleet"), mission(nodes=("base",))) as fleet:
        yield fleet


@pytest.fixture(scope="module")
def cable(fleet):
    with cable_to_the_ground(fleet) as cable:
        yield cable


def listed(fleet, folder):
    return {item["name"]: item["id"] for item in fleet.json("status", "--library", f"{folder}/")["items"]}


def unfinished(fleet, folder):
    return [row for row in fleet.json("status")["unfinished"] if row["name"] == folder]


def interrupt(fleet, cable, files, number=signal.SIGINT):
    """Gives the names that the ground has whole."""
    cable.interrupt_publish(files, number)
    return until(lambda: StoreFiles(fleet).held(files))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_the_earlier_version_stays_whole_and_a_second_run_sends_only_the_rest(fleet, cable, number):
    folder = number.name.lower()
    earlier = files_in(folder, 650)  # too many to pass for one batch
    later = files_in(folder, 650, version=2) | films_in(folder)
    fleet.publish_all(earlier)
    until(lambda: not fleet.not_served("base", earlier))
    before = listed(fleet, folder)
    arrived = interrupt(fleet, cable, later, number)
    assert before.keys() == earlier.keys() and listed(fleet, folder) == before
    assert fleet.not_served("base", earlier) == [] and StoreFiles(fleet).lost_masters(earlier) == []
    second = fleet.publish_all(later)
    assert second["published"] == sorted(later)
    assert second["sent_bytes"] <= sum(len(later[name]) for name in later.keys() - arrived)
    until(lambda: not fleet.not_served("base", later))
    assert StoreFiles(fleet).lost_masters(later) == []
    until(lambda: not unfinished(fleet, folder))


@pytest.mark.parametrize(("number", "index"), [(signal.SIGINT, "kept"), (signal.SIGKILL, "lost")], ids=["kept", "lost"])
def test_unpublished_files_are_never_served_even_after_a_restart(fleet, cable, number, index):
    files = files_in(f"draft-{index}", 20) | films_in(f"draft-{index}")

    def statuses():
        return {fleet.get("base", name).status for name in files}

    interrupt(fleet, cable, files, number)
    assert statuses() <= {404, 410}
    try:
        with fleet.stopped("base"):
            fleet.cut_off("base")
            if index == "lost":
                StoreFiles(fleet).damage_index()
        assert statuses() <= {404, 410, 503}  # alone and with no catalogue, it may say that it cannot tell yet
    finally:
        fleet.mend_links()
    assert 200 not in until(lambda: 503 not in (seen := statuses()) and seen)
    assert statuses() <= {404, 410}


def test_status_shows_an_unfinished_upload(fleet, cable):
    files = files_in("shown", 20) | films_in("shown")
    arrived = interrupt(fleet, cable, files)
    until(lambda: "unfinished upload" in fleet.command("status").stdout, 15)
    [row] = until(lambda: [row for row in unfinished(fleet, "shown") if row["files"] >= len(arrived)])
    assert row["node"] == "base" and row["files"] <= len(files) and row["size_bytes"] > 0


def test_withdraw_frees_an_upload_of_which_nothing_is_published(fleet, cable):
    files = files_in("given-up", 20) | films_in("given-up")
    pinned_bytes = fleet.metric("base", "store_bytes", **{"class": "pinned"})
    interrupt(fleet, cable, files)
    fleet.json("withdraw", "given-up")
    until(lambda: not StoreFiles(fleet).held(files) and not unfinished(fleet, "given-up"))
    until(lambda: fleet.metric("base", "store_bytes", **{"class": "pinned"}) <= pinned_bytes)


def test_withdraw_can_free_the_unfinished_upload_and_leave_what_is_published(fleet, cable):
    earlier, later = files_in("kept-up", 20), files_in("kept-up", 20, version=2) | films_in("kept-up")
    fleet.publish_all(earlier)
    before = listed(fleet, "kept-up")
    interrupt(fleet, cable, later)
    fleet.json("withdraw", "kept-up", "--unfinished")
    until(lambda: not StoreFiles(fleet).held(later) and not unfinished(fleet, "kept-up"))
    assert listed(fleet, "kept-up") == before
    assert fleet.not_served("base", earlier) == [] and StoreFiles(fleet).lost_masters(earlier) == []
