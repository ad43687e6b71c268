"""Thousands of listings, or of withdrawals, are no burden on a contact."""

import json
import time

import pytest

from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import noise, until

pytestmark = pytest.mark.slow


@pytest.fixture
def fleet(tmp_path):
    """The ferry reaches both ends at first. With no placement, only urgent content moves."""
    with running_fleet(tmp_path, mission(nodes=("base", "far", "ferry"), planner={"strategy": "none"})) as fleet:
        fleet.link("ferry", "far")
        until(lambda: fleet.metric("far", "plan_number"))
        yield fleet


def until_quiet(fleet, *pair):
    """Nothing but small talk for a while."""

    def is_quiet():
        before = fleet.carried_bytes(*pair)
        time.sleep(1.5)
        return fleet.carried_bytes(*pair) - before < 15_000

    until(is_quiet, 90)


def test_one_notice_costs_little_between_restarted_nodes_that_know_thousands_of_files(fleet):
    tiles = files_in("tiles", 2000, 100)
    fleet.publish_all(tiles)
    until(lambda: json.loads(fleet.get("far", f"/_sky/catalogue?start={len(tiles) - 1}").body)["items"], 90, 0.5)
    until_quiet(fleet, "ferry", "far")
    fleet.ferry_to("base")
    fleet.publish("notice", noise(2000), "--urgent")
    until(lambda: fleet.holds("ferry", "notice"))
    with fleet.stopped("ferry", "far"):
        fleet.ferry_to(None)
    before = fleet.carried_bytes("ferry", "far")
    fleet.ferry_to("far")
    until(lambda: fleet.holds("far", "notice"))
    until_quiet(fleet, "ferry", "far")
    assert fleet.carried_bytes("ferry", "far") - before < 50_000


def test_old_withdrawals_are_forgotten_and_what_they_withdrew_stays_away(fleet):
    fleet.publish("old", b"The bridge is safe.", "--urgent")
    fleet.publish("lasting", b"Boil all water.", "--urgent")
    until(lambda: all(fleet.holds(node, name) for node in ("ferry", "far") for name in ("old", "lasting")))
    fleet.ferry_to("far")  # both are away throughout, and keep the old listing
    fleet.json("withdraw", "old")
    fleet.publish_all(many := files_in("many", 1500, 100))
    fleet.json("withdraw", "many")
    fleet.publish("recent", b"The road is open.")
    fleet.json("withdraw", "recent")
    until(lambda: fleet.get("base", "recent").status == 410, 60)
    until(lambda: fleet.get("base", "old").status == 404, 20)
    until(lambda: {fleet.get("base", name).status for name in many} <= {404, 410})
    until(lambda: sum(fleet.get("base", name).status == 410 for name in many) <= 1250)

    fleet.shuttle(lambda: fleet.get("far", "recent").status == 410 and fleet.is_gone("far", "old"))
    fleet.ferry_to("base")
    fleet.link("far", "base")
    fleet.publish("last", b"All have met.", "--urgent")
    until(lambda: fleet.holds("far", "last") and fleet.holds("ferry", "last"))
    with fleet.stopped("far"):
        fleet.cut_off("far")
    for node in fleet.names:
        assert fleet.get(node, "old").status in (404, 410)
        assert fleet.holds(node, "lasting")  # as old as what was forgotten, but never withdrawn
    assert {item["name"] for item in fleet.json("status", "--library")["items"]} == {"lasting", "last"}


def test_planned_content_does_not_wait_for_a_backlog_of_listings(tmp_path):
    tiles = files_in("tiles", 4000, 2000)  # their listings and the plan are about 700 kB on the link
    with running_fleet(tmp_path, mission(nodes=("base", "far", "ferry"), capacity="256MiB")) as fleet:
        fleet.link("ferry", "far")
        until(lambda: fleet.metric("far", "plan_number"))
        fleet.ferry_to("base")
        fleet.publish_all(tiles, "--pin")
        until(lambda: fleet.metric("ferry", "store_objects") == len(tiles), 90, 0.5)
        until(lambda: fleet.view()["far"].planned_objects == len(tiles), 90, 0.5)
        until_quiet(fleet, "ferry", "base"), until_quiet(fleet, "ferry", "coordinator")
        radio, before = fleet.testbed.radio, fleet.carried_bytes("ferry", "far")
        radio.bytes_per_s = 125_000
        fleet.ferry_to("far")
        until(lambda: fleet.metric("far", "store_objects") >= 100, 90)
        assert fleet.carried_bytes("ferry", "far") - before < 700_000
        radio.bytes_per_s = 100_000_000
        until(lambda: fleet.metric("far", "store_objects") == len(tiles), 90, 0.5)
