"""Show the fleet, its library or its audit log."""

import argparse
import itertools
import json
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from rich.console import Console
from rich.text import Text

from coordinator.commands.operator import Operator, add_common_arguments, run_with_operator
from coordinator.commands.tables import print_table
from coordinator.drawing.marks import track_in_words
from coordinator.messages import AreaRow, Entry, FleetView, ItemRow, LibraryView, NodeRow, Whereabouts
from coordinator.mission.plan_file import plan_file
from skycache.config.text import counted, printable
from skycache.config.units import format_duration, format_size
from skycache.errors import UserError
from skycache.geo.costs import Costs
from skycache.geo.places import Position
from skycache.protocol import tracks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group()
    what.add_argument(
        "--library", nargs="?", const="", metavar="WORDS", help="list published files, and which communities have them"
    )
    what.add_argument("--audit", action="store_true", help="list the latest orders, refusals and changes")
    what.add_argument("--export-plans", type=Path, metavar="DIR", help="write each route as a QGroundControl .plan")
    add_common_arguments(parser)


def _node_cells(node: NodeRow) -> list[str]:
    if node.age_s is None:
        return [node.name, node.role, node.area or "", "never"]
    flight, news = node.flight, "now" if node.direct else f"{format_duration(node.age_s)} ago"
    return [
        *(node.name, node.role, node.area or "", f"lost, {news}" if node.lost else news),
        f"{format_size(node.used_bytes)} / {format_size(node.capacity_bytes)}",
        "" if node.hit_ratio is None else f"{node.hit_ratio:.0%}",
        f"{node.users}/{node.user_limit}",
        f"{flight.battery_percent:.0f}%" if flight and flight.battery_percent is not None else "",
        flight.state if flight else "",
    ]


def _due(due_s: float) -> str:
    return "is due now" if due_s < 1 else f"in about {format_duration(due_s)}"


def _service(area: AreaRow) -> str:
    """Only the timetable promises a ferry."""
    if area.next_ferry_s is not None:
        return f"next ferry {_due(area.next_ferry_s)}"
    return "linked to the base" if area.reached and area.ferry_period_s is None else "no ferry is due"


def _track(track: list[Position]) -> str:
    length_m = sum(one.across_m(other) for one, other in itertools.pairwise(track))
    return track_in_words(length_m, track[0].altitude_amsl_m, max(each.altitude_amsl_m for each in track))


def _node_notes(node: NodeRow) -> Iterator[str]:
    if (flight := node.flight) and flight.reason and flight.state not in ("starting", "flying", "holding"):
        yield "coming home: " * (flight.state == "returning") + flight.reason
    yield node.problem
    yield from node.notes
    yield "it runs the first release, so the fleet's contacts cost more; upgrade it" * node.first_release
    if node.paused_by:
        yield f"stopped by {node.paused_by}"
    if node.track:
        yield f"its route is {_track(node.track)}"
    if node.next_takeoff_s is not None:
        yield f"next takeoff {_due(node.next_takeoff_s)}" + ", if its battery has been changed" * node.needs_battery
    if move := node.proposal:
        how = f"skycache approve {node.name} --move {move.id}"
        yield f"waits for approval to {'fly' if move.route else 'return'}: {move.reason} ({how})"
        if move.schedule:
            yield f"one approval covers all of the proposed flights ({len(node.proposed_tracks)}), again and again"
        for number, track in enumerate(node.proposed_tracks, 1):
            yield f"proposed flight {number} is {_track(track)}"


def _missing(view: FleetView) -> str:
    count, lost = view.missing_masters, view.missing_everywhere
    names = ", ".join(view.missing) + (f" and {count - len(view.missing):,} more" if count > len(view.missing) else "")
    cure = f"Publish again what no other node has: {lost:,} of {count:,}." if lost else "The fleet is restoring it."
    return f"There is no master copy of {names}. {cure}"


def _amount(files: int, size_bytes: int) -> str:
    return f"{counted(files, 'file')}, {format_size(size_bytes)}"


def _show_fleet(view: FleetView) -> None:
    print(f"{printable(view.name)}: {_amount(view.objects, view.size_bytes)}; strategy {view.strategy}\n")
    if view.is_learning:
        print("The coordinator is still learning its catalogue from the fleet, so there may be more files.\n")
    if waiting := [f"Change the battery of {node.name}" for node in view.nodes if node.needs_battery]:
        Console().print(Text("\n".join(waiting), "bold reverse"), end="\n\n")
    if view.missing_masters:
        Console().print(Text(printable(_missing(view)), "bold reverse"), end="\n\n", soft_wrap=True)
    print_table(
        ("Node", "Role", "Area", "News", "Store", "Hits", "Users", "Battery", "Flight"), map(_node_cells, view.nodes)
    )
    if view.areas:
        print()
        print_table(("Community", "Service"), ((area.name, _service(area)) for area in view.areas))
    notes = [
        f"{area.name}: {area.problem or 'no link and no ferry reaches it'}"
        for area in view.areas
        if area.problem or (not area.reached and area.next_ferry_s is None)
    ]
    notes += [f"{node.name}: {text}" for node in view.nodes for text in _node_notes(node) if text]
    notes += [
        f"{row.node}: an unfinished upload of {row.name} holds {_amount(row.files, row.size_bytes)}; "
        f"publish it again to go on, or free it (skycache withdraw {shlex.quote(row.name)} --unfinished)"
        for row in view.unfinished
    ]
    if notes:
        print("", *map(printable, notes), sep="\n")
    if view.unmet:
        print()
        print_table(
            ("Unmet request", "Phones", "Areas"),
            ((row.name, f"{row.askers:.0f}", ", ".join(row.areas)) for row in view.unmet[:10]),
        )


def _when(place: Whereabouts) -> str:
    when = "planned" if place.planned else "on request"
    return f"{place.area} ({f'within {format_duration(place.due_s)}' if place.due_s else when})"


def _item_cells(item: ItemRow) -> list[str]:
    until = item.valid_until_unix_s and (
        "out of date" if item.lapsed else f"{format_duration(item.valid_until_unix_s - time.time())} left"
    )
    marks = "no master copy" * (not item.has_master), "urgent" * item.urgent, "pinned" * item.pinned
    terms = ", ".join(text for text in (*marks, *(item.areas or [item.area]), until) if text)
    has = ", ".join(place.area for place in item.whereabouts if place.share == 1)
    return [
        f"{item.name} ({counted(item.files, 'file')})" if item.files else item.name,
        format_size(item.size_bytes),
        terms,
        has,
        ", ".join(_when(place) for place in item.whereabouts if place.share < 1),
    ]


def _export(view: FleetView, folder: Path) -> list[str]:
    """In each autopilot's own datum. The further sorties of a schedule are numbered."""
    written = []
    for node in view.nodes:
        routes = (node.proposal.schedule or [node.proposal.route]) if node.proposal else [node.route]
        for number, route in enumerate(routes, 1):
            if route and route.pad and node.flight and node.flight.home:
                waypoints = tracks.track(route, Costs(route.speed_m_s))
                datum_m = node.flight.home.altitude_amsl_m - route.pad.altitude_amsl_m
                positions = [each.position.raised(datum_m) for each in waypoints]
                plan = plan_file(positions, [each.hold_s for each in waypoints], route.speed_m_s, view.fence)
                path = folder / (f"{node.name}.plan" if number == 1 else f"{node.name} {number}.plan")
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    path.write_text(json.dumps(plan, indent=2))
                except OSError as error:
                    raise UserError(f"cannot write in {folder}: {error.strerror}; choose another folder") from None
                written.append(str(path))
    return written


@run_with_operator
async def run(operator: Operator, arguments: argparse.Namespace) -> int:
    if arguments.audit:
        entries = (await operator.ask(list[Entry], "audit"))[::-1]
        if arguments.json:
            print(json.dumps({"entries": [entry.model_dump() for entry in entries]}))
        else:
            rows = (
                (time.strftime("%d %b %H:%M:%S", time.localtime(e.unix_s)), e.who, e.node, e.event, e.reason)
                for e in entries
            )
            print_table(("Heard", "Who", "Node", "What", "Why"), rows)
    elif arguments.library is not None:
        query = quote(arguments.library[:200], safe="", errors="replace")
        library = await operator.ask(LibraryView, f"library?count=1000&q={query}&sites={not arguments.json}")
        if arguments.json:
            print(library.model_dump_json())
        else:
            print_table(("Name", "Size", "Terms", "At hand in", "Not yet in"), map(_item_cells, library.items))
            noun = "item" if any(item.files for item in library.items) else "file"
            print(f"{len(library.items):,} of {counted(library.total, noun)}")
    elif arguments.export_plans:
        written = _export(await operator.ask(FleetView, "status"), arguments.export_plans)
        print(json.dumps({"files": written}) if arguments.json else "\n".join(written) or "no aircraft has a route")
    elif arguments.json:
        print((await operator.ask(FleetView, "status")).model_dump_json())
    else:
        _show_fleet(await operator.ask(FleetView, "status"))
    return 0
