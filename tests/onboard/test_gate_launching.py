"""Leave to take off, the autopilot's parameters, and a pilot's handover."""

import math

import pytest

from onboard.flight.mission import WireItem
from onboard.flight.preflight import judge_parameters, judge_version
from skycache.geo import px4
from skycache.geo.places import Position
from skycache.node_settings import FlightSettings
from tests.support.cockpit import FIELD, HOME, HOME_AMSL_M, Cockpit, command_message, route

HANDOVER = {"approved_by": "operator", "resume": True}


@pytest.mark.parametrize("restarts", [False, True])
def test_an_order_that_waits_through_a_change_of_battery_is_void(restarts):
    cockpit = Cockpit()
    cockpit.run(10)
    cockpit.autopilot.swap_battery(20)
    cockpit.run(5)
    if restarts:  # and so never sees the autopilot's clock go back
        cockpit.restart()
    result = cockpit.order(route((50, 0)), approved_by="operator")
    assert (result.outcome, result.reason) == ("refused", "it was given before the autopilot restarted")
    assert cockpit.sent == [] and cockpit.order(route((50, 0))).outcome == "accepted"


def test_leave_to_take_off_is_short_lived():
    cockpit = Cockpit(takeoff_warning=10)
    cockpit.run(70)
    assert "leave to take off lasts 60 s" in cockpit.order(route((50, 0)), age_s=61, valid_s=900).reason
    cockpit.give(route((50, 0)))
    assert cockpit.run(10, lambda: cockpit.autopilot.tunes)
    cockpit.deaf_to = {"GLOBAL_POSITION_INT"}
    cockpit.run(151)
    cockpit.deaf_to = set()
    assert not cockpit.run(30, lambda: cockpit.commander.armed)
    assert cockpit.gate.memory.result.reason == "its leave to take off ran out: the position is stale"


@pytest.mark.parametrize(("up_s", "warned_s"), [(0, 30), (60, 10)])
def test_a_takeoff_is_announced_and_for_longer_just_after_a_boot(up_s, warned_s):
    cockpit = Cockpit(takeoff_warning=10)
    cockpit.run(up_s)
    cockpit.give(route((50, 0)))
    assert cockpit.run(60, lambda: cockpit.commander.armed)
    tunes_s = [boot_s for boot_s, _ in cockpit.autopilot.tunes]
    assert len(tunes_s) >= 0.8 * warned_s and warned_s <= cockpit.telemetry.boot_ms / 1000 - tunes_s[0] < warned_s + 3


@pytest.mark.parametrize("stopped_by", ["an order", "the pilot", "a reboot"])
def test_a_takeoff_can_be_stopped_during_its_warning(stopped_by):
    cockpit = Cockpit(takeoff_warning=10)
    cockpit.give(route((50, 0)))
    assert cockpit.run(20, lambda: len(cockpit.autopilot.tunes) > 3)
    {
        "an order": lambda: cockpit.give(action="hold"),
        "the pilot": lambda: cockpit.pilot_selects("Land"),
        "a reboot": lambda: cockpit.autopilot.reboot(1),
    }[stopped_by]()
    assert not cockpit.run(60, lambda: cockpit.commander.armed)


UNSAFE = [
    *(("NAV_RCL_ACT", value) for value in (0, 5, 6)),
    *(("NAV_DLL_ACT", value) for value in (5, 6)),
    *(("GF_ACTION", value) for value in (0, 1, 4)),
    ("COM_LOW_BAT_ACT", 0),
    ("BAT_CRIT_THR", 0.25),
]


def findings(parameters, **settings):
    cockpit = Cockpit(px4_parameters=parameters)
    flight = FlightSettings.model_validate(
        {"connection": "udpin://127.0.0.1:1", "fence": cockpit.limits.fence} | settings
    )
    home = Position(place=HOME, altitude_amsl_m=HOME_AMSL_M)
    return [" ".join(each[1:]) for each in judge_parameters(cockpit.telemetry.parameters, flight, home)]


@pytest.mark.parametrize(("name", "value"), UNSAFE)
def test_an_unsafe_failsafe_is_refused_by_name_and_fails_the_check(name, value):
    cockpit = Cockpit(px4_parameters={name: value})
    cockpit.has_ground_station = True
    result = cockpit.order(route((50, 0)))
    assert (result.outcome, cockpit.sent) == ("refused", []) and result.reason.startswith(f"{name} is {value}")
    assert f"fail {result.reason}" in findings({name: value})


@pytest.mark.parametrize(("name", "value"), [("MPC_XY_VEL_MAX", 8), ("MPC_Z_V_AUTO_DN", 0.7), ("MPC_Z_V_AUTO_UP", 1)])
def test_an_autopilot_that_is_slower_than_its_flight_is_costed_is_refused_by_name(name, value):
    result = Cockpit(px4_parameters={name: value}).order(route((50, 0), height_m=100))
    assert result.outcome == "refused" and name in result.reason


def test_a_failsafe_that_would_return_across_a_no_fly_zone_is_refused_by_name():
    parameters = {"RTL_TYPE": 0, "COM_LOW_BAT_ACT": 3}
    cockpit = Cockpit(px4_parameters=parameters)
    reason = cockpit.order(route((0, 150))).reason
    assert "COM_LOW_BAT_ACT" in reason and "no-fly zone; set RTL_TYPE to 2" in reason and cockpit.sent == []
    assert cockpit.order(route((150, 0))).outcome == "accepted"
    assert any(each.startswith("fail") and "RTL_TYPE" in each for each in findings(parameters))
    assert not any(each.startswith("fail") for each in findings(parameters | {"RTL_TYPE": 2}))


def test_it_turns_home_if_a_transmitter_that_could_be_lost_is_switched_on_behind_a_no_fly_zone():
    cockpit = Cockpit(px4_parameters={"RTL_TYPE": 0})
    cockpit.hover_at(0, 150)
    cockpit.autopilot.transmitter_is_on = True
    assert cockpit.run(10, lambda: cockpit.status.state == "returning") and "NAV_RCL_ACT" in cockpit.status.reason


def test_the_check_judges_the_transmitter_and_the_gauge_against_the_fence():
    far = findings({}, **FIELD)
    assert any("COM_RCL_EXCEPT is 0" in each for each in far) and any("BAT1_CAPACITY is -1" in each for each in far)
    said = " ".join(findings({"BAT1_CAPACITY": 5000}) + findings({"COM_RCL_EXCEPT": 1, "BAT1_CAPACITY": 5000}, **FIELD))
    assert "COM_RCL_EXCEPT" not in said and "BAT1_CAPACITY" not in said


def test_the_check_names_a_version_that_has_not_been_tried():
    assert judge_version(Cockpit().telemetry.version)[1:] == ("ok", "PX4 v1.15.4")
    assert judge_version("v1.16.1")[1] == "warn" and "v1.16.1 has not been tried" in judge_version("v1.16.1")[2]


def test_an_autopilot_that_will_not_arm_is_quoted():
    cockpit = Cockpit(px4_parameters={"NAV_DLL_ACT": 2})
    cockpit.restart()  # and so has missed the autopilot's first report
    assert "NAV_DLL_ACT demands a ground station" in cockpit.order(route((50, 0))).reason


def offered(**limits):
    """An order that a ferry has brought, an hour after it was given."""
    cockpit = Cockpit(launch="never", **limits)
    result = cockpit.order(route((100, 0)), age_s=3600, **HANDOVER)
    assert result.outcome == "refused" and "selecting Mission mode" in result.reason
    assert cockpit.run(10, lambda: cockpit.autopilot.tunes) and cockpit.status.awaits_pilot
    return cockpit


def pilot_launches(cockpit, mode):
    cockpit.pilot_selects("Hold")
    cockpit.as_pilot(command_message(px4.ARM_DISARM, 1))
    cockpit.pilot_selects(mode)


def test_the_pilot_hands_over_by_selecting_mission_on_each_battery_and_the_gate_never_arms():
    cockpit = offered(endurance=200)
    for _ in range(2):
        assert not cockpit.run(20, lambda: cockpit.commander.armed)
        pilot_launches(cockpit, "Mission")
        assert cockpit.run(60, lambda: cockpit.at[0] > 98)
        assert (cockpit.gate.memory.result.outcome, cockpit.status.state) == ("accepted", "flying")
        assert cockpit.run(200, lambda: not cockpit.commander.armed) and math.dist(cockpit.at, (0, 0)) < 2
        cockpit.autopilot.swap_battery(5)
        cockpit.boot += " again"
        cockpit.restart()
    assert not any(frame.get_type() == "COMMAND_LONG" for _, frame in cockpit.sent)


def test_the_pilot_hands_over_in_the_air_but_a_failsafe_that_ends_does_not():
    cockpit = offered()
    pilot_launches(cockpit, "Takeoff")
    cockpit.run(20)
    assert cockpit.status.state == "overridden" and len(cockpit.autopilot.tunes) == 2
    cockpit.pilot_selects("Mission")
    assert cockpit.run(60, lambda: cockpit.at[0] > 98)
    cockpit.autopilot.gps.is_lost = True
    assert cockpit.run(20, lambda: cockpit.status.state == "overridden")
    cockpit.autopilot.gps.is_lost = False
    assert cockpit.run(30, lambda: cockpit.telemetry.mode == px4.MISSION)
    cockpit.run(5)
    assert cockpit.status.state == "overridden"


def test_a_pilots_own_mission_is_not_overwritten_by_one_that_waits():
    cockpit = offered()
    cockpit.upload([WireItem(px4.NAV_WAYPOINT, 5, 0, 0, *HOME.moved(-40, 0).e7, HOME_AMSL_M + 30)], 0, cockpit.as_pilot)
    cockpit.sent.clear()
    pilot_launches(cockpit, "Takeoff")
    cockpit.run(20)
    assert cockpit.sent == [] and not cockpit.status.awaits_pilot


@pytest.mark.parametrize("mode", ["Return", "Mission"])
def test_a_mission_that_waited_for_a_pilot_leads_nowhere_without_the_gate(mode):
    cockpit = offered()
    cockpit.order(action="return", approved_by="operator")
    pilot_launches(cockpit, "Takeoff")
    cockpit.run(10)
    cockpit.pilot_selects(mode)
    assert cockpit.run(90, lambda: not cockpit.commander.armed)
    assert max(math.hypot(east, north) for east, north, _ in cockpit.track) < 3


@pytest.mark.parametrize(
    "parameter",
    ["MPC_Z_V_AUTO_UP=1", "GF_MAX_HOR_DIST=500", "GF_MAX_VER_DIST=10", "COM_FLT_TIME_MAX=60", "NAV_RCL_ACT=1"],
)
def test_the_check_warns_of_what_would_cut_flights_short(parameter):
    name, value = parameter.split("=")
    assert any(each.startswith(f"warn {name} is {value},") for each in findings({name: float(value)}, **FIELD))
