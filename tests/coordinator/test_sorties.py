"""The schedule, the controller and the timetable together, with ferries that do as they are told."""

from dataclasses import replace

import pytest

from coordinator.mission.survey import survey
from coordinator.movement import commands, passages
from coordinator.movement.airways import Goal, Site
from coordinator.movement.controller import Controller
from coordinator.movement.ferries import Ferries
from coordinator.movement.records import Records
from coordinator.movement.routes import Routes
from coordinator.movement.separation import lines_of, may_meet
from coordinator.movement.traffic import Traffic, clear_route
from coordinator.movement.vehicles import Vehicle
from coordinator.planning.planner import Planner
from coordinator.planning.world import Item
from skycache.geo.costs import usable_s
from skycache.protocol.reports import FlightStatus, NodeTime, OrderResult
from skycache.protocol.tracks import track
from tests.support.cockpit import HOME, HOME_AMSL_M
from tests.support.hills import mission_over, rolling

STEP_S = 10
VILLAGES = {"N": (0, 2100), "E": (2100, 200), "S": (200, -2100), "W": (-2100, 0)}
TERRAIN = rolling(1)


class Base:
    """`flown` has each sortie's takeoff, landing, ferry and route."""

    def __init__(self, ferries=2, villages=VILLAGES, **flight):
        self.mission = mission_over(villages, ferries, **{"endurance": 1200, "longest_gap": 3600} | flight)
        self.world, self.charts, *_ = survey(self.mission, TERRAIN)
        self.controller = Controller(Records(), self._obey, lambda *_: None)
        self.controller.routes, self.ferries = self.charts.routes, Ferries(self.controller)
        self.planner, self.now_s, self.flown, self.orders = Planner(self.mission.planner), 1000.0, [], {}
        self.percent = dict.fromkeys(self.charts.routes.aircraft, 100.0)
        self.crew, self.swaps, self._swapped_s = set(self.percent), 0, {}

    def _obey(self, name, order):
        self.orders[name] = number, _ = 1 + self.orders.get(name, (0,))[0], order
        if order.action == "fly":
            flight_s, charge_s = track(order.route, self.charts.routes.costs(name))[-1].reached
            self.percent[name] -= 100 * charge_s / self.mission.flight.endurance_s
            self.flown.append((self.now_s, self.now_s + flight_s, name, order.route))
        return number

    def _vehicle(self, name):
        limits, aircraft = self.mission.flight, self.charts.routes.aircraft[name]
        landing_s = max((each[1] for each in self.flown if each[2] == name), default=0)
        is_flying = self.now_s < landing_s
        flight = FlightStatus(
            state="returning" if is_flying else "grounded",
            authority=limits.authority,
            launch=limits.launch,
            home=self.charts.route(name, ("N",)).pad,
            airborne=is_flying,
            battery_percent=self.percent[name],
            spare_s=max(0, usable_s(self.percent[name], limits.reserve_percent, limits.endurance_s)),
            due_s=landing_s - self.now_s if is_flying else None,
            order=OrderResult(number=self.orders[name][0], outcome="accepted") if name in self.orders else None,
        )
        return Vehicle(name, aircraft.pad, flight, NodeTime(boot="b", monotonic_s=self.now_s), self.now_s)

    def run(self, duration_s):
        for _ in range(duration_s // STEP_S):
            self.now_s += STEP_S
            self.controller.vehicles = {name: self._vehicle(name) for name in self.percent}
            self.controller.intents = {}
            self.controller.review(self.now_s)
            nodes = {
                name: replace(node, duty=node.duty and self.ferries.duty(name, self.charts))
                for name, node in self.world.nodes.items()
            }
            self.decision = self.planner.plan(replace(self.world, now_s=self.now_s, nodes=nodes))
            self.controller.intents = self.ferries.intents(self.decision, self.charts, self.now_s)
            self.controller.review(self.now_s)
            for name in filter(self.controller.needs_battery, sorted(self.crew)):
                if self._swapped_s.setdefault(name, self.now_s + self.mission.flight.swap_s) <= self.now_s:
                    self.percent[name], self.swaps = 100.0, self.swaps + 1
                    del self._swapped_s[name]
        return self

    def publish(self, size_bytes, **terms):
        item = Item(f"{len(self.world.items):032x}", size_bytes, size_bytes, **terms)
        self.world = replace(self.world, items={**self.world.items, item.id: item})

    def timetable(self):
        by_ferry = (self.ferries.contacts(name, self.decision, self.charts, self.now_s) for name in self.percent)
        return passages.timetable(by_ferry, self.now_s, 0).areas

    def visits_s(self, area):
        met = (
            each.later(at_s)
            for at_s, _, name, route in self.flown
            for each in passages.contacts(self.charts.routes, name, route)
        )
        return sorted(each.from_s for each in met if each.area == area)


def areas_of(flight):
    return [stop.area for stop in flight[3].stops]


@pytest.fixture(scope="module")
def long_day():
    base = Base().run(60)
    base.promised = {area: [base.now_s + each.from_s for each in own] for area, own in base.timetable().items()}
    return base.run(6000)


def test_every_village_has_its_turn_across_changes_of_battery(long_day):
    for area in VILLAGES:
        visits_s = long_day.visits_s(area)
        assert len(visits_s) >= 3 and max(b - a for a, b in zip(visits_s, visits_s[1:], strict=False)) < 3600  # noqa: RUF007
    assert long_day.swaps >= 6 and min(long_day.percent.values()) >= 25 and long_day.decision.shortfalls == {}


def test_ferries_come_when_the_timetable_said(long_day):
    assert long_day.promised.keys() == VILLAGES.keys()
    for area, promised_s in long_day.promised.items():
        assert promised_s == pytest.approx(long_day.visits_s(area)[: len(promised_s)], abs=2 * STEP_S)


def test_ferries_share_the_sky_only_on_lines_that_keep_apart(long_day):
    together = [
        (a[3], b[3]) for a in long_day.flown for b in long_day.flown if a[2] < b[2] and a[0] < b[1] and b[0] < a[1]
    ]
    separation = long_day.charts.routes.separation
    assert len(together) > 5 and not any(may_meet(lines_of(a), lines_of(b), separation) for a, b in together)


def test_two_ferries_to_one_village_take_turns():
    flown = Base(villages={"N": (0, 2100)}).run(2400).flown
    assert {each[2] for each in flown} == {"ferry-0", "ferry-1"}
    assert all(before[1] <= after[0] for before, after in zip(flown, flown[1:], strict=False))  # noqa: RUF007


def test_an_urgent_notice_changes_the_next_sortie_and_a_dead_anchor_does_not_keep_it():
    base = Base(ferries=1).run(60)
    last = [sortie.areas for sortie in base.decision.sorties][3][-1]
    base.publish(500, urgent=True, area=last)
    base.run(4000)
    assert [areas_of(each)[0] == last for each in base.flown[:4]] == [False, True, True, False]


def test_the_hover_follows_the_bytes_owed():
    base = Base(ferries=1, endurance=1400)
    base.publish(150_000_000, pinned=True, area="E")
    holds_s = {stop.area: stop.hold_s for each in base.run(3000).flown[:4] for stop in each[3].stops}
    assert holds_s == {"N": 10, "E": 60, "S": 10, "W": 10}


def test_nothing_is_promised_before_the_one_approval_that_covers_the_schedule():
    base = Base(ferries=1, authority="approve", launch="approved").run(400)
    proposal = base.controller.record("ferry-0").proposal
    assert {stop.area for route in proposal.schedule for stop in route.stops} == VILLAGES.keys()
    assert (base.flown, base.timetable()) == ([], {})
    commands.approve(base.controller, "ferry-0", "operator", proposal.id)
    assert base.run(20).timetable().keys() == VILLAGES.keys()
    assert len(base.run(3000).flown) >= 4 and base.swaps >= 2 and base.orders["ferry-0"][1].approved_by == "operator"
    commands.stop(base.controller, "ferry-0", "operator", "return")
    count = len(base.flown)
    assert (len(base.run(2000).flown), base.timetable()) == (count, {})


def test_a_ferry_whose_battery_nobody_changes_starves_no_village():
    base = Base()
    base.crew = {"ferry-0"}
    base.run(6000)
    assert base.controller.needs_battery("ferry-1") and all(base.visits_s(area)[-1] > 3000 for area in VILLAGES)
    base.crew.add("ferry-1")
    assert any(name == "ferry-1" and at_s > 7000 for at_s, _, name, _ in base.run(1500).flown)


def test_a_higher_village_that_is_added_in_flight_is_not_flown_to_at_the_old_altitude():
    before = survey(mission_over({"Low": (600, 0, HOME_AMSL_M)}), None).charts.routes
    old = clear_route(before, Traffic("ferry-0", []), [Goal(HOME.moved(600, 0), 10, "Low")], [])
    sites = {**before.sites, "High": Site(HOME.moved(600, 900), 1570)}
    after = Routes(before.flight, before.range_m, None, sites, before.aircraft)
    own = Traffic("ferry-0", [old], old.position(old.stops[0]))
    new = clear_route(after, own, [Goal(sites["High"].place, 10, "High")], [])
    assert (old.altitude_amsl_m, [each.altitude_amsl_m for each in new.lead_in]) == (1540, [1540, 1610, 1610])
    assert new.lead_in[0].place == new.lead_in[1].place


def test_a_later_time_that_has_been_given_out_stands_when_its_cause_has_gone():
    base = Base(ferries=1, endurance=1400).run(60)
    at_first, items = base.timetable(), base.world.items
    base.publish(150_000_000, pinned=True)
    told = {area: [base.now_s + each.from_s for each in own] for area, own in base.run(STEP_S).timetable().items()}
    base.world = replace(base.world, items=items)
    now = {area: [base.now_s + each.from_s for each in own] for area, own in base.run(STEP_S).timetable().items()}
    assert (
        now["W"][1] == pytest.approx(told["W"][1], abs=2 * STEP_S) and now["W"][1] > 1060 + at_first["W"][1].from_s + 50
    )
