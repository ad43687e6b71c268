"""The stand-in against recordings of real PX4, and each trap that the recordings do not show."""

import difflib
import itertools
import math

import numpy as np
import pytest
from pymavlink import mavutil
from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.link import frames_in, new_parser
from onboard.flight.mission import WireItem
from sitl.autopilot.autopilot import SWAP_BATTERY, Autopilot
from sitl.autopilot.battery import Battery
from skycache.geo import px4
from skycache.geo.places import FlatMap, LatLon
from skycache.geo.terrain import Terrain
from tests.support.cockpit import HOME, HOME_AMSL_M, Cockpit, command_message, item_message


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
    # A state that lasts under a second may fall between two heartbeats, of either.
    assert sum(line[0] in "+-" for line in difflib.ndiff([*map(str, states)], [*map(str, real_states)])) <= 2, (
        states,
        real_states,
    )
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


@pytest.mark.parametrize("items", [waypoints((0, 80)), waypoints((0, 0), (9, 0), command=px4.NAV_TAKEOFF), []])
def test_an_infeasible_mission_is_stored_and_drops_the_vehicle_to_hold(alone, items):
    alone.upload(items, 0, alone.as_pilot)
    alone.run(1)
    assert (len(alone.autopilot.transfers.stored[0]), alone.commander.mode) == (len(items), px4.HOLD)


def test_a_fence_that_leaves_out_home_is_stored_and_ignored(alone):
    alone.upload([WireItem(5003, 5, 50, 0, *HOME.moved(500, 0).e7, 0)], 1, alone.as_pilot)
    alone.run(5)
    assert len(alone.autopilot.transfers.stored[1]) == 1 and alone.commander.system_status == px4.ACTIVE


class Flyer:
    """The stand-in with no gate, on a mission of (east, north, up) from home."""

    def __init__(self, *points, **options):
        self.said, self.track = [], []
        self.autopilot = Autopilot(1, HOME, HOME_AMSL_M, lambda _, data: self.said.append(data), **options)
        self.airframe, self.commander = self.autopilot.airframe, self.autopilot.commander
        self.commander.parameters |= {"SIM_BAT_DRAIN": 9000.0, "MIS_DIST_1WP": 0.0}
        self.run(2)
        self.upload(*points)
        self.tell(command_message(px4.ARM_DISARM, 1))
        self.tell(command_message(px4.DO_SET_MODE, 1, 4, 4))

    def tell(self, message):
        self.autopilot.hear("companion", *frames_in(new_parser(), message.pack(mavlink.MAVLink(None, 1, 191))))

    def upload(self, *points, acceptance_m=0):
        items = [WireItem(px4.DO_CHANGE_SPEED, 2, 1, 12, 0, 0, 0)]
        items += [
            WireItem(px4.NAV_WAYPOINT, 5, 0, acceptance_m, *HOME.moved(*at).e7, HOME_AMSL_M + up) for *at, up in points
        ]
        self.tell(mavlink.MAVLink_mission_count_message(1, 1, len(items), 0))
        for seq, item in enumerate(items):
            self.tell(item_message(seq, item, 0))

    def run(self, duration_s, until=lambda: False):
        for step in range(round(duration_s / 0.2)):
            self.autopilot.tick(0.2)
            self.track.append((self.airframe.east_m, self.airframe.north_m, self.airframe.up_m))
            if until():
                return step * 0.2
        return None

    def finish(self):
        return self.run(2000, lambda: self.commander.mode != px4.MISSION)


def slope_to_the_east(rise):
    flat = FlatMap(HOME)
    heights = np.float32([[HOME_AMSL_M - 2000 * rise, HOME_AMSL_M + 2000 * rise]] * 2)
    return Terrain(*flat.degrees(-2000, -2000), 4000 / flat.north_m_deg, 4000 / flat.east_m_deg, heights)


@pytest.mark.parametrize(("across_m", "rise_m"), [(1000, 100), (300, 150), (300, -150), (600, 0)])
def test_it_keeps_to_a_sloping_leg_and_takes_as_long_as_px4(across_m, rise_m):
    flyer = Flyer((0, -100, 200), (0, 0, 200), (across_m, 0, 200 + rise_m))
    flyer.run(200, lambda: flyer.autopilot.navigator.reached == 2)
    flyer.track.clear()
    measured_s = max(across_m / 11.7 + 5.5, rise_m / 3 + 3.5, -rise_m / 1.5 + 3.5)
    assert flyer.finish() == pytest.approx(measured_s, abs=5)
    assert max(abs(up_m - 200 - rise_m * east_m / across_m) for east_m, _, up_m in flyer.track) < 2


def test_it_climbs_first_on_entering_mission_mode():
    flyer = Flyer((500, 0, 90))
    flyer.run(100, lambda: flyer.airframe.east_m > 1)
    assert flyer.airframe.up_m > 89


@pytest.mark.parametrize(("north_m", "strays"), [(0, False), (1000, True)])
def test_a_new_mission_to_one_side_sends_it_to_the_altitude_of_the_legs_end(north_m, strays):
    flyer = Flyer((2000, 0, 100))
    flyer.run(100, lambda: flyer.airframe.east_m > 300)
    start, flyer.track = flyer.track[-1], []
    flyer.upload((start[0] + 1000 - north_m, north_m, 50))
    assert flyer.finish()
    below_m = max(100 - 0.05 * math.dist(at[:2], start[:2]) - at[2] for at in flyer.track)
    assert below_m > 25 if strays else below_m < 2


@pytest.mark.parametrize(("acceptance_m", "short_m"), [(0, 2), (6, 6)])
def test_a_waypoint_is_reached_within_its_own_radius(acceptance_m, short_m):
    flyer = Flyer((0, 0, 30))
    flyer.run(5)
    flyer.upload((0, 0, 30), (200, 0, 30), acceptance_m=acceptance_m)
    flyer.run(100, lambda: flyer.autopilot.navigator.reached == 2)
    assert short_m - 2 < 200 - flyer.airframe.east_m < short_m


@pytest.mark.parametrize(("datum_error_m", "crashes"), [(0, False), (40, True)])
def test_it_flies_below_home_and_a_wrong_datum_puts_it_into_the_ground(datum_error_m, crashes):
    flyer = Flyer((0, 0, 70), (1000, 0, -70), terrain=slope_to_the_east(-0.1), datum_error_m=datum_error_m)
    flyer.finish()
    assert flyer.airframe.has_crashed == crashes and flyer.airframe.up_m < -65


def test_a_crash_is_final_and_is_reported():
    flyer = Flyer((1000, 0, 30), terrain=slope_to_the_east(0.1))
    flyer.finish()
    flyer.tell(command_message(px4.ARM_DISARM, 1))
    flyer.run(5)
    assert flyer.airframe.east_m == pytest.approx(300, abs=10) and not flyer.commander.armed
    assert b"flew into the ground" in b"".join(flyer.said)


def test_a_landing_away_from_home_is_no_crash():
    flyer = Flyer((500, 0, 30), terrain=slope_to_the_east(-0.1))
    flyer.finish()
    flyer.tell(command_message(px4.NAV_LAND))
    assert flyer.run(200, lambda: not flyer.commander.armed)
    assert not flyer.airframe.has_crashed and flyer.airframe.up_m == pytest.approx(-50, abs=1)


def test_climbing_and_wind_cost_charge_and_disarming_gives_none_back():
    def spent_percent(rise_m, wind_m_s):
        flyer = Flyer((0, 0, 5), (-1200, 0, 5 + rise_m), battery=Battery(1000, 12, wind_m_s))
        flyer.finish()
        flyer.tell(command_message(px4.ARM_DISARM, 0, 21196))
        return 100 - flyer.commander.battery_percent

    level = spent_percent(0, 0)
    assert level == pytest.approx(11, abs=0.5)
    assert spent_percent(250, 0) > 1.15 * level < spent_percent(0, 8)


def test_it_falls_when_its_battery_is_flat():
    flyer = Flyer((0, 0, 100), battery=Battery(60, 12))
    assert flyer.run(70, lambda: flyer.airframe.has_crashed) and "flat" in flyer.airframe.crash


def test_ten_kilometres_on_its_own_map_are_ten_on_the_earth():
    flyer = Flyer((7000, 7200, 30))
    flyer.finish()
    assert HOME.distance_m(flyer.airframe.place) == pytest.approx(math.hypot(*flyer.track[-1][:2]), abs=0.5)
    assert flyer.airframe.place.distance_m(HOME.moved(7000, 7200)) < 2.5


def test_a_swap_cuts_the_power_and_gives_a_full_battery_but_never_in_the_air():
    flyer = Flyer((0, 0, 20), battery=Battery(300, 12))
    flyer.finish()
    flyer.tell(command_message(SWAP_BATTERY, 10))
    flyer.tell(command_message(px4.NAV_LAND))
    assert flyer.run(60, lambda: not flyer.commander.armed) and flyer.commander.battery_percent < 95
    flyer.tell(command_message(SWAP_BATTERY, 10))
    flyer.said.clear()
    assert flyer.run(20, lambda: flyer.said) == pytest.approx(10, abs=0.5)
    rebooted = flyer.autopilot.commander
    assert (rebooted.battery_percent, round(rebooted.now_s), len(flyer.autopilot.navigator.items)) == (100, 0, 2)
