"""For each flight test: the guard that it names, how to take that out of a daemon, and what the test must then say."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple
from unittest import mock

GUARDS = {}


class Guard(NamedTuple):
    flight: str
    complaint: str  # a pattern
    target: str
    stand_in: Callable  # it is given the original first

    def patch(self):
        original = resolve_name(self.target)
        if isinstance(original, property):
            return mock.patch(self.target, property(lambda own: self.stand_in(original.fget, own)))
        return mock.patch(self.target, lambda *given, **named: self.stand_in(original, *given, **named))

    def take_out(self):
        self.patch().start()


def without(guard):
    """The environment for a command whose daemons lack it."""
    support = Path(__file__).parent
    return os.environ | {"WITHOUT_GUARD": guard, "PYTHONPATH": f"{support / 'unguarded'}:{support.parents[1]}"}


def guard(flight, complaint, target):
    def register(stand_in):
        GUARDS[stand_in.__name__] = Guard(flight, complaint, target, stand_in)

    return register


@guard("tour_with_holds", "it held .* at a stop of", "onboard.flight.mission._Builder.add")
def holds(add, builder, way, hold_s=0):
    add(builder, way)


@guard("re_routing", "it flew the old route", "onboard.flight.navigator.Navigator.route_for")
def new_route_on_the_move(route_for, navigator, order):
    is_moving = navigator.progress and not navigator.has_arrived()
    return navigator._memory.route if is_moving else route_for(navigator, order)


@guard("refused_move", "margin", "onboard.flight.checks.check_route")
def checking_a_route(check, *given):
    pass


@guard("detour", "margin_m is 8", "skycache.geo.airspace.Airspace.__init__")
def margin(make, airspace, origin, zones, margin_m, keep_out=()):
    make(airspace, origin, zones, 0, keep_out)


@guard("pilot_takeover", "not refused because the pilot selected Position", "onboard.flight.pilot.load_memory")
def memory(load, path):
    path.unlink(missing_ok=True)
    return load(path)


@guard("lossy_link", "never reached the autopilot", "onboard.flight.procedures.Procedures._write")
def reading_back(write_and_read, procedures, write, read):
    with suppress(resolve_name("onboard.flight.actions.Failed")):
        yield write


@guard("failsafe", "during the failsafe the companion sent", "onboard.flight.telemetry.Telemetry.in_failsafe")
def silence_in_a_failsafe(in_failsafe, telemetry):
    return False


@guard("killed_daemon", "margin_m is 8", "onboard.flight.mission._Builder.way_home")
def checked_way_home(way_home, builder, start):
    return way_home(builder, start)[-2:]


@guard("slow_upload", "margin_m is 8", "onboard.flight.navigator.Navigator.joining")
def joining_ahead(joining, navigator):
    """And the check before the last item, which would hold the mission back."""
    navigator.still_joins = lambda _: True
    with mock.patch.object(navigator, "progress", None):
        return joining(navigator)


@guard("return_from_afar", "dropped", "onboard.flight.mission._acceptable")
def nearby_first_waypoint(acceptable, items, situation):
    """For the way home: both that which it would add, and that where the new mission joins the old."""
    is_far = situation.position.across_m(situation.home) > 1000
    return ([items[0], *items[-2:]], 0) if is_far and items[1].stop is None else acceptable(items, situation)


@guard("sortie_over_a_ridge", "above the ground; its band", "skycache.geo.band.Band.at")
def clearance(at, band, *degrees):
    return at(replace(band, clearance_m=0), *degrees)


@guard("autopilot_return", "margin_m is 8", "onboard.flight.mission._safe_to_return_from")
def waypoints_for_px4s_return(add_waypoints, items, situation):
    return items


@guard("battery_swap", "it armed on an order from before", "onboard.flight.telemetry.Telemetry.booted_s")
def voiding_orders_at_a_reboot(booted_s, telemetry):
    return 0


@guard("battery_swap", "after its warning", "onboard.flight.procedures.Procedures._launch")
def takeoff_warning(launch, procedures, *given):
    gate = procedures._gate
    gate.limits = gate.limits.model_copy(update={"takeoff_warning_s": 0})
    return launch(procedures, *given)


@guard("stuck_gauge", "it was still up", "onboard.flight.energy.Drain._spend")
def counting_charge(spend, drain, count, *spent_s):
    spend(drain, count.model_copy(), *spent_s)


@guard("pilot_handover", "waited in vain .* the pilot is flying", "onboard.flight.handover.Handover.is_made")
def handover(is_made, handover):
    return False


@guard("serial_link", "positions a second", "onboard.flight.questions.Questions.__init__")
def turning_streams_off(make, *given, is_narrow):
    make(*given, is_narrow=False)


@guard("low_battery_and_relief", "reserve flew with", "onboard.flight.battery.Battery.left_s")
def own_return(left_s, battery):
    """The gate never finds itself short, though it still reports a charge low enough to be relieved."""
    return max(left_s(battery), 100)


@guard("three_kept_apart", "from each other", "coordinator.movement.controller.clear_route")
def separation(clear_route, routes, own, goals, others, **named):
    return clear_route(routes, own, goals, [], **named)
