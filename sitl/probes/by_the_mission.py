"""Probes of what Return flies when RTL_TYPE is 2."""

import itertools
import math

from sitl.probes.craft import LANDING, Craft, Item, circle, speed, waypoint
from sitl.probes.probe import Asking, Probe, about
from skycache.geo import px4

_CORNERS = {"pad": (0, 0), "A": (0, 60), "B": (120, 60), "C": (120, 0), "D": (40, 20)}
_NEAR_M = 5
_ROUND = (speed(8), *(waypoint(*_CORNERS[name], hold_s=40 * (name == "C")) for name in "ABCD"))


def _set_out(craft: Craft, *ending: Item) -> None:
    """As far as a third of the way from A to B, where D is nearer than either."""
    craft.set(RTL_TYPE=2)
    craft.fly(*_ROUND, *ending)
    craft.wait(60, lambda: craft.at.east_m > 42)


def _way_home(craft: Craft, most_s: float = 150) -> Asking:
    began_s = craft.now_s
    yield "seconds until disarmed", about(craft.wait_for("ready", most_s), 12)
    track = craft.track(began_s)
    passed = (name for fix in track for name, at in _CORNERS.items() if math.dist(fix[1:3], at) < _NEAR_M)
    yield "corners passed", [name for name, _ in itertools.groupby(passed)]
    yield "fastest, once under way", about(max((fix.speed_m_s for fix in craft.track(began_s + 10)), default=None), 1.5)
    yield "told", craft.story(2)


def return_from_mission(craft: Craft) -> Asking:
    _set_out(craft, waypoint(0), LANDING)
    craft.select(px4.RETURN)
    yield from _way_home(craft)


def return_from_hold(craft: Craft) -> Asking:
    """As after the wait with which most failsafes begin."""
    _set_out(craft, waypoint(0), LANDING)
    craft.select(px4.HOLD)
    craft.wait(5)
    craft.select(px4.RETURN)
    yield from _way_home(craft)


def return_with_no_landing(craft: Craft) -> Asking:
    _set_out(craft)
    craft.select(px4.RETURN)
    yield from _way_home(craft)


def return_with_no_mission(craft: Craft) -> Asking:
    craft.fence(circle(0, -200, 20, keeps_in=False))
    _set_out(craft, waypoint(0), LANDING)
    craft.upload(waypoint(0, -200), LANDING)
    craft.story(5)
    craft.select(px4.RETURN)
    yield from _way_home(craft, 90)


PROBES = tuple(map(Probe, (return_from_mission, return_from_hold, return_with_no_landing, return_with_no_mission)))
