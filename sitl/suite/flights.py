"""The tests. Each gives what it measured, or raises Failure. Those of one group fly one after another."""

import asyncio
import bisect
import itertools
import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from coordinator.mission.provision import Table
from sitl.observer import Sample
from sitl.suite import field as site
from sitl.suite.field import Field, require
from skycache.geo import px4
from skycache.geo.places import LatLon

FERRY = "ferry"
_LOSS = 0.2


def _longest_stay_s(track: list[Sample], is_there: Callable[[Sample], bool]) -> float:
    stays = [list(run) for there, run in itertools.groupby(track, is_there) if there]
    return max((stay[-1].time_s - stay[0].time_s for stay in stays), default=0)


async def tour_with_holds(field: Field) -> str:
    await field.launch(FERRY)
    route = (await field.row(FERRY)).route
    assert route
    stops = [stop for stop in route.stops if stop.hold_s]

    def stay_s(place: LatLon) -> float:
        level = [sample for sample in field.track(FERRY) if abs(sample.altitude_amsl_m - route.altitude_amsl_m) < 3]
        return _longest_stay_s(level, lambda sample: sample.place.distance_m(place) < site.THERE_M)

    for stop in stops:
        await field.reaches(FERRY, field.origin.offset_m(stop.place))
    await field.reaches(FERRY, field.origin.offset_m(stops[0].place))
    stays, top_m = [stay_s(stop.place) for stop in stops], max(sample.height_m for sample in field.track(FERRY))
    require(
        len(stops) == 3 and all(site.HOLD_S - 1 <= stay <= 3 * site.HOLD_S for stay in stays),
        f"its holds were {stays} s",
    )
    require(abs(top_m - 15) < 4, f"it flew {top_m:.1f} m above home, and not 15")
    field.require_inside_fence(FERRY)
    return f"3 stops, held {min(stays):.1f} to {max(stays):.1f} s, at most {top_m:.1f} m above home"


async def re_routing(field: Field) -> str:
    await field.obeyed(FERRY, "fly", (100, -80))
    await field.fly_for(FERRY, 4)
    await field.obeyed(FERRY, "fly", (0, 20))
    await field.reaches(FERRY, (0, 20))
    require(field.seen(FERRY).modes == [px4.MISSION], "its mode changed")
    return "turned in flight, with no change of mode"


async def refused_move(field: Field) -> str:
    result = await field.order(FERRY, "fly", site.PRIVATE_NO_FLY)
    require(result.outcome == "refused", f"the order was {result.outcome}")
    await field.fly_for(FERRY, site.UNATTENDED_S + 10)  # long enough to need its mission renewed
    strayed_m = max(field.distance_m(sample, (0, 20)) for sample in field.track(FERRY))
    require(strayed_m < 2 * site.THERE_M, f"it moved {strayed_m:.0f} m")
    return f"{result.reason}; it stayed within {strayed_m:.1f} m"


async def detour(field: Field) -> str:
    await field.obeyed(FERRY, "fly", (0, 100))
    await field.reaches(FERRY, (0, 100))
    field.require_inside_fence(FERRY)
    nearest_m = min(field.distance_m(sample, site.NO_FLY) for sample in field.track(FERRY))
    return f"passed {nearest_m - site.NO_FLY_M:.1f} m clear of the zone"


async def _stays_overridden(field: Field) -> None:
    async def is_overridden() -> bool:
        flight = (await field.row(FERRY)).flight
        return bool(flight and flight.state == "overridden")

    await field.until(is_overridden, 10, "the gate to notice")
    for action in ("hold", "return"):
        require((await field.order(FERRY, action)).outcome == "refused", f"an order to {action} was not refused")


async def pilot_takeover(field: Field) -> str:
    observer, system_id, seen = field.testbed.observer, field.testbed.system_ids[FERRY], field.seen(FERRY)
    observer.sticks.add(system_id)
    await field.select(FERRY, px4.POSITION)
    await _stays_overridden(field)
    field.testbed.kill(FERRY)
    await field.testbed.start(FERRY)
    await _stays_overridden(field)
    await field.fly_for(FERRY, 10)
    require(
        seen.modes[-1:] == [px4.POSITION] and seen.modes.count(px4.POSITION) == 1, "control was taken from the pilot"
    )
    await field.obeyed(FERRY, "fly", (-40, 100))
    await field.reaches(FERRY, (-40, 100))
    return "the pilot kept control, across a restart too, until an operator gave it back"


async def lossy_link(field: Field) -> str:
    assert field.lossy
    field.lossy.loss, before, began_s = _LOSS, field.lossy.sent_by_companion, asyncio.get_running_loop().time()
    try:
        outcomes = [(await field.order(FERRY, "fly", (60, 60))).outcome]
        while outcomes[-1] != "accepted" and len(outcomes) < 4:
            outcomes.append((await field.order(FERRY, "fly", (60, 60))).outcome)
        await field.reaches(FERRY, (60, 60))
    finally:
        field.lossy.loss = 0
    rate = (field.lossy.sent_by_companion - before) / (asyncio.get_running_loop().time() - began_s)
    require(rate < 100, f"the companion sent {rate:.0f} frames a second")
    field.require_inside_fence(FERRY)
    return f"with {_LOSS:.0%} lost each way: {', '.join(outcomes)}; {rate:.0f} frames a second"


async def failsafe(field: Field) -> str:
    observer, system_id, seen = field.testbed.observer, field.testbed.system_ids[FERRY], field.seen(FERRY)
    observer.sticks.clear()
    require(await observer.set_parameter(system_id, "NAV_DLL_ACT", 1), "NAV_DLL_ACT could not be set")
    observer.is_silent = True
    try:
        await field.until(lambda: seen.had_failsafe, 30 * field.testbed.backend.speed, "the link-loss failsafe")
        await _stays_overridden(field)
        require((await field.order(FERRY, "fly", (40, 0))).outcome == "refused", "an operator's order ended a failsafe")
        await field.fly_for(FERRY, 5)
        require(seen.system_status == px4.CRITICAL and seen.mode != px4.MISSION, "the failsafe was cancelled")
    finally:
        observer.is_silent = False
        await observer.set_parameter(system_id, "NAV_DLL_ACT", 0)
    await field.select(FERRY, px4.HOLD)
    await asyncio.sleep(1)
    await field.obeyed(FERRY, "fly", (40, 0))
    return "nothing was sent during it, even on an operator's order"


async def killed_daemon(field: Field) -> str:
    await field.obeyed(FERRY, "fly", (40, 0))
    await field.reaches(FERRY, (40, 0))
    field.testbed.kill(FERRY)
    seen, killed_s = field.seen(FERRY), field.seen(FERRY).now.time_s
    await field.until(lambda: not seen.armed, site.UNATTENDED_S + 90, "it to land by itself")
    require((off_m := field.distance_m(seen.now, (0, 0))) < site.THERE_M, f"it landed {off_m:.0f} m from home")
    require(not seen.had_failsafe, "it needed a failsafe")
    return f"landed {off_m:.1f} m from home, {seen.now.time_s - killed_s:.0f} s later"


async def low_battery_and_relief(field: Field) -> str:
    post, anchor, reserve = site.COMMUNITIES["East"], field.seen("anchor"), field.seen("reserve")
    await field.launch("anchor")
    await field.reaches("anchor", post)

    async def is_asked_for() -> bool:
        return (await field.row("reserve")).proposal is not None

    await field.until(is_asked_for, 400, "relief to be proposed")
    await field.launch("reserve")
    await field.reaches("reserve", post)
    require(field.distance_m(anchor.now, post) < 3 * site.THERE_M, "the anchor had left before its relief came")
    await field.until(lambda: not anchor.armed, 150, "the anchor to land")
    left = anchor.lowest_battery_percent
    require(left >= site.RESERVE_PERCENT and not anchor.had_failsafe, f"it landed with {left} % left")
    require(field.distance_m(reserve.now, post) < 3 * site.THERE_M, "the reserve did not stay")
    return f"the reserve came first; the anchor landed with {left} %; nearest approach {_nearest(field):.1f} m"


def _nearest(field: Field) -> float:
    """Any two in the air must be a layer apart in height, or else well apart on the map."""
    nearest_m = math.inf
    for one, other in itertools.combinations(map(field.track, field.testbed.system_ids), 2):
        for a in one:
            b = other[min(len(other) - 1, bisect.bisect(other, a.heard_s, key=lambda sample: sample.heard_s))]
            across_m, up_m = a.place.distance_m(b.place), abs(a.altitude_amsl_m - b.altitude_amsl_m)
            if min(a.height_m, b.height_m) > 2:
                require(
                    across_m > site.SEPARATION_M - 5 or up_m > site.LAYER_M - 4,
                    f"two were {across_m:.0f} m across and {up_m:.0f} m up from each other",
                )
                nearest_m = min(nearest_m, math.hypot(across_m, up_m))
    return nearest_m


async def three_kept_apart(field: Field) -> str:
    """Each crosses the others' pads, and two then hover over one spot, while the third comes down."""
    targets = {"one": (-50.0, -40.0), "two": (50.0, -40.0), "three": (-60.0, 0.0)}
    for name in targets:
        await field.row(name)
    await field.until(
        lambda: all(field.seen(name).system_status == px4.STANDBY for name in targets), 90, "all to be ready"
    )
    await asyncio.gather(*(field.obeyed(name, "fly", target) for name, target in targets.items()))
    await asyncio.gather(*(field.reaches(name, target) for name, target in targets.items()))
    await asyncio.gather(
        field.obeyed("three", "return"), field.obeyed("one", "fly", (70, 0)), field.obeyed("two", "fly", (70, 0))
    )
    await asyncio.gather(field.reaches("one", (70, 0)), field.reaches("two", (70, 0)))
    await field.until(lambda: not field.seen("three").armed, 120, "the third to land")
    for name in targets:
        field.require_inside_fence(name)
    return f"nearest approach {_nearest(field):.1f} m"


Flight = Callable[[Field], Awaitable[str]]


class Group(NamedTuple):
    nodes: list[Table]  # those with a home fly; the others are only named, so that they need a ferry
    endurance_s: float
    flights: tuple[Flight, ...]


_UNSEEN = [{"name": name.lower(), "role": "anchor", "community": name} for name in site.COMMUNITIES]
GROUPS = (
    Group(
        [{"name": FERRY, "role": "ferry", "home": (0, 0)}, *_UNSEEN],
        7200,
        (tour_with_holds, re_routing, refused_move, detour, pilot_takeover, lossy_link, failsafe, killed_daemon),
    ),
    Group(
        [
            {"name": "anchor", "role": "anchor", "community": "East", "home": (30, 0)},
            {"name": "reserve", "role": "reserve", "home": (40, -30)},
        ],
        400,
        (low_battery_and_relief,),
    ),
    Group(
        [
            {"name": name, "role": "reserve", "home": home}
            for name, home in (("one", (25, -40)), ("two", (-25, -40)), ("three", (0, -10)))
        ],
        7200,
        (three_kept_apart,),
    ),
)
