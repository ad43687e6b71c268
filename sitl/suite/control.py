"""Tests of who has control: the gate, the pilot, or the autopilot."""

import asyncio
from typing import Any

from sitl.suite import sites
from sitl.suite.field import NEAR_HOME, Field
from sitl.suite.referee import require
from sitl.suite.routing import BEHIND_THE_ZONE
from sitl.suite.sites import FERRY
from skycache.geo import px4

# What only asks or answers. It is listed here, and not taken from the gate, which is what is being judged.
_QUIET: tuple[str, ...] = (
    "HEARTBEAT",
    "PING",
    "TIMESYNC",
    "PARAM_REQUEST_READ",
    "MISSION_REQUEST_LIST",
    "MISSION_REQUEST_INT",
)
_QUIET += ("MISSION_ACK", "UNKNOWN_412")  # that is REQUEST_EVENT, which pymavlink does not know
_QUIET_COMMANDS = (px4.SET_MESSAGE_INTERVAL, px4.REQUEST_MESSAGE)
_LATE_S = 4  # by when the gate has noticed a silence, or tried anything again


def _is_command(frame: Any, *commands: int) -> bool:
    return frame.get_type() in ("COMMAND_LONG", "COMMAND_INT") and frame.command in commands


def _is_quiet(frame: Any) -> bool:
    return frame.get_type() in _QUIET or _is_command(frame, *_QUIET_COMMANDS)


async def _is_refused(field: Field, action: str, cause: str) -> None:
    result = await field.order(FERRY, action)
    require(
        result.outcome == "refused" and cause in result.reason,
        f"an order to {action} was {result.outcome}, and not refused because {cause}: {result.reason}",
    )


async def pilot_takeover(field: Field) -> str:
    seen, there = field.seen(FERRY), (-25, 100)
    await field.begin_at(FERRY, BEHIND_THE_ZONE)
    field.switch_transmitter_on(FERRY)
    await field.select(FERRY, px4.POSITION)
    await field.gate_is(FERRY, "overridden")
    await _is_refused(field, "hold", "the pilot selected Position")
    await field.restart(FERRY)
    await _is_refused(field, "return", "the pilot selected Position")
    await field.fly_for(5)
    require(seen.modes == [px4.MISSION, px4.POSITION], "control was taken from the pilot")
    await field.obeyed(FERRY, "fly", there)
    await field.reaches(FERRY, there)
    return "the pilot kept control, across a restart too, until an operator gave it back"


async def pilot_handover(field: Field) -> str:
    """The gate may not launch this aircraft, so it loads the mission and waits."""
    observer, system_id, seen = field.testbed.observer, field.testbed.system_ids[FERRY], field.seen(FERRY)

    def arms() -> bool:
        observer.command(system_id, px4.ARM_DISARM, 1)
        return seen.armed

    async def is_loaded() -> bool:
        return any(entry.event == "ready for the pilot" for entry in (await field.gate(FERRY)).audit)

    await field.is_ready(FERRY)
    result = await field.order(FERRY, "fly", NEAR_HOME)
    require("Mission" in result.reason, f"the operator was not told how to hand over: {result.reason}")
    await field.until(is_loaded, "the mission to be loaded")
    await field.fly_for(5)
    require(not seen.modes, "it was armed, and launch is never")
    field.switch_transmitter_on(FERRY)
    await field.until(arms, "the pilot to arm it", 20)
    await field.select(FERRY, px4.TAKEOFF)
    await field.until(lambda: seen.mode == px4.HOLD and seen.now.height_m > 1, "the pilot to take off", 30)
    await field.fly_for(5)
    require(px4.MISSION not in seen.modes, "it was taken before the pilot had handed it over")
    await field.select(FERRY, px4.MISSION)
    await field.reaches(FERRY, NEAR_HOME)
    await field.obeyed(FERRY, "hold")  # which only a gate that has control accepts
    require(
        not any(_is_command(frame, px4.ARM_DISARM, px4.DO_SET_MODE) for _, frame in field.wire.said),
        "the companion sent a command to arm, or to change the mode",
    )
    return "it waited for the pilot's switch, and then obeyed an order"


async def failsafe(field: Field) -> str:
    observer, seen = field.testbed.observer, field.seen(FERRY)
    await field.begin_at(FERRY, BEHIND_THE_ZONE)
    await field.set_parameter(FERRY, "NAV_DLL_ACT", 1)
    field.referee.expects_failsafe = observer.is_silent = True
    await field.until(lambda: seen.had_failsafe, "the link-loss failsafe", 30 * max(1, field.testbed.backend.speed))
    await field.gate_is(FERRY, "overridden")
    before = len(field.wire.said)
    results = [await field.order(FERRY, "return"), await field.order(FERRY, "fly", NEAR_HOME)]
    await asyncio.sleep(_LATE_S)
    frames = [frame for _, frame in field.wire.said[before:]]
    loud = dict.fromkeys(frame.get_type() for frame in frames if not _is_quiet(frame))
    require(frames and not loud, f"during the failsafe the companion sent {', '.join(loud) or 'no heartbeat'}")
    require(seen.system_status == px4.CRITICAL and seen.mode != px4.MISSION, "the failsafe was cancelled")
    for result in results:
        is_right = result.outcome == "refused" and "failsafe" in result.reason
        require(is_right, f"an order was {result.outcome}, and not refused for the failsafe: {result.reason}")
    observer.is_silent = False
    await field.set_parameter(FERRY, "NAV_DLL_ACT", 0)
    await field.select(FERRY, px4.HOLD)
    seen.had_failsafe = False
    await field.fly_for(2 * max(1, field.testbed.backend.speed))  # an order counts only if it is newer than that
    await field.obeyed(FERRY, "fly", BEHIND_THE_ZONE)
    return f"none of the companion's {len(frames)} frames during it was a command, even on an operator's order"


async def autopilot_return(field: Field) -> str:
    """With RTL_TYPE 2, PX4 joins the mission at its nearest waypoint. Here the pad is near, but beyond a wall."""

    def is_behind_the_wall() -> bool:
        east_m, north_m = field.origin.offset_m(field.seen(FERRY).now.place)
        return north_m > sites.WALL.north_m and east_m < sites.WALL.east_m / 3

    await field.is_ready(FERRY)
    await field.obeyed(FERRY, "fly", (-100, sites.WALL.north_m + 2 * sites.MARGIN_M))
    await field.until(is_behind_the_wall, "it to get behind the wall", 120)
    field.mark()
    await field.select(FERRY, px4.RETURN)
    off_m = await field.lands_at_home(FERRY, 90)
    require(field.seen(FERRY).modes[:2] == [px4.MISSION, px4.RETURN], "it did not come home in Return mode")
    require(px4.MISSION not in field.seen(FERRY).modes[2:-1], "control was taken from the pilot")
    return f"passed {field.referee.least_room_m:.1f} m clear of the zone, and landed {off_m:.1f} m from home"


async def battery_swap(field: Field) -> str:
    """The node has a supply of its own, and someone is at the propellers when the autopilot starts again."""

    async def has_the_order() -> bool:
        news = set((await field.gate(FERRY)).audit) - set(audit)
        return any(entry.event.startswith("order received") for entry in news)

    async def is_decided() -> bool:
        require(not field.seen(FERRY).modes, "it armed on an order from before the battery was changed")
        return bool(await field.result(FERRY, number)) and field.seen(FERRY).system_status == px4.STANDBY

    await field.is_ready(FERRY)
    if field.seen(FERRY).armed:
        await field.obeyed(FERRY, "return")
        await field.lands_at_home(FERRY)
    await field.fly_for(5)  # so that its clock is seen to start again
    with field.testbed.autopilots_off():
        await asyncio.sleep(_LATE_S / min(1, field.testbed.backend.speed))
        audit = (await field.gate(FERRY)).audit
        number = await field.ask(FERRY, "fly", NEAR_HOME)
        await field.until(has_the_order, "the order to reach the gate")
    await field.testbed.set_battery(FERRY, field.site.endurance_s)
    await field.until(is_decided, "the autopilot to be ready again", real_s=field.testbed.backend.ready_within_s)
    await field.fly_for(5)
    result = await is_decided() and await field.result(FERRY, number)
    assert result
    require(
        result.outcome == "refused" and "restarted" in result.reason,
        f"the order was {result.outcome}, and not refused for the restart: {result.reason}",
    )
    await field.is_ready(FERRY)
    field.mark()
    await field.obeyed(FERRY, "fly", BEHIND_THE_ZONE)
    armed_s = next(time_s for time_s, frame in field.wire.said if _is_command(frame, px4.ARM_DISARM))
    warned_s = armed_s - next((time_s for time_s, frame in field.wire.said if "PLAY_TUNE" in frame.get_type()), armed_s)
    require(
        warned_s >= sites.WARNING_S,
        f"it armed {warned_s:.1f} s after its warning; takeoff_warning is {sites.WARNING_S} s",
    )
    return f"{result.reason}; on a new order it played a tune for {warned_s:.1f} s, and then armed"


async def killed_daemon(field: Field) -> str:
    await field.begin_at(FERRY, BEHIND_THE_ZONE)
    field.testbed.kill(FERRY)
    killed_s = field.now_s()
    off_m = await field.lands_at_home(FERRY, field.site.unattended_s)
    return (
        f"passed {field.referee.least_room_m:.1f} m clear of the zone, and landed {off_m:.1f} m from home, "
        f"{field.now_s() - killed_s:.0f} s later"
    )
