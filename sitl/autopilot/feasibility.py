"""What PX4 holds against a mission. Only waypoints are held against the fence, and not the legs between them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sitl.autopilot.airframe import Airframe
from sitl.autopilot.estimator import Home
from sitl.autopilot.events import ERROR, WARNING
from sitl.autopilot.firmware import Firmware, Parameters
from sitl.autopilot.geofence import Geofence, place_of
from skycache.geo import px4

LOITER_FOREVER, LOITER_TIME, RETURN_TO_LAUNCH, NAV_DELAY, DO_JUMP = 17, 19, 20, 93, 177
PLACED = (px4.NAV_WAYPOINT, LOITER_FOREVER, LOITER_TIME, px4.NAV_LAND, px4.NAV_TAKEOFF)
_RELATIVE_FRAMES = (3, 6)


class Objection(NamedTuple):
    event: str
    layout: str = ""
    arguments: tuple[float, ...] = ()
    level: int = ERROR  # anything milder lets the mission fly


def altitude_amsl_m(item: Any, home: Home) -> float:
    return float(item.z + home.amsl_m * (item.frame in _RELATIVE_FRAMES))


def objections(
    items: list[Any], airframe: Airframe, home: Home, fence: Geofence, parameters: Parameters, firmware: Firmware
) -> Iterator[Objection]:
    placed = [item for item in items if item.command in PLACED]
    if items[0].command == px4.NAV_LAND and airframe.is_down:
        yield Objection("navigator_mis_starts_w_landing")
    else:
        yield from _to_the_distance(placed, airframe, home, parameters["MIS_DIST_1WP"], firmware)
        yield from _to_the_takeoff(placed, home)
        yield from _to_what_is_missing(items, int(parameters["MIS_TKO_LAND_REQ"]), is_down=airframe.is_down)
    outside = (item for item in placed if fence.breaches(place_of(item), altitude_amsl_m(item, home)))
    if item := next(outside, None):
        yield Objection("navigator_mis_geofence_violation", "h", (item.seq + 1,))


def _to_the_distance(
    placed: list[Any], airframe: Airframe, home: Home, most_m: float, firmware: Firmware
) -> Iterator[Objection]:
    """It is the first waypoint that counts, however many have been flown."""
    if not placed or most_m <= 0:
        return
    distance_m = place_of(placed[0]).distance_m(home.place if firmware == "dev" else airframe.place)
    if distance_m >= most_m and firmware == "dev":
        yield Objection("navigator_mis_first_wp_far", "I", (int(distance_m),), WARNING)
    elif distance_m >= most_m:
        yield Objection("navigator_mis_first_wp_too_far", "II", (int(distance_m), int(most_m)))


def _to_the_takeoff(placed: list[Any], home: Home) -> Iterator[Objection]:
    for item in (item for item in placed if item.command == px4.NAV_TAKEOFF):
        if altitude_amsl_m(item, home) <= home.amsl_m:
            yield Objection("navigator_mis_takeoff_too_low", "f", (home.amsl_m * (item.frame not in _RELATIVE_FRAMES),))
            return
        if item is not placed[0]:
            yield Objection("navigator_mis_takeoff_not_first")
            return


def _to_what_is_missing(items: list[Any], demand: int, *, is_down: bool) -> Iterator[Objection]:
    commands = [item.command for item in items]
    takes_off, lands = px4.NAV_TAKEOFF in commands, px4.NAV_LAND in commands or RETURN_TO_LAUNCH in commands
    unpaired = takes_off != lands, "navigator_mis_add_land_or_rm_to" if takes_off else "navigator_mis_add_to_or_rm_land"
    is_missing, event = {
        1: (not takes_off, "navigator_mis_takeoff_missing"),
        2: (not lands, "navigator_mis_land_missing"),
        3: (not (takes_off and lands), "navigator_mis_takeoff_or_land_missing"),
        4: unpaired,
        5: unpaired if is_down else (not lands, "feasibility_mis_in_air_landing_req"),
    }.get(demand, (False, ""))
    if is_missing:
        yield Objection(event)
