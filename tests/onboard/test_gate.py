"""The flight gate against an autopilot that obeys anyone."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.actions import Action, belongs_to
from onboard.flight.mission import WireItem
from onboard.flight.pilot import load_memory
from skycache.errors import UserError
from skycache.geo import px4
from skycache.protocol.plans import Order
from skycache.protocol.reports import NodeTime
from tests.support.cockpit import FIELD, HOME, HOME_AMSL_M, NO_FLY, STEP_S, Cockpit, command_message, route

HANDOVER = {"approved_by": "operator", "resume": True}


@pytest.fixture
def flying():
    cockpit = Cockpit()
    cockpit.hover_at(50, 0)
    cockpit.sent.clear()
    return cockpit


def clearance_m(cockpit):
    return min(math.dist((east, north), (0, 80)) for east, north, _ in cockpit.track) - NO_FLY["radius_m"]


@pytest.mark.parametrize("firmware", ["1.15.4", "dev"])
def test_a_tour_is_flown_at_its_height_above_sea_level_and_renewed(firmware):
    cockpit = Cockpit(firmware)
    assert cockpit.order(route((60, 0), (60, 140), height_m=60)).outcome == "accepted"
    items = [frame for _, frame in cockpit.sent if frame.get_type() == "MISSION_ITEM_INT" and frame.mission_type == 0]
    assert (items[0].command, items[0].frame, items[0].z) == (px4.NAV_TAKEOFF, mavlink.MAV_FRAME_GLOBAL_INT, 1560)
    assert (items[-1].command, items[-1].x, items[-1].y) == (px4.NAV_LAND, *HOME.e7)
    cockpit.run(300)
    level = cockpit.track[250:]
    assert all(abs(up - 60) < 1 and east > 50 for east, _, up in level)
    assert sum(a[1] < 135 <= b[1] for a, b in itertools.pairwise(level)) >= 4
    assert sum(frame.get_type() == "COMMAND_LONG" for _, frame in cockpit.sent) == 2


@pytest.mark.parametrize(
    ("limits", "order", "reason"),
    [
        ({"authority": "off"}, {}, "authority is off"),
        ({"authority": "approve"}, {}, "no operator has approved"),
        ({"launch": "never"}, {"route": route((50, 0), (90, 0))} | HANDOVER, "may not arm"),
        ({"launch": "approved"}, {}, "takeoff needs"),
        ({}, {"age_s": 601}, "expired"),
        ({}, {"age_s": -5}, "expired"),
        ({}, {"boot": "an earlier one"}, "age cannot be known"),
        ({}, {"route": route((250, 0))}, "outside the fence"),
        ({}, {"route": route((195, 0))}, "within its margin"),
        ({}, {"route": route((0, 30), (0, 130))}, "leg after stop 1 crosses"),
        ({}, {"route": route((50, 0), height_m=121)}, "ceiling"),
        ({}, {"route": route((50, 0), height_m=60 - HOME_AMSL_M)}, "floor"),
        ({}, {"route": route((50, 0), speed_m_s=20)}, "top speed"),
        ({}, {"route": route((50, 0), (90, 0), hold_s=400)}, "too little to finish"),
        ({"fence": [{"center": HOME.moved(500, 0), "radius_m": 100}]}, {}, "stands outside the fence"),
    ],
)
def test_refusals_send_nothing_and_say_why(limits, order, reason):
    cockpit = Cockpit(**limits)
    result = cockpit.order(**{"route": route((50, 0))} | order)
    assert result.outcome == "refused" and reason in result.reason
    assert cockpit.sent == [] and cockpit.gate.audit[-1].reason == result.reason


def test_an_old_or_repeated_order_is_ignored_even_after_a_restart(flying):
    flying.restart()
    flying.gate.receive(
        flying.number, Order(action="return", issued=NodeTime(boot="boot", monotonic_s=flying.now_s)), flying.now_s
    )
    flying.run(200)
    assert math.dist(flying.at, (50, 0)) < 3 and flying.status.state == "flying"


@pytest.mark.parametrize("mode", [px4.HOLD, px4.RETURN, px4.LAND])
def test_a_pilots_mode_change_holds_until_an_operators_newer_order(flying, mode):
    before_s = flying.now_s
    flying.run(1)
    flying.sent.clear()
    flying.commander.select(mode)
    flying.run(2)
    flying.restart()
    assert "pilot selected" in flying.order(route((0, 0))).reason
    assert "given before" in flying.order(route((0, 0)), age_s=flying.now_s - before_s, **HANDOVER).reason
    flying.commander.select(px4.MISSION)  # even this gives nothing back
    assert flying.order(action="hold", approved_by="operator").outcome == "refused"
    assert flying.sent == []
    flying.run(1)
    assert flying.order(route((0, 0)), **HANDOVER).outcome == "accepted"


def test_a_takeover_while_the_daemon_was_dead_is_noticed(flying):
    flying.is_alive = False
    flying.commander.select(px4.HOLD)
    flying.restart()
    flying.run(100)
    assert flying.sent == [] and flying.status.state == "overridden"


def test_a_ground_stations_new_mission_is_an_override(flying):
    theirs = [WireItem(px4.NAV_WAYPOINT, 5, 500, 0, *HOME.moved(-40, 0).e7, HOME_AMSL_M + 30)]
    flying.upload(theirs, 0, flying.as_pilot)
    flying.run(120)
    assert flying.sent == [] and "replaced the mission" in flying.status.reason


def test_not_even_an_operator_can_cancel_an_emergency_landing(flying):
    flying.commander.battery_percent = 2
    flying.run(7)
    assert "failsafe" in flying.order(route((0, 0)), **HANDOVER).reason
    assert flying.sent == [] and flying.commander.mode == px4.LAND


@pytest.mark.parametrize("silent", ["HEARTBEAT", "GLOBAL_POSITION_INT", "SYS_STATUS"])
def test_nothing_is_sent_on_stale_telemetry(flying, silent):
    flying.deaf_to = {silent}
    flying.run(11)
    flying.sent.clear()
    assert flying.order(route((0, 0))).outcome == "refused" and flying.sent == []


def test_another_autopilot_gives_telemetry_only():
    cockpit = Cockpit()
    cockpit.deaf_to, cockpit.telemetry.autopilot = {"HEARTBEAT"}, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
    assert "not PX4" in cockpit.order(route((50, 0))).reason
    assert (cockpit.status.state, cockpit.sent) == ("watching", []) and cockpit.status.position


def test_with_the_daemon_dead_it_goes_round_the_zone_and_lands_at_home():
    cockpit = Cockpit()
    cockpit.hover_at(0, 150)
    cockpit.is_alive = False
    assert cockpit.run(60 + 70, lambda: not cockpit.commander.armed)
    assert math.dist(cockpit.at, (0, 0)) < 2 and clearance_m(cockpit) > 5


@pytest.mark.parametrize("true_endurance_s", [900, 400, 250])
@pytest.mark.parametrize("points", [[(150, -150)], [(150, -150), (-50, -150)]])
def test_it_lands_with_its_reserve_however_fast_the_battery_really_drains(true_endurance_s, points):
    cockpit = Cockpit()
    cockpit.commander.parameters["SIM_BAT_DRAIN"] = true_endurance_s
    cockpit.order(route(*points))
    assert cockpit.run(900, lambda: not cockpit.commander.armed)
    cockpit.run(2)
    assert 24 <= cockpit.lowest_percent <= 65 and math.dist(cockpit.at, (0, 0)) < 2
    assert cockpit.status.state == "grounded"


def test_the_pilots_fence_is_kept_and_obeyed_and_ours_goes_where_there_is_none(flying):
    assert [item.command for item in flying.autopilot.transfers.stored[1]] == [5001] * 4 + [5004]
    cockpit = Cockpit()
    cockpit.upload([WireItem(5003, 5, 70, 0, *HOME.e7, 0)], 1, cockpit.as_pilot)
    assert cockpit.order(route((100, 0))).outcome == "refused"
    assert cockpit.order(route((40, 0))).outcome == "accepted"
    assert [item.param1 for item in cockpit.autopilot.transfers.stored[1]] == [70]
    assert any("own fence was kept" in entry.event for entry in cockpit.gate.audit)


def test_an_upload_counts_only_when_it_reads_back(flying):
    flying.lose_frames = 3
    assert flying.order(route((0, -50))).outcome == "accepted"
    flying.lose_frames = 1000
    assert "did not read back" in flying.order(route((0, 0))).reason


def test_no_progress_fails_the_move(flying):
    flying.order(route((-100, 0)))
    flying.autopilot.airframe.fly = lambda step_s: None
    flying.run(30)
    assert (flying.gate.memory.result.outcome, flying.status.state) == ("failed", "returning")


def test_hold_and_return(flying):
    flying.order(route((-150, 0)))
    flying.run(8)
    assert flying.order(action="hold").outcome == "accepted"
    flying.run(10)
    held_at = flying.at
    flying.run(150)
    assert math.dist(flying.at, held_at) < 2 and held_at[0] > -100
    assert flying.order(action="return").outcome == "accepted"
    assert flying.run(100, lambda: not flying.commander.armed) and math.dist(flying.at, (0, 0)) < 2


@pytest.mark.parametrize(
    "parameters", [{}, {"MIS_DIST_1WP": 100.0}, *({"MIS_TKO_LAND_REQ": demand} for demand in (1, 2, 3, 4))], ids=str
)
@pytest.mark.parametrize("why", ["an order", "the battery"])
def test_it_comes_home_from_beyond_the_reach_of_a_first_waypoint(parameters, why):
    cockpit = Cockpit(px4_parameters={"SIM_BAT_DRAIN": 1800.0} | parameters, **FIELD)
    assert cockpit.order(route((1100, 0))).outcome == "accepted"
    assert cockpit.run(200, cockpit.gate.navigator.has_arrived)
    if why == "an order":
        assert cockpit.order(action="return").outcome == "accepted"
    else:
        cockpit.commander.parameters["SIM_BAT_DRAIN"] = 600.0
    assert cockpit.run(600, lambda: not cockpit.commander.armed)
    assert math.dist(cockpit.at, (0, 0)) < 2 and not cockpit.gate.memory.override and cockpit.lowest_percent >= 24


@pytest.mark.parametrize(("name", "value"), [("GF_MAX_HOR_DIST", 500.0), ("GF_MAX_VER_DIST", 25.0)])
def test_a_route_beyond_the_autopilots_own_limits_is_refused_by_name(name, value):
    cockpit = Cockpit(px4_parameters={name: value}, **FIELD)
    result = cockpit.order(route((600, 0)))
    assert (result.outcome, cockpit.sent) == ("refused", []) and name in result.reason
    assert cockpit.order(route((400, 0), height_m=20)).outcome == "accepted"


def test_it_launches_again_after_the_autopilot_reboots():
    cockpit = Cockpit()
    cockpit.run(10)
    cockpit.as_pilot(command_message(246, 1))
    cockpit.run(3)
    cockpit.hover_at(30, 0)
    assert cockpit.telemetry.reboots == 1


def test_only_the_frames_of_the_action_in_hand_may_pass():
    forbidden = [
        (px4.ARM_DISARM, 0),
        (px4.ARM_DISARM, 1, 21196),
        (192,),
        (px4.NAV_LAND,),
        (px4.DO_SET_MODE, 1, 4, 5),
        (246, 1),
    ]
    for kind in ("arm", "start", "write mission", "read mission", "pause"):
        assert not any(belongs_to(command_message(*each), Action(kind)) for each in forbidden)
        assert belongs_to(command_message(px4.ARM_DISARM, 1), Action(kind)) == (kind == "arm")
        assert not belongs_to(mavlink.MAVLink_mission_clear_all_message(1, 1), Action(kind))


def test_damaged_memory_counts_as_an_override_and_a_newer_one_is_refused(tmp_path):
    (tmp_path / "gate.json").write_bytes(b"")
    assert load_memory(tmp_path / "gate.json").override
    (tmp_path / "gate.json").write_text('{"format": 3}')
    with pytest.raises(UserError, match="newer"):
        load_memory(tmp_path / "gate.json")


POINTS = st.tuples(st.integers(-230, 230), st.integers(-230, 230))
EVENTS = st.one_of(
    st.tuples(st.just("fly"), st.lists(POINTS, min_size=1, max_size=3), st.integers(5, 130)),
    st.tuples(st.sampled_from(["hold", "return", "restart", "die", "lose frames", "go deaf", "pilot", "failsafe"])),
)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.tuples(EVENTS, st.sampled_from([0.2, 0.4, 0.6, 1, 1.4, 4, 15])), max_size=10))
def test_whatever_happens_it_keeps_the_fence_and_never_overrules_the_pilot(steps):
    cockpit, overridden_s = Cockpit(), math.inf
    cockpit.hover_at(40, 40)
    for (event, *details), pause_s in steps:
        if event in ("fly", "hold", "return"):
            cockpit.give(route(*details[0], height_m=details[1]) if details else None, event)
        elif event == "restart":
            cockpit.restart()
        elif event in ("pilot", "failsafe") and cockpit.telemetry.airborne:
            cockpit.commander.select(px4.HOLD)
            cockpit.commander.failsafe, overridden_s = "link" * (event == "failsafe"), min(overridden_s, cockpit.now_s)
        cockpit.is_alive &= event != "die"
        cockpit.lose_frames, cockpit.deaf_to = (
            4 * (event == "lose frames"),
            {"GLOBAL_POSITION_INT"} if event == "go deaf" else set(),
        )
        cockpit.run(pause_s)
    cockpit.is_alive = False
    cockpit.run(400 if overridden_s == math.inf else 5, lambda: not cockpit.commander.armed)
    assert all(time_s <= overridden_s for time_s, _ in cockpit.sent)
    assert (
        all(max(abs(east), abs(north)) < 200 and up < 121 for east, north, up in cockpit.track)
        and clearance_m(cockpit) > 0
    )
    assert overridden_s < math.inf or (not cockpit.commander.armed and math.dist(cockpit.at, (0, 0)) < 3)


def test_with_no_charge_for_another_lap_it_lands_and_does_not_hover_at_the_base():
    cockpit = Cockpit(**FIELD | {"endurance": 900})
    assert cockpit.order(route((30, 0), (1000, 0), hold_s=20)).outcome == "accepted"
    assert cockpit.run(900, lambda: not cockpit.commander.armed)
    last_lap = list(itertools.takewhile(lambda each: each[0] < 100, reversed(cockpit.track)))
    assert len(last_lap) * STEP_S < 90 and cockpit.lowest_percent > 30
