"""Bringing back what has no master copy."""

from coordinator.planning.rescue import beyond_rescue, rescues
from coordinator.planning.world import Item, NodeView, World
from skycache.protocol.segments import SEGMENT_BYTES

ITEMS = {name: Item(name, 4 * SEGMENT_BYTES, 4 * SEGMENT_BYTES + 4096) for name in ("film", "map", "gone")}


def world(unmastered, ferry_bytes=1 << 30, grounds=("small", "base")):
    nodes = [
        *(NodeView(name, "ground", (rank + 1) << 30) for rank, name in enumerate(grounds)),
        NodeView("ferry", "ferry", ferry_bytes),
        NodeView("near", "anchor", 1 << 30, "Near", holdings={"film": 0b0011}, links=frozenset({"base"})),
        NodeView("far", "anchor", 1 << 30, "Far", holdings={"film": 0b1100, "map": 0b1111}),
    ]
    return World(
        0, ITEMS, {node.name: node for node in nodes}, {"Near": (0, 0), "Far": (900, 0)}, {}, unmastered=unmastered
    )


def test_the_largest_ground_fetches_what_is_missing_and_a_ferry_carries_only_what_is_cut_off():
    placement = rescues(world({"film": 0b0111, "gone": 0b1111}))
    assert placement == {"base": [("film", 0b0111)], "ferry": [("film", 0b0100)]}


def test_a_small_ferry_takes_part_and_keeps_most_of_its_room():
    assert rescues(world({"map": 0b1111, "film": 0b1111}, 6 * SEGMENT_BYTES))["ferry"] == [("map", 0b0011)]


def test_nothing_is_rescued_with_nothing_missing_or_nowhere_to_bring_it():
    assert rescues(world({})) == rescues(world({"map": 1}, grounds=())) == {}


def test_only_what_the_fleet_cannot_make_whole_is_beyond_rescue():
    assert beyond_rescue(world({"film": 0b1111, "map": 0b0001})) == 0
    assert beyond_rescue(world({"film": 0b1111, "gone": 0b0001})) == 1
