"""Probes that need no flight."""

import itertools
import statistics

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot import wire
from sitl.autopilot.autopilot import BATTERY_UNIT, INJECT_FAILURE
from sitl.autopilot.firmware import DEFAULTS
from sitl.autopilot.schedule import UNSENT_HZ
from sitl.probes.craft import LANDING, TAKEOFF, Craft, Item, circle, waypoint
from sitl.probes.probe import PARAMETERS, Asking, Probe, about
from skycache.geo import px4

_SET_BY_THE_PROBES = (*PARAMETERS, "COM_DL_LOSS_T", "COM_OBC_LOSS_T", "COM_RC_LOSS_T")
_SPLINE, _DO_SET_MISSION_CURRENT, _NO_SUCH_COMMAND = 82, 224, 31014


def _rate_hz(craft: Craft, kind: str, over_s: float = 20) -> float:
    before = len(craft.heard.all(kind))
    craft.wait(over_s)
    return (len(craft.heard.all(kind)) - before) / over_s


def version(craft: Craft) -> Asking:
    craft.command(px4.REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION, more_s=1)
    if answer := craft.heard.last("AUTOPILOT_VERSION"):
        yield "version", [*answer.flight_sw_version.to_bytes(4)[:3]]


def too_early(craft: Craft) -> Asking:
    yield "first state", craft.heard.state
    yield "has a position at first", bool(craft.heard.track)
    yield "arming too early", craft.arm()


def booting(craft: Craft) -> Asking:
    yield "state when ready", craft.heard.state
    heartbeat = craft.heard.last("HEARTBEAT")
    yield "type, autopilot and base mode", [heartbeat.type, heartbeat.autopilot, heartbeat.base_mode]
    yield from version(craft)
    for name in sorted({*DEFAULTS["1.15.4"], *DEFAULTS["dev"]} - {*_SET_BY_THE_PROBES}):
        yield name, craft.read(name)


def talking(craft: Craft) -> Asking:
    yield "asking for 10 heartbeats a second", craft.stream("HEARTBEAT", 10)
    for kind in ("HEARTBEAT", "SYS_STATUS", "MISSION_CURRENT", "BATTERY_STATUS", "HOME_POSITION", "UNKNOWN_411"):
        yield f"{kind} a second", about(_rate_hz(craft, kind, 10), 0.25)
    yield "an unknown command", craft.command(_NO_SUCH_COMMAND)
    ack = craft.heard.last("COMMAND_ACK")
    yield "to whom it answers", [ack.target_system, ack.target_component]
    yield "a command for another system", craft.command(px4.ARM_DISARM, 1, system=9)
    yield "DO_SET_MISSION_CURRENT", craft.command(_DO_SET_MISSION_CURRENT, 0)
    craft.is_ground_alive = True
    craft.wait(3)
    yield "whom it forwards", sorted(map(list, craft.heard.strangers))
    before, last = len(craft.heard.sequences), craft.heard.sequences[-1]
    craft.send_by_hand(wire.REQUEST_EVENT, last, last, 1, 1)
    craft.send_by_hand(wire.REQUEST_EVENT, *[(last + 1000) % 65536] * 2, 1, 1)
    craft.wait(3)
    yield "repeats an event", last in craft.heard.sequences[before:]
    yield "refusals of an event that it has not", len(craft.heard.all("UNKNOWN_413"))
    craft.is_companion_alive = False
    yield "seconds to miss its companion", about(craft.wait(20, lambda: craft.story()["events"]), 1.5)
    yield "what it then says", [*map(str, craft.heard.reasons[-1:])]


def serial_link(craft: Craft) -> Asking:
    """At 57,600 baud."""
    craft.wait(120, lambda: craft.heard.track and craft.heard.state == "Hold, ready")
    craft.stream("GLOBAL_POSITION_INT", 5)
    yield "positions a second, of 5 asked for", about(_rate_hz(craft, "GLOBAL_POSITION_INT"), 0.2)
    yield "seconds between battery reports", about(1 / _rate_hz(craft, "BATTERY_STATUS", 60), 5)
    yield "heartbeats a second", about(_rate_hz(craft, "HEARTBEAT"), 0.2)
    for name in UNSENT_HZ:
        craft.stream(name, 0)
    yield "positions a second, with the rest off", about(_rate_hz(craft, "GLOBAL_POSITION_INT"), 0.5)


def while_disarmed(craft: Craft) -> Asking:
    yield "a goto", craft.goto(50)
    yield "a takeoff", craft.command(px4.NAV_TAKEOFF)
    yield "after the takeoff", craft.story(3)
    yield "Mission mode with no mission", craft.select(px4.MISSION)
    yield "after Mission mode", craft.story(3)["states"][-1]
    current = craft.heard.last("MISSION_CURRENT")
    yield "total and state of no mission", [current.total, current.mission_state]
    yield "metres moved", about(abs(craft.at.east_m) + abs(craft.up_m), 3)
    craft.select(px4.HOLD)
    craft.story(2)
    yield "arming", craft.arm()
    craft.wait_for("active", 3)
    yield "base mode when armed", craft.heard.last("HEARTBEAT").base_mode
    yield "seconds until it disarms unused", about(craft.wait_for("ready", 20), 2)
    yield "arming unused", craft.story()


def _refusal(craft: Craft, name: str, mode: int) -> Asking:
    craft.select(mode)
    craft.story(3)
    yield f"arming {name}", craft.arm()
    yield f"arming {name}: told", craft.story(3)
    yield f"arming {name}: findings", craft.findings(mode)


def refused_arming(craft: Craft) -> Asking:
    yield "findings when ready", craft.findings(px4.HOLD)
    yield from _refusal(craft, "with no mission", px4.MISSION)
    yield from _refusal(craft, "in Land mode", px4.LAND)
    yield from _refusal(craft, "with no sticks", px4.POSITION)
    craft.set(NAV_DLL_ACT=2)
    yield from _refusal(craft, "with no ground station", px4.HOLD)
    craft.set(NAV_DLL_ACT=0)
    yield "emptying the battery", craft.command(INJECT_FAILURE, BATTERY_UNIT, 1, 0)
    craft.wait(8)
    yield "arming with an empty battery", craft.arm()


def uploading(craft: Craft) -> Asking:
    yield "a spline", craft.upload(Item(_SPLINE))
    yield "its first request", craft.heard.all("MISSION_REQUEST_INT")[0].message.get_type()
    yield "a local frame", craft.upload(Item(px4.NAV_WAYPOINT, frame=mavlink.MAV_FRAME_LOCAL_NED))
    yield "a terrain frame", craft.upload(Item(px4.NAV_WAYPOINT, frame=mavlink.MAV_FRAME_GLOBAL_TERRAIN_ALT_INT))
    yield "65535 items", craft.ask(mavlink.MAVLink_mission_count_message(1, 1, 65535, 0), "MISSION_ACK")[0].type
    began_s, acks = craft.now_s, len(craft.heard.all("MISSION_ACK"))
    craft.send(mavlink.MAVLink_mission_count_message(1, 1, 3, 0))
    craft.wait(9)
    asked_s = [each.boot_s for each in craft.heard.all("MISSION_REQUEST_INT", began_s)]
    gaps_s = [later - sooner for sooner, later in itertools.pairwise(asked_s)]
    yield "its later requests", craft.heard.last("MISSION_REQUEST_INT").get_type()
    yield "seconds between requests", about(statistics.mean(gaps_s), 0.1)
    yield "seconds until it gives up", about(asked_s[-1] - asked_s[0], 1)
    yield "answers on giving up", len(craft.heard.all("MISSION_ACK")) - acks


def _judged(craft: Craft, name: str, *items: Item) -> Asking:
    """In Mission mode, where only a mission that it will fly leaves it ready."""
    answer, story = craft.upload(*items), craft.story(3)
    yield name, {"answer": answer, "events": story["events"], "state": story["states"][-1]}


def judging(craft: Craft) -> Asking:
    craft.select(px4.MISSION)
    yield from _judged(craft, "a leg of 5 km", waypoint(10), waypoint(5000))
    yield from _judged(craft, "a waypoint below home", waypoint(10, up_m=-20))
    yield from _judged(craft, "beginning 1 km away", waypoint(1000))
    yield from _judged(craft, "beginning 11 km away", waypoint(11000))
    yield from _judged(craft, "a landing first", LANDING)
    yield from _judged(craft, "a takeoff below home", TAKEOFF._replace(up_m=-9))
    yield from _judged(craft, "a takeoff second", waypoint(10), TAKEOFF)
    for demand in (1, 2, 3, 4):
        craft.set(MIS_TKO_LAND_REQ=demand)
        yield from _judged(craft, f"no takeoff, MIS_TKO_LAND_REQ {demand}", waypoint(demand), LANDING)
        yield from _judged(craft, f"no landing, MIS_TKO_LAND_REQ {demand}", TAKEOFF, waypoint(demand))
    craft.set(MIS_TKO_LAND_REQ=0, GF_MAX_HOR_DIST=100.0, GF_MAX_VER_DIST=50.0)
    yield from _judged(craft, "beyond GF_MAX_HOR_DIST", waypoint(10), waypoint(150))
    yield from _judged(craft, "above GF_MAX_VER_DIST", waypoint(10, up_m=60))
    craft.set(GF_MAX_HOR_DIST=0.0, GF_MAX_VER_DIST=0.0)
    yield "raising the limit afterwards", craft.story(3)
    yield (
        "a fence that leaves out home",
        craft.fence(circle(500, 0, 50, keeps_in=True), circle(60, 0, 9, keeps_in=False)),
    )
    yield "a fence that leaves out home: told", craft.story(3)
    yield from _judged(craft, "a leg across its other zone", waypoint(10), waypoint(99))
    yield from _judged(craft, "a waypoint in its other zone", waypoint(10), waypoint(60))


PROBES = (
    Probe(too_early, waits_until_ready=False, most_speed=1),
    Probe(booting),
    Probe(talking),
    Probe(serial_link, waits_until_ready=False, baud=57600),
    *map(Probe, (while_disarmed, refused_arming, uploading, judging)),
)
