"""Probes of each failsafe: what it does, what it tells, and what happens when its cause has gone."""

from sitl.autopilot.autopilot import BATTERY_UNIT, INJECT_FAILURE
from sitl.probes.craft import Craft, circle, waypoint
from sitl.probes.lines import PAD_AMSL_M
from sitl.probes.probe import Asking, Probe, about
from skycache.geo import px4


def _cruise(craft: Craft) -> None:
    craft.fly(waypoint(0), waypoint(800))
    craft.wait(20, lambda: craft.at.east_m > 25)
    craft.story()


def _resume(craft: Craft) -> None:
    craft.select(px4.MISSION)
    craft.story(22)  # by when the wait in Hold is whole again


def lost_ground_station(craft: Craft) -> Asking:
    craft.is_ground_alive = True
    craft.wait(2)
    craft.set(NAV_DLL_ACT=1)
    _cruise(craft)
    for action, name in ((1, "Hold"), (2, "Return"), (3, "Land")):
        craft.set(NAV_DLL_ACT=action)
        craft.is_ground_alive = False
        yield f"{name}: seconds to the failsafe", about(craft.wait_for("failsafe", 20), 2)
        yield f"{name}: lost", craft.story(7)
        craft.is_ground_alive = True
        yield f"{name}: back", craft.story(4)
        _resume(craft)
    yield (
        "words for the ground, and for the companion",
        [bool(craft.heard.words_on_the_ground), bool(craft.heard.all("STATUSTEXT"))],
    )
    craft.set(NAV_DLL_ACT=6)
    craft.is_ground_alive = False
    craft.wait(20, lambda: "active" not in craft.heard.state)
    yield "Disarm", craft.story()["events"][:3]


def lost_sticks(craft: Craft) -> Asking:
    _cruise(craft)
    craft.sticks = 0, 0
    craft.set(COM_RCL_EXCEPT=1)
    craft.story(3)
    craft.sticks = None
    yield "lost in a mission that is excepted", craft.story(8)
    yield "Hold then", [craft.select(px4.HOLD), craft.story(9)]
    craft.sticks = 0, 0
    yield "back", craft.story(4)
    craft.set(COM_RCL_EXCEPT=0)
    _resume(craft)
    craft.sticks = None
    yield "lost", craft.story(11)
    yield "a goto against it", [craft.goto(300), craft.story(8)]
    craft.sticks = 0, 0
    craft.set(NAV_RCL_ACT=5)
    craft.story(3)
    craft.sticks = None
    craft.wait_for("terminated", 10)
    story = craft.story()
    yield "Terminate", [story["events"][:2], story["states"]]


def finished_alone(craft: Craft) -> Asking:
    """With no link that would be missed, PX4's source has a finished mission end in Return."""
    craft.set(COM_RCL_EXCEPT=1)
    craft.fence(circle(0, 200, 20, keeps_in=False))
    craft.fly(waypoint(0), waypoint(30))
    yield "a mission that ends in the air", craft.story(25)
    craft.upload(waypoint(30), waypoint(500))
    _resume(craft)
    craft.upload(waypoint(0, 200))
    yield "one that is dropped", craft.story(9)


def breached_fence(craft: Craft) -> Asking:
    craft.fence(circle(70, 0, 20, keeps_in=False))
    _cruise(craft)
    craft.wait_for("failsafe", 20)
    yield "Hold", craft.story(8)
    yield "metres inside the zone", about(craft.at.east_m - 50, 4)
    yield "findings", craft.findings(px4.MISSION)
    yield "a goto against it", [craft.goto(20), craft.story(12)]
    craft.select(px4.MISSION)
    craft.set(GF_ACTION=3)
    craft.story(2)
    craft.wait_for("failsafe", 20)
    yield "Return", craft.story(20)
    craft.set(GF_ACTION=4)
    craft.select(px4.MISSION)
    craft.wait_for("terminated", 40)
    story = craft.story()
    yield "Terminate", [story["events"][:1], story["states"][-1]]


def _drain_to(craft: Craft, percent: float) -> None:
    craft.set(SIM_BAT_MIN_PCT=float(percent), SIM_BAT_DRAIN=20.0)
    craft.wait(40, lambda: craft.heard.last("SYS_STATUS").battery_remaining <= percent + 1)


def low_battery(craft: Craft) -> Asking:
    craft.set(COM_LOW_BAT_ACT=3)
    _cruise(craft)
    for percent in (10, 6, 2):
        _drain_to(craft, percent)
        yield f"at {percent} %", [craft.story(8), craft.heard.last("BATTERY_STATUS").charge_state]
        yield f"at {percent} %: findings", craft.findings(px4.MISSION)
    craft.set(SIM_BAT_MIN_PCT=60.0)
    yield "when the gauge recovers", craft.story(4)
    yield "a goto against it", [craft.goto(100), craft.story(10)]


def gauge(craft: Craft) -> Asking:
    def reading() -> dict[str, float] | str:
        craft.wait(8)
        return about(craft.heard.last("SYS_STATUS").battery_remaining, 3)

    craft.set(COM_LOW_BAT_ACT=0)
    craft.hover()
    _drain_to(craft, 50)
    yield "stuck at a floor of 50", reading()
    craft.set(BAT1_V_LOAD_DROP=0.1)
    yield "with PX4's own BAT1_V_LOAD_DROP", reading()
    yield "time remaining, with no capacity", craft.heard.last("BATTERY_STATUS").time_remaining
    craft.set(BAT1_V_LOAD_DROP=0.0)
    craft.command(INJECT_FAILURE, BATTERY_UNIT, 1, 0)
    yield "emptied", reading()
    story = craft.story()
    yield "emptied, with warnings only", [story["events"][-1:], story["states"]]


def short_of_time(craft: Craft) -> Asking:
    _cruise(craft)
    craft.set(COM_FLTT_LOW_ACT=3, BAT1_CAPACITY=50.0)
    yield "too little charge to come home", craft.story(10)
    yield "findings", craft.findings(px4.MISSION)
    yield "a goto against it", [craft.goto(100), craft.story(4)]


def too_long_aloft(craft: Craft) -> Asking:
    craft.set(COM_FLT_TIME_MAX=30)
    _cruise(craft)
    craft.wait_for("failsafe", 40)
    lifted_s = next(fix.boot_s for fix in craft.heard.track if fix.amsl_m > PAD_AMSL_M + 2)
    yield "seconds aloft at the failsafe", about(craft.now_s - lifted_s, 5)
    yield "told", craft.story(8)
    yield "findings", craft.findings(px4.MISSION)
    yield "Mission mode then", [craft.select(px4.MISSION), craft.story(3)]


def poor_position(craft: Craft) -> Asking:
    _cruise(craft)
    craft.set(COM_WIND_MAX=0.01, COM_WIND_MAX_ACT=3)
    yield "a wind limit, on a multirotor as it comes", craft.story(8)
    craft.set(COM_WIND_MAX=-1.0, COM_POS_LOW_EPH=0.01)
    yield "beyond COM_POS_LOW_EPH", craft.story(8)
    yield "findings", craft.findings(px4.MISSION)
    craft.set(COM_POS_LOW_EPH=-1.0)
    yield "within it again", craft.story(4)


def lost_gps(craft: Craft) -> Asking:
    craft.fly(waypoint(0), waypoint(0, up_m=45), waypoint(800, up_m=45))
    craft.wait(40, lambda: craft.at.east_m > 25)
    craft.story()
    craft.set(SIM_GPS_USED=0)
    yield "seconds to the failsafe", about(craft.wait_for("failsafe", 40), 2.5)
    yield "lost", craft.story(5)
    yield "still sends positions", craft.now_s - craft.at.boot_s < 1
    yield "fix", craft.heard.last("GPS_RAW_INT").fix_type
    yield "findings", [each for each in craft.findings(px4.MISSION) if each.startswith("check_modes")]
    yield "Mission mode then", [craft.select(px4.MISSION), craft.story(2)]
    craft.set(SIM_GPS_USED=10)
    yield "seconds to recover", about(craft.wait_for("active", 40), 2.5)
    yield "back", craft.story(4)


PROBES = tuple(
    map(
        Probe,
        (
            lost_ground_station,
            lost_sticks,
            finished_alone,
            breached_fence,
            low_battery,
            gauge,
            short_of_time,
            too_long_aloft,
            poor_position,
            lost_gps,
        ),
    )
)
