"""A long plan as a head and pages, and as one envelope for the first release."""

import random

import pytest

from coordinator.planning import plans
from coordinator.planning.pages import paged
from coordinator.planning.plans import in_one_envelope
from coordinator.planning.world import Item, NodeView, World
from skycache.protocol.envelopes import MAX_BODY_CHARACTERS
from skycache.protocol.plans import Page, Plan
from skycache.protocol.reports import PAGE_ITEMS


def parts_of(count):
    return [(f"{number:032x}", 1) for number in range(count)]


class Reader:
    """The pages that a node has been sent."""

    def __init__(self, count):
        items = {item: Item(item, 10_000, 16_384) for item, _ in parts_of(count)}
        self.world = World(0, items, {"far": NodeView("far", "anchor", max(count, 10_000) * 16_384)}, {}, {})
        self.pages = {}

    def follow(self, holdings, rescues=(), **rest):
        """Gives the number of pages that had to be written."""
        plan = Plan.model_construct(holdings=tuple(holdings), **rest)
        head, changed = paged(self.world, "far", plan, rescues, self.pages)
        for number, page in changed.items():
            self.pages[number] = Page.model_validate_json(page.model_dump_json(exclude_defaults=True))
            assert len(page.holdings) <= PAGE_ITEMS
        read = self._lists(head, ())
        for page in self.pages.values():
            read |= {(page.purpose, page.leg, part) for part in page.holdings.items()}
        assert read == self._lists(plan, rescues) and len(head.holdings) <= PAGE_ITEMS
        return len(changed)

    @staticmethod
    def _lists(plan, rescues):
        lists = {("hold", None): plan.holdings, ("drop", None): plan.drops, ("rescue", None): rescues}
        lists |= {("leg", leg): parts for leg, parts in plan.legs.items()}
        return {(*kind, part) for kind, parts in lists.items() for part in parts}


def test_the_head_and_the_pages_are_always_exactly_the_plan():
    chance, reader = random.Random(1), Reader(800)

    def some():
        chosen = chance.sample(parts_of(800), chance.choice([0, 5, 200, 700]))
        return tuple((item, chance.choice([1] * 9 + [3])) for item, _ in chosen)

    for _ in range(30):
        legs = {leg: some() for leg in chance.sample("abc", chance.randrange(3))}
        reader.follow(some(), some(), drops=some(), legs=legs, firm=chance.randrange(400))
    reader.follow(())
    assert not any(page.holdings for page in reader.pages.values())


def test_a_plan_of_a_hundred_thousand_items_is_not_cut():
    assert Reader(100_000).follow(parts_of(100_000)) < 1.05 * 100_000 / PAGE_ITEMS


def test_one_change_rewrites_three_pages_at_most_and_no_change_rewrites_none():
    chance, reader = random.Random(1), Reader(2100)
    parts, spare = parts_of(2100)[:2000], parts_of(2100)[2000:]
    reader.follow(parts, firm=1000)
    for change in ["add", "remove", "move"] * 10:
        part = spare.pop() if change == "add" else parts.pop(chance.choice([0, chance.randrange(len(parts))]))
        if change != "remove":
            parts.insert(chance.choice([0, chance.randrange(len(parts))]), part)
        assert reader.follow(parts, firm=1000) <= 3
        assert reader.follow(parts, firm=1000) == 0


@pytest.mark.parametrize("count", [300, 3000])
def test_an_unchanged_plan_rewrites_no_page_even_after_its_order_was_upset(count):
    reader = Reader(count)
    for parts in (parts_of(count), parts_of(count)[::-1]):
        reader.follow(parts, firm=count // 3)
        assert reader.follow(parts, firm=count // 3) == 0


def test_a_short_plan_fits_one_envelope_whole_with_its_rescues_first():
    *parts, rescue = parts_of(10)
    plan, left_out = in_one_envelope(Plan(holdings=parts, firm=2, drops=parts[:1], legs={"a": parts}), [rescue])
    assert (plan, left_out) == (Plan(holdings=[rescue, *parts], firm=3, drops=parts[:1], legs={"a": parts}), 0)


@pytest.mark.parametrize("mask", [1, (1 << 400) - 1])
def test_what_one_envelope_has_no_room_for_is_the_least_useful_and_is_counted(mask):
    parts = tuple((item, mask) for item, _ in parts_of(plans._PARTS_CHARACTERS // (80 + mask.bit_length() // 4)))
    plan, left_out = in_one_envelope(Plan.model_construct(holdings=parts, drops=parts, legs={"a": parts}), ())
    lists = plan.holdings, plan.drops, plan.legs["a"]
    assert all(each and each == parts[: len(each)] for each in lists)
    assert 0 < left_out == 3 * len(parts) - sum(map(len, lists))
    assert len(plan.model_dump_json()) <= MAX_BODY_CHARACTERS
