"""Where a new mission joins the one being flown. No I/O.

PX4 flies the old mission until the last item of the new one has come, and then makes straight for its first
waypoint. So that waypoint lies ahead on the old line, and the last item goes only while the way to it is that line.
"""

import itertools
from typing import NamedTuple

from onboard.flight.progress import Progress
from skycache.geo import px4
from skycache.geo.costs import CLIMB_M_S, DESCENT_M_S
from skycache.geo.places import Position, Way

LAST_ITEM_S = 5  # PX4 waits no longer for an item, so the last cannot take effect any later
_BRAKING_S = 2.5
_TOUCHING_DOWN_M = 5


class Joining(NamedTuple):
    approach: Way  # from the aircraft to where the new mission begins
    legs: tuple[int, ...] = ()  # the old mission's items, on whose legs it may take effect
    is_mid_leg: bool = False


def _least_s(start: Position, end: Position, speed_m_s: float) -> float:
    rise_m = end.altitude_amsl_m - start.altitude_amsl_m
    return max(start.across_m(end) / speed_m_s, rise_m / CLIMB_M_S, -rise_m / DESCENT_M_S)


def _legs_ahead(progress: Progress) -> list[int]:
    items = progress.mission.items
    return [index for index in range(progress.index, len(items)) if items[index].command != px4.DO_CHANGE_SPEED]


def joining(progress: Progress, here: Position, upload_s: float, within_m: float) -> Joining:
    """A corner will do for the legs on both sides of it. It never lies beyond the stop that the aircraft makes for."""
    items, speed_m_s, ahead = progress.mission.items, progress.mission.speed_m_s, _legs_ahead(progress)
    if progress.is_landing:
        return Joining((here, progress.item.position.at(here.altitude_amsl_m)), (progress.index,))
    course = list(itertools.takewhile(lambda index: items[index].stop == items[ahead[0]].stop, ahead[:-1]))
    line = [here, *(items[index].position for index in course)]
    due_s = list(itertools.accumulate(_least_s(*leg, speed_m_s) for leg in itertools.pairwise(line)))
    corner = min(range(len(course)), key=lambda at: abs(due_s[at] - upload_s))
    if due_s[0] <= 1.5 * upload_s + LAST_ITEM_S + _BRAKING_S and here.across_m(line[corner + 1]) <= within_m:
        return Joining(tuple(line[: corner + 2]), tuple(ahead[corner : corner + 2]))
    share = min(1, (upload_s + _BRAKING_S) / max(due_s[0], 1), within_m / max(here.across_m(line[1]), 1))
    return Joining((here, here.toward(line[1], share)), (ahead[0],), is_mid_leg=True)


def still_joins(joined: Joining, progress: Progress, here: Position) -> bool:
    """Whether a mission that took effect now, or as late as it can, would be flown from the old line."""
    index, mission = _legs_ahead(progress)[0], progress.mission
    if index not in joined.legs:
        return False
    item = mission.items[index]
    if progress.is_landing:  # once it is down, a new mission would be a takeoff
        return here.altitude_amsl_m - item.position.altitude_amsl_m > _TOUCHING_DOWN_M
    left_s = _least_s(here, item.position, mission.speed_m_s) + item.hold_s - progress.held_s
    return index != joined.legs[-1] or left_s > LAST_ITEM_S
