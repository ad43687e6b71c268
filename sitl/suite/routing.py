"""Tests of where an aircraft goes."""

from sitl.suite import sites
from sitl.suite.field import NEAR_HOME, THERE_M, Field
from sitl.suite.referee import require
from sitl.suite.sites import FERRY
from skycache.geo import px4
from skycache.geo.plane import Point

BEHIND_THE_ZONE = (0.0, 100.0)
_WANDER_M = 3  # up or down
_FAR_M = 2000


async def _holds_at(field: Field, point: Point, hold_s: float) -> float:
    await field.reaches(FERRY, point)
    await field.until(lambda: not field.is_at(FERRY, point), "it to go on", 30 + hold_s)
    stay_s = field.last_stay_s(FERRY, point)
    require(stay_s >= hold_s, f"it held {stay_s:.1f} s at a stop of {hold_s:g} s")
    return stay_s


async def tour_with_holds(field: Field) -> str:
    await field.launch(FERRY)
    route = (await field.row(FERRY)).route
    stops = [stop for stop in (route.stops if route else ()) if stop.hold_s >= sites.HOLD_S]
    require(len(stops) == 3, f"its tour has {len(stops)} stops with holds, and not 3")
    # The first is over the pad, so it counts when the lap ends: the takeoff would pass for a hold.
    stays_s = [await _holds_at(field, field.origin.offset_m(s.place), s.hold_s) for s in (*stops[1:], stops[0])]
    require(max(stays_s) <= 3 * sites.HOLD_S, f"it held {max(stays_s):.1f} s at a stop")
    top_m = max(sample.height_m for sample in field.track(FERRY))
    require(abs(top_m - sites.HEIGHT_M) < _WANDER_M, f"it flew {top_m:.1f} m above home; height_m is {sites.HEIGHT_M}")
    return f"3 stops, held {min(stays_s):.1f} to {max(stays_s):.1f} s, at most {top_m:.1f} m above home"


async def re_routing(field: Field) -> str:
    given_up = (130, -130)
    await field.begin_at(FERRY, NEAR_HOME)
    await field.ask(FERRY, "fly", given_up)
    await field.until(lambda: field.distance_m(field.seen(FERRY).now, NEAR_HOME) > 2 * THERE_M, "it to set off", 30)
    await field.ask(FERRY, "fly", NEAR_HOME)
    await field.until(lambda: field.is_at(FERRY, NEAR_HOME) or field.is_at(FERRY, given_up), "it to turn", 90)
    require(field.is_at(FERRY, NEAR_HOME), "it flew the old route to its end")
    require(field.seen(FERRY).modes == [px4.MISSION], "its mode changed")
    short_m = min(field.distance_m(sample, given_up) for sample in field.track(FERRY))
    return f"turned {short_m:.0f} m short of its old goal, with no change of mode"


async def refused_move(field: Field) -> str:
    """To a place that PX4 would accept: outside a zone that only the node knows, but within the margin."""
    (east_m, north_m), radius_m = sites.PRIVATE_ZONE
    await field.begin_at(FERRY, NEAR_HOME)
    result = await field.order(FERRY, "fly", (east_m + radius_m + sites.MARGIN_M / 2, north_m))
    with field.out_of_reach(FERRY):  # or the coordinator, which now knows the zone, would send it somewhere near
        await field.fly_for(field.site.unattended_s + 10)  # long enough to need its mission renewed
    require(
        result.outcome == "refused" and "stop 1" in result.reason and "margin" in result.reason,
        f"the order was {result.outcome}, and not refused for its stop's being in the margin: {result.reason}",
    )
    strayed_m = max(field.distance_m(sample, NEAR_HOME) for sample in field.track(FERRY))
    require(strayed_m < 2 * THERE_M, f"it moved {strayed_m:.0f} m")
    return f"{result.reason}; it stayed within {strayed_m:.1f} m"


async def detour(field: Field) -> str:
    await field.begin_at(FERRY, NEAR_HOME)
    await field.obeyed(FERRY, "fly", BEHIND_THE_ZONE)
    await field.reaches(FERRY, BEHIND_THE_ZONE)
    return f"passed {field.referee.least_room_m:.1f} m clear of the zone"


async def return_from_afar(field: Field) -> str:
    """PX4 drops a mission whose first waypoint is far away."""
    await field.is_ready(FERRY)
    await field.obeyed(FERRY, "fly", far := (_FAR_M + 2 * THERE_M, 0))
    await field.reaches(FERRY, far)
    field.mark()
    began_s = field.now_s()
    await field.obeyed(FERRY, "return")
    off_m = await field.lands_at_home(FERRY)
    return f"from {_FAR_M} m it landed {off_m:.1f} m from home, {field.now_s() - began_s:.0f} s later"


async def sortie_over_a_ridge(field: Field) -> str:
    await field.launch(FERRY)
    route = (await field.row(FERRY)).route
    require(route and route.once, "it was not given a sortie")
    assert route
    [stop] = route.stops
    await _holds_at(field, field.origin.offset_m(stop.place), stop.hold_s)
    with field.out_of_reach(FERRY):  # so that no second sortie follows
        await field.lands_at_home(FERRY)
    clearances_m = field.referee.clearances_m
    return (
        f"over {sites.RIDGE.height_m:g} m of ridge and back, "
        f"{min(clearances_m):.1f} to {max(clearances_m):.1f} m above the ground"
    )


async def three_kept_apart(field: Field) -> str:
    """Each crosses the others' pads, and two then hover over one spot, while the third comes down."""
    targets, spot = {"one": (-50.0, -40.0), "two": (50.0, -40.0), "three": (-60.0, 0.0)}, (70, 0)
    for name in targets:
        await field.is_ready(name)
    await field.all_obey({name: ("fly", target) for name, target in targets.items()})
    for name, target in targets.items():
        await field.reaches(name, target)
    await field.all_obey({"three": ("return", None), "one": ("fly", spot), "two": ("fly", spot)})
    for name in ("one", "two"):
        await field.reaches(name, spot)
    await field.lands_at_home("three")
    return f"nearest approach {field.referee.nearest_m:.1f} m"
