"""Turning reports into the planner's World. Taking the snapshot is quick; building the World is for a thread."""

import math
import statistics
import time
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass

from coordinator.planning.world import Charts, Duty, Item, NodeView, World
from coordinator.service.state.catalogue import Catalogue
from coordinator.service.state.fleet import Reported
from coordinator.settings import CoordinatorSettings
from skycache.geo.places import LatLon
from skycache.geo.plane import Point
from skycache.protocol.envelopes import NodeRole
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import PLANNED_SHARE, Listing
from skycache.protocol.reports import DEMAND_HALF_LIFE_S, Status
from skycache.protocol.segments import key_id_of, manifest_bytes, on_disk_bytes
from skycache.protocol.sites import carrying_order, goes_with_its_site

MOST_REQUESTS_PER_NODE = (
    200_000  # beyond this a node's counts are scaled down, so that a captured one cannot drown the rest
)
_NEW_REQUESTS = 5000
_MISSING_S = 3  # a report may be on its way


@dataclass(frozen=True)
class Seen:
    """One node, as it was when the snapshot was taken."""

    name: str
    role: NodeRole
    area: str | None
    home: LatLon | None
    status: Status | None
    is_lost: bool
    holdings: list[dict[str, int]]
    demand: list[tuple[dict[str, float], float]]  # with the age of each shard
    wants: list[str]
    heard_s: float
    duty: Duty | None

    @classmethod
    def of(
        cls,
        node: Reported,
        role: NodeRole,
        area: str | None,
        home: LatLon | None,
        now_s: float,
        *,
        is_lost: bool,
        duty: Duty | None = None,
    ) -> "Seen":
        demand = [(requests, held.age_s(now_s)) for requests, held in node.demand.values()]
        return cls(
            node.name,
            role,
            area,
            home,
            node.status,
            is_lost,
            list(node.holdings.values()),
            demand,
            [want.name for want in node.wants],
            node.heard_s(now_s),
            duty,
        )


def has_lapsed(listing: Listing) -> bool:
    return listing.valid_until_unix_s is not None and time.time() > listing.valid_until_unix_s


def _sites(listings: list[Listing], items: Mapping[str, Item], catalogue: Catalogue) -> dict[str, list[str]]:
    sites: dict[str, list[Manifest]] = {}
    site_of = catalogue.site_finder()
    for manifest in (each.manifest for each in listings if each.manifest and each.manifest.id in items):
        if (site := site_of(manifest.name)) and goes_with_its_site(manifest.name, manifest.size_bytes):
            sites.setdefault(site, []).append(manifest)
    return {
        site: [each.id for each in sorted(files, key=lambda each: carrying_order(each.name, each.content_type))]
        for site, files in sites.items()
    }


def _wanted_sites(seen: list[Seen], sites: Container[str]) -> dict[str, list[str]]:
    """By area, which may have a reserve as well as its anchor."""
    wanted: dict[str, dict[str, None]] = {}
    for node in seen:
        if node.area and not node.is_lost:
            wanted.setdefault(node.area, {}).update((name, None) for name in node.wants if name in sites)
    return {area: list(names) for area, names in wanted.items()}


class Surveyor:
    def __init__(self, settings: CoordinatorSettings) -> None:
        self.settings = settings
        self._counts: dict[str, dict[str, float]] = {}
        self._counted_s = 0.0
        self._missing_since_s: dict[str, float] = {}

    def world(
        self,
        seen: list[Seen],
        listings: list[Listing],
        catalogue: Catalogue,
        now_s: float,
        charts: Charts | None = None,
    ) -> World:
        settings = self.settings
        places = [area.place for area in settings.area] + [node.home for node in seen if node.home]

        def flat(place: LatLon | None) -> tuple[float, float]:
            return places[0].offset_m(place) if place else (0, 0)

        items = {
            manifest.id: Item(
                manifest.id,
                size,
                on_disk_bytes(size) + manifest_bytes(size),
                listing.areas[0] if listing.areas else listing.area,
                listing.urgent,
                listing.pinned,
                listing.areas[1:],
            )
            for listing in listings
            if (manifest := listing.manifest) and (size := manifest.size_bytes) and not has_lapsed(listing)
        }
        areas = {area.name: flat(area.place) for area in settings.area}
        areas |= {node.area: flat(node.home) for node in seen if node.area and node.area not in areas}
        staying = {node.name for node in seen if node.role != "ferry" and not node.is_lost}
        stated_bytes = {station.name: station.capacity_bytes for station in settings.node}
        nodes = {
            node.name: self._view(node, staying, flat, stated_bytes.get(node.name, 0))
            for node in seen
            if not node.is_lost
        }
        base = next((node for role in ("ground", "ferry") for node in seen if node.role == role and node.home), None)
        counts = self._count(seen, {key_id_of(item): item for item in items})
        wanted = {node.area: filter(None, map(catalogue.named, node.wants)) for node in seen if node.area}
        waiting = {
            area: [each.manifest.id for each in named if each.manifest and each.manifest.id in items]
            for area, named in wanted.items()
        }
        sites = _sites(listings, items, catalogue)
        rates = [
            link.bytes_per_s
            for node in seen
            if node.status
            for link in node.status.links
            if link.bytes_per_s and link.contact_s
        ]
        physics = settings.physics(2 ** round(math.log2(statistics.median(rates))) if rates else None)
        populations = {area.name: area.population for area in settings.area}
        requests = self._news(counts, now_s)
        return World(
            now_s,
            items,
            nodes,
            areas,
            counts,
            physics,
            flat(base.home if base else None),
            populations,
            requests,
            waiting,
            charts=charts,
            unmastered=self._unmastered(seen, items, now_s),
            sites=sites,
            wanted_sites=_wanted_sites(seen, sites),
        )

    def _unmastered(self, seen: list[Seen], items: Mapping[str, Item], now_s: float) -> dict[str, int]:
        """By the ground nodes' last word, however old. Until one has spoken, nothing is known to be missing."""
        grounds = [node for node in seen if node.role == "ground" and node.status]
        missing = {item.id: item.whole[1] for item in items.values()} if grounds else {}
        for item, mask in (pair for node in grounds for page in node.holdings for pair in page.items()):
            if rest := missing.pop(item, 0) & ~mask:
                missing[item] = rest
        since_s = self._missing_since_s = {item: self._missing_since_s.get(item, now_s) for item in missing}
        return {item: mask for item, mask in missing.items() if now_s - since_s[item] >= _MISSING_S}

    @staticmethod
    def _view(node: Seen, staying: set[str], flat: Callable[[LatLon | None], Point], stated_bytes: int) -> NodeView:
        status = node.status
        flight = status.flight if status else None
        is_ours = flight is not None and flight.authority != "off" and flight.state not in ("overridden", "watching")
        return NodeView(
            node.name,
            node.role,
            max(0, PLANNED_SHARE * (status.capacity_bytes - status.pinned_bytes))
            if status
            else PLANNED_SHARE * stated_bytes,
            node.area,
            flat(flight.position.place if flight and flight.position else node.home),
            {item: mask for shard in node.holdings for item, mask in shard.items()},
            frozenset(link.node for link in status.links if not link.metered and link.node in staying)
            if status
            else frozenset(),
            flight.spare_s if flight and flight.airborne and flight.spare_s is not None else math.inf,
            # A ferry with no autopilot is carried round by someone, and still needs its tour and its load.
            can_fly=is_ours
            or (node.role == "ferry" and status is not None and (flight is None or flight.state == "watching")),
            is_heard=status is not None and any(link.metered for link in status.links),
            heard_s=node.heard_s,
            duty=node.duty,
        )

    @staticmethod
    def _count(seen: list[Seen], ids: Mapping[str, str]) -> dict[str, dict[str, float]]:
        counts: dict[str, dict[str, float]] = {}
        for node in seen:
            total = sum(sum(requests.values()) for requests, _ in node.demand)
            for requests, age_s in node.demand if node.area and total else ():
                row = counts.setdefault(node.area or "", {})
                scale = 0.5 ** (age_s / DEMAND_HALF_LIFE_S) * min(1, MOST_REQUESTS_PER_NODE / total)
                for key, count in requests.items():
                    if item := ids.get(key):
                        row[item] = row.get(item, 0) + scale * count
        return counts

    def _news(self, counts: dict[str, dict[str, float]], now_s: float) -> list[tuple[str, str]]:
        """Reports carry counts, so for the strategies that follow single requests, those are read off the rise."""
        before, faded = self._counts, 0.5 ** ((now_s - self._counted_s) / DEMAND_HALF_LIFE_S)
        self._counts, self._counted_s = counts, now_s
        if self.settings.planner.strategy not in ("greedy", "timer", "movement"):
            return []
        rises = (
            (area, item, count - faded * before.get(area, {}).get(item, 0))
            for area, row in counts.items()
            for item, count in row.items()
        )
        return [(area, item) for area, item, rise in rises for _ in range(min(10, round(rise)))][:_NEW_REQUESTS]
