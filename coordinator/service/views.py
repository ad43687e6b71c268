"""What operators are shown, by `skycache status` and by the console."""

import heapq
import time

from coordinator.messages import (
    AreaRow,
    FleetView,
    ItemRow,
    LibraryView,
    NodeRow,
    UnmetRow,
    Whereabouts,
)
from coordinator.planning.ferry.timetable import period_s
from coordinator.service.leader import Coordinator, now_s
from coordinator.service.state.snapshot import has_lapsed
from coordinator.settings import Station
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing

_UNMET = 50


def _node_row(coordinator: Coordinator, station: Station, now: float) -> NodeRow:
    node, dispatch = coordinator.fleet[station.name], coordinator.dispatch
    docket, status = dispatch.desk.docket(station.name), node.status
    planned, lacking = coordinator.progress.get(station.name, (0, 0))
    order = docket.sent or docket.standing
    reported: dict[str, object] = {}
    if status:
        served = {
            name.partition(":")[2]: count
            for name, count in status.figures.items()
            if name.startswith("requests_total:")
        }
        hits, requests = sum(served.get(source, 0) for source in ("local", "peer", "ferry")), sum(served.values())
        reported = {
            name: getattr(status, name)
            for name in (
                "fleet_url",
                "capacity_bytes",
                "used_bytes",
                "users",
                "user_limit",
                "uplink",
                "links",
                "flight",
            )
        }
        reported |= {
            "requests": int(requests),
            "hit_ratio": hits / requests if requests else None,
            "plan_followed": status.plan_number,
        }
    known = {
        "name": station.name,
        "role": station.role,
        "area": dispatch.area_of(station),
        "home": dispatch.home_of(station),
        "age_s": node.age_s(now),
        "direct": node.is_direct(now),
        "lost": status is not None and dispatch.is_lost(station, now),
        "plan_issued": coordinator.mailbag.number(f"plan/{station.name}"),
        "planned_objects": planned,
        "lacking_objects": lacking,
        "route": order.route if order and order.action == "fly" else None,
        "proposal": docket.proposal,
        "order_pending": docket.sent is not None,
        "paused_by": docket.paused_by,
        "problem": docket.problem,
    }
    return NodeRow.model_validate(known | reported)


def _ferry_period_s(coordinator: Coordinator, area: str) -> float | None:
    world, decision = coordinator.world, coordinator.dispatch.decision
    return period_s(decision.tours, area, world.physics) if world and decision else None


def fleet_view(coordinator: Coordinator) -> FleetView:
    now, settings, world = now_s(), coordinator.settings, coordinator.world
    nodes = [_node_row(coordinator, station, now) for station in coordinator.stations()]
    places = {node.area: node.home for node in nodes if node.area} | {area.name: area.place for area in settings.area}
    areas = []
    for name, place in places.items():
        period = _ferry_period_s(coordinator, name)
        is_linked = bool(world and world.hops.get(name) and name not in world.cut_off)
        requests = sum(world.counts.get(name, {}).values()) if world else 0
        areas.append(
            AreaRow(
                name=name,
                place=place,
                requests=round(requests, 1),
                ferry_period_s=period,
                reached=is_linked or period is not None,
            )
        )
    unmet: dict[str, UnmetRow] = {}
    for node in nodes:
        for want in coordinator.fleet[node.name].wants:
            old = unmet.get(want.name) or UnmetRow(name=want.name, askers=0, areas=[])
            unmet[want.name] = UnmetRow(
                name=want.name, askers=old.askers + want.askers, areas=[*old.areas, node.area or node.name]
            )
    sizes = [manifest.size_bytes for _, manifest in coordinator.librarian.catalogue]
    return FleetView(
        name=settings.name,
        strategy=settings.planner.strategy,
        unix_s=time.time(),
        objects=len(sizes),
        size_bytes=sum(sizes),
        nodes=sorted(nodes, key=lambda node: node.name),
        areas=areas,
        unmet=heapq.nlargest(_UNMET, unmet.values(), key=lambda row: row.askers),
        fence=settings.flight.fence if settings.flight else (),
        margin_m=settings.flight.margin_m if settings.flight else 0,
    )


def _item_row(coordinator: Coordinator, listing: Listing, manifest: Manifest, planned: dict[str, set[str]]) -> ItemRow:
    world, fleet = coordinator.world, coordinator.fleet
    whereabouts = []
    for area, near in world.hops.items() if world else ():
        if listing.area in (None, area):
            held = 0
            for name in near:
                held |= fleet[name].held(manifest.id)
            is_wanted = any(want.name == listing.name for name in near for want in fleet[name].wants)
            is_planned = listing.urgent or is_wanted or any(manifest.id in planned.get(name, ()) for name in near)
            share = (held & manifest.all_segments).bit_count() / len(manifest.hashes) if manifest.hashes else 1
            period = _ferry_period_s(coordinator, area) if share < 1 and is_planned else None
            # A ferry may have just left the base without it, and then it takes a lap to fetch and part of one to bring.
            whereabouts.append(Whereabouts(area=area, share=share, planned=is_planned, due_s=period and 2 * period))
    terms = {
        name: getattr(listing, name) for name in ("name", "area", "urgent", "pinned", "valid_until_unix_s", "library")
    }
    requests = round(world.demand.pooled.get(manifest.id, 0), 1) if world else 0
    return ItemRow(
        id=manifest.id,
        size_bytes=manifest.size_bytes,
        lapsed=has_lapsed(listing),
        requests=requests,
        whereabouts=whereabouts,
        **terms,
    )


def library_view(coordinator: Coordinator, query: str, start: int, count: int) -> LibraryView:
    """Urgent items first, then the newest."""
    words, decision = query.casefold().split(), coordinator.dispatch.decision
    found = [pair for pair in coordinator.librarian.catalogue if all(word in pair[0].name.casefold() for word in words)]
    page = heapq.nsmallest(
        start + count, found, key=lambda pair: (not pair[0].urgent, -pair[0].published_unix_s, pair[0].name)
    )[start:]
    ids = {manifest.id for _, manifest in page}
    planned = {name: ids.intersection(dict(parts)) for name, parts in decision.holdings.items()} if decision else {}
    return LibraryView(total=len(found), items=[_item_row(coordinator, *pair, planned) for pair in page])
