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
from skycache.protocol.sites import goes_with_its_site, marked_folder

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
    coming = set[str]().union(*(planned.get(node, ()) for node in near))
    is_planned = is_wanted or all(each.urgent for each, _ in files) or (lacking or own).keys() <= coming
    is_planned &= not decision or area not in decision.unreachable
    due = due_s(coordinator, area, own[next(reversed(lacking))]) if lacking and is_planned else None
    return Whereabouts(area=area, share=share, planned=is_planned, due_s=due)


def _row(coordinator: Coordinator, name: str, files: Files, planned: dict[str, set[str]]) -> ItemRow:
    """A site has the terms of its front page, and is at hand without its films and what has lapsed."""
    world, is_site = coordinator.world, name.endswith("/")
    listing, manifest = min(files, key=lambda pair: (marked_folder(pair[0].name) != name, pair[0].name))
    parts = (pair for pair in files if is_site and goes_with_its_site(pair[0].name, pair[1].size_bytes))
    body = [pair for pair in parts if not has_lapsed(pair[0])] or files
    terms = {term: getattr(listing, term) for term in ("area", "urgent", "pinned", "valid_until_unix_s", "library")}
    areas = filter(listing.is_for, world.hops if world else ())
    return ItemRow(
        id=object_id(name, manifest.id) if is_site else manifest.id,
        name=name,
        files=len(files) if is_site else 0,
        size_bytes=sum(each.size_bytes for _, each in files),
        lapsed=has_lapsed(listing),
        requests=round(max(world.demand.pooled.get(each.id, 0) for _, each in files), 1) if world else 0,
        whereabouts=[_whereabouts(coordinator, name, body, area, planned) for area in areas],
        areas=listing.all_areas,
        has_master=not world or not any(each.id in world.unmastered for _, each in files),
        **terms,
    )


def _rank(listing: Listing) -> tuple[bool, float]:
    return not listing.urgent, -listing.published_unix_s


def library_view(coordinator: Coordinator, query: str, start: int, count: int, *, sites: bool) -> LibraryView:
    """Urgent items first, then the newest. With `sites`, a site is one line unless only some of its files match."""
    catalogue, decision = coordinator.librarian.catalogue, coordinator.dispatch.decision
    words, site_of = query.casefold().split(), catalogue.site_finder()

    def matches(name: str) -> bool:
        return all(word in name.casefold() for word in words)

    lines: list[tuple[bool, float, str]] = []
    wholes: dict[str, list[tuple[Listing, Manifest]]] = {}
    for listing, manifest in catalogue:
        if sites and (site := site_of(listing.name)) and (site in wholes or matches(site)):
            wholes.setdefault(site, []).append((listing, manifest))
        elif matches(listing.name):
            lines.append((*_rank(listing), listing.name))
    lines += ((*min(_rank(listing) for listing, _ in files), site) for site, files in wholes.items())
    page: dict[str, Files] = {}
    for *_, name in heapq.nsmallest(start + count, lines)[start:]:
        single = catalogue.named(name)
        page[name] = [(single, single.manifest)] if single and single.manifest else wholes[name]
    ids = {manifest.id for files in page.values() for _, manifest in files}
    planned = {name: ids.intersection(dict(parts)) for name, parts in decision.holdings.items()} if decision else {}
    return LibraryView(total=len(lines), items=[_row(coordinator, *line, planned) for line in page.items()])
