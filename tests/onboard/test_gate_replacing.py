"""Replacing a mission in flight, and what PX4 then does with it."""

import math

import pytest

from onboard.flight.mission import WireItem, are_alike
from onboard.flight.procedures import distinct
from sitl.testbed import square
from skycache.geo import px4
from tests.support.cockpit import FIELD, HOME, Cockpit, command_message, route

WALL = (-300, 60, 100, 90)  # west, south, east, north
WALLED = {"fence": [*FIELD["fence"], {"inclusion": False, "polygon": square(HOME, *WALL)}]}


def off_the_wall_m(cockpit):
    west, south, east, north = WALL
    return min(math.hypot(max(west - x, 0, x - east), max(south - y, 0, y - north)) for x, y, _ in cockpit.track)


def lands_at_home(cockpit):
    assert cockpit.run(400, lambda: not cockpit.commander.armed) and math.dist(cockpit.at, (0, 0)) < 2


@pytest.mark.parametrize("delay", [{"upload_s": 4}, {"upload_s": 12}, {"last_item_s": 4}], ids=str)
@pytest.mark.parametrize("north_m", [25, 50, 85])
def test_a_slow_upload_beside_a_no_fly_zone_cuts_no_corner(delay, north_m):
    cockpit = Cockpit(**WALLED)
    cockpit.order(route((-200, 130)))
    assert cockpit.run(90, lambda: cockpit.at[1] > north_m)
    vars(cockpit).update(delay)
    assert cockpit.order(route((-100, 0))).outcome == "accepted"
    assert cockpit.run(120, cockpit.gate.navigator.has_arrived) and off_the_wall_m(cockpit) > cockpit.limits.margin_m


def test_a_new_mission_always_differs_from_the_one_aboard():
    cockpit = Cockpit()
    cockpit.hover_at(50, 0)
    mission = cockpit.gate.memory.mission
    for _ in range(3):
        aboard, mission = mission.on_the_wire(), distinct(mission, mission.on_the_wire())
        assert not are_alike(mission.on_the_wire(), aboard)


def test_an_order_whose_mission_arrived_as_the_daemon_died_is_not_flown_on():
    cockpit = Cockpit()
    cockpit.hover_at(50, 0)
    cockpit.give(route((-150, 0)))
    assert cockpit.run(5, lambda: cockpit.gate.memory.sent_mission)
    cockpit.restart()
    lands_at_home(cockpit)
    assert "cut short" in cockpit.gate.memory.reason


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_mission_that_px4_drops_is_not_called_accepted_and_it_still_comes_home(loss):
    cockpit = Cockpit(**FIELD)
    cockpit.hover_at(600, 0)
    cockpit.deaf_to, cockpit.loss, cockpit.autopilot.parameters["GF_MAX_HOR_DIST"] = {"PARAM_VALUE"}, loss, 700.0
    result = cockpit.order(route((900, 0)))
    assert result.outcome == "failed"
    assert result.reason == "the autopilot dropped its mission: a waypoint is outside the autopilot's fence"
    lands_at_home(cockpit)
    assert cockpit.gate.memory.override is None


def test_a_fence_from_a_ground_station_that_makes_px4_drop_its_mission_does_not_strand_it():
    cockpit = Cockpit(**FIELD)
    cockpit.order(route((1200, 0), hold_s=60).model_copy(update={"once": True}))
    assert cockpit.run(200, lambda: cockpit.at[0] > 500)
    cockpit.upload([WireItem(5003, 5, 1000, 0, *HOME.e7, 0)], 1, cockpit.as_pilot)
    lands_at_home(cockpit)
    assert "outside the autopilot's fence" in cockpit.gate.memory.result.reason


def test_if_px4_will_take_no_mission_the_operator_is_told_that_it_needs_its_pilot():
    cockpit = Cockpit()
    cockpit.hover_at(100, 0)
    cockpit.autopilot.navigator.judge = lambda: cockpit.autopilot.navigator.__dict__.update(is_valid=False)
    cockpit.order(action="return")
    assert cockpit.run(90, lambda: cockpit.status.state == "overridden") and "needs its pilot" in cockpit.status.reason


@pytest.mark.parametrize(
    ("cause", "reason"),
    [
        ("gps", "a failsafe began, in Land: it has no valid position"),
        ("battery", "the battery is empty"),
        ("fence", "a failsafe began, in Hold: it is beyond GF_MAX_HOR_DIST"),
        ("kill", "the aircraft was disarmed by a command"),
        ("hold", "the pilot selected Hold"),
    ],
)
@pytest.mark.parametrize("loses_events", [False, True])
def test_the_reason_for_losing_control_is_px4s_own(cause, reason, loses_events):
    cockpit = Cockpit()
    cockpit.hover_at(100, 0)
    cockpit.deaf_to = {"UNKNOWN_410"} if loses_events else set()
    {
        "gps": lambda: setattr(cockpit.autopilot.gps, "is_lost", True),
        "battery": lambda: setattr(cockpit.commander, "battery_percent", 2),
        "fence": lambda: cockpit.autopilot.parameters.update(GF_MAX_HOR_DIST=50.0),
        "kill": lambda: cockpit.as_pilot(command_message(px4.ARM_DISARM, 0, 21196)),
        "hold": lambda: cockpit.pilot_selects("Hold"),
    }[cause]()
    assert cockpit.run(20, lambda: cockpit.status.state == "overridden")
    cockpit.deaf_to = set()
    cockpit.run(5)
    assert cockpit.gate.memory.override.reason.endswith(reason)


@pytest.mark.parametrize("firmware", ["1.15.4", "dev"])
def test_a_landing_out_of_reach_of_pilot_and_ground_station_is_no_override(firmware):
    cockpit = Cockpit(firmware, {"COM_RCL_EXCEPT": 1})
    cockpit.hover_at(30, 0)
    cockpit.order(action="return")
    lands_at_home(cockpit)
    cockpit.run(5)
    assert cockpit.status.state == "grounded" and cockpit.order(route((30, 0))).outcome == "accepted"


@pytest.mark.parametrize("east_m", [0, -60, -120])
def test_px4s_own_return_finds_its_nearest_waypoint_on_this_side_of_a_no_fly_zone(east_m):
    cockpit = Cockpit(**WALLED)
    cockpit.order(route((-290, 110), hold_s=1).model_copy(update={"once": True}))
    assert cockpit.run(90, lambda: cockpit.at[1] > 100 and cockpit.at[0] < east_m)
    cockpit.pilot_selects("Return")
    lands_at_home(cockpit)
    assert off_the_wall_m(cockpit) > 0


def test_px4s_own_return_on_the_way_back_does_not_fly_the_sortie_again():
    cockpit = Cockpit(**WALLED)
    cockpit.order(route((-100, 300), hold_s=1).model_copy(update={"once": True}))
    assert cockpit.run(200, lambda: cockpit.status.state == "returning" and cockpit.at[1] < 130)
    cockpit.pilot_selects("Return")
    cockpit.track.clear()
    lands_at_home(cockpit)
    assert max(north for _, north, _ in cockpit.track) < 135


@pytest.mark.parametrize("is_homeward", [False, True])
def test_far_from_where_it_began_a_mission_is_still_one_that_px4_takes_up_after_a_failsafe(is_homeward):
    cockpit = Cockpit(**FIELD)
    cockpit.order(route((1900, 0), height_m=80, hold_s=1).model_copy(update={"once": True}))
    assert cockpit.run(300, lambda: cockpit.at[0] > 1500)
    assert not is_homeward or cockpit.run(300, lambda: cockpit.at[0] < 400)
    cockpit.autopilot.gps.is_lost = True
    assert cockpit.run(20, lambda: cockpit.status.state == "overridden")
    cockpit.autopilot.gps.is_lost = False
    lands_at_home(cockpit)


def test_an_operator_can_recall_a_mission_that_px4_took_up_again_after_a_failsafe():
    cockpit = Cockpit(**WALLED)
    cockpit.order(route((-100, 1000), height_m=60).model_copy(update={"once": True}))
    assert cockpit.run(90, lambda: cockpit.at[1] > 150)
    cockpit.autopilot.gps.is_lost = True
    assert cockpit.run(20, lambda: cockpit.status.state == "overridden")
    cockpit.autopilot.gps.is_lost = False
    assert cockpit.run(30, lambda: cockpit.status.reason.endswith("now PX4 is flying its mission"))
    cockpit.run(2)
    cockpit.sent.clear()
    assert cockpit.order(action="return").outcome == "refused"
    assert cockpit.order(action="return", approved_by="operator").outcome == "accepted"
    lands_at_home(cockpit)
    assert max(north for _, north, _ in cockpit.track) < 500 and off_the_wall_m(cockpit) > 5
    assert not any(frame.get_type() == "COMMAND_LONG" for _, frame in cockpit.sent)


def test_the_operator_is_told_what_becomes_of_an_aircraft_that_the_gate_has_lost():
    cockpit = Cockpit()
    cockpit.hover_at(150, 0)
    cockpit.pilot_selects("Hold")
    cockpit.run(10)
    cockpit.commander.battery_percent = 2
    assert cockpit.run(15, lambda: "now a failsafe has it, in Land: the battery is empty" in cockpit.status.reason)
    assert cockpit.run(
        90, lambda: "on the ground, last seen 150 m from its pad, near 46.5000,9.80" in cockpit.status.reason
    )


@pytest.mark.parametrize("upload_s", [1, 2, 4])
def test_an_order_too_late_to_stop_a_landing_is_no_override(upload_s):
    cockpit = Cockpit()
    cockpit.hover_at(30, 0)
    cockpit.order(action="return")
    assert cockpit.run(90, lambda: cockpit.track[-1][2] < 0.4)
    cockpit.upload_s = cockpit.last_item_s = upload_s / 2
    result = cockpit.order(action="hold")
    cockpit.run(10)
    assert cockpit.status.state == ("holding" if cockpit.commander.armed else "grounded"), result


def down_in_a_field(firmware):
    cockpit = Cockpit(firmware)
    cockpit.hover_at(150, 0)
    cockpit.autopilot.gps.is_lost = True
    assert cockpit.run(15, lambda: cockpit.status.state == "overridden")
    return cockpit


@pytest.mark.parametrize("firmware", ["1.15.4", "dev"])
def test_where_it_was_forced_down_does_not_become_its_pad_until_someone_has_been_there(firmware):
    cockpit, operator = down_in_a_field(firmware), {"approved_by": "operator", "resume": True}
    cockpit.run(3)
    assert "failsafe" in cockpit.order(action="return", **operator).reason and cockpit.commander.armed
    assert cockpit.run(90, lambda: not cockpit.commander.armed)
    cockpit.autopilot.gps.is_lost = False
    cockpit.run(10)
    for order in ({"route": route((100, 0))}, {"action": "return"}):
        cockpit.restart()
        cockpit.run(5)
        assert "came down 150 m from its pad" in cockpit.order(**order, **operator).reason
    assert "last seen 150 m from its pad" in cockpit.status.reason and not cockpit.commander.armed
    cockpit.autopilot.reboot()
    cockpit.restart()
    cockpit.run(20)
    assert cockpit.order(route((100, 0)), **operator).outcome == "accepted"


def test_an_order_does_not_wait_for_a_gauge_to_be_plugged_in():
    cockpit = Cockpit()
    cockpit.autopilot.gauge.has_vanished = True
    cockpit.run(15)
    cockpit.give(route((100, 0)))
    cockpit.run(3)
    cockpit.autopilot.gauge.has_vanished = False
    assert not cockpit.run(60, lambda: cockpit.commander.armed) and "battery" in cockpit.gate.memory.result.reason


def test_its_pad_is_remembered_when_a_failsafe_cuts_a_handover_short():
    cockpit, operator = Cockpit(), {"approved_by": "operator", "resume": True}
    cockpit.hover_at(150, 0)
    cockpit.pilot_selects("Hold")
    cockpit.run(15)
    cockpit.upload_s, cockpit.autopilot.gps.is_lost = 12, True
    assert cockpit.order(action="return", **operator).outcome == "failed"
    assert cockpit.run(90, lambda: not cockpit.commander.armed)
    cockpit.upload_s, cockpit.autopilot.gps.is_lost = 0, False
    cockpit.run(10)
    assert "came down 150 m from its pad" in cockpit.order(route((100, 0)), **operator).reason
