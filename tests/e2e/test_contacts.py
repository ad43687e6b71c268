"""What a short contact achieves, counted in bytes on the link."""

import random
import threading

import pytest

from tests.support.fleet import mission, running_fleet
from tests.support.http import noise, until

pytestmark = pytest.mark.slow

FAST_BYTES_PER_S = 100_000_000


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    """With no placement, so that only urgent content moves."""
    table = mission(nodes=("base", "near", "far", "ferry"), planner={"strategy": "none"})
    with running_fleet(tmp_path_factory.mktemp("fleet"), table) as fleet:
        fleet.link("ferry", "far")
        until(lambda: fleet.metric("far", "plan_number"))
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    """The ferry is at the base. Whatever a test publishes under `load/` is off every node before the next."""
    fleet, radio = shared_fleet, shared_fleet.testbed.radio
    fleet.cut_off("far")
    fleet.ferry_to("base")
    yield fleet
    radio.bytes_per_s, radio.tamper = FAST_BYTES_PER_S, lambda sender, receiver, piece: piece
    for other in ("base", "near", "far"):
        fleet.link("ferry", other)
    names = fleet.json("withdraw", "load")["names"]
    until(lambda: all(fleet.get(node, name).status == 410 for node in ("ferry", "far") for name in names))


def load_the_ferry(fleet, name, data):
    fleet.publish(name, data, "--urgent", "--area", "Far")
    until(lambda: fleet.holds("ferry", name))


def fly_after(fleet, pair, size_bytes, place=None):
    """The ferry leaves once this link has carried so much more. Gives the event."""
    radio, has_left = fleet.testbed.radio, threading.Event()
    last_byte = fleet.carried_bytes(*pair) + size_bytes

    def watch(sender, receiver, piece):
        if not has_left.is_set() and fleet.carried_bytes(*pair) >= last_byte:
            fleet.ferry_to(place)
            has_left.set()
        return piece

    radio.tamper = watch
    return has_left


@pytest.mark.parametrize("between", ["nothing", "a kill", "another peer"])
def test_part_of_a_segment_is_kept_for_the_next_contact(fleet, between):
    name, film = f"load/film after {between}", noise(4_000_000, between)  # one segment
    load_the_ferry(fleet, name, film)
    before = fleet.carried_bytes("far", "ferry") + fleet.carried_bytes("far", "base")
    fleet.testbed.radio.bytes_per_s = 1_500_000
    has_left = fly_after(fleet, ("far", "ferry"), 2_500_000)
    fleet.ferry_to("far")
    assert has_left.wait(60)
    until(lambda: fleet.metric("far", "peers_in_reach") == 0)
    assert fleet.get("far", name, range="bytes=0-9").status == 503  # its hash has not been checked
    if between == "a kill":
        fleet.testbed.kill("far")
        fleet.start("far")
    fleet.link("far", "base" if between == "another peer" else "ferry")
    until(lambda: fleet.holds("far", name), 60)
    assert fleet.get("far", name).body == film
    assert fleet.carried_bytes("far", "ferry") + fleet.carried_bytes("far", "base") - before < 1.25 * len(film)


def test_a_small_urgent_notice_goes_before_an_urgent_film(fleet):
    load_the_ferry(fleet, "load/a film", noise(5_000_000, "film"))
    load_the_ferry(fleet, "load/notice", notice := noise(2000, "notice"))
    fleet.testbed.radio.bytes_per_s = 125_000
    has_left = fly_after(fleet, ("far", "ferry"), 750_000)
    fleet.ferry_to("far")
    until(lambda: fleet.holds("far", "load/notice") or has_left.is_set(), 60)
    assert fleet.not_served("far", {"load/notice": notice}) == []


def test_text_crosses_in_far_fewer_bytes_than_its_size(fleet):
    chance = random.Random(1)
    sentence = "the water at school is safe to drink again after boiling and a clinic opens on market road"
    text = " ".join(chance.choices(sentence.split(), k=400_000)).encode()
    load_the_ferry(fleet, "load/guide.txt", text)
    before = fleet.carried_bytes("far", "ferry")
    fleet.ferry_to("far")
    until(lambda: fleet.holds("far", "load/guide.txt"))
    assert fleet.get("far", "load/guide.txt").body == text
    assert fleet.carried_bytes("far", "ferry") - before < len(text) / 2


def test_a_ferry_that_leaves_in_mid_relay_loads_at_the_base(fleet):
    """`near` has no use for the film, so it only relays it."""
    fleet.ferry_to("near")
    fleet.testbed.radio.bytes_per_s = 2_000_000
    has_left = fly_after(fleet, ("base", "near"), 1_000_000, "base")
    fleet.publish("load/relayed", film := noise(5_000_000, "relayed"), "--urgent", "--area", "Far")
    assert has_left.wait(60)
    fleet.testbed.radio.bytes_per_s = FAST_BYTES_PER_S
    until(lambda: fleet.holds("ferry", "load/relayed"))  # far sooner than a silent relay is given up on
    assert fleet.get("ferry", "load/relayed").body == film
