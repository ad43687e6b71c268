"""A site as one item, so that a strategy takes all of it or none. No I/O."""

import bisect
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from coordinator.planning.placement.base import filled
from coordinator.planning.world import Decision, Item, NodeView, Part, Placement, World
from skycache.protocol.plans import PLANNED_SHARE
from skycache.protocol.segments import SEGMENT_BYTES, indices, mask_bytes, object_id
from skycache.protocol.sites import WHOLE_SHARE


class _Whole:
    """Its files are laid end to end, and each belongs to the segment that it begins in."""

    def __init__(self, folder: str, files: Sequence[Item]) -> None:
        self.files = files
        *self._starts, room_bytes = itertools.accumulate((file.room_bytes for file in files), initial=0)
        # Strategies remember which segments they placed, so a site of another size must be another item.
        item = files[0]._replace(id="", size_bytes=room_bytes, room_bytes=room_bytes)
        self.item = item._replace(id=object_id(folder, str(item)))

    def held_of(self, holdings: Mapping[str, int]) -> int:
        pairs = zip(self.files, self._starts, strict=True)
        lacking = {start // SEGMENT_BYTES for file, start in pairs if file.whole[1] & ~holdings.get(file.id, 0)}
        return self.item.whole[1] & ~sum(1 << index for index in lacking)

    def parts_in(self, mask: int) -> Iterable[Part]:
        for index in indices(mask):
            first, end = (bisect.bisect_left(self._starts, at * SEGMENT_BYTES) for at in (index, index + 1))
            yield from (file.whole for file in self.files[first:end])


def _alike(world: World, ids: Iterable[str]) -> Iterable[list[Item]]:
    """Those with the same terms."""
    groups: dict[object, list[Item]] = {}
    for file in map(world.items.__getitem__, ids):
        groups.setdefault((file.area, file.other_areas, file.urgent, file.pinned), []).append(file)
    return groups.values()


def _largest_room_bytes(world: World) -> float:
    return max((node.room_bytes for node in world.nodes.values() if node.area), default=0)


class Wholes:
    """`world` is `rest`, which has only the room that is left of `full`, with an item for each site that fits.

    Of the others, one that an anchor would keep whole waits for room, and a larger one stays as its files.
    """

    def __init__(self, rest: World, full: World) -> None:
        room_bytes = _largest_room_bytes(rest)
        most_bytes = max(room_bytes, _largest_room_bytes(full) * WHOLE_SHARE / PLANNED_SHARE)
        wholes = [_Whole(folder, files) for folder, ids in rest.sites.items() for files in _alike(rest, ids)]
        self._wholes = {whole.item.id: whole for whole in wholes if whole.item.room_bytes <= room_bytes}
        self._owners = {file.id: own for own, whole in self._wholes.items() for file in whole.files}
        self._taken = {file.id for whole in wholes if whole.item.room_bytes <= most_bytes for file in whole.files}
        self.world = self._joined(rest) if self._taken else rest

    def _standing_for(self, each: str) -> str | None:
        return self._owners.get(each) if each in self._taken else each

    def _joined(self, world: World) -> World:
        return replace(
            world,
            items={each: item for each, item in world.items.items() if each not in self._taken}
            | {own: whole.item for own, whole in self._wholes.items()},
            nodes={name: replace(node, holdings=self._held(node.holdings)) for name, node in world.nodes.items()},
            counts={area: self._visits(row) for area, row in world.counts.items()},
            requests=[(area, own) for area, each in world.requests if (own := self._standing_for(each))],
            waiting={
                area: list(dict.fromkeys(filter(None, map(self._standing_for, ids))))
                for area, ids in world.waiting.items()
            },
        )

    def _held(self, holdings: Mapping[str, int]) -> dict[str, int]:
        begun = sorted({self._owners[each] for each in holdings.keys() & self._owners.keys()})
        held = {each: mask for each, mask in holdings.items() if each not in self._taken}
        return held | {own: mask for own in begun if (mask := self._wholes[own].held_of(holdings))}

    def _visits(self, counts: Mapping[str, float]) -> dict[str, float]:
        """A visitor counts once for each file, so the most asked-for file tells how many there were."""
        visits: dict[str, float] = {}
        for each, count in counts.items():
            if own := self._standing_for(each):
                visits[own] = max(count, visits.get(own, 0))
        return visits

    def _apart(self, placement: Placement) -> Placement:
        return {
            name: [
                part
                for each, mask in parts
                for part in (self._wholes[each].parts_in(mask) if each in self._wholes else ((each, mask),))
            ]
            for name, parts in placement.items()
        }

    def file_by_file(self, decision: Decision) -> Decision:
        if self._wholes:
            decision.holdings, decision.drops = self._apart(decision.holdings), self._apart(decision.drops)
            decision.legs = {ferry: self._apart(legs) for ferry, legs in decision.legs.items()}
        return decision

    def with_their_sites(self, ids: Collection[str]) -> set[str]:
        wholes = {self._owners[each] for each in ids if each in self._owners}
        return {*ids, *(file.id for own in wholes for file in self._wholes[own].files)}


class Promised:
    """Pinned and urgent items. A site among them goes to an anchor whole or not at all, unless it could never fit."""

    def __init__(self, world: World, items: Sequence[Item]) -> None:
        self._items, ids = items, {item.id for item in items}
        sites = ((folder, filter(ids.__contains__, own)) for folder, own in world.sites.items() if ids)
        self._wholes = [_Whole(folder, files) for folder, own in sites for files in _alike(world, own)]

    def fitting(self, node: NodeView) -> list[Item]:
        """The urgent first, and of those the smallest."""
        wholes = {whole.item: whole.files for whole in self._wholes if whole.item.room_bytes <= node.room_bytes}
        inside = {file.id for files in wholes.values() for file in files}
        own = [item for item in (*self._items, *wholes) if item.id not in inside and item.is_for(node.area)]
        own.sort(key=lambda item: (not item.urgent, item.urgent * item.size_bytes))
        return [file for item in filled(own, node.room_bytes) for file in wholes.get(item, (item,))]


def room_taken_bytes(world: World, parts: Iterable[Part]) -> int:
    """With manifests and whole disk blocks, which are most of what a site's small files take."""
    items = ((world.items[each], mask) for each, mask in parts)
    return sum(mask_bytes(item.size_bytes, mask) + item.room_bytes - item.size_bytes for item, mask in items)


def asked_for(world: World, pinned: Placement) -> Placement:
    """The sites that each anchor's residents have asked for, as many as it may keep whole beside what is pinned."""
    placement: Placement = {}
    for area, folders in world.wanted_sites.items():
        if not folders or not world.servers.get(area):
            continue
        node = max(world.servers[area], key=lambda node: node.room_bytes)
        own = dict(pinned.get(node.name, ()))
        room_bytes = min(
            node.room_bytes * WHOLE_SHARE / PLANNED_SHARE, node.room_bytes - room_taken_bytes(world, own.items())
        )
        for folder in folders:
            files = [world.items[each] for each in world.sites[folder] if each not in own]
            parts = [file.whole for file in files if file.is_for(area)]
            if (size_bytes := room_taken_bytes(world, parts)) <= room_bytes:
                placement.setdefault(node.name, []).extend(parts)
                room_bytes -= size_bytes
    return placement
