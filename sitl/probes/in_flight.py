"""Probes of commands, sticks and missions in the air."""

import itertools
import math

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.commander import DO_REPOSITION, DO_SET_HOME
from sitl.autopilot.feasibility import DO_JUMP, LOITER_FOREVER, NAV_DELAY
from sitl.probes.craft import HEIGHT_M, LANDING, NAN, Craft, Item, circle, order, speed, waypoint
from sitl.probes.lines import PAD_AMSL_M
from sitl.probes.probe import Asking, Probe, about
from skycache.geo import px4

_RELATIVE = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT


def _fastest_m_s(craft: Craft, since_s: float) -> float:
    return max(fix.speed_m_s for fix in craft.track(since_s))


def _lowest_m(craft: Craft, since_s: float) -> float:
    return min(fix.amsl_m for fix in craft.track(since_s)) - PAD_AMSL_M


def _progress(craft: Craft) -> list[int]:
    current = craft.heard.last("MISSION_CURRENT")
    return [current.seq, current.total, current.mission_state]


def _shift_home(craft: Craft, east_m: float, up_m: float) -> str:
    return craft.command_at(DO_SET_HOME, (0, 0, 0, 0), east_m, 0, PAD_AMSL_M + up_m)


def gotos(craft: Craft) -> Asking:
    craft.set(MIS_TAKEOFF_ALT=10.0)
    craft.fence(circle(0, 0, 300, keeps_in=True))
    craft.command(px4.NAV_TAKEOFF)
    craft.arm()
    craft.wait_for("Takeoff, active", 3)
    yield "seconds to take off to 10 m", about(craft.wait_for("Hold", 30), 3)
    states = (each.message.landed_state for each in craft.heard.all("EXTENDED_SYS_STATE"))
    yield "landed states", [state for state, _ in itertools.groupby(states)]
    craft.story()
    yield "disarming in the air", [craft.command(px4.ARM_DISARM, 0, 0), craft.story(2)]
    yield "a goto", craft.goto(60)
    yield "seconds for 60 m", about(craft.wait(40, lambda: craft.at.east_m > 58), 3)
    yield "a goto outside the fence", [craft.goto(400), craft.story(6)]
    yield "where that leaves it", about(craft.at.east_m, 3)
    yield "a goto that changes no mode", craft.goto(40, flags=0)
    craft.wait(12)
    yield "where that takes it", about(craft.at.east_m, 3)
    began_s, _ = craft.now_s, craft.goto(160, speed_m_s=8)
    craft.wait(4)
    craft.goto(400)
    craft.wait(22)
    yield "where a moving one ends, after a goto outside", about(craft.at.east_m, 3)
    yield "fastest, when asked for 8", about(_fastest_m_s(craft, began_s), 1)
    began_s, _ = craft.now_s, craft.goto(100)
    craft.wait(12)
    yield "fastest on the next", about(_fastest_m_s(craft, began_s), 1)
    yield "a goto to 5 m above home", craft.command_at(DO_REPOSITION, (-1, 1, 0, NAN), 40, 0, 5, _RELATIVE)
    yield "goes into the ground", craft.wait(30, lambda: craft.up_m < 2) is not None


def limits(craft: Craft) -> Asking:
    craft.set(MPC_XY_VEL_MAX=7.0, MPC_Z_V_AUTO_UP=2.0, MPC_Z_V_AUTO_DN=1.0)
    began_s = craft.now_s
    craft.fly(speed(10), waypoint(0), waypoint(150), waypoint(150, up_m=45), waypoint(150, up_m=25))
    yield "seconds for the mission", about(craft.wait_for("Hold", 120), 8)
    yield "fastest", about(_fastest_m_s(craft, began_s), 0.7)
    yield "fastest climb", about(max(fix.up_m_s for fix in craft.track(began_s)), 0.5)
    yield "fastest descent", about(min(fix.up_m_s for fix in craft.track(began_s)), 0.5)
    homes_m = [each.message.altitude / 1000 for each in craft.heard.all("HOME_POSITION", began_s + 10)]
    yield "metres by which home's altitude wanders", about(max(homes_m) - min(homes_m), 1.2)


def hovering(craft: Craft) -> Asking:
    craft.upload(waypoint(0, up_m=30, hold_s=900))
    craft.wait(1)
    craft.arm()
    began_s, _ = craft.now_s, craft.select(px4.MISSION)
    craft.wait(40, lambda: craft.up_m > 29)
    yield "seconds to take off to 30 m on a mission", about(craft.now_s - began_s, 2.5)
    craft.wait(70)
    track = craft.track(craft.now_s - 60)
    across_m = max(math.dist(one[1:3], other[1:3]) for one, other in itertools.combinations(track[::3], 2))
    yield "metres that it wanders in a minute", about(across_m, 0.5)
    yield "metres up and down", about(max(fix.amsl_m for fix in track) - min(fix.amsl_m for fix in track), 0.5)


def sticks(craft: Craft) -> Asking:
    def transmitter() -> list[bool]:
        status = craft.heard.last("SYS_STATUS")
        masks = (getattr(status, f"onboard_control_sensors_{each}") for each in ("present", "enabled", "health"))
        return [bool(mask & mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER) for mask in masks]

    craft.hover()
    yield "a transmitter that is off", transmitter()
    yield "Position with no sticks", [craft.select(px4.POSITION), craft.story(2)]
    craft.sticks = 0, 0
    craft.goto(200)
    craft.story(4)
    yield "a transmitter that is on", transmitter()
    craft.sticks = 0.6, 0
    yield "a stick moved", craft.story(3)
    yield "base mode in Position", craft.heard.last("HEARTBEAT").base_mode
    craft.sticks = 0, 0
    craft.wait(4)
    yield "a goto against the pilot", [craft.goto(200), craft.story(3)]
    craft.select(px4.RETURN)
    craft.story(3)
    yield "a goto against the pilot's Return", [craft.goto(200), craft.story(3)]
    craft.set(COM_RC_IN_MODE=4)
    craft.wait(5)
    yield "with sticks disabled", [transmitter(), craft.select(px4.POSITION)]


def a_mission(craft: Craft) -> Asking:
    items = waypoint(0, hold_s=6), waypoint(20), waypoint(20, 20), order(DO_JUMP, 1, 1), waypoint(0, 20)
    began_s = craft.now_s
    craft.fly(*items)
    yield "progress at first", _progress(craft)
    yield "seconds until a hold of 6 is reached", about(craft.wait(20, lambda: _progress(craft)[0]), 2.5)
    yield "seconds for the rest", about(craft.wait_for("Hold", 120), 10)
    currents = (each.message.seq for each in craft.heard.all("MISSION_CURRENT", began_s))
    yield "items that were current", [seq for seq, _ in itertools.groupby(currents)]
    yield "its end", [craft.story(2), _progress(craft)]
    yield "the same again", [craft.upload(*items), craft.select(px4.MISSION), craft.story(3)["states"][-1]]
    craft.send(mavlink.MAVLink_mission_set_current_message(1, 1, 0))
    craft.wait(1)
    yield "after MISSION_SET_CURRENT", [craft.select(px4.MISSION), craft.story(3)]


def replacing(craft: Craft) -> Asking:
    craft.fly(waypoint(0), waypoint(300), waypoint(310))
    craft.wait(16)
    yield "times that it tells of one waypoint", about(len(craft.heard.all("MISSION_ITEM_REACHED")), 3)
    yield "with no item flagged", [craft.upload(waypoint(0), waypoint(301), waypoint(9), current=None), craft.story(3)]
    yield "its progress", _progress(craft)
    yield "a goto that changes no mode", [craft.goto(0, flags=0), craft.story(2)]
    craft.select(px4.HOLD)
    craft.story(2)
    yield "progress in Hold", _progress(craft)
    yield "an upload in Hold", [craft.upload(Item(LOITER_FOREVER, 60)), craft.story(3), _progress(craft)]
    craft.select(px4.MISSION)
    yield "loitering for ever", craft.story(20)
    yield "a landing as the only item", [craft.upload(LANDING), craft.story(3)]
    craft.ask(mavlink.MAVLink_mission_clear_all_message(1, 1, 0), "MISSION_ACK")
    yield "clearing it", [craft.story(3), _progress(craft)]


def dropping(craft: Craft) -> Asking:
    craft.fence(circle(0, 200, 20, keeps_in=False))
    craft.fly(waypoint(0), waypoint(800))
    craft.wait(5)
    yield "a waypoint outside the fence", craft.upload(waypoint(50), waypoint(0, 200))
    yield "seconds from the answer to a heartbeat in Hold", about(craft.wait_for("Hold", 5), 1.2)
    yield "a waypoint outside the fence: told", [craft.story(3), _progress(craft)]
    yield "findings", craft.findings(px4.MISSION)
    yield "Mission mode then", [craft.select(px4.MISSION), craft.story(3)]
    yield "a good one", [craft.upload(waypoint(50), waypoint(800)), craft.story(3)]
    yield "Mission mode for it", [craft.select(px4.MISSION), craft.story(3)]
    yield "beginning 1 km away", [craft.upload(waypoint(1100)), craft.story(3)]


def _far_from_the_first_waypoint(craft: Craft) -> None:
    craft.set(MIS_DIST_1WP=60.0)
    craft.fly(speed(10), waypoint(0), waypoint(900))
    craft.wait(40, lambda: craft.at.east_m > 80)
    craft.story()


def judged_again(craft: Craft) -> Asking:
    zone = circle(0, 200, 20, keeps_in=False)
    craft.fence(zone)
    _far_from_the_first_waypoint(craft)
    yield "a new home", [_shift_home(craft, 9, 0), craft.story(3)]
    yield "the same fence", [craft.fence(zone), craft.story(3)]
    yield "a new fence", [craft.fence(zone._replace(first=21)), craft.story(3)]
    yield "a fence that shuts it out", [craft.fence(circle(0, 0, 30, keeps_in=True)), craft.story(3)["events"][:1]]


def resuming(craft: Craft) -> Asking:
    _far_from_the_first_waypoint(craft)
    craft.select(px4.HOLD)
    craft.story(3)
    yield "Mission mode again", craft.select(px4.MISSION)
    story = craft.story(3)
    yield "what follows", [story["events"], story["states"][-1]]
    craft.set(MIS_DIST_1WP=900.0)
    yield "with the limit raised", [craft.select(px4.MISSION), craft.story(3)]


def landing(craft: Craft) -> Asking:
    craft.fly(waypoint(0), waypoint(30), LANDING._replace(east_m=30))
    yield "seconds until disarmed", about(craft.wait_for("ready", 90), 8)
    yield "landing", [craft.story(3), _progress(craft)]
    yield "home, in metres east", about(craft.home_east_m, 3)
    yield "a bare arming", [craft.arm(), craft.story(12)]
    yield "flies again", craft.up_m > HEIGHT_M / 2


def home_shifts(craft: Craft) -> Asking:
    """Home is raised by hand, since PX4's own corrections come at no set time."""
    craft.fly(waypoint(0, hold_s=900))
    _shift_home(craft, 0, 8)
    craft.wait(8)
    yield "height on an item above sea level", about(craft.up_m, 2.5)
    craft.upload(waypoint(1, hold_s=900)._replace(frame=_RELATIVE))
    craft.wait(8)
    _shift_home(craft, 0, 16)
    craft.wait(8)
    yield "height on a relative item", about(craft.up_m, 3.5)
    craft.select(px4.HOLD)
    _shift_home(craft, 0, 0)
    craft.upload(speed(8), waypoint(150, up_m=31), order(NAV_DELAY, 12), waypoint(160, up_m=31))
    began_s = craft.now_s
    craft.select(px4.MISSION)
    craft.wait(60, lambda: craft.at.east_m > 147)
    yield "lowest on a mission that begins with a speed", about(_lowest_m(craft, began_s), 4)
    craft.wait(3)
    _shift_home(craft, 0, 1)
    craft.wait(8)
    yield "sinks in NAV_DELAY", craft.up_m < 25


def returning(craft: Craft) -> Asking:
    craft.fly(waypoint(0), waypoint(60))
    craft.wait_for("Hold", 60)
    began_s, _ = craft.now_s, craft.story()
    craft.command(mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH)
    yield "seconds until disarmed", about(craft.wait_for("ready", 120), 8)
    yield "returning", craft.story(2)
    yield "highest", about(max(fix.amsl_m for fix in craft.track(began_s)) - PAD_AMSL_M, 3)
    yield "metres from the pad", about(math.hypot(craft.at.east_m, craft.at.north_m), 3)


PROBES = tuple(
    map(
        Probe,
        (
            gotos,
            limits,
            hovering,
            sticks,
            a_mission,
            replacing,
            dropping,
            judged_again,
            resuming,
            landing,
            home_shifts,
            returning,
        ),
    )
)
