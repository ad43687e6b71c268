"""Ageing and eviction, as plain decisions."""

import time
from dataclasses import replace
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.metrics import Metrics
from onboard.rules.freshness import Verdict, may_stand_in, verdict
from onboard.rules.reply import Moment
from onboard.rules.storing import as_stored
from onboard.store import store as store_module
from onboard.store.copy import Copy
from onboard.store.ledger import Ledger
from onboard.store.policies import Priority, make_policy
from skycache.config.ageing import Ageing, Timer
from skycache.node_settings import Overrides, PolicyName
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import SEGMENT_BYTES, digest, indices, key_id, mask_of, object_id

AGEING = Ageing(default=100, reference_interval=10, local_weight=0.7, longest=10_000)


def test_equation_1_worked_by_hand():
    timer = Timer(0)
    timer.requested(AGEING, 0, local=True)
    assert timer.deadline_s == 100
    for now_s, local in ((5, True), (10, True), (10, False), (30, False)):
        timer.requested(AGEING, now_s, local=local)
    # Three of five requests are local, 5 s apart; the remote ones are 20 s apart.
    assert timer.length_s(AGEING) == pytest.approx(100 * (0.7 * 0.6 * 10 / 5 + 0.3 * 0.4 * 10 / 20))


class Shop:
    def __init__(self, policy, slots):
        self.ledger = Ledger(slots * 4096, make_policy(policy, slots * 4096), AGEING)

    def ask(self, name, now_s=0, size_bytes=4096):
        ledger = self.ledger
        if not (copy := ledger.copies.get(object_id(name, ""))):
            copy = Copy(object_id(name, ""), size_bytes, Timer(now_s))
            ledger.add(copy)
        ledger.requested(copy, now_s, local=True)
        for index in indices(mask_of(0, copy.size_bytes) & ~copy.held):
            if ledger.reserve(copy, 1 << index, 0, now_s) is not None:
                copy.held, copy.arriving = copy.held | 1 << index, 0
        if not copy.held:
            ledger.remove(copy)
        return copy

    def held(self):
        return "".join(name for name in "abcdefgh" if object_id(name, "") in self.ledger.copies)


@pytest.mark.parametrize(
    ("policy", "held"),
    [("lru", "bd"), ("lrs", "cd"), ("hits", "ab"), ("bytes", "ab"), ("priority", "ab"), ("priority-popularity", "ab")],
)
def test_each_policy_on_a_case_to_work_out_on_paper(policy, held):
    shop = Shop(policy, 2)
    for name in "aaabbcbd" if policy != "lrs" else "abacd":
        shop.ask(name)
    assert shop.held() == held


@pytest.mark.parametrize("policy", ["priority-tp", "priority-size"])
def test_the_size_variants_keep_small_files_however_popular_a_large_one(policy):
    shop = Shop(policy, 2)
    shop.ask("a"), shop.ask("b")
    for _ in range(9):
        shop.ask("c", size_bytes=8192)
    assert shop.held() == "ab"


def test_silvas_priority_worked_by_hand():
    copy, ranks = Copy(object_id("a", ""), 100, Timer(0)), {}
    for terms in ("", "dp", "tp"):
        policy = Priority(terms, capacity_bytes=10_000)
        policy.advise(contact_bytes=500, fleet_popularity={key_id("a"): 0.2})
        for _ in range(30):
            policy.requested(copy, 0, local=True)
        ranks[terms] = policy.rank(copy)
    assert ranks == pytest.approx({"tp": 500 / 100, "dp": 0.2 * 3 / 0.5, "": 5 * 1.2})


@pytest.mark.parametrize("policy", get_args(PolicyName))
def test_an_expired_copy_is_the_first_to_go(policy):
    shop = Shop(policy, 2)
    shop.ask("b", 0)
    for now_s in range(0, 4000, 200):
        shop.ask("a", now_s)
    shop.ask("b", 3990).timer.deadline_s = 10_000
    shop.ask("c", 4000)
    assert shop.held() == "bc"


@given(
    st.sampled_from(get_args(PolicyName)),
    st.lists(
        st.tuples(
            st.sampled_from("abcdefgh"),
            st.sampled_from(["ask", "ask", "pin", "read", "plan", "expire"]),
            st.integers(0, 80),
        )
    ),
)
def test_capacity_holds_and_nothing_pinned_planned_or_being_read_is_removed(policy, steps):
    shop, now_s, protected = Shop(policy, 3 * 1024), 0, {}
    for name, action, later_s in steps:
        now_s += later_s
        copy = shop.ask(name, now_s, ord(name) % 5 * SEGMENT_BYTES // 2 + 1)
        if action == "expire":
            shop.ledger.expire(now_s)
        elif action != "ask" and copy.held:
            shop.ledger.set_pin(copy, 0 if action == "pin" else copy.pin)
            copy.readers += action == "read"
            shop.ledger.plan({**shop.ledger.planned, copy.id: copy.held} if action == "plan" else shop.ledger.planned)
            protected[copy] = copy.held
        assert all(copy.held & mask == mask for copy, mask in protected.items())
        assert (
            sum(c.room_bytes(c.held) for c in shop.ledger.copies.values())
            == shop.ledger.used_bytes
            <= 3 * SEGMENT_BYTES
        )


@pytest.mark.parametrize("years", [-56, 30])
async def test_timers_keep_their_time_left_across_a_reboot_and_a_clock_jump(tmp_path, monkeypatch, years):
    manifest = Manifest.of("a", 1, [digest(b"x")])

    def store():
        return store_module.open_store(tmp_path, Ledger(1 << 20, make_policy("hits", 1 << 20), AGEING), 0, Metrics())

    monkeypatch.setattr(store_module, "now_s", lambda: 5000)
    async with store() as before:
        await before.put(before.acquire(manifest), 0, b"x", manifest.hashes[0])
        monkeypatch.setattr(store_module, "now_s", lambda: 5030)
    jumped_s = time.time() + years * 365 * 86400
    monkeypatch.setattr(time, "time", lambda: jumped_s)
    monkeypatch.setattr(store_module, "now_s", lambda: 7)
    async with store() as after:
        assert after.find(manifest.id).timer.deadline_s == 7 + 70


def test_age_crosses_a_ferry_that_believes_it_is_1970_and_a_reboot_makes_it_doubtful():
    then = Moment("anchor", 100, 1.8e9)
    reply = as_stored("http://o/a", {}, 200, (("cache-control", "max-age=600"), ("age", "10")), 1, then, then)
    aboard = reply.handed_over(then._replace(monotonic_s=120)).taken_over(Moment("ferry", 5, 5))
    arrived = aboard.handed_over(Moment("ferry", 305, 305)).taken_over(now := Moment("village", 9000, 4e9))
    assert arrived.age_at_s(now) == 10 + 20 + 300
    assert verdict(arrived, {}, now, Overrides(), current=False) is Verdict.FRESH
    rebooted = Moment("village, later", 50, 0)
    assert arrived.age_at_s(rebooted) == 380 and may_stand_in(arrived, rebooted, Overrides())
    assert verdict(arrived, {}, rebooted, Overrides(), current=False) is Verdict.ASK
    assert not may_stand_in(
        replace(arrived, headers=(("cache-control", "max-age=600, must-revalidate"),)), rebooted, Overrides()
    )
