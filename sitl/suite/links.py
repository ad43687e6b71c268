"""Tests of a poor link between the autopilot and its companion."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any

from sitl.suite import sites
from sitl.suite.field import NEAR_HOME, THERE_M, Field
from sitl.suite.referee import require
from sitl.suite.routing import BEHIND_THE_ZONE
from sitl.suite.sites import FERRY
from sitl.suite.wire import SerialWire
from skycache.geo.places import LatLon
from skycache.geo.plane import Point

_LOSS, _MOST_FRAMES_PER_S, _ORDERS = 0.2, 100, 8
_ITEM_S, _SLOW_UPLOAD_S = 2, 4
_LEAST_POSITIONS_PER_S = 2  # so that one may be lost, or come late, and the gate still have a fresh one


async def _insist(field: Field, point: Point) -> list[str]:
    """A poor link may fail an order, if the gate says so."""
    outcomes: list[str] = []
    while "accepted" not in outcomes:
        require(len(outcomes) < _ORDERS, f"no order got through: {', '.join(outcomes)}")
        outcomes.append((await field.order(FERRY, "fly", point)).outcome)
    return outcomes


class _FirstUploadLost:
    """The waypoint at a place is lost however often it is sent, until the companion asks what the autopilot has."""

    def __init__(self, place: LatLon) -> None:
        self.has_passed = False
        self._place, self._was_lost, self._is_over = place, False, False

    def __call__(self, frame: Any) -> bool:
        kind = frame.get_type()
        self._is_over |= self._was_lost and kind == "MISSION_REQUEST_LIST"
        if kind != "MISSION_ITEM_INT" or self._place.distance_m(LatLon(frame.x / 1e7, frame.y / 1e7)) > THERE_M:
            return False
        self._was_lost, self.has_passed = True, self._is_over
        return not self._is_over


async def lossy_link(field: Field) -> str:
    there = (30, 110)
    await field.begin_at(FERRY, BEHIND_THE_ZONE)
    with field.wire.spoilt(loses=(first := _FirstUploadLost(field.origin.moved(*there)))):
        await _insist(field, there)
        require(first.has_passed, "an order was accepted whose mission never reached the autopilot")
    await field.reaches(FERRY, there)
    with field.wire.spoilt(loss=_LOSS):
        outcomes = await _insist(field, BEHIND_THE_ZONE)
        await field.reaches(FERRY, BEHIND_THE_ZONE)
    rate = len(field.wire.said) / (time.monotonic() - field.began_s)
    require(rate < _MOST_FRAMES_PER_S, f"the companion sent {rate:.0f} frames a second")
    return f"a lost upload was sent again; with {_LOSS:.0%} lost each way: {', '.join(outcomes)}"


class _SlowUploads:
    """The autopilot's requests for each next item are lost for a while."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self.took_s: list[float] = []
        self._now_s = now_s
        self._began_s = self._item_s = -math.inf

    def __call__(self, frame: Any) -> bool:
        kind, now_s, is_autopilots = frame.get_type(), self._now_s(), frame.get_srcComponent() == 1
        if kind == "MISSION_COUNT":
            self._began_s, self._item_s = now_s, -math.inf
        elif kind == "MISSION_ITEM_INT":
            self._item_s = now_s
        elif kind == "MISSION_ACK" and is_autopilots and not frame.type and self._began_s > -math.inf:
            self.took_s.append(now_s - self._began_s)
        return bool(kind == "MISSION_REQUEST_INT" and is_autopilots and now_s < self._item_s + _ITEM_S)


async def slow_upload(field: Field) -> str:
    """It rounds the end of a wall meanwhile, so a way from where it was when the upload began leads through that."""
    seen, there = field.seen(FERRY), (60, -30)
    await field.is_ready(FERRY)
    await field.obeyed(FERRY, "fly", (-60, sites.WALL.north_m + 2 * sites.MARGIN_M))
    await field.until(lambda: field.origin.offset_m(seen.now.place)[0] > sites.WALL.east_m - 15, "it to set off", 60)
    with field.wire.spoilt(loses=(uploads := _SlowUploads(field.now_s))):
        outcomes = await _insist(field, there)
    await field.reaches(FERRY, there)
    spans = itertools.pairwise(field.track(FERRY)[::10])
    fastest_m_s = max(a.place.distance_m(b.place) / (b.time_s - a.time_s) for a, b in spans)
    upload_s = max(uploads.took_s, default=0)
    require(
        upload_s >= _SLOW_UPLOAD_S and round(fastest_m_s) >= sites.SPEED_M_S,
        f"it proves nothing, since the upload took {upload_s:.1f} s and the aircraft flew at {fastest_m_s:.1f} m/s",
    )
    return (
        f"{', '.join(outcomes)}, with an upload of {upload_s:.0f} s at {fastest_m_s:.1f} m/s; "
        f"passed {field.referee.least_room_m:.1f} m clear of the zone"
    )


async def serial_link(field: Field) -> str:
    """PX4 shares such a port out among all of its streams, and slows each of them to fit."""
    wire = field.wire
    assert isinstance(wire, SerialWire)
    await field.is_ready(FERRY)
    await field.obeyed(FERRY, "fly", NEAR_HOME)
    began_s, carried_bytes, positions = field.now_s(), wire.carried_bytes, wire.positions
    await field.reaches(FERRY, NEAR_HOME)
    flown_s = field.now_s() - began_s
    bytes_per_s = (wire.carried_bytes - carried_bytes) / flown_s
    positions_per_s = (wire.positions - positions) / flown_s
    require(positions_per_s >= _LEAST_POSITIONS_PER_S, f"the gate had {positions_per_s:.1f} positions a second")
    await field.obeyed(FERRY, "return")
    await field.lands_at_home(FERRY)
    return f"out and home at {sites.BAUD} baud, on {bytes_per_s:.0f} bytes and {positions_per_s:.1f} positions a second"
