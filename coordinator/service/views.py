"""What operators are shown, by `skycache status` and by the console."""

import heapq
import time
from collections.abc import Iterator
from itertools import islice

from coordinator.messages import (
    AreaRow,
    FleetView,
    NodeRow,
    UnfinishedRow,
    UnmetRow,
)
from coordinator.planning.ferry.timetable import period_s, promised_tours
from coordinator.service.leader import Coordinator, now_s
from coordinator.settings import Station
from skycache.config.text import counted
from skycache.geo.costs import Costs
from skycache.geo.places import Position
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Route
from skycache.protocol.reports import Status
from skycache.protocol.segments import key_id_of
from skycache.protocol.sites import site_of
from skycache.protocol.tracks import track

_UNMET = 50
_MISSING = 10


def _track(route: Route | None) -> list[Position]:
    return [each.position for each in track(route, Costs(route.speed_m_s))] if route and route.pad else []


def _next_takeoff_s(coordinator: Coordinator, name: str, now: float) -> float | None:
    sorties = coordinator.dispatch.decision.sorties if coordinator.dispatch.decision else ()
    booked_s = [each.takeoff_s - now for each in sorties if each.ferry == name and each.is_firm and not each.order]
    return max(0, round(booked_s[0])) if booked_s else None


def _notes(coordinator: Coordinator, name: str, status: Status) -> Iterator[str]:
    decision = coordinator.dispatch.decision
    if count := status.unreadable_files:
        yield f"it cannot read or find {count:,} of its files, and deletes none; check their owner and its card"
    if count := status.unfinished_files - sum(each.files for each in status.unfinished):
        yield f"it has {count:,} more files of unfinished uploads, which are named as the larger ones are dealt with"
    if count := decision.left_out.get(name, 0) if decision else 0:
        yield f"it has no room for {counted(count, 'pinned or urgent file')}; raise its capacity, or pin less"
    if count := coordinator.plan_writer.cut.get(name, 0):
        yield f"{count:,} files are left out of its plan, which the first release takes in one piece; upgrade it"
    if status.figures.get("library_faulty"):
        yield "its library is missing, empty or unreadable; check the drive, and it is taken up by itself"
    if count := int(status.figures.get("dropped_reports", 0)):
        yield f"it had no room for {counted(count, 'report')}, so the planner may know too little"
    if count := int(status.figures.get("dropped_wants", 0)):
        yield f"{counted(count, 'unmet request')} gave way to those that more phones made"


def _node_row(coordinator: Coordinator, station: Station, now: float) -> NodeRow:
    node, dispatch = coordinator.fleet[station.name], coordinator.dispatch
    record, status = dispatch.controller.record(station.name), node.status
    planned, lacking = coordinator.progress.get(station.name, (0, 0))
    order = record.sent or record.standing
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
            "first_release": status.protocol == 1,
            "notes": list(_notes(coordinator, station.name, status)),
        }
    known: dict[str, object] = {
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
        "proposal": record.proposal,
        "order_pending": record.sent is not None,
        "paused_by": record.paused_by,
        "problem": "" if status and status.flight and status.flight.awaits_pilot else record.problem,
    }
    if station.name in dispatch.controller.vehicles:
        proposed = (record.proposal.schedule or [record.proposal.route]) if record.proposal else ()
        known |= {
            "track": _track(order.route) if order and order.action == "fly" else [],
            "proposed_tracks": list(filter(None, map(_track, proposed))),
            "needs_battery": dispatch.controller.needs_battery(station.name),
            "next_takeoff_s": _next_takeoff_s(coordinator, station.name, now),
        }
    return NodeRow.model_validate(known | reported)


def _ferry_period_s(coordinator: Coordinator, area: str) -> float | None:
    world, decision = coordinator.world, coordinator.dispatch.decision
    return period_s(promised_tours(world, decision.tours), area, world.physics) if world and decision else None


def _next_ferry_s(coordinator: Coordinator, area: str, *, loaded_from_now: bool = False) -> float | None:
    timetable, made_s = coordinator.timetable
    since_s = now_s() - made_s
    coming = (
        each
        for each in timetable.areas.get(area, ())
        if (each.loaded_s if loaded_from_now else each.until_s) >= since_s
    )
    return next((max(0, round(each.from_s - since_s)) for each in coming), None)


def due_s(coordinator: Coordinator, area: str, manifest: Manifest) -> float | None:
    """With the next ferry if that has it aboard, and otherwise with the first that has yet to leave the base."""
    vehicles, decision = coordinator.dispatch.controller.vehicles, coordinator.dispatch.decision
    ferries = [name for tour in (decision.tours if decision else ()) if area in tour.areas for name in tour.ferries]
    if any(name not in vehicles for name in ferries):  # carried by someone: a lap to fetch it, and part of one to bring
        return (period := _ferry_period_s(coordinator, area)) and 2 * period
    is_aboard = all(coordinator.fleet[name].held(manifest.id) == manifest.all_segments for name in ferries)
    return _next_ferry_s(coordinator, area, loaded_from_now=not is_aboard)


def _area_problem(coordinator: Coordinator, area: str) -> str:
    if not (decision := coordinator.dispatch.decision):
        return ""
    if problem := decision.unreachable.get(area) or decision.shortfalls.get(area):
        return problem
    ferries = [name for tour in decision.tours if area in tour.areas for name in tour.ferries]
    if not ferries or _ferry_period_s(coordinator, area):
        return ""
    is_proposed = any(coordinator.dispatch.controller.record(name).proposal for name in ferries)
    return "its ferry waits for approval" if is_proposed else "no ferry is cleared to fly"


def at_hand(coordinator: Coordinator, area: str) -> list[str]:
    """The nodes that its residents can be served from. The planner goes on counting on a link for longer."""
    hops = coordinator.world.hops.get(area, {}) if coordinator.world else {}
    own = [name for name, count in hops.items() if count == 0]
    return own if all(coordinator.fleet.has_dropped_out(name, now_s()) for name in own) else list(hops)


def fleet_view(coordinator: Coordinator) -> FleetView:
    now, settings, world = now_s(), coordinator.settings, coordinator.world
    nodes = [_node_row(coordinator, station, now) for station in coordinator.stations()]
    places = {node.area: node.home for node in nodes if node.area} | {area.name: area.place for area in settings.area}
    areas = []
    for name, place in places.items():
        period = _ferry_period_s(coordinator, name)
        is_linked = bool(world and any(world.nodes[each].role == "ground" for each in at_hand(coordinator, name)))
        requests = sum(world.counts.get(name, {}).values()) if world else 0
        areas.append(
            AreaRow(
                name=name,
                place=place,
                requests=round(requests, 1),
                ferry_period_s=period,
                reached=is_linked or period is not None,
                next_ferry_s=_next_ferry_s(coordinator, name),
                problem=_area_problem(coordinator, name),
            )
        )
    unmet: dict[str, UnmetRow] = {}
    for node in nodes:
        wanted = {want.name: want for want in coordinator.fleet[node.name].wants}
        for want in (want for name, want in wanted.items() if site_of(name.rstrip("/"), wanted) is None or want.pulled):
            old = unmet.get(want.name) or UnmetRow(name=want.name, askers=0, areas=[])
            unmet[want.name] = UnmetRow(
                name=want.name, askers=old.askers + want.askers, areas=[*old.areas, node.area or node.name]
            )
    catalogue, unmastered = coordinator.librarian.catalogue, world.unmastered if world else {}
    missing = (catalogue.keyed(key).name for key in map(key_id_of, unmastered) if catalogue.number(key))
    statuses = ((node.name, coordinator.fleet[node.name].status) for node in nodes)
    return FleetView(
        name=settings.name,
        strategy=settings.planner.strategy,
        unix_s=time.time(),
        objects=catalogue.files,
        size_bytes=catalogue.size_bytes,
        nodes=sorted(nodes, key=lambda node: node.name),
        areas=areas,
        unmet=heapq.nlargest(_UNMET, unmet.values(), key=lambda row: row.askers),
        fence=settings.flight.fence if settings.flight else (),
        margin_m=settings.flight.margin_m if settings.flight else 0,
        is_learning=coordinator.post.is_learning,
        missing_masters=len(unmastered),
        missing=sorted(islice(missing, _MISSING)),
        missing_everywhere=coordinator.dispatch.decision.beyond_rescue if coordinator.dispatch.decision else 0,
        unfinished=[UnfinishedRow(node=name, **dict(each)) for name, own in statuses if own for each in own.unfinished],
    )
