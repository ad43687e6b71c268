"""A long plan, as a short head and pages that change as little as may be. No I/O.

An item stays on its page for as long as it is in the plan. If it rises far in the order while the node still lacks it,
it is written on an earlier page too, which costs its own few bytes and not the page that it was on.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.planning.world import Part, World
from skycache.protocol.plans import Page, Plan, Purpose
from skycache.protocol.reports import PAGE_ITEMS
from skycache.protocol.segments import mask_bytes

_TWICE_SHARE = 0.03  # of the node's room, for items that are counted on two pages
_PAGE_SHARE = 1 / 64  # of the node's room, since a page is in its load whole or not at all


class _Kind(NamedTuple):
    purpose: Purpose
    leg: str | None
    firm: bool
    tier: int


@dataclass
class _Draft:
    kind: _Kind
    holdings: dict[str, int] = field(default_factory=dict)
    room_bytes: int = 0


class _Paging:
    def __init__(self, world: World, name: str, old: Mapping[int, Page]) -> None:
        self._items, self._node, self._old = world.items, world.nodes[name], old
        self.drafts: dict[int, _Draft] = {}

    def _bytes(self, item_id: str, mask: int) -> int:
        item = self._items[item_id]
        return mask_bytes(item.size_bytes, mask) + item.room_bytes - item.size_bytes

    def add_list(self, purpose: Purpose, leg: str | None, parts: Sequence[Part], firm: int, in_head: int) -> None:
        masks, head = dict(parts), {item: _Kind(purpose, leg, True, 0) for item, _ in parts[:in_head]}
        for number, page in self._old.items():
            if page.holdings and (page.purpose, page.leg) == (purpose, leg):
                kept = {item: mask for item, mask in page.holdings.items() if masks.get(item) == mask}
                room_bytes = page.room_bytes if len(kept) == len(page.holdings) else self._total_bytes(kept)
                self.drafts[number] = _Draft(_Kind(purpose, leg, page.firm, page.tier), kept, room_bytes)
        places = {item: draft.kind for _, draft in reversed(self._in_order(purpose, leg)) for item in draft.holdings}
        unplaced = self._unplaced(purpose, leg, parts, firm, places | head)
        for kind, group in itertools.groupby(unplaced, lambda pair: pair[0]):
            self._place(kind, [part for _, part in group])
        self._thin(self._in_order(purpose, leg), set(head))

    def _total_bytes(self, holdings: Mapping[str, int]) -> int:
        return sum(itertools.starmap(self._bytes, holdings.items()))

    def _in_order(self, purpose: Purpose, leg: str | None) -> list[tuple[int, _Draft]]:
        own = (pair for pair in self.drafts.items() if pair[1].kind[:2] == (purpose, leg))
        return sorted(own, key=lambda pair: (not pair[1].kind.firm, pair[1].kind.tier))

    def _thin(self, drafts: list[tuple[int, _Draft]], seen: set[str]) -> None:
        """Take an item off its later page if that is being sent anyway, or if too much is counted twice."""
        twice: dict[int, dict[str, int]] = {}
        for number, draft in drafts:
            twice[number] = {item: draft.holdings[item] for item in seen.intersection(draft.holdings)}
            seen.update(draft.holdings)
        is_too_much = sum(map(self._total_bytes, twice.values())) > _TWICE_SHARE * self._node.room_bytes
        for number, draft in drafts:
            if twice[number] and (is_too_much or draft.holdings != self._old.get(number, Page()).holdings):
                draft.holdings = {item: mask for item, mask in draft.holdings.items() if item not in twice[number]}
                draft.room_bytes = self._total_bytes(draft.holdings)

    def _unplaced(
        self, purpose: Purpose, leg: str | None, parts: Sequence[Part], firm: int, places: Mapping[str, _Kind]
    ) -> Iterator[tuple[_Kind, Part]]:
        held = self._node.holdings
        for rank, (item, mask) in enumerate(parts):
            place, tier = places.get(item), (rank // PAGE_ITEMS).bit_length()
            if not place or ((place.tier > tier + 1 or (rank < firm and not place.firm)) and mask & ~held.get(item, 0)):
                yield _Kind(purpose, leg, rank < firm, tier), (item, mask)

    def _pages_for(self, kind: _Kind) -> Iterator[_Draft]:
        """Those that are little to send again, and then new ones."""
        alike = [
            draft for draft in self.drafts.values() if draft.kind == kind and 0 < len(draft.holdings) < PAGE_ITEMS // 2
        ]
        yield from sorted(alike, key=lambda draft: len(draft.holdings))
        for number in itertools.count():
            is_free = (
                not self.drafts[number].holdings
                if number in self.drafts
                else not self._old.get(number, Page()).holdings
            )
            if is_free:
                self.drafts[number] = _Draft(kind)
                yield self.drafts[number]

    def _place(self, kind: _Kind, parts: Sequence[Part]) -> None:
        drafts, most_bytes = self._pages_for(kind), _PAGE_SHARE * self._node.room_bytes
        draft = next(drafts)
        for item, mask in parts:
            size_bytes = self._bytes(item, mask)
            while draft.holdings and (len(draft.holdings) >= PAGE_ITEMS or draft.room_bytes + size_bytes > most_bytes):
                draft = next(drafts)
            draft.holdings[item], draft.room_bytes = mask, draft.room_bytes + size_bytes


def paged(
    world: World, name: str, plan: Plan, rescues: Sequence[Part], old: Mapping[int, Page]
) -> tuple[Plan, dict[int, Page]]:
    """The head, and the pages that differ from the old, the least useful first."""
    paging = _Paging(world, name, old)
    paging.add_list("rescue", None, rescues, len(rescues), 0)
    paging.add_list("hold", None, plan.holdings, plan.firm, PAGE_ITEMS)
    paging.add_list("drop", None, plan.drops, 0, PAGE_ITEMS)
    for leg, parts in plan.legs.items():
        paging.add_list("leg", leg, parts, len(parts), PAGE_ITEMS)
    pages = dict.fromkeys(old, Page())
    for number, draft in sorted(
        paging.drafts.items(), key=lambda pair: (pair[1].kind.firm, -pair[1].kind.tier, -pair[0])
    ):
        if draft.holdings:
            pages.pop(number, None)
            pages[number] = Page.model_construct(
                holdings=draft.holdings, room_bytes=draft.room_bytes, **draft.kind._asdict()
            )
    head = {
        "holdings": plan.holdings[:PAGE_ITEMS],
        "firm": min(plan.firm, PAGE_ITEMS),
        "drops": plan.drops[:PAGE_ITEMS],
        "legs": {leg: parts[:PAGE_ITEMS] for leg, parts in plan.legs.items()},
    }
    return plan.model_copy(update=head), {number: page for number, page in pages.items() if page != old.get(number)}
