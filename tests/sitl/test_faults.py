"""What the stand-in can be made to suffer, which PX4's simulator cannot, so that no probe shows it."""

import math

import pytest
from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.link import frames_in, new_parser
from sitl.autopilot import wire
from sitl.autopilot.autopilot import BLOW, GPS_UNIT, INJECT_FAILURE, SPOIL_GAUGE
from sitl.autopilot.battery import PACK_MAH, Battery
from sitl.probes.craft import Craft, speed, waypoint
from sitl.probes.lines import InProcess
from skycache.geo import px4


def ready(firmware="1.15.4", battery=None, **parameters):
    lines = InProcess(firmware, {"SIM_BAT_DRAIN": 9000} | parameters, battery=battery)
    craft = Craft(lines)
    craft.meet()
    craft.get_ready()
    return craft, lines.autopilot


def reading(craft):
    return craft.heard.last("SYS_STATUS").battery_remaining


def test_the_gauge_sags_with_the_load_and_recovers_on_the_ground():
    craft, autopilot = ready(battery=Battery(3000, 10))
    craft.command(SPOIL_GAUGE, 8, 0)

    def sag():
        return autopilot.commander.battery_percent - reading(craft)

    craft.fly(waypoint(0), waypoint(0, up_m=60))
    craft.wait(8)
    climbing = sag()
    craft.wait(20)
    assert climbing > 9 > sag() > 7
    craft.select(px4.LAND)
    craft.wait(90)
    assert -1 <= sag() <= 0


def test_a_sag_that_touches_the_threshold_lands_it_with_charge_to_spare():
    craft, autopilot = ready(battery=Battery(3000, 10))
    craft.hover()
    autopilot.commander.battery_percent, autopilot.gauge.sag_percent = 14, 8
    craft.wait(2)
    autopilot.gauge.sag_percent = 0
    assert craft.story(8)["states"][-1] == "Land, failsafe" and reading(craft) == 14


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda craft, autopilot: setattr(autopilot.gauge, "stuck_percent", 100), 100),
        (lambda craft, autopilot: craft.set(SIM_BAT_MIN_PCT=60.0), 60),
        (lambda craft, autopilot: craft.command(SPOIL_GAUGE, 0, 1), -1),
    ],
)
def test_behind_a_stuck_or_vanished_gauge_the_battery_runs_flat_with_no_failsafe(spoil, shown):
    craft, autopilot = ready(battery=Battery(60, 10))
    craft.hover()
    spoil(craft, autopilot)
    assert "failsafe" not in str(craft.story(70)["states"])
    assert (reading(craft), autopilot.airframe.crash) == (shown, "its battery ran flat")


def test_it_will_not_arm_with_no_gauge():
    craft, autopilot = ready()
    autopilot.gauge.has_vanished = True
    assert craft.arm() == "TEMPORARILY_REJECTED"


def test_a_true_capacity_gives_the_time_remaining_and_a_return_while_there_is_enough():
    craft, autopilot = ready(battery=Battery(600, 10), BAT1_CAPACITY=PACK_MAH)
    craft.fly(speed(10), waypoint(0), waypoint(800))
    assert craft.wait_for("Return, failsafe", 600) and autopilot.commander.failsafe == "remaining time"
    assert craft.heard.last("BATTERY_STATUS").time_remaining == pytest.approx(6 * reading(craft), rel=0.1)
    assert craft.wait(300, lambda: not autopilot.commander.armed) and autopilot.commander.battery_percent > 10


def test_a_gust_pushes_it_downwind_of_its_line_and_it_comes_back():
    craft, autopilot = ready()
    craft.fly(speed(10), waypoint(0), waypoint(800))
    craft.wait(10)
    craft.command(BLOW, 12, 0)
    norths_m = []
    craft.wait(40, lambda: norths_m.append(autopilot.airframe.north_m))
    assert -2 < min(norths_m) < -0.5 and abs(norths_m[-1]) < 0.1


@pytest.mark.parametrize(("wind_m_s", "from_deg", "east_m_s"), [(15, 90, 5), (15, 270, 10), (19, 0, 6.2), (24, 90, -4)])
def test_wind_limits_its_speed_over_the_ground(wind_m_s, from_deg, east_m_s):
    craft, autopilot = ready()
    craft.fly(speed(10), waypoint(0), waypoint(800))
    autopilot.airframe.blow(wind_m_s, from_deg)
    craft.wait(30)
    assert autopilot.airframe.east_m_s == pytest.approx(east_m_s, abs=0.3)


@pytest.mark.parametrize(("knows_its_drag", "state"), [(0, "Hold, active"), (1, "Return, failsafe")])
def test_the_wind_limit_needs_an_estimate_of_the_wind(knows_its_drag, state):
    craft, autopilot = ready(COM_WIND_MAX=8, COM_WIND_MAX_ACT=3, EKF2_DRAG_CTRL=knows_its_drag)
    craft.hover()
    autopilot.airframe.blow(10, 180)
    assert craft.story(8)["states"][-1] == state


def test_with_no_gps_it_comes_down_wherever_the_wind_takes_it():
    craft, autopilot = ready()
    craft.hover()
    craft.command(BLOW, 8, 270)
    assert craft.command(INJECT_FAILURE, GPS_UNIT, 1) == "ACCEPTED"
    assert craft.wait(60, lambda: not autopilot.commander.armed)
    assert autopilot.airframe.east_m > 50 and autopilot.airframe.has_crashed


def test_a_reboot_keeps_the_mission_and_starts_the_clock_and_the_events_again():
    craft, autopilot = ready()
    craft.hover()
    autopilot.reboot(off_for_s=3)
    said = [
        message for _ in range(40) for _, data in craft.lines.receive() for message in frames_in(new_parser(), data)
    ]
    kinds = {message.get_type(): message for message in said}
    assert kinds["SYSTEM_TIME"].time_boot_ms < 1200 and "GLOBAL_POSITION_INT" not in kinds
    assert next(filter(None, map(wire.CURRENT_EVENT_SEQUENCE.read, said))) == (65525, 1)
    assert kinds["MISSION_CURRENT"].total == 1 and autopilot.airframe.has_crashed


def test_tunes_are_kept_with_their_time_if_they_are_for_it_and_in_its_format():
    craft, autopilot = ready()
    craft.send(mavlink.MAVLink_play_tune_message(1, 1, b"MFT200a", b"b"))
    craft.wait(2)
    for tune_format, system in ((1, 1), (2, 1), (1, 9)):
        craft.send_by_hand(wire.PLAY_TUNE_V2, tune_format, system, 1, b"MFT200c")
    first, second = autopilot.tunes
    assert (first.notes, second.notes, round(second.boot_s - first.boot_s)) == ("MFT200ab", "MFT200c", 2)


@pytest.mark.parametrize("values", [(math.nan, 0), (5, math.nan), (math.inf, 0)])
def test_a_wind_that_is_no_number_is_refused(values):
    craft, autopilot = ready()
    assert craft.command(BLOW, *values) != "ACCEPTED" and not autopilot.airframe.wind_m_s
