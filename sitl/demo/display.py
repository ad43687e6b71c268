"""What the demo shows in a terminal: its live view, and its figures in words."""

from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from sitl.demo.residents import SOURCES, Tally
from sitl.demo.watch import Watch
from sitl.testbed import Testbed
from skycache.config.text import printable
from skycache.config.units import format_duration, format_size


def summary(tally: Tally, waypoints: int, elapsed_s: float) -> str:
    served = ", ".join(f"{tally.served_from[source]} {source}" for source in SOURCES)
    counts = f"{tally.wrong_bytes} wrong bytes; {waypoints} waypoints; {tally.relocations} relocations"
    return f"{elapsed_s:.0f} s: {served}; {counts}"


def _whereabouts(testbed: Testbed, name: str) -> str:
    seen, position = testbed.seen(name), testbed.position(name)
    assert position and testbed.world
    if seen.crash or name in testbed.unpowered:
        return f"{name} has crashed" if seen.crash else f"{name} is having its battery changed"
    height_m = position.altitude_amsl_m - testbed.world.ground.ground_amsl_m(position.place)
    out_m = position.place.distance_m(testbed.pads[name].place)
    where = f"{height_m:.0f} m up and {out_m:.0f} m out" if seen.is_airborne else "on the ground"
    reach = [node.name for node in testbed.mission.node if node.name != name and testbed.in_reach(name, node.name)]
    return f"{name} is {where}, with {seen.battery_percent} %, in reach of {', '.join(reach) or 'nobody'}"


def live_view(testbed: Testbed, watch: Watch, tally: Tally, waypoints: int, elapsed_s: float) -> Group:
    headings = "Residents of", *(source.capitalize() for source in SOURCES), "Visits", "Urgent notice"
    table = Table(*headings, box=None, pad_edge=False)
    for node in testbed.mission.node:
        if area := node.community:
            table.add_row(
                Text(printable(f"{area} ({node.name})")),
                *(str(tally.by_anchor[node.name][source]) for source in SOURCES),
                str(watch.logbook.visits[area]),
                "here" if area in watch.urgent_delivered_s else "not yet",
            )
    return Group(
        Text(),
        *(Text(_whereabouts(testbed, name), "cyan") for name in testbed.system_ids),
        Text(),
        table,
        Text(),
        Text(printable(summary(tally, waypoints, elapsed_s))),
    )


def _metres(value: float | None) -> str:
    return "not seen" if value is None else f"{value:.0f} m"


def _community(name: str, row: dict[str, Any], problem: str | None) -> str:
    delivered_s = row["urgent_delivered_s"]
    notice = "never came" if delivered_s is None else f"came after {format_duration(delivered_s)}"
    visits = f"{row['visits']} visit{'s' * (row['visits'] != 1)}"
    return f"  {name}: {visits}; the urgent notice {notice}" + (f". OUT OF REACH: {problem}" if problem else "")


def _promises(error_s: dict[str, Any]) -> str:
    unpromised = f"{error_s['unpromised']} more answers gave no time"
    if not error_s["count"]:
        return f"none could be checked; {unpromised}"
    return (
        f"out by {format_duration(error_s['median'])} at the median and {format_duration(error_s['worst'])} at worst, "
        f"in {error_s['count']} promises, {error_s['overdue']} of them still overdue; {unpromised}"
    )


def report(figures: dict[str, Any]) -> list[str]:
    served = ", ".join(f"{count} {source}" for source, count in figures["served_from"].items())
    lowest = figures["lowest_battery_percent"]
    return [
        f"{format_duration(figures['mission_s'])} of the mission, at {figures['speed']:g} times real time",
        *(_community(name, row, figures["unreachable"].get(name)) for name, row in figures["communities"].items()),
        f"Requests: {figures['requests']} ({served}, {figures['refused']} refused, {figures['broken']} broken); "
        f"hit ratio {figures['hit_ratio']:.2f}; {figures['relocations']} relocations",
        f"Checked: {format_size(figures['checked_bytes'])}, with {figures['wrong_bytes']} wrong bytes",
        f"Batteries: {figures['battery_swaps']} swaps; " + ("nothing flew" if lowest is None else f"lowest {lowest} %"),
        f"Flights: {figures['waypoints_reached']} waypoints; least clearance {_metres(figures['least_clearance_m'])}; "
        f"greatest height {_metres(figures['greatest_height_m'])}; "
        f"nearest approach {_metres(figures['nearest_approach_m'])}",
        f"Arrival times: {_promises(figures['arrival_error_s'])}",
    ]


def alarms(figures: dict[str, Any]) -> list[str]:
    """What makes the demo fail."""
    return [
        *([f"RESIDENTS WERE GIVEN {figures['wrong_bytes']} WRONG BYTES"] if figures["wrong_bytes"] else ()),
        *(f"{name} CAME DOWN AWAY FROM ITS PAD, at {place}" for name, place in figures["forced_landings"].items()),
        *(f"{name} CRASHED: {how}" for name, how in figures["crashes"].items()),
    ]
