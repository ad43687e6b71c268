"""The catalogue as operators are shown it: each file, or each site as one line, and which communities have it."""

import heapq
from collections.abc import Iterable, Sequence

from coordinator.messages import ItemRow, LibraryView, Whereabouts
from coordinator.service.leader import Coordinator
from coordinator.service.state.snapshot import has_lapsed
from coordinator.service.views import at_hand, due_s
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.segments import object_id
from skycache.protocol.sites import goes_with_its_site

Files = Sequence[tuple[Listing, Manifest]]


def _lacking(coordinator: Coordinator, nodes: Iterable[str], wanted: dict[str, int]) -> dict[str, int]:
    for node in map(coordinator.fleet.__getitem__, nodes):
        wanted = {each: rest for each, mask in wanted.items() if (rest := mask & ~node.held(each))}
    return wanted


def _whereabouts(
    coordinator: Coordinator, name: str, files: Files, area: str, planned: dict[str, set[str]]
) -> Whereabouts:
    near, decision = at_hand(coordinator, area), coordinator.dispatch.decision
    own = {manifest.id: manifest for listing, manifest in files if listing.is_for(area)}
    lacking = _lacking(coordinator, near, {each: manifest.all_segments for each, manifest in own.items()})
    segments = sum(len(manifest.hashes) for manifest in own.values())
    share = 1 - sum(mask.bit_count() for mask in lacking.values()) / segments if segments else 1
    is_wanted = any(want.name == name for node in near for want in coordinator.fleet[node].wants)
    is_planned = files[0][0].urgent or is_wanted or any(own.keys() <= planned.get(node, set()) for node in near)
    is_planned &= not decision or area not in decision.unreachable
    due = due_s(coordinator, area, own[next(reversed(lacking))]) if lacking and is_planned else None
    return Whereabouts(area=area, share=share, planned=is_planned, due_s=due)


def _row(coordinator: Coordinator, name: str, files: Files, planned: dict[str, set[str]]) -> ItemRow:
    """A site has the terms of its outermost file, and is at hand without its films."""
    world, is_site = coordinator.world, name.endswith("/")
    listing, manifest = min(files, key=lambda pair: pair[0].name.count("/"))
    body = [pair for pair in files if is_site and goes_with_its_site(pair[0].name, pair[1].size_bytes)] or files
    terms = {term: getattr(listing, term) for term in ("area", "urgent", "pinned", "valid_until_unix_s", "library")}
    areas = filter(listing.is_for, world.hops if world else ())
    return ItemRow(
        id=object_id(name, manifest.id) if is_site else manifest.id,
        name=name,
        files=len(files),
        size_bytes=sum(each.size_bytes for _, each in files),
        lapsed=has_lapsed(listing),
        requests=round(max(world.demand.pooled.get(each.id, 0) for _, each in files), 1) if world else 0,
        whereabouts=[_whereabouts(coordinator, name, body, area, planned) for area in areas],
        areas=listing.all_areas,
        has_master=not world or not any(each.id in world.unmastered for _, each in files),
        **terms,
    )


def library_view(coordinator: Coordinator, query: str, start: int, count: int, *, sites: bool) -> LibraryView:
    """Urgent items first, then the newest. With `sites`, a site is one line unless only some of its files match."""
    words, catalogue, decision = (
        query.casefold().split(),
        coordinator.librarian.catalogue,
        coordinator.dispatch.decision,
    )

    def matches(name: str) -> bool:
        return all(word in name.casefold() for word in words)

    found: dict[str, list[tuple[Listing, Manifest]]] = {}
    site_of = catalogue.site_finder()
    for pair in catalogue:
        if matches(name := pair[0].name):
            site = site_of(name) if sites else None
            found.setdefault(site if site and matches(site) else name, []).append(pair)

    def order(name: str) -> tuple[bool, float, str]:
        return *min((not listing.urgent, -listing.published_unix_s) for listing, _ in found[name]), name

    page = heapq.nsmallest(start + count, found, key=order)[start:]
    ids = {manifest.id for name in page for _, manifest in found[name]}
    planned = {name: ids.intersection(dict(parts)) for name, parts in decision.holdings.items()} if decision else {}
    return LibraryView(total=len(found), items=[_row(coordinator, name, found[name], planned) for name in page])
