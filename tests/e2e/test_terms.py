"""Who is shown a notice, and for how long, whatever the clocks do."""

import json
import shutil

import pytest

from coordinator.messages import Publication
from tests.support.archives import small_file
from tests.support.clocks import CoordinatorClock
from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import until
from tests.support.needs import need

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    table = mission(nodes=("base", "near", "next", "far"), planner={"strategy": "none"})
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        fleet.link("far", "base")
        until(lambda: all(fleet.metric(node, "plan_number") for node in fleet.names))
        yield fleet


@pytest.fixture
def pair(tmp_path):
    """A fleet of its own, since nodes remember the dates that they are told."""
    with running_fleet(tmp_path, mission(nodes=("base", "near"), planner={"strategy": "none"})) as fleet:
        yield fleet


def announce(fleet, name, nodes, *flags):
    fleet.publish(name, name.encode(), "--urgent", *flags)
    until(lambda: all(fleet.holds(node, name) for node in nodes))


def catalogue(fleet, node):
    return {item["name"]: item for item in json.loads(fleet.get(node, "/_sky/catalogue").body)["items"]}


def has_lapsed(fleet, name):
    return next(item["lapsed"] for item in fleet.json("status", "--library")["items"] if item["name"] == name)


def test_a_notice_for_two_areas_reaches_both_and_no_other(fleet):
    fleet.publish("for two.txt", b"Leave the valley.", "--urgent", "--area", "Near", "--area", "Far")
    announce(fleet, "for all.txt", fleet.names)
    until(lambda: fleet.holds("far", "for two.txt"))
    until(lambda: fleet.holds("near", "for two.txt"), 15)
    shown = [node for node in ("near", "next", "far") if b"Leave the valley." in fleet.get(node, "/").body]
    assert shown == ["near", "far"] and not fleet.holds("next", "for two.txt")


def test_an_area_may_be_written_in_any_letter_case(fleet):
    announce(fleet, "any case.txt", ["next"], "--area", "nEXT")
    assert b"any case.txt" in fleet.get("next", "/").body


def test_publish_says_what_it_understood(fleet):
    said = fleet.command("publish", fleet.folder_of({"brief.txt": b"x"}), "--valid-for", "2").stdout
    assert "valid for 2 s" in said
    said = fleet.command("publish", fleet.folder_of({"local.txt": b"x"}), "--area", "near", "--area", "FAR").stdout
    assert "Near" in said and "Far" in said and "Next" not in said


@pytest.mark.parametrize("change", [CoordinatorClock.step, CoordinatorClock.restart], ids=["running", "restarted"])
def test_a_notice_stays_valid_when_a_slow_clock_is_set(pair, change):
    need("faketime")
    clock = CoordinatorClock(pair)
    clock.restart(days_wrong=-3)
    announce(pair, "two days", pair.names, "--valid-for", "2d")
    change(clock, days_wrong=0)
    announce(pair, "since", pair.names)  # so both nodes have heard the new date
    assert [pair.get(node, "two days").status for node in pair.names] == [200, 200]
    assert not has_lapsed(pair, "two days")


def test_a_notice_still_lapses_when_a_fast_clock_is_set(pair):
    need("faketime")
    clock = CoordinatorClock(pair)
    clock.restart(days_wrong=3)
    pair.publish("brief", b"x", "--urgent", "--valid-for", "8s")
    clock.step(days_wrong=0)
    until(lambda: all(pair.get(node, "brief").status == 410 for node in pair.names))
    until(lambda: has_lapsed(pair, "brief"), 10)


def test_a_node_that_was_off_doubts_its_notices_until_it_hears_the_date(pair):
    def doubted():
        return {name for name, item in catalogue(pair, "near").items() if item["may_be_out_of_date"]}

    announce(pair, "for ever.txt", ["near"])
    announce(pair, "two days.txt", ["near"], "--valid-for", "2d")
    assert b"May be out of date" not in pair.get("near", "/").body
    announce(pair, "brief.txt", ["near"], "--valid-for", "15s")
    with pair.stopped("near"):
        pair.cut_off("near")
        until(lambda: pair.get("base", "brief.txt").status == 410)
    assert b"May be out of date" in pair.get("near", "/").body
    # It may be able to tell that the brief one has lapsed, but must not show it as current.
    assert doubted() == {"two days.txt", "brief.txt"} & catalogue(pair, "near").keys() >= {"two days.txt"}
    pair.mend_links()
    until(lambda: pair.get("near", "brief.txt").status == 410 and not doubted())
    assert pair.holds("near", "two days.txt") and b"May be out of date" not in pair.get("near", "/").body


def test_publish_says_when_earlier_terms_stand(fleet):
    folder = fleet.folder_of({"again.txt": b"x"})
    assert "not urgent, not pinned" in fleet.command("publish", folder, "--valid-for", "1").stdout
    done = until(lambda: "stay out of date" in (done := fleet.command("publish", folder)).stderr and done)
    assert "1 of 1 keep earlier terms" in done.stdout and "The others have none" not in done.stdout


def lose_the_database_of(fleet, files):
    fleet.publish_all(files, "--pin")
    until(lambda: all(fleet.holds("base", name) for name in (min(files), max(files))))
    until(lambda: json.loads(fleet.get("base", f"/_sky/catalogue?start={len(files) - 1}").body)["items"])
    fleet.testbed.kill("coordinator")
    shutil.rmtree(fleet.testbed.folder / "coordinator/data")
    fleet.start("coordinator")


def test_a_withdrawal_takes_the_whole_folder_from_a_coordinator_that_is_learning_it_again(pair):
    lose_the_database_of(pair, files := files_in("many", 1500))
    assert sorted(pair.json("withdraw", "many")["names"]) == sorted(files)


def test_a_file_keeps_its_terms_at_a_coordinator_that_is_learning_them_again(pair):
    lose_the_database_of(pair, files := files_in("many", 1500))
    oldest = small_file(min(files), files[min(files)])  # so it is the last to be handed back
    body = Publication(manifests=(oldest,)).model_dump_json().encode()
    answer = json.loads(until(lambda: pair.call("operator", "coordinator", "POST", "/v1/publish", body, patience_s=20)))
    assert (answer["names"], answer["kept_terms"]) == ([], 1)


def test_a_notice_is_not_at_hand_where_the_only_anchor_is_off(pair):
    def is_at_hand():
        [item] = pair.json("status", "--library")["items"]
        return [each["share"] for each in item["whereabouts"] if each["area"] == "Near"] == [1]

    pair.publish("notice", b"first", "--urgent")
    until(is_at_hand)
    pair.stop("near")
    pair.publish("notice", b"second", "--urgent")
    until(lambda: not any(area["reached"] for area in pair.json("status")["areas"]), 15)
    assert not is_at_hand()
