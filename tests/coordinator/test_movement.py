"""Who hovers where, routes that keep vehicles apart, and approval."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.commands.steering import answer
from coordinator.messages import Outcome
from coordinator.mission.plan_file import plan_file
from coordinator.mission.provision import coordinator_table
from coordinator.movement import commands
from coordinator.movement.airways import Goal, Site, Unroutable
from coordinator.movement.controller import Controller, Refused
from coordinator.movement.posts import Hoverer, assign
from coordinator.movement.records import Records
from coordinator.movement.routes import Aircraft, Routes
from coordinator.movement.separation import Separation, may_meet
from coordinator.movement.traffic import Traffic, clear_route
from coordinator.movement.vehicles import Intent, Vehicle
from coordinator.planning.planner import Planner
from coordinator.service.dispatch import Dispatch
from coordinator.service.state.catalogue import Catalogue
from coordinator.service.state.fleet import Fleet, Reported
from coordinator.service.state.snapshot import Seen, Surveyor
from coordinator.settings import CoordinatorSettings, Flight, Station
from sitl.testbed import square
from skycache.geo import plane
from skycache.geo.bounds import Bounds
from skycache.geo.costs import Costs
from skycache.geo.fence_files import read_fence
from skycache.geo.places import LatLon, Position
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.reports import FlightStatus, NodeTime, OrderResult, Status
from skycache.protocol.segments import digest
from skycache.protocol.tracks import track
from tests.support.hills import mission_over

ORIGIN = LatLon(46.5, 9.8)
NO_FLY = {"inclusion": False, "center": ORIGIN.moved(0, 200), "radius_m": 50}
FLIGHT = Flight.model_validate({"fence": [{"polygon": square(ORIGIN, -500, -500, 500, 500)}, NO_FLY]})
AREAS = {"A": (0, 0), "B": (600, 0)}


def home(east_m, amsl_m=1500):
    return Position(place=ORIGIN.moved(east_m, 0), altitude_amsl_m=amsl_m)


def stops(*points):
    return tuple(Goal(ORIGIN.moved(*point), 10) for point in points)


def routes_for(**homes):
    bounds = Bounds.of(FLIGHT, ORIGIN, has_terrain=False)
    aircraft = {name: Aircraft(each.place, each.altitude_amsl_m, bounds) for name, each in homes.items()}
    return Routes(FLIGHT, 100, None, {"A": Site(ORIGIN.moved(0, 100), 1520)}, aircraft)


def posts(*drones, asked=None):
    return {name: post.area for name, post in assign(list(drones), AREAS, asked or {}, 60, 10).items()}


ANCHOR = Hoverer("anchor", "A", "A", (0, 0), True, has_arrived=True, user_limit=20)
RESERVE = Hoverer("reserve", None, None, (300, 0), True, user_limit=20, pad=(300, 0))


def test_a_low_anchor_is_relieved_before_it_leaves():
    assert posts(ANCHOR._replace(spare_s=100), RESERVE) == {"anchor": "A", "reserve": None}
    low = ANCHOR._replace(spare_s=80)
    assert posts(low, RESERVE) == {"anchor": "A", "reserve": "A"}
    assert posts(low, RESERVE._replace(post="A", place=(0, 0), has_arrived=True)) == {"anchor": None, "reserve": "A"}


def test_one_radio_does_not_cover_a_crowd():
    spares = [RESERVE._replace(name=f"reserve {number}") for number in range(3)]
    assert list(posts(ANCHOR._replace(users=50), *spares).values()).count("A") == 3


def test_an_anchor_that_is_moved_is_covered():
    assert posts(ANCHOR, RESERVE, asked={"anchor": ("B", "demand")}) == {"anchor": "B", "reserve": "A"}


points = st.tuples(st.integers(-400, 400), st.integers(-400, -60))


@settings(max_examples=25)
@given(st.lists(st.lists(points, min_size=1, max_size=3), min_size=2, max_size=4))
def test_no_route_passes_over_anothers_pad_or_shares_its_layer(wishes):
    homes = {f"n{number}": home(40 * number, 1500 + 5 * number) for number in range(len(wishes))}
    routes, traffic = routes_for(**homes), [Traffic(name, []) for name in homes]
    for own, wish in zip(traffic, wishes, strict=True):
        others = [other for other in traffic if other is not own]
        own.routes.append(route := clear_route(routes, own, stops(*wish, (0, 350)), others))
        pads = [ORIGIN.offset_m(homes[other.name].place) for other in others]
        for leg in itertools.pairwise(ORIGIN.offset_m(each.position.place) for each in track(route, Costs(10))):
            assert plane.point_to_line_m((0, 200), *leg) > 50 + FLIGHT.margin_m
            assert all(plane.point_to_line_m(pad, *leg) > FLIGHT.separation_m for pad in pads)
        ceiling_amsl_m = homes[own.name].altitude_amsl_m + FLIGHT.ceiling_above_home_m
        assert 1520 + FLIGHT.height_m <= route.altitude_amsl_m < ceiling_amsl_m
    for one, other in itertools.combinations(traffic, 2):
        assert abs(one.routes[0].altitude_amsl_m - other.routes[0].altitude_amsl_m) >= FLIGHT.layer_m


@pytest.mark.parametrize(
    ("point", "start", "why"),
    [
        ((900, 0), home(0), "outside the fence"),
        ((0, 50), home(110), "the pads of one and other"),
        ((0, 50), home(0, 1300), "raise ceiling_above_home_m to 270"),
    ],
)
def test_what_cannot_be_routed_says_why(point, start, why):
    with pytest.raises(Unroutable, match=why):
        clear_route(routes_for(one=start, other=home(100)), Traffic("one", []), stops(point), [])


def test_a_tour_exports_as_a_plan_with_its_fence_and_its_speed(tmp_path):
    route = clear_route(routes_for(one=home(0)), Traffic("one", []), stops((0, 50), (0, 350)), [])
    positions, holds_s, *_ = zip(*track(route, Costs(10)), strict=True)
    (file := tmp_path / "tour.plan").write_text(json.dumps(plan := plan_file(positions, holds_s, 10, FLIGHT.fence)))
    takeoff, speed, *waypoints, landing = plan["mission"]["items"]
    assert read_fence(file) == FLIGHT.fence
    assert (takeoff["command"], speed["command"], speed["params"][1], landing["command"]) == (22, 178, 10, 21)
    assert {(item["frame"], item["params"][6]) for item in (takeoff, *waypoints)} == {(0, 1560)}
    assert sum(item["params"][0] for item in waypoints) == 20


class Office:
    def __init__(self, **flight):
        self.orders = []
        self.controller = Controller(
            Records(), lambda _, order: self.orders.append(order) or len(self.orders), lambda *_: None
        )
        self.controller.routes, self.controller.intents = (
            routes_for(one=home(0)),
            {"one": Intent(stops((100, 0)), "it is needed", "A", 0.1)},
        )
        self.flight = FlightStatus(state="grounded", authority="approve", launch="approved", home=home(0))
        self.hear(**flight)

    def hear(self, now_s=0, silent_s=0, **flight):
        self.flight = self.flight.model_copy(update=flight)
        clock = NodeTime(boot="b", monotonic_s=now_s)
        self.controller.vehicles = {"one": Vehicle("one", ORIGIN, self.flight, clock, now_s - silent_s)}
        self.controller.review(now_s)
        return self.controller.record("one")


def test_only_the_move_that_was_shown_is_approved():
    office = Office()
    shown = office.hear().proposal
    office.controller.intents = {"one": Intent(stops((-100, 0)), "it is needed elsewhere")}
    newer = office.hear().proposal
    with pytest.raises(Refused, match="has changed"):
        commands.approve(office.controller, "one", "operator", shown.id)
    assert office.orders == []
    commands.approve(office.controller, "one", "operator", newer.id)
    assert [(order.route, order.approved_by, order.resume) for order in office.orders] == [
        (newer.route, "operator", False)
    ]


def test_a_rejected_move_is_not_proposed_again():
    office = Office()
    commands.reject(office.controller, "one", "operator", None)
    office.controller.routes = routes_for(one=home(0, 1530))  # so that it would be at another altitude
    assert (office.hear().proposal, office.orders) == (None, [])


def test_the_planner_leaves_a_held_or_overridden_vehicle_alone():
    office = Office(authority="auto", launch="auto")
    commands.stop(office.controller, "one", "operator", "hold")
    office.hear(999, state="holding", airborne=True, order=OrderResult(number=2, outcome="accepted"))
    assert [order.action for order in office.orders] == ["fly", "hold"]
    commands.fly(office.controller, "one", "operator", None)
    office.hear(1000, state="overridden", order=OrderResult(number=3, outcome="accepted"))
    office.hear(9999)
    assert [order.resume for order in office.orders] == [False, False, True]


def test_a_refused_order_is_tried_again_ever_more_slowly():
    office = Office(authority="auto", launch="auto")
    for now_s in range(1, 100):
        record = office.hear(now_s, order=OrderResult(number=len(office.orders), outcome="refused", reason="no GPS"))
    assert [order.issued.monotonic_s for order in office.orders] == [0, 11, 32, 73] and "no GPS" in record.problem


def test_the_tours_are_planned_again_without_a_ferry_that_has_missed_its_laps():
    stations = [Station(name=f"ferry{n}", role="ferry", home=home(30 * n).place) for n in range(2)]
    stations += [
        Station(name=name, role="anchor", home=ORIGIN.moved(*at)) for name, at in (("a", (400, 0)), ("b", (-400, 0)))
    ]
    own = CoordinatorSettings.model_validate({"node": stations, "planner": {"strategy": "none", "partitions": 2}})
    authority = Identity.new_authority()
    fleet, ferries = (
        Fleet(mailbag := Mailbag(authority, 1 << 20)),
        [authority.admit(f"ferry{n}", "ferry") for n in range(2)],
    )
    dispatch = Dispatch(own, fleet, Controller(Records(), lambda *_: 0, lambda *_: None), lambda: iter(stations))

    def tours(now_s, *reporting):
        for ferry in reporting:
            status = Status(time=NodeTime(boot="b", monotonic_s=now_s), capacity_bytes=1 << 30).model_dump_json()
            mailbag.receive(ferry.card, now_s), mailbag.receive(ferry.seal("status", ferry.name, now_s, status), now_s)
        seen = [
            Seen.of(fleet[s.name], s.role, dispatch.area_of(s), s.home, now_s, is_lost=dispatch.is_lost(s, now_s))
            for s in stations
        ]
        return Planner(own.planner).plan(Surveyor(own).world(seen, [], Catalogue(), now_s)).tours

    assert sorted(tour.areas for tour in tours(1, *ferries)) == [["a"], ["b"]]
    assert [(tour.ferries, sorted(tour.areas)) for tour in tours(5000, ferries[1])] == [(("ferry1",), ["a", "b"])]


def test_lines_may_meet_exactly_when_points_along_them_come_near():
    chance, found = np.random.default_rng(1), []
    for _ in range(150):
        ends = chance.uniform((-80, -80, 0), (80, 80, 40), (2, 2, 3))
        ends[1, 1] = ends[1, 0] + ends[0, 1] - ends[0, 0] if chance.random() < 0.2 else ends[1, 1]  # parallel
        lines = [(tuple(Position(place=ORIGIN.moved(x, y), altitude_amsl_m=z) for x, y, z in leg),) for leg in ends]
        ours, theirs = (np.linspace(*leg, 150) / (30, 30, 10) for leg in ends)
        nearest = np.linalg.norm(ours[:, None] - theirs[None], axis=-1).min()
        found.append(may_meet(*lines, Separation(15, 10)))
        assert found[-1] == (nearest < 1) or abs(nearest - 1) < 0.02
    assert 20 < sum(found) < 130


def test_one_that_has_asked_for_a_battery_stays_put_until_it_has_one():
    office = Office()
    office.controller.intents = {"one": Intent(stops((100, 0)), "a sortie", is_ferry=True, swap=True)}
    office.hear(authority="auto", launch="auto", battery_percent=60, spare_s=500)
    office.controller.intents = {"one": Intent(stops((50, 0)), "a shorter one", is_ferry=True)}
    office.hear(battery_percent=64)
    assert office.controller.needs_battery("one") and office.orders == []
    office.hear(battery_percent=100)
    assert not office.controller.needs_battery("one") and len(office.orders) == 1


def test_the_first_ferry_is_loaded_for_an_anchor_that_has_never_been_heard_from():
    own = CoordinatorSettings.model_validate(coordinator_table(mission_over({"Far": (900, 0)})))
    seen = [Seen.of(Reported(s.name), s.role, s.area, s.home, 0, is_lost=False) for s in own.node if s.role == "anchor"]
    manifest = Manifest.of("guide", 5, [digest(b"guide")])
    world = Surveyor(own).world(seen, [Listing("guide", manifest)], Catalogue(), 0)
    assert Planner(own.planner).plan(world).holdings["mast-1"] == [(manifest.id, 1)]


def test_airspace_is_held_for_a_silent_aircraft_that_may_have_obeyed_its_order():
    office = Office(authority="auto", launch="auto")
    [order] = office.orders
    assert office.hear(961, silent_s=961).reserved == [order.route] and len(office.orders) == 1
    assert office.hear(900 + FLIGHT.endurance_s, silent_s=900 + FLIGHT.endurance_s).reserved == [order.route]
    office.controller.intents = {}
    assert office.hear(901 + 2 * FLIGHT.endurance_s, silent_s=901 + 2 * FLIGHT.endurance_s).reserved == []


def test_an_order_that_a_later_report_knows_nothing_of_is_sent_again():
    office = Office(authority="auto", launch="auto")
    office.hear(961)
    assert len(office.orders) == 2


def test_the_lines_of_an_aircraft_in_a_failsafe_stay_its_own_until_it_is_down():
    office = Office(authority="auto", launch="auto")
    office.hear(5, state="flying", airborne=True, order=OrderResult(number=1, outcome="accepted"))
    assert office.hear(9, state="overridden").reserved == office.hear(99).reserved == [office.orders[0].route]
    assert office.hear(200, airborne=False).reserved == []


def test_a_route_that_waits_for_a_pilot_is_held_and_stands_once_it_is_handed_over():
    office = Office(launch="never")
    commands.fly(office.controller, "one", "operator", None)
    [order] = office.orders
    record = office.hear(5000, awaits_pilot=True, order=OrderResult(number=1, outcome="refused", reason="too old"))
    assert (record.reserved, record.flying) == ([order.route], None)
    accepted = OrderResult(number=1, outcome="accepted")
    assert office.hear(6000, state="flying", airborne=True, awaits_pilot=False, order=accepted).flying == order.route
    assert office.hear(7000, state="grounded", airborne=False, awaits_pilot=True).reserved == [order.route]
    assert office.hear(8000, awaits_pilot=False).reserved == [] and len(office.orders) == 1


@pytest.mark.parametrize(("off_s", "orders"), [(200, 2), (850, 1)])
@pytest.mark.parametrize("is_node_off", [False, True])
def test_a_ferrys_approval_outlasts_a_change_of_battery_but_not_a_long_time_switched_off(off_s, orders, is_node_off):
    office = Office()
    office.controller.intents = {"one": Intent(stops((100, 0), (200, 0)), "a tour", is_ferry=True)}
    office.hear()
    commands.approve(office.controller, "one", "operator", None)
    office.hear(5, state="flying", airborne=True, order=OrderResult(number=1, outcome="accepted"))
    office.controller.intents = {"one": Intent((), "a rest", is_ferry=True)}
    office.hear(600, state="grounded", airborne=False)
    if not is_node_off:
        office.hear(600 + off_s - 1, state="offline")
    office.controller.intents = {"one": Intent(stops((100, 0), (200, 0)), "a tour", is_ferry=True)}
    record = office.hear(600 + off_s, state="grounded")
    assert len(office.orders) == orders and bool(record.proposal) == (orders == 1)


def test_a_place_that_was_refused_is_not_flown_to_later():
    office = Office(authority="auto", launch="auto")
    commands.stop(office.controller, "one", "operator", "hold")
    commands.fly(office.controller, "one", "operator", ORIGIN.moved(300, 0))
    office.hear(5, order=OrderResult(number=3, outcome="refused", reason="too little battery"))
    record = office.hear(500, battery_percent=100)
    assert (len(office.orders), record.paused_by, record.sent_to) == (3, "operator", None)


def test_a_place_that_is_mistyped_is_refused_with_its_distance():
    with pytest.raises(Refused, match=r"0.0000000 N, 0.0000000 E is [\d,]{5,}.\d km from its pad: it is outside"):
        commands.fly(Office().controller, "one", "operator", LatLon(0, 0))


@pytest.mark.parametrize(
    ("action", "outcome", "status", "words"),
    [
        ("fly", "accepted", {"state": "flying"}, "accepted"),
        ("fly", "accepted", {"state": "returning"}, "accepted: it is coming home"),
        ("fly", "accepted", {"state": "grounded"}, "accepted: it stays on its pad until it has a flight to make"),
        ("return", "accepted", {"state": "returning"}, "accepted"),
        ("fly", "refused", {"state": "grounded", "awaits_pilot": True}, "not flying yet"),
        ("fly", "refused", {"state": "returning"}, "refused"),
    ],
)
def test_the_operator_is_told_what_an_order_really_led_to(action, outcome, status, words):
    flight = FlightStatus(authority="auto", launch="auto", order=OrderResult(number=7, outcome=outcome), **status)
    told = answer(Outcome(node="one", done=True, text="sent", order=7), action, flight)
    assert (told.text, told.done) == (words, outcome == "accepted")
    assert answer(Outcome(node="one", done=True, text="sent", order=8), action, flight) is None
