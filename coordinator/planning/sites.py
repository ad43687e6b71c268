"""A site as one item, so that a strategy takes all of it or none. No I/O."""

import bisect
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from coordinator.planning.world import Decision, Item, Part, Placement, World
from skycache.protocol.plans import PLANNED_SHARE
from skycache.protocol.segments import SEGMENT_BYTES, indices, object_id
from skycache.protocol.sites import WHOLE_SHARE


class _Whole:
    """Its files are laid end to end, and each belongs to the segment that it begins in."""

    def __init__(self, folder: str, files: Sequence[Item]) -> None:
        self.files = files
        *self._starts, room_bytes = itertools.accumulate((file.room_bytes for file in files), initial=0)
        terms = files[0]._replace(id="", size_bytes=0, room_bytes=0)
        self.item = terms._replace(id=object_id(folder, str(terms)), size_bytes=room_bytes, room_bytes=room_bytes)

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


class Wholes:
    """`world` is the given one with an item for each site, unless an anchor is too small to keep that site whole."""

    def __init__(self, world: World) -> None:
        rooms = (node.room_bytes for node in world.nodes.values() if node.area and node.room_bytes)
        most_bytes = min(rooms, default=0)
        wholes = (_Whole(folder, files) for folder, ids in world.sites.items() for files in _alike(world, ids))
        self._wholes = {whole.item.id: whole for whole in wholes if whole.item.room_bytes <= most_bytes}
        self._owners = {file.id: own for own, whole in self._wholes.items() for file in whole.files}
        self.world = self._joined(world) if self._wholes else world

    def _joined(self, world: World) -> World:
        owners = self._owners
        return replace(
            world,
            items={each: item for each, item in world.items.items() if each not in owners}
            | {own: whole.item for own, whole in self._wholes.items()},
            nodes={name: replace(node, holdings=self._held(node.holdings)) for name, node in world.nodes.items()},
            counts={area: self._visits(row) for area, row in world.counts.items()},
            requests=[(area, owners.get(each, each)) for area, each in world.requests],
            waiting={area: list(dict.fromkeys(owners.get(e, e) for e in ids)) for area, ids in world.waiting.items()},
        )

    def _held(self, holdings: Mapping[str, int]) -> dict[str, int]:
        begun = sorted({self._owners[each] for each in holdings.keys() & self._owners.keys()})
        held = {each: mask for each, mask in holdings.items() if each not in self._owners}
        return held | {own: mask for own in begun if (mask := self._wholes[own].held_of(holdings))}

    def _visits(self, counts: Mapping[str, float]) -> dict[str, float]:
        """A visitor counts once for each file, so the most asked-for file tells how many there were."""
        visits: dict[str, float] = {}
        for each, count in counts.items():
            own = self._owners.get(each, each)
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


def asked_for(world: World) -> Placement:
    """The sites that each anchor's residents have asked for, as many as it may keep whole."""
    placement: Placement = {}
    for area, folders in world.wanted_sites.items():
        for node in world.servers.get(area, ())[:1]:
            room_bytes = node.room_bytes * WHOLE_SHARE / PLANNED_SHARE
            for files in ([world.items[each] for each in world.sites[folder]] for folder in folders):
                if (size_bytes := sum(file.room_bytes for file in files)) <= room_bytes:
                    placement.setdefault(node.name, []).extend(file.whole for file in files)
                    room_bytes -= size_bytes
    return placement
