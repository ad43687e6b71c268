"""The stand-in against recordings of real PX4, and each trap that the recordings do not show."""

import itertools
import math

import pytest
from pymavlink import mavutil
from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.link import frames_in, new_parser
from onboard.flight.mission import WireItem
from sitl.autopilot.autopilot import Autopilot
from skycache.geo import px4
from skycache.geo.places import LatLon
from tests.support.cockpit import HOME, HOME_AMSL_M, Cockpit, command_message


def digest(messages):
    own = [m for m in messages if m.get_srcComponent() == 1]
    states = [(m.custom_mode, m.base_mode, m.system_status) for m in own if m.get_type() == "HEARTBEAT"]
    answers = [(m.command, m.result) for m in own if m.get_type() == "COMMAND_ACK" and m.command not in (511, 512)]
    return [state for state, _ in itertools.groupby(states)], answers


@pytest.mark.parametrize(
    ("file", "firmware", "ready_s"), [("px4-v1.15.4-flight", "1.15.4", 35), ("px4-dev-2026-02-flight", "dev", 3.5)]
)
def test_it_answers_a_recorded_flight_as_px4_did(shared, file, firmware, ready_s):
    recording = list(
        iter(mavutil.mavlink_connection(str(shared / f"px4/{file}.tlog"), dialect="common").recv_msg, None)
    )
    home, said, began_s = next(m for m in recording if m.get_type() == "HOME_POSITION"), [], recording[0]._timestamp
    autopilot = Autopilot(
        1,
        LatLon(home.latitude / 1e7, home.longitude / 1e7),
        home.altitude / 1000,
        lambda side, data: side == "companion" and said.extend(frames_in(new_parser(), data)),
        firmware,
        ready_s,
    )
    autopilot.commander.parameters["SIM_BAT_DRAIN"], gaps_m = 3600.0, []
    for message in recording:
        while autopilot.commander.now_s < message._timestamp - began_s:
            autopilot.tick(0.05)
        if message.get_srcComponent() > 1:
            autopilot.hear("companion", message)
        elif message.get_type() == "GLOBAL_POSITION_INT":
            gaps_m.append(autopilot.airframe.place.distance_m(LatLon(message.lat / 1e7, message.lon / 1e7)))
    for _ in range(30):
        autopilot.tick(0.05)
    (states, answers), (real_states, real_answers) = digest(said), digest(recording)
    # A state that lasts under a second may fall between two heartbeats.
    assert states in [real_states[:missed] + real_states[missed + 1 :] for missed in range(len(real_states) + 1)]
    assert answers == real_answers
    assert sorted(gaps_m)[len(gaps_m) // 2] < 6


@pytest.fixture
def alone():
    """In the air, with no gate."""
    cockpit = Cockpit()
    cockpit.hover_at(0, 0)
    cockpit.is_alive = False
    return cockpit


def goto(cockpit, point, altitude_m, frame=0):
    place = HOME.moved(*point).e7
    cockpit.tell(mavlink.MAVLink_command_int_message(1, 1, frame, 192, 0, 0, -1, 1, 0, math.nan, *place, altitude_m))


def waypoints(*points, command=px4.NAV_WAYPOINT):
    return [WireItem(command, 5, 0, 0, *HOME.moved(*point).e7, HOME_AMSL_M + 30) for point in points]


def test_a_relative_goto_flies_into_the_ground(alone):
    goto(alone, (0, 0), 50, frame=6)
    assert alone.run(60, lambda: not alone.commander.armed)


def test_a_goto_cancels_an_emergency_landing(alone):
    alone.commander.battery_percent = 4
    alone.run(7)
    assert (alone.commander.mode, alone.commander.system_status) == (px4.LAND, px4.CRITICAL)
    goto(alone, (20, 0), HOME_AMSL_M + 30)
    alone.run(12)
    assert (alone.commander.mode, alone.commander.system_status) == (px4.HOLD, px4.ACTIVE)


def test_only_a_gotos_end_is_held_against_the_fence(alone):
    goto(alone, (0, 150), HOME_AMSL_M + 30)
    alone.run(40)
    assert alone.commander.system_status == px4.CRITICAL and 60 < alone.at[1] < 70


def test_an_identical_mission_restarts_nothing(alone):
    for expected in (px4.MISSION, px4.HOLD):
        alone.upload(waypoints((20, 0), (0, 0)), 0, alone.as_pilot)
        alone.tell(command_message(px4.DO_SET_MODE, 1, 4, 4))
        alone.run(2)
        assert alone.commander.mode == expected
        alone.run(30)


@pytest.mark.parametrize("items", [waypoints((0, 80)), waypoints((0, 0), command=px4.NAV_LAND), []])
def test_an_infeasible_mission_is_stored_and_drops_the_vehicle_to_hold(alone, items):
    alone.upload(items, 0, alone.as_pilot)
    assert (len(alone.autopilot.transfers.stored[0]), alone.commander.mode) == (len(items), px4.HOLD)


def test_a_fence_that_leaves_out_home_is_stored_and_ignored(alone):
    alone.upload([WireItem(5003, 5, 50, 0, *HOME.moved(500, 0).e7, 0)], 1, alone.as_pilot)
    alone.run(5)
    assert len(alone.autopilot.transfers.stored[1]) == 1 and alone.commander.system_status == px4.ACTIVE
