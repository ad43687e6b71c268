"""Bringing back what has no master copy, from whichever nodes have it. No I/O."""

from coordinator.planning.world import Part, Placement, World
from skycache.protocol.segments import mask_bytes

_FERRY_SHARE = 0.3  # of its room; the villages still need the rest


def _held_by(world: World, names: list[str]) -> list[Part]:
    parts = []
    for item, missing in world.unmastered.items():
        held = 0
        for name in names:
            held |= world.nodes[name].holdings.get(item, 0)
        if held & missing:
            parts.append((item, held & missing))
    return parts


def beyond_rescue(world: World) -> int:
    return len(world.unmastered.items() - set(_held_by(world, list(world.nodes))))


def rescues(world: World) -> Placement:
    """The largest ground node fetches it, and ferries carry it from where the ground cannot reach."""
    if not world.unmastered or not (grounds := world.with_role("ground")):
        return {}
    placement = {max(grounds, key=lambda node: node.room_bytes).name: _held_by(world, list(world.nodes))}
    far = _held_by(world, [node.name for area in world.cut_off for node in world.servers[area]])
    for ferry in world.with_role("ferry"):
        room_bytes, placement[ferry.name] = _FERRY_SHARE * ferry.room_bytes, []
        for item, mask in far:
            size_bytes, taken = world.items[item].size_bytes, 0
            while mask and room_bytes > 0:  # it takes what it can of something too large for it
                taken, mask = taken | (first := mask & -mask), mask ^ first
                room_bytes -= mask_bytes(size_bytes, first)
            room_bytes -= world.items[item].room_bytes - size_bytes
            placement[ferry.name] += [(item, taken)] * bool(taken)
    return placement
