"""The planner's routes, flown by the gate on a stand-in that can hit the ground."""

import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from coordinator.mission.survey import survey
from coordinator.movement.airways import Goal
from coordinator.movement.lessons import learnt
from coordinator.movement.routes import Routes
from coordinator.movement.traffic import Traffic, clear_route
from coordinator.planning.world import Trip
from onboard.flight.mission import cost_of
from sitl.autopilot.battery import Battery
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.network import network_of
from skycache.geo.places import Position
from tests.support.cockpit import HOME, Cockpit, route
from tests.support.hills import ground, hill, mission_over, rolling

FERRY = "ferry-0"
RIDGE = ground(lambda x, y: hill(450, 0, 90, 200, 9000)(x, y) - 60 * (np.clip(x, 600, 900) - 600) / 300, reach_m=1500)
VILLAGES = {"Beyond": (900, 0), "Beside": (800, 500)}


def aboard(terrain, villages=VILLAGES, gate=(), world=(), **flight):
    """A cockpit, and the planner's charts for it."""
    mission = mission_over(villages, **flight)
    limits = mission.flight.model_dump(by_alias=True, exclude_unset=True, include=set(FlightLimits.model_fields))
    battery = Battery(mission.flight.endurance_s, mission.flight.speed_m_s, mission.flight.wind_m_s)
    cockpit = Cockpit(**{"terrain": terrain, "battery": battery} | dict(world), **limits | dict(gate))
    return cockpit, survey(mission, terrain).charts


def heights_m(cockpit):
    """Above the real ground, away from the pad."""
    east_m, north_m, up_m = np.array([each for each in cockpit.track if math.hypot(*each[:2]) > 8]).T
    places = np.array([HOME.moved(*point) for point in zip(east_m[::3], north_m[::3], strict=True)])
    return up_m[::3] + cockpit.terrain.ground_amsl_m(HOME) - cockpit.terrain.surface_amsl_m(*places.T)


def lands(cockpit):
    assert cockpit.run(900, lambda: not cockpit.commander.armed)
    assert math.dist(cockpit.at, (0, 0)) < 2 and not cockpit.autopilot.airframe.crash
    assert heights_m(cockpit).min() >= 30 and heights_m(cockpit).max() <= 120 and cockpit.lowest_percent >= 24


@settings(max_examples=12, deadline=None, phases=[Phase.generate])
@given(
    st.integers(0, 99) | st.none(),
    st.lists(
        st.tuples(st.integers(-2000, 2000), st.integers(-2000, 2000), st.integers(1450, 1570)), min_size=1, max_size=2
    ),
    st.fixed_dictionaries(
        {"wind_m_s": st.integers(0, 5), "clearance_m": st.integers(15, 50), "endurance": st.integers(1200, 2400)}
    ),
    st.integers(-60, 60),
)
def test_the_gate_accepts_what_the_planner_proposes_and_costs_it_the_same(seed, places, flight, datum_error_m):
    terrain, villages = None if seed is None else rolling(seed), {f"V{n}": place for n, place in enumerate(places)}
    cockpit, charts = aboard(
        terrain, villages, world={"datum_error_m": datum_error_m * bool(terrain)}, ferries=2, **flight
    )
    areas = next((each for each in (tuple(villages), ("V0",)) if isinstance(charts.trip(FERRY, each), Trip)), None)
    if areas:  # with the longest holds that the planner would allow, on the least that counts as a fresh battery
        spare_s = charts.fresh_s(FERRY) - charts.trip(FERRY, areas).charge_s
        cockpit.commander.battery_percent = 95.4
        cockpit.run(2)
        result = cockpit.order(charts.route(FERRY, areas, [int(spare_s / len(areas))] * len(areas)))
        assert (result.outcome, result.reason) == ("accepted", "")
        assert cost_of(cockpit.gate.memory.mission.items).charge_s == pytest.approx(charts.fresh_s(FERRY), abs=8)


@pytest.mark.parametrize("datum_error_m", [-45, 45])
def test_a_sortie_is_flown_once_within_the_band_and_on_time_whatever_the_datum(datum_error_m):
    cockpit, charts = aboard(RIDGE, world={"datum_error_m": datum_error_m})
    assert cockpit.order(sortie := charts.route(FERRY, ("Beyond", "Beside"), [10, 10])).outcome == "accepted"
    began_s, cockpit.is_alive = cockpit.now_s, datum_error_m > 0  # nor does it need its daemon
    lands(cockpit)
    assert all(min(math.dist(each[:2], place) for each in cockpit.track) < 3 for place in VILLAGES.values())
    assert cockpit.now_s - began_s == pytest.approx(charts.routes.charge_s(FERRY, sortie), rel=0.2)


@pytest.mark.parametrize(("after_s", "action"), [(6, "return"), (45, "return"), (85, "hold"), (150, "return")])
def test_from_any_point_it_comes_home_along_its_lines(after_s, action):
    cockpit, charts = aboard(RIDGE)
    cockpit.order(sortie := charts.route(FERRY, ("Beyond", "Beside"), [10, 10]))
    cockpit.run(after_s)
    cockpit.restart()
    cockpit.run(2)
    assert cockpit.order(action=action).outcome == "accepted"
    if action == "hold":
        cockpit.run(80)
        assert cockpit.status.state == "holding" and cockpit.order(action="return").outcome == "accepted"
    assert cockpit.run(900, lambda: not cockpit.commander.armed) and math.dist(cockpit.at, (0, 0)) < 2
    lines = network_of(sortie.ways, charts.routes.costs(FERRY))
    flown = [
        Position(place=HOME.moved(east, north), altitude_amsl_m=sortie.pad.altitude_amsl_m + up)
        for east, north, up in cockpit.track[::5]
    ]
    assert max(lines.foot(each).off_m for each in flown) < 7


def test_a_new_route_is_joined_in_the_air_without_going_home_first():
    cockpit, charts = aboard(RIDGE)
    cockpit.order(first := clear_route(charts.routes, Traffic(FERRY, []), [Goal(HOME.moved(900, 0))], []))
    assert cockpit.run(200, cockpit.gate.navigator.has_arrived)
    own, began = Traffic(FERRY, [first], cockpit.telemetry.position), len(cockpit.track)
    assert cockpit.order(clear_route(charts.routes, own, [Goal(HOME.moved(900, 600))], [])).outcome == "accepted"
    cockpit.run(25)
    assert cockpit.status.is_joining
    assert cockpit.run(100, cockpit.gate.navigator.has_arrived) and min(each[0] for each in cockpit.track[began:]) > 800
    cockpit.order(action="return")
    lands(cockpit)


def test_handed_over_beyond_the_ridge_it_finds_its_own_way_home():
    cockpit, charts = aboard(RIDGE)
    cockpit.order(charts.route(FERRY, ("Beyond",), [100]))
    cockpit.run(200, lambda: cockpit.at[0] > 898)
    cockpit.commander.select(0x03040000)  # the pilot's Hold
    cockpit.run(5)
    assert cockpit.status.state == "overridden"
    assert cockpit.order(action="return", approved_by="operator", resume=True).outcome == "accepted"
    lands(cockpit)


def test_a_battery_that_drains_faster_turns_it_back_in_time_and_the_planner_is_told():
    cockpit, charts = aboard(RIDGE, world={"battery": None})
    cockpit.commander.parameters["SIM_BAT_DRAIN"] = 1500.0
    cockpit.order(charts.route(FERRY, ("Beyond", "Beside"), [10, 10]))
    cockpit.run(30)
    cockpit.commander.parameters["SIM_BAT_DRAIN"] = 220.0
    lands(cockpit)
    result = cockpit.gate.memory.result
    assert (result.outcome, result.reason) == ("failed", "the battery is low")
    assert result.bounds.fresh_s < charts.trip(FERRY, ("Beyond", "Beside")).charge_s


@pytest.mark.parametrize(
    ("world", "order", "reason"),
    [
        ({}, route((900, 0), (900, 100), height_m=130), "too high"),
        ({}, route((100, 0), (800, 0), height_m=70), "too low"),
        ({}, route((1700, 0), height_m=40), "no data"),
        ({"datum_error_m": 150}, route((100, 0), height_m=60), "no datum explains"),
    ],
)
def test_the_gate_checks_against_its_own_terrain(world, order, reason):
    cockpit, _ = aboard(RIDGE, world=world)
    result = cockpit.order(order)
    assert (result.outcome, cockpit.sent) == ("refused", []) and reason in result.reason


@pytest.mark.parametrize(
    "difference",
    [
        {"gate": {"clearance_m": 60}},
        {"gate": {"top_speed_m_s": 9}},
        {
            "gate": {
                "fence": [
                    {"center": HOME, "radius_m": 1400},
                    {"inclusion": False, "center": HOME.moved(450, 0), "radius_m": 80},
                ]
            }
        },
        {
            "world": {
                "terrain": ground(
                    lambda x, y: (
                        hill(450, 0, 90, 200, 9000)(x, y)
                        - 60 * (np.clip(x, 600, 900) - 600) / 300
                        + hill(450, 0, 60, 50)(x, y)
                    ),
                    reach_m=1500,
                )
            }
        },
    ],
    ids=["clearance", "speed", "fence", "terrain"],
)
def test_a_refusal_changes_the_next_proposal(difference):
    cockpit, charts = aboard(RIDGE, **difference)
    routes, outcomes = charts.routes, []
    while "accepted" not in outcomes and len(outcomes) < 3:
        sortie = clear_route(routes, Traffic(FERRY, []), charts.goals(FERRY, [("Beyond", 10)]), [], once=True)
        result = type(cockpit.order(sortie)).model_validate_json(cockpit.gate.memory.result.model_dump_json())
        outcomes.append(result.outcome)
        aircraft = routes.aircraft[FERRY]._replace(bounds=learnt(routes.aircraft[FERRY].bounds, sortie, result))
        routes = Routes(routes.flight, routes.range_m, routes.terrain, routes.sites, {FERRY: aircraft})
    assert (outcomes[0], outcomes[-1]) == ("refused", "accepted")


@pytest.mark.parametrize(("return_m", "outcome"), [(30, "refused"), (150, "accepted")])
def test_a_failsafe_that_would_return_into_a_ridge_is_refused_by_name(return_m, outcome):
    parameters = {"RTL_TYPE": 0, "RTL_RETURN_ALT": return_m, "GF_ACTION": 3}
    cockpit, charts = aboard(RIDGE, world={"px4_parameters": parameters})
    result = cockpit.order(charts.route(FERRY, ("Beyond",), [10]))
    assert result.outcome == outcome
    assert ("GF_ACTION" in result.reason and "not clear the ground" in result.reason) == (outcome == "refused")
