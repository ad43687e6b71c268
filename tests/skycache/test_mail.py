"""Envelopes: late, repeated, reordered, altered, and carried by others."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skycache.protocol import archive, exchange
from skycache.protocol.envelopes import KINDS, PAGE_SLOTS
from tests.support.archives import AUTHORITY, FAR, FERRY, archive_of, contents, mailbag

SAID = [AUTHORITY.seal("listing", key, number, f"edition {number}") for key in "ab" for number in (1, 2, 3)]
SAID += [FAR.seal("status", "far", number, f"report {number}") for number in (1, 2)]


class Party:
    """A mailbag and an archive. Each passes over what is the other's."""

    def __init__(self, identity=FERRY, room=1 << 20):
        self.mailbag = mailbag(identity, room)
        self.archive = archive_of(self.mailbag)
        self.mailbag.on_dismissal.append(self.archive.forget)
        self.bags = self.mailbag, self.archive

    def receive(self, envelope, now_s):
        return any(bag.receive(envelope, now_s) for bag in self.bags)


def bodies(party):
    held = (held for kind in KINDS[1:] for held in party.mailbag.all_of(kind))
    return {each.envelope.slot: each.envelope.body for each in held} | contents(party.archive)


def conversations_of(party):
    return [exchange.Conversation(bag) for bag in party.bags]


def trade(conversations, other, now_s=0, is_answer_lost=False):
    for conversation, bag in zip(conversations, other.bags, strict=True):
        hello = conversation.hello(now_s)
        welcome = exchange.answer(bag, hello, now_s)
        if not is_answer_lost:
            conversation.heard(hello, welcome, now_s)


def level(conversations, other, now_s=0):
    for _ in range(50):
        trade(conversations, other, now_s)
        if not any(each.has_more or each.has_news for each in conversations):
            return
    raise AssertionError("the exchange does not end")


@given(st.permutations(SAID * 2))
def test_the_order_of_arrival_does_not_matter(envelopes):
    party = Party()
    for envelope in envelopes:
        party.receive(envelope, 0)
    assert bodies(party) == {"listing/a": "edition 3", "listing/b": "edition 3", "status/far": "report 2"}


@pytest.mark.parametrize("envelope", [SAID[0], SAID[-1]], ids=["archived", "in the mailbag"])
@pytest.mark.parametrize(
    "change", [{"body": "other"}, {"number": 9}, {"key": "b"}, {"kind": "order"}, {"signature": SAID[1].signature}]
)
def test_an_altered_envelope_is_rejected(envelope, change):
    party = Party()
    assert not party.receive(replace(envelope, **change), 0)
    assert (bodies(party), party.mailbag.rejected) == ({}, 1)


def test_a_revocation_takes_back_what_the_node_said_and_cannot_be_undone():
    party, revoked = Party(), FAR.member.model_copy(update={"revoked": True}).model_dump_json()
    assert party.receive(SAID[-2], 0) and party.receive(FAR.seal("holdings", "far/0", 1, "held"), 0)
    party.receive(AUTHORITY.seal("member", "far", FAR.card.number + 1, revoked), 0)
    for envelope in (FAR.card, SAID[-1], FAR.seal("holdings", "far/0", 2, "held")):
        assert not party.receive(envelope, 0)
    assert bodies(party) == {}


def test_carried_reports_are_bounded_and_the_pressing_ones_stay():
    party = Party(room=10_000)
    party.receive(SAID[-1], 0)
    for number in range(64):
        node = AUTHORITY.admit(f"node{number}", "anchor")
        party.receive(node.card, 0), party.receive(node.seal("wants", node.name, 1, "x" * 2000), 0)
    assert sum(map(len, bodies(party).values())) <= 10_000
    assert {"status/far", "wants/node63"} <= bodies(party).keys() and party.mailbag.dropped == 61


def test_one_nodes_pages_are_bounded_and_can_still_shrink(monkeypatch):
    monkeypatch.setattr(archive, "REPORT_CHARACTERS", 9000)
    party = Party()
    for page in range(64):
        party.receive(FAR.seal("holdings", f"far/{page}", 1, "x" * 2000), 0)
    assert (len(bodies(party)), party.mailbag.dropped) == (5, 59)
    assert party.receive(FAR.seal("holdings", "far/0", 2, "x"), 0)


def test_age_adds_up_across_carriers_whatever_their_clocks_say():
    far, ferry, base = mailbag(FAR), mailbag(), mailbag(AUTHORITY)
    far.post("status", "far", "news", 5000)
    ferry.receive(far.get("status", "far").aged(5010), 0)
    base.receive(ferry.get("status", "far").aged(300), 1e9)
    assert base.get("status", "far").age_s(1e9 + 2) == 312


steps = st.tuples(st.sampled_from(["plan", "report", "meet", "lose", "restart"]), st.integers(0, 1), st.integers(0, 3))


@given(st.lists(steps, max_size=30))
def test_a_ferry_levels_both_ends_whatever_was_lost_on_the_way(history):
    ends, ferry = [Party(AUTHORITY), Party(FAR)], Party()
    conversations, said = [conversations_of(ferry) for _ in ends], {}
    for number, (step, end, key) in enumerate(history):
        if step == "plan":
            said[ends[0].mailbag.post("plan", str(key), str(number), 0).slot] = str(number)
        elif step == "report":
            said[ends[1].archive.post("demand", f"far/{key}", str(number), 0).slot] = str(number)
        elif step == "restart":  # with what was on its disk
            old, ends[end] = ends[end], Party(ends[end].mailbag.identity)
            for slot in bodies(old):
                ends[end].receive((old.mailbag.at(slot) or old.archive.at(slot)).envelope, 0)
        else:
            trade(conversations[end], ends[end], is_answer_lost=step == "lose")
    for end in (0, 1, 0):
        level(conversations[end], ends[end])
    assert [bodies(party) for party in (*ends, ferry)] == [said] * 3


def test_a_plan_crosses_before_a_large_catalogue():
    base, ferry = Party(AUTHORITY), Party()
    for number in range(2 * PAGE_SLOTS + 5):
        base.archive.post("listing", str(number), "x" * 300, 0)
    base.mailbag.post("plan", "far", "the plan", 0)
    conversations = conversations_of(ferry)
    trade(conversations, base), trade(conversations, base)
    assert "plan/far" in bodies(ferry) and len(bodies(ferry)) < PAGE_SLOTS
    level(conversations, base)
    assert bodies(ferry) == bodies(base)
