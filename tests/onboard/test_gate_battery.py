"""Gauges that stick, sag or vanish."""

import math

import pytest

from sitl.autopilot.battery import Battery
from tests.support.cockpit import FIELD, Cockpit, route


def aloft(endurance_s=900, true_s=None, **limits):
    return Cockpit(battery=Battery(true_s or endurance_s, 10), **FIELD | {"endurance": endurance_s} | limits)


def lands_at_home(cockpit, within_s):
    assert cockpit.run(within_s, lambda: not cockpit.commander.armed)
    cockpit.run(2)
    assert math.dist(cockpit.at, (0, 0)) < 2 and cockpit.gate.memory.override is None


@pytest.mark.parametrize("sticks_after_s", [0, 100])
def test_with_a_stuck_gauge_it_is_home_with_its_reserve_however_often_the_daemon_restarts(sticks_after_s):
    cockpit = aloft(400)
    cockpit.autopilot.gauge.stuck_percent = None if sticks_after_s else 100
    cockpit.hover_at(200, 0)
    cockpit.run(sticks_after_s)
    cockpit.autopilot.gauge.stuck_percent = cockpit.autopilot.gauge.percent
    for _ in range(3):
        cockpit.run(25)
        cockpit.restart()
    lands_at_home(cockpit, 400)
    assert 25 <= cockpit.lowest_percent < 50


def test_a_stuck_gauge_gives_no_second_flight_on_the_same_battery():
    cockpit = aloft(300)
    cockpit.autopilot.gauge.stuck_percent = 100
    cockpit.hover_at(100, 0)
    lands_at_home(cockpit, 300)
    cockpit.boot = "the node's next"
    cockpit.restart()
    cockpit.run(2)
    vouched = {"approved_by": "operator", "resume": True}
    assert "too little" in cockpit.order(route((100, 0)), **vouched).reason and cockpit.status.battery_percent < 40
    cockpit.autopilot.reboot(5)
    cockpit.run(10)
    assert "gauge is stuck at 100 %" in cockpit.order(route((100, 0))).reason == cockpit.status.reason
    cockpit.autopilot.gauge.stuck_percent = None
    cockpit.autopilot.swap_battery(5)
    cockpit.run(10)
    assert cockpit.order(route((100, 0)), **vouched).outcome == "accepted"
    assert cockpit.run(30, lambda: cockpit.gate.memory.stuck_percent is None)


def test_time_aloft_is_capped_by_the_endurance_even_if_the_gauge_falls_slowly():
    cockpit = aloft(300, true_s=3000)
    cockpit.hover_at(100, 0)
    lands_at_home(cockpit, 0.75 * 300 - 20)


@pytest.mark.parametrize("sag_percent", [3, 8])
def test_sag_is_not_taken_for_drain(sag_percent):
    cockpit = aloft(700)
    cockpit.autopilot.gauge.sag_percent = sag_percent
    sortie = route((1400, 0), height_m=60, hold_s=30).model_copy(update={"once": True})
    assert cockpit.order(sortie).outcome == "accepted"
    lands_at_home(cockpit, 600)
    assert cockpit.gate.memory.result.outcome == "accepted" and max(east for east, _, _ in cockpit.track) > 1398
    assert cockpit.lowest_percent >= 25


def test_with_no_gauge_it_comes_home_and_does_not_set_out():
    cockpit = aloft()
    cockpit.hover_at(300, 0)
    cockpit.autopilot.gauge.has_vanished = True
    assert cockpit.run(15, lambda: cockpit.status.state == "returning")
    assert cockpit.status.reason == "the battery's charge is unknown"
    lands_at_home(cockpit, 120)
    assert "battery" in cockpit.order(route((100, 0))).reason and not cockpit.commander.armed


def test_going_home_needs_no_gauge_even_if_none_was_ever_seen():
    cockpit = aloft()
    cockpit.hover_at(300, 0)
    cockpit.pilot_selects("Hold")
    cockpit.deaf_to, cockpit.gate.memory.count = {"SYS_STATUS"}, None
    cockpit.restart()
    cockpit.run(6)
    assert cockpit.order(action="return", approved_by="operator", resume=True).outcome == "accepted"
    lands_at_home(cockpit, 120)


def test_a_short_hold_in_a_landing_may_use_the_reserve():
    cockpit = aloft()
    cockpit.hover_at(50, 0)
    cockpit.order(action="return")
    assert cockpit.run(60, lambda: cockpit.track[-1][2] < 24)
    cockpit.commander.battery_percent = 29
    cockpit.gate.navigator.battery._drain._samples.clear()  # as if it had got so low slowly
    cockpit.run(1.2)
    assert cockpit.order(action="hold").outcome == "accepted"
    cockpit.run(40)
    assert cockpit.status.state == "holding" and 15 < cockpit.track[-1][2] < 25
    lands_at_home(cockpit, 90)
    assert cockpit.lowest_percent > 15


def test_with_no_gauge_a_hold_is_short():
    cockpit = aloft()
    cockpit.hover_at(100, 0)
    cockpit.order(action="hold")
    cockpit.autopilot.gauge.has_vanished = True
    lands_at_home(cockpit, 60 + 60)


def test_time_with_the_daemon_dead_is_counted_against_a_stuck_gauge():
    cockpit = aloft(400, unattended=150)
    cockpit.autopilot.gauge.stuck_percent = 100
    cockpit.hover_at(100, 0)
    cockpit.is_alive = False
    cockpit.run(120)
    cockpit.deaf_to = {"EXTENDED_SYS_STATE"}
    cockpit.restart()
    cockpit.run(3)
    cockpit.deaf_to = set()
    lands_at_home(cockpit, 300)
    assert cockpit.lowest_percent >= 25
