"""The mesh's decisions: which peer, what to load first, when a ferry is due, and whose requests count."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.mesh.demand import VOTES, WANTS_PER_CLIENT, DemandBook
from onboard.mesh.load import Wish, arrange, can_be_in_time
from onboard.rules.contacts import Contacts
from onboard.rules.providers import Prospect, ranked
from skycache.protocol.reports import DEMAND_HALF_LIFE_S, MAX_WANTS, Want
from skycache.protocol.segments import SEGMENT_BYTES, mask_bytes, mask_of
from tests.support.http import MIB


def wish(name, size_bytes):
    return Wish(name, size_bytes, mask_of(0, size_bytes))


def test_the_quickest_peer_is_first_of_those_that_will_stay_keep_up_and_cost_nothing():
    prospects = {
        "metered": Prospect(0, 1e9, metered=True),
        "leaving": Prospect(0, 1e7, contact_left_s=0.05),
        "too slow to play": Prospect(0, 9e5),
        "busy": Prospect(0, 5e6, queued_bytes=20_000_000),
        "far": Prospect(2, 5e6),
    }
    assert ranked(prospects, 1e6, needed_bytes_per_s=1e6) == ["far", "busy", "too slow to play", "leaving", "metered"]


def test_a_load_is_urgent_then_awaited_then_wanted_then_planned():
    awaited = [(wish("film", 9 * MIB), 1), (wish("leaflet", MIB), 1), *[(wish("map", 3 * MIB), 2)] * 2]
    planned = [wish("popular", MIB), wish("guess", MIB)]
    load = arrange(100 * MIB, [wish("notice", 9)], awaited, [wish("old want", MIB)], planned, 1)
    assert list(load) == ["notice", "map", "leaflet", "film", "old want", "popular", "guess"]
    assert [can_be_in_time(60, 90, is_aboard=aboard) for aboard in (False, True)] == [False, True]


def test_a_stream_of_wants_does_not_crowd_out_the_plan():
    wants, planned = ([wish(f"{kind}{n}", MIB) for n in range(99)] for kind in "wp")
    load = arrange(50 * MIB, [], [], wants, planned, 99)
    assert sum(name.startswith("p") for name in load) >= 40 and "w0" in load


@given(
    st.integers(1, 40 * MIB), st.lists(st.lists(st.integers(1, 5 * SEGMENT_BYTES), max_size=5), min_size=4, max_size=4)
)
def test_a_load_always_fits(capacity_bytes, sizes):
    urgent, awaited, wants, planned = ([wish(str(size), size) for size in kind] for kind in sizes)
    load = arrange(capacity_bytes, urgent, [(each, 1) for each in awaited], wants, planned, 2)
    assert sum(mask_bytes(int(name), mask) for name, mask in load.items()) <= capacity_bytes


def test_the_next_ferry_is_expected_by_what_was_seen_and_not_for_ever():
    contacts = Contacts()
    assert (contacts.next_in_s(300, 0), contacts.left_s(0)) == (300, math.inf)
    for now_s, event in ((0, contacts.begin), (8, contacts.end), (9, contacts.begin), (20, contacts.end)):
        event(now_s)
    contacts.begin(100)
    assert (contacts.left_s(105), contacts.next_in_s(300, 130), contacts.next_in_s(300, 2000)) == (15, 70, None)


def counted(book, now_s):
    return sum(book.report(now_s).requests.values())


def test_one_phone_has_few_votes_and_they_fade():
    book = DemandBook()
    for number in range(1000):
        book.requested(f"name {number % 500}", "one phone", 0)
    assert (counted(book, 0), counted(book, DEMAND_HALF_LIFE_S)) == pytest.approx((VOTES, VOTES / 2))


def test_wants_are_bounded_and_those_of_many_phones_stay():
    book = DemandBook()
    assert sum(book.unmet(Want(name=f"mine {n}"), "greedy", 0) for n in range(99)) == WANTS_PER_CLIENT
    book.unmet(Want(name="mine 0"), "another", 0)
    for number in range(2 * MAX_WANTS):
        book.unmet(Want(name=f"theirs {number}"), str(number), 1)
    assert len(book.wanted) == MAX_WANTS and book.wanted["mine 0"].want.askers == 2
