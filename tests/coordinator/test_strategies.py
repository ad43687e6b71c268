"""Each strategy on a case small enough to work out on paper, and the promises that hold for all of them."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.planning.demand.estimate import Estimate
from coordinator.planning.demand.pace import Pace
from coordinator.planning.ferry.loading import bytes_in, with_holds
from coordinator.planning.ferry.orders import Orders
from coordinator.planning.ferry.timetable import coverage, fetching, leads_s, period_s, tour_of
from coordinator.planning.placement import fluid
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.planner import STRATEGIES, Planner
from coordinator.planning.world import BASE, Access, Item, NodeView, Physics, Tour, Visit, World
from skycache.protocol.reports import DEMAND_HALF_LIFE_S
from skycache.protocol.segments import SEGMENT_BYTES, mask_of

SLOT = SEGMENT_BYTES


def planner(strategy, **settings):
    return Planner(StrategySettings.model_validate({"strategy": strategy, **settings}))


def anchor(name, slots, links="", **fields):
    return NodeView(name, "anchor", slots * SLOT, name, links=frozenset(links), **fields)


def ferry(name, slots):
    return NodeView(name, "ferry", slots * SLOT, can_fly=True)


def world(items, nodes, counts=None, **fields):
    """`items` is a letter for each object of one slot, or a table of slots by name."""
    slots = items if isinstance(items, dict) else dict.fromkeys(items, 1)
    table = {name: Item(name, count * SLOT, count * SLOT) for name, count in slots.items()}
    areas = fields.pop("areas", None) or {node.area: node.place for node in nodes if node.area}
    return World(fields.pop("now_s", 0), table, {node.name: node for node in nodes}, areas, counts or {}, **fields)


def held(decision):
    return {name: "".join(sorted(item for item, _ in parts)) for name, parts in decision.holdings.items() if parts}


def ranked(letters, top=600):
    return {letter: top / rank for rank, letter in enumerate(letters, 1)}


LINE = [anchor("A", 1, "B"), anchor("B", 1, "AC"), anchor("C", 1, "B")]


def test_greedy_keeps_one_copy_on_the_nearest_node_with_room():
    greedy = planner("greedy")
    asked = [("A", "x"), ("A", "y"), ("C", "x"), ("A", "z")]
    assert held(greedy.plan(world("wxyz", LINE, requests=asked))) == {"A": "x", "B": "y", "C": "z"}
    assert held(greedy.plan(world("wxyz", LINE, requests=[("B", "w")]))) == {"A": "x", "B": "w", "C": "z"}


def test_timer_copies_what_is_far_splits_what_is_large_and_forgets():
    timer = planner("timer", ageing={"default": 100, "longest": 100})
    assert held(timer.plan(world("x", LINE, requests=[("A", "x"), ("B", "x")]))) == {"A": "x"}
    assert held(timer.plan(world("x", LINE, requests=[("C", "x")]))) == {"A": "x", "C": "x"}
    split = timer.plan(world({"x": 1, "y": 3}, LINE, requests=[("A", "y")], now_s=101))
    assert split.holdings == {"A": [("y", 0b001)], "B": [("y", 0b010)], "C": [("y", 0b100)]}


def test_timer_relocates_to_where_the_requests_are():
    timer = planner("timer")
    timer.plan(world("x", LINE, requests=[("A", "x")]))
    assert held(timer.plan(world("x", LINE, {"A": {"x": 1}, "B": {"x": 9}}, now_s=600))) == {"B": "x"}


@pytest.mark.parametrize("has_secondary", [True, False])
def test_movement_flies_the_far_holder_only_if_its_zone_is_covered(has_secondary):
    nodes = [anchor("A", 0, "B"), anchor("B", 0, "AC"), anchor("C", 1, "B", can_fly=True)]
    nodes += [NodeView("spare", "reserve", 0, can_fly=True)] * has_secondary
    posts = planner("movement").plan(world("x", nodes, requests=[("C", "x"), ("A", "x")])).posts
    assert {name: area for name, (area, _) in posts.items()} == ({"C": "A", "spare": "C"} if has_secondary else {})


CYCLE = {"tours": [Tour(("F",), (Visit("A", 20, 10), Visit("B", 20, 10)))], "physics": Physics(10, range_m=0)}
PAIR = [anchor("A", 2), anchor("B", 2), ferry("F", 1)]
SAME_TASTE = dict.fromkeys("AB", ranked("abcde"))


def test_duplicate_gives_every_anchor_the_most_popular():
    assert held(planner("duplicate").plan(world("abcde", PAIR, SAME_TASTE, **CYCLE))) == {"A": "ab", "B": "ab"}


@pytest.mark.parametrize("duplication", [0.5, None])
def test_scd_shares_out_the_next_most_popular_and_ferries_it(duplication):
    """The ferry is there for half of the requests. λ = 1 serves 1 + 1/2; λ = 1/2 serves 1 + (1/2 + 1/3) * 3/4."""
    decision = planner("scd", duplication=duplication).plan(world("abcde", PAIR, SAME_TASTE, **CYCLE))
    assert sorted(held(decision).values()) == ["ab", "ac"]
    assert {area: parts[0][0] for area, parts in decision.legs["F"].items()} == {
        "A": held(decision)["B"][1],
        "B": held(decision)["A"][1],
    }


def test_scd_partitions_the_tours_when_the_areas_lie_far_apart():
    places = {"A": (900, 0), "B": (1000, 0), "C": (-900, 0), "D": (-1000, 0)}
    nodes = [*(anchor(name, 2, place=place) for name, place in places.items()), ferry("F", 1), ferry("G", 1)]
    physics = Physics(endurance_s=300)
    tours = planner("scd").plan(world("abcde", nodes, dict.fromkeys(places, ranked("abcde")), physics=physics)).tours
    assert sorted(sorted(tour.areas) for tour in tours) == [["A", "B"], ["C", "D"]]


def swarm():
    nodes = [NodeView(f"d{n}", "anchor", SLOT, "A", stay_s=100 * (n + 1)) for n in range(4)]
    return world("abcdef", nodes, {"A": {"a": 0.6, "b": 0.3}})


def test_mdc2_stable_gives_the_most_wanted_to_who_stays_longest():
    holdings = held(planner("mdc2-stable", pending_weight=0).plan(swarm()))
    assert (holdings["d3"], holdings["d2"]) == ("a", "b")


@pytest.mark.parametrize(("weight", "expected"), [(0, {}), (1, {f"d{n}": "a" for n in range(4)})])
def test_mdc2_probabilistic_copies_nothing_or_all_at_the_ends_of_its_trade_off(weight, expected):
    assert held(planner("mdc2-probabilistic", pending_weight=weight).plan(swarm())) == expected


def test_random_fills_each_drone_by_its_seed_and_keeps_it():
    chosen = [planner("random", seed=seed) for seed in (1, 1, 2)]
    first = [held(each.plan(swarm())) for each in chosen]
    assert first[0] == first[1] != first[2] and len(first[0]) == 4
    assert held(chosen[0].plan(swarm())) == first[0]


@given(st.floats(0, 1), st.builds(fluid.Rates, *[st.floats(0, 2)] * 5))
def test_the_fluid_models_shares_sum_to_one(share, rates):
    for state in fluid.run(share, rates, 20):
        assert sum(state) == pytest.approx(1) and min(state) > -1e-6


def road():
    """The unit and the drone each reach half of the area's vehicles. `l` is local content."""
    nodes = [anchor("A", 2), NodeView("drone", "reserve", SLOT, "A", can_fly=True)]
    access = {"A": [Access("A", 0.5, "chance"), Access("drone", 0.5, "chance")]}
    plain = world("abcl", nodes, {"A": {"l": 500, "a": 400, "b": 300, "c": 10}}, access=access)
    return replace(plain, items={**plain.items, "l": plain.items["l"]._replace(area="A")})


def test_geo_keeps_local_content_on_the_fixed_node_and_exchanges_a_duplicate():
    """A second copy of `a` adds 400 / 4, and a first of `b` adds 300 / 2."""
    assert held(planner("geo").plan(road())) == {"A": "bl", "drone": "a"}
    assert held(planner("geo", rep_max=0).plan(road())) == {"A": "al", "drone": "a"}


def test_popularity_gives_everyone_the_same():
    counts = {"A": {"a": 90, "b": 1}, "B": {"b": 10}}
    assert held(planner("popularity").plan(world("ab", [anchor("A", 1), anchor("B", 1)], counts))) == {
        "A": "a",
        "B": "a",
    }


def test_auto_follows_each_areas_taste_and_value_for_each_byte():
    counts = {"A": {"big": 150, "a": 100, "b": 100}, "B": {"big": 300, "a": 5}}
    decision = planner("auto").plan(world({"big": 2, "a": 1, "b": 1}, [anchor("A", 2), anchor("B", 2)], counts))
    assert held(decision) == {"A": "ab", "B": "big"}


def test_auto_does_not_repeat_what_a_neighbour_or_a_ferry_has():
    linked = [anchor("A", 1, "B"), anchor("B", 1, "A")]
    assert sorted(held(planner("auto").plan(world("abc", linked, SAME_TASTE | {}))).values()) == ["a", "b"]


def test_auto_spreads_an_object_larger_than_any_drone():
    parts = planner("auto").plan(world({"x": 3}, LINE, {"B": {"x": 50}})).holdings
    assert sorted(mask for own in parts.values() for _, mask in own) == [0b001, 0b010, 0b100]


def test_auto_moves_nothing_for_noise():
    auto, nodes = planner("auto"), [anchor("A", 1)]
    plans = [held(auto.plan(world("ab", nodes, {"A": {"a": 1000, "b": b}}))) for b in (900, 1100, 2000)]
    assert plans == [{"A": "a"}, {"A": "a"}, {"A": "b"}]


def test_auto_sends_a_reserve_where_room_is_short_and_starves_no_area():
    nodes = [anchor("A", 1, place=(3000, 0)), anchor("B", 9, place=(-3000, 0)), ferry("F", 0)]
    nodes.append(NodeView("spare", "reserve", 3 * SLOT, can_fly=True))
    decision = planner("auto").plan(world("abcd", nodes, {"A": ranked("abcd", 9000), "B": {"a": 1}}))
    assert decision.posts["spare"] == ("A", "the area is short of room") and decision.gains["spare"] > 0.4
    assert period_s(decision.tours, "B", Physics()) <= Physics().longest_gap_s


def test_thin_counts_lean_on_the_fleets_and_strong_ones_do_not():
    counts = {"A": {"a": 900, "b": 100}, "B": {"b": 1}, "C": {"b": 300, "a": 10}}
    estimate = Estimate(counts, 2, {})
    thin, strong = estimate.by_item("B", "ab"), estimate.by_item("C", "ab")
    assert thin["a"] > 0.5 * thin["b"] and strong["b"] > 10 * strong["a"]


def test_relocation_copies_and_verifies_before_it_deletes():
    def step(counts, **holdings):
        nodes = [replace(node, holdings=holdings.get(node.name, {})) for node in LINE[:2]]
        decision = auto.plan(world("x", nodes, counts, physics=Physics(hop_cost=1e-4)))
        return held(decision), decision.drops["A"]

    auto = planner("auto", copy_worth="1 GB")
    assert step({"A": {"x": 1000}}) == ({"A": "x"}, [])
    auto.strategy.place = lambda *_: replace(planner("none").plan(world("x", [])), holdings={"A": [], "B": [("x", 1)]})
    assert step({}, A={"x": 1}) == ({"A": "x", "B": "x"}, [])
    assert step({}, A={"x": 1}, B={"x": 1}) == ({"B": "x"}, [("x", 1)])


def test_a_tour_reaches_what_falls_in_its_window_and_hovers_for_its_load():
    assert coverage(CYCLE["tours"][0], CYCLE["physics"]) == {"A": 0.5, "B": 0.5}
    physics = Physics(range_m=0, link_bytes_per_s=SLOT, least_hold_s=10)
    site = world({"x": 35}, [anchor("A", 50, place=(100, 0)), anchor("B", 50), ferry("F", 50)], physics=physics)
    tour = with_holds(site, tour_of(site, "F", "AB"), {"A": [site.items["x"].whole]})
    assert [visit.hold_s for visit in tour.visits] == [10, 40, 10]


@pytest.mark.parametrize("strategy", STRATEGIES)
@settings(max_examples=15)
@given(data=st.data())
def test_any_strategy_keeps_to_room_scope_battery_and_pinned_content(strategy, data):
    places = st.tuples(st.integers(-2000, 2000), st.integers(-2000, 2000))
    nodes = [anchor(name, data.draw(st.integers(1, 5)), place=data.draw(places)) for name in "ABC"]
    nodes = [replace(nodes[0], holdings={"p": 1}), *nodes[1:], ferry("F", 3), ferry("G", 3)]
    slots = {name: data.draw(st.integers(1, 7)) for name in "abcdl"} | {"p": 1}
    counts = {area: data.draw(st.dictionaries(st.sampled_from("abcdl"), st.integers(1, 99))) for area in "ABC"}
    asked = [(area, item) for area in counts for item in counts[area]]
    site = world(slots, nodes, counts, requests=asked, physics=Physics(endurance_s=700))
    terms = {"l": site.items["l"]._replace(area="B"), "p": site.items["p"]._replace(pinned=True, area="C")}
    site = replace(site, items={**site.items, **terms})
    decision = planner(strategy).plan(site)
    for name in "ABC":
        parts = decision.holdings.get(name, [])
        assert bytes_in(site, parts) <= site.nodes[name].room_bytes
        assert all(not mask & ~mask_of(0, site.items[item].size_bytes) for item, mask in parts)
        assert name == "B" or "l" not in dict(parts)
    assert "p" in held(decision)["A"] and "p" in held(decision)["C"]
    assert all(tour.lap_s <= 700 for tour in decision.tours)


def test_a_shuttle_fetches_what_is_still_awaited_when_it_comes_back():
    """It leaves A at 0, the base at 100, and is back at 190 of a lap of 200. So it brings what was asked for after
    190 - 250, and before 0; or before 100, if the base hears at once."""
    shuttle, physics = Tour(("F",), (Visit(BASE, 10, 90), Visit("A", 10, 90))), Physics(250, range_m=0)
    assert (fetching(shuttle, physics, ()), fetching(shuttle, physics, "A")) == ({"A": 60 / 200}, {"A": 160 / 200})
    assert leads_s(shuttle, physics) == {"A": 90}


def test_a_change_of_battery_loses_requests_only_if_the_delay_has_no_time_to_spare():
    shuttle = Tour(("F",), (Visit(BASE, 10, 90), Visit("A", 10, 90)))
    tight, loose = (Physics(delay_s, range_m=0, endurance_s=450, swap_s=100) for delay_s in (290, 390))
    assert [fetching(shuttle, physics, "A")["A"] for physics in (tight, loose)] == [200 / 250, 1]


def test_a_ferry_that_is_short_of_room_fetches_the_small_objects():
    """Four misses a lap want each size once. The ferry has room for 7 slots of the 15."""
    site = world({"a": 1, "b": 2, "c": 4, "d": 8}, [ferry("F", 9)], physics=Physics(900, range_m=0))
    shuttle = Tour(("F",), (Visit(BASE, 10, 90), Visit("A", 10, 90)))
    busy, quiet = (Orders(site, {"A": rate}) for rate in (8 / 200, 1 / 200))
    assert (busy.services([shuttle]), quiet.services([shuttle])) == ({"A": (1, 0.75)}, {"A": (1, 1)})
    assert busy.largest_bytes(busy.services([shuttle])["A"]) == 8 * SLOT


def test_the_pace_of_requests_is_read_off_counts_that_began_earlier():
    pace, total, rates = Pace(), 5000, []
    for now_s in range(3000):
        total = total * 0.5 ** (1 / DEMAND_HALF_LIFE_S) + 2
        rates.append(pace.requests_per_s(now_s, total))
    assert rates[100] == 0 and rates[-1] == pytest.approx(2, rel=0.01)


def test_auto_keeps_a_leaflet_at_the_anchor_though_a_ferry_is_always_due():
    site = world({"l": 1, "f": 40, "g": 40}, [anchor("A", 41, place=(300, 0)), ferry("F", 41)], physics=Physics(300))
    auto = planner("auto")
    auto.plan(replace(site, nodes={**site.nodes, "A": anchor("A", 0, place=(300, 0))}))  # so the ferry has it first
    assert "l" in held(auto.plan(replace(site, counts={"A": {"l": 50, "f": 100, "g": 100}})))["A"]


def test_auto_gives_a_busy_area_near_the_base_a_shuttle():
    places = {"A": (500, 0), "B": (-2000, 900), "C": (-2000, -900)}
    nodes = [*(anchor(name, 1, place=place) for name, place in places.items()), ferry("F", 1), ferry("G", 1)]
    site = world("ab", nodes, {"A": {"a": 500}, "B": {"a": 200}, "C": {"a": 200}}, physics=Physics(300))
    tours = planner("auto").plan(site).tours
    assert ["A"] in [tour.areas for tour in tours] and {area for tour in tours for area in tour.areas} == set("ABC")
