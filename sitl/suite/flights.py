"""The list of tests. Each gives what it measured, or raises Failure, and each can fly alone."""

from collections.abc import Awaitable, Callable, Collection

from sitl.suite import charge, control, links, routing, sites
from sitl.suite.field import Field

Flight = Callable[[Field], Awaitable[str]]

# Those of one site fly one after another, in an order that leaves little flying between them.
PROGRAMME: tuple[tuple[sites.Site, tuple[Flight, ...]], ...] = (
    (
        sites.SOLO,
        (
            routing.tour_with_holds,
            routing.re_routing,
            routing.refused_move,
            routing.detour,
            control.pilot_takeover,
            links.lossy_link,
            control.failsafe,
            control.battery_swap,
            control.killed_daemon,
        ),
    ),
    (sites.FAR, (control.autopilot_return, links.slow_upload, routing.return_from_afar)),
    (sites.HILLS, (routing.sortie_over_a_ridge,)),
    (sites.GAUGE, (charge.stuck_gauge,)),
    (sites.HANDOVER, (control.pilot_handover,)),
    (sites.SERIAL, (links.serial_link,)),
    (sites.RELIEF, (charge.low_battery_and_relief,)),
    (sites.TRIO, (routing.three_kept_apart,)),
)
# These stay near the pad, and leave the autopilot's link, power and parameters alone.
FOR_ANY_AUTOPILOT = (
    routing.tour_with_holds,
    routing.re_routing,
    routing.refused_move,
    routing.detour,
    control.pilot_takeover,
    control.killed_daemon,
)
GROUPS = ("solo", "relief", "trio")  # the tests for one, two and three vehicles
NAMES = tuple(flight.__name__ for _, flights in PROGRAMME for flight in flights)


def chosen(names: Collection[str]) -> list[tuple[sites.Site, list[Flight]]]:
    """The tests that are named, or whose group is."""
    programme = [
        (site, [flight for flight in flights if flight.__name__ in names or GROUPS[len(site.aircraft) - 1] in names])
        for site, flights in PROGRAMME
    ]
    return [(site, flights) for site, flights in programme if flights]
