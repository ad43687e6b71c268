"""Envelopes: late, repeated, reordered, altered, and carried by others."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skycache.protocol import exchange
from skycache.protocol.envelopes import KINDS, PAGE_SLOTS
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Mailbag

AUTHORITY = Identity.new_authority()
MEMBERS = [AUTHORITY, AUTHORITY.admit("ferry", "ferry"), AUTHORITY.admit("far", "anchor")]
FAR = MEMBERS[2]
SAID = [AUTHORITY.seal("listing", key, number, f"edition {number}") for key in "ab" for number in (1, 2, 3)]
SAID += [FAR.seal("status", "far", number, f"report {number}") for number in (1, 2)]


def mailbag(identity=MEMBERS[1], room=1 << 20):
    bag = Mailbag(identity, room)
    for member in MEMBERS:
        bag.receive(member.card, 0)
    return bag


def bodies(bag):
    return {held.envelope.slot: held.envelope.body for kind in KINDS[1:] for held in bag.all_of(kind)}


def trade(conversation, other, now_s=0, is_answer_lost=False):
    hello = conversation.hello(now_s)
    welcome = exchange.answer(other, hello, now_s)
    if not is_answer_lost:
        conversation.heard(hello, welcome, now_s)


def level(conversation, other, now_s=0):
    for _ in range(50):
        trade(conversation, other, now_s)
        if not conversation.has_more and not conversation.has_news:
            return
    raise AssertionError("the exchange does not end")


@given(st.permutations(SAID * 2))
def test_the_order_of_arrival_does_not_matter(envelopes):
    bag = mailbag()
    for envelope in envelopes:
        bag.receive(envelope, 0)
    assert bodies(bag) == {"listing/a": "edition 3", "listing/b": "edition 3", "status/far": "report 2"}


@pytest.mark.parametrize(
    "change", [{"body": "other"}, {"number": 9}, {"key": "b"}, {"kind": "order"}, {"signature": SAID[1].signature}]
)
def test_an_altered_envelope_is_rejected(change):
    bag = mailbag()
    assert not bag.receive(replace(SAID[0], **change), 0)
    assert (bodies(bag), bag.rejected) == ({}, 1)


def test_a_revocation_takes_back_what_the_node_said_and_cannot_be_undone():
    bag, revoked = mailbag(), FAR.member.model_copy(update={"revoked": True}).model_dump_json()
    bag.receive(SAID[-2], 0)
    bag.receive(AUTHORITY.seal("member", "far", FAR.card.number + 1, revoked), 0)
    for envelope in (FAR.card, SAID[-1]):
        assert not bag.receive(envelope, 0)
    assert bodies(bag) == {}


def test_carried_reports_are_bounded_and_the_pressing_ones_stay():
    bag = mailbag(room=10_000)
    bag.receive(SAID[-1], 0)
    for shard in range(64):
        bag.receive(FAR.seal("holdings", f"far/{shard}", 1, "x" * 2000), 0)
    assert sum(map(len, bodies(bag).values())) <= 10_000
    assert {"status/far", "holdings/far/63"} <= bodies(bag).keys()


def test_age_adds_up_across_carriers_whatever_their_clocks_say():
    far, ferry, base = mailbag(FAR), mailbag(), mailbag(AUTHORITY)
    far.post("status", "far", "news", 5000)
    ferry.receive(far.get("status", "far").aged(5010), 0)
    base.receive(ferry.get("status", "far").aged(300), 1e9)
    assert base.get("status", "far").age_s(1e9 + 2) == 312


steps = st.tuples(st.sampled_from(["plan", "report", "meet", "lose", "restart"]), st.integers(0, 1), st.integers(0, 3))


@given(st.lists(steps, max_size=30))
def test_a_ferry_levels_both_ends_whatever_was_lost_on_the_way(history):
    ends, ferry = [mailbag(AUTHORITY), mailbag(FAR)], mailbag()
    conversations, said = [exchange.Conversation(ferry) for _ in ends], {}
    for number, (step, end, key) in enumerate(history):
        if step in ("plan", "report"):
            author, kind, name = (0, "plan", str(key)) if step == "plan" else (1, "demand", f"far/{key}")
            said[ends[author].post(kind, name, str(number), 0).slot] = str(number)
        elif step == "restart":  # with what was on its disk
            old, ends[end] = ends[end], mailbag(ends[end].identity)
            for slot in bodies(old):
                ends[end].keep(old.at(slot).envelope, 0)
        else:
            trade(conversations[end], ends[end], is_answer_lost=step == "lose")
    for end in (0, 1, 0):
        level(conversations[end], ends[end])
    assert [bodies(bag) for bag in (*ends, ferry)] == [said] * 3


def test_a_plan_crosses_before_a_large_catalogue():
    base, ferry = mailbag(AUTHORITY), mailbag()
    for number in range(2 * PAGE_SLOTS + 5):
        base.post("listing", str(number), "x" * 300, 0)
    base.post("plan", "far", "the plan", 0)
    conversation = exchange.Conversation(ferry)
    trade(conversation, base), trade(conversation, base)
    assert "plan/far" in bodies(ferry) and len(bodies(ferry)) < PAGE_SLOTS
    level(conversation, base)
    assert bodies(ferry) == bodies(base)
