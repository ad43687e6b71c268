"""A whole deployment in steps of a second: ferries fly and change batteries, links are shared, and news is carried.

Nodes use the real ledger and the real order of loading. The planner knows only what has reached the base.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from coordinator.movement.charts import RouteCharts
from coordinator.planning.ferry.timetable import leads_s, period_s
from coordinator.planning.planner import Planner
from coordinator.planning.world import BASE, Decision, Duty, Item, NodeView, Part, Physics, Tour, Visit, World
from onboard.mesh.load import Wish, arrange, can_be_in_time
from sitl.simulator.scenario import Counts, Method, Progress, Tally
from sitl.simulator.store import SimulatedStore
from skycache.geo.costs import WAYPOINT_S
from skycache.geo.places import FlatMap
from skycache.geo.plane import Point
from skycache.protocol.envelopes import NodeRole
from skycache.protocol.plans import PLANNED_SHARE
from skycache.protocol.reports import MAX_WANTS
from skycache.protocol.segments import indices, segment_bytes
from skycache.protocol.tracks import each_second, track

GROUND = "ground"


@dataclass(frozen=True)
class Site:
    name: str
    place: Point
    population: float
    capacity_bytes: float
    uplink: bool = False


@dataclass(frozen=True)
class Setting:
    sites: Sequence[Site]
    ferry_capacities_bytes: Sequence[float]
    base: Point
    physics: Physics
    plan_every_s: float
    charts: RouteCharts | None = None  # a mission's, whose aircraft are the ferries. None: the ground is flat.
    flat: FlatMap | None = None  # of the places, where there are charts


@dataclass(frozen=True)
class Report:
    at_s: float
    counts: Counts
    holdings: Mapping[str, int]
    wants: Sequence[str]
    waiting: Sequence["Asked"]
    requests: int


@dataclass
class Asked:
    item: Item
    at_s: float


@dataclass(eq=False)
class Drone:
    name: str
    store: SimulatedStore
    place: Point
    site: Site | None = None  # None for a ferry
    decision: tuple[float, Decision] = field(
        default_factory=lambda: (-1.0, Decision({}))
    )  # the newest that it has heard
    reports: dict[str, Report] = field(default_factory=dict)
    counts: Counts = field(default_factory=Counts)
    log: list[str] = field(default_factory=list)
    waiting: list[Asked] = field(default_factory=list)
    wants: dict[str, int] = field(default_factory=dict)
    peers: list["Drone | None"] = field(default_factory=list)  # None is the ground node, which has everything
    queue: deque[Part] = field(default_factory=deque)
    basis: tuple[object, ...] | None = None
    offers: object = None
    is_behind: bool = False
    credit_bytes: float = 0
    flight: Iterator[None] | None = None
    next_area: str = BASE
    duty: Duty | None = None
    amsl_m: float | None = None  # where it is not known, only distances on the map count


def _distance_m(one: Drone, other: Drone) -> float:
    across_m = math.dist(one.place, other.place)
    return across_m if one.amsl_m is None or other.amsl_m is None else math.hypot(across_m, one.amsl_m - other.amsl_m)


class Fleet:
    def __init__(self, setting: Setting, items: Sequence[Item], method: Method, warm_up_s: float) -> None:
        self.tally, self.now_s = Tally(), 0.0
        self.items = {item.id: item for item in items}
        self._wishes = {item.id: Wish(item.id, item.size_bytes, item.whole[1]) for item in items}
        self._setting, self._physics, self._warm_up_s = setting, setting.physics, warm_up_s
        self._planner = Planner(method.planner)

        def store(capacity_bytes: float) -> SimulatedStore:
            return SimulatedStore(capacity_bytes, method.policy, exact=False)

        self.anchors = {
            site.name: Drone(site.name, store(site.capacity_bytes), site.place, site) for site in setting.sites
        }
        charts, sizes = setting.charts, setting.ferry_capacities_bytes
        names = list(charts.routes.aircraft) if charts else [f"ferry {n}" for n in range(len(sizes))]
        self.ferries = [Drone(name, store(size), setting.base) for name, size in zip(names, sizes, strict=True)]
        self._drones = [*self.anchors.values(), *self.ferries]
        self._coordinator = Drone(GROUND, store(0), setting.base)  # what the coordinator has heard, and has said
        self._heard: dict[str, int] = {}
        self.world: World | None = None
        for ferry in self.ferries:
            ferry.flight, ferry.duty = self._fly(ferry), Duty(True, charts.fresh_s(ferry.name)) if charts else None
        for area, drone in {**self.anchors, BASE: self._coordinator}.items():
            if charts and (site := charts.routes.sites.get(area)) and math.isfinite(site.ground_amsl_m):
                drone.amsl_m = site.antenna.altitude_amsl_m

    @property
    def tours(self) -> Sequence[Tour]:
        return self._coordinator.decision[1].tours

    def run(
        self, duration_s: float, requests: Callable[[float], Iterator[tuple[str, Item]]], progress: Progress
    ) -> Tally:
        plan_s = 0.0
        for second in range(int(duration_s)):
            self.now_s = second
            if second >= plan_s:
                plan_s += self._setting.plan_every_s
                self._plan()
                progress(second / duration_s)
            for ferry in self.ferries:
                next(ferry.flight or iter(()), None)
            self._meet()
            for area, item in requests(second):
                self._ask(self.anchors[area], item)
            for drone in self._drones:
                self._transfer(drone)
        return self.tally

    def _plan(self) -> None:
        reports, requests = self._coordinator.reports, []
        nodes = {GROUND: NodeView(GROUND, "ground", 0, place=self._setting.base)}
        for drone in self._drones:
            report, room_bytes = reports.get(drone.name), PLANNED_SHARE * drone.store.ledger.capacity_bytes
            links = frozenset(
                peer.name if peer else GROUND for peer in drone.peers if drone.site and (not peer or peer.site)
            )
            role: NodeRole = "anchor" if drone.site else "ferry"
            area = drone.name if drone.site else None
            held = report.holdings if report else {}
            nodes[drone.name] = NodeView(
                drone.name,
                role,
                room_bytes,
                area,
                drone.place,
                held,
                links,
                can_fly=not drone.site,
                is_heard=bool(drone.site and drone.site.uplink),
                duty=drone.duty,
            )
            if report and area:
                requests += [(area, item) for item in drone.log[self._heard.get(area, 0) : report.requests]]
                self._heard[area] = report.requests
        sites = self._setting.sites
        counts = {site.name: reports[site.name].counts.at(self.now_s) for site in sites if site.name in reports}
        places, populations = {site.name: site.place for site in sites}, {site.name: site.population for site in sites}
        self.world = World(
            self.now_s,
            self.items,
            nodes,
            places,
            counts,
            self._physics,
            self._setting.base,
            populations,
            requests,
            charts=self._setting.charts,
        )
        self._coordinator.decision = self.now_s, self._planner.plan(self.world)

    def _fly(self, ferry: Drone) -> Iterator[None]:
        """A new tour begins at the base. So does a new battery, when the one aboard would not last the lap."""
        physics, battery_s, is_first = self._physics, self._physics.endurance_s, True
        while True:
            if ferry.decision[1].groups:
                yield from self._fly_a_sortie(ferry)
                continue
            tour = self._tour_of(ferry)
            if tour is None or (
                is_first and self.now_s < tour.lap_s * tour.ferries.index(ferry.name) / len(tour.ferries)
            ):
                yield
                continue
            is_first, began_s = False, self.now_s
            if battery_s < tour.lap_s + 2 * math.hypot(*tour.visits[0].offset) / physics.speed_m_s:
                yield from self._fly_to(ferry, Visit(BASE, 0, 0))
                self.tally.flight_s += self.now_s - began_s
                yield from (None for _ in range(round(physics.swap_s + physics.vertical_s)))
                battery_s, began_s = physics.endurance_s, self.now_s
            for visit, following in zip(tour.visits, (*tour.visits[1:], tour.visits[0]), strict=True):
                ferry.next_area = following.area
                yield from (None for _ in range(round(visit.hold_s + WAYPOINT_S)))
                yield from self._fly_to(ferry, following, visit.leg_s - WAYPOINT_S if self._setting.charts else None)
            battery_s -= self.now_s - began_s
            self.tally.flight_s += self.now_s - began_s

    def _fly_a_sortie(self, ferry: Drone) -> Iterator[None]:
        """The next one, if its time has come. The crew is never late with a battery."""
        (decided_s, decision), duty, charts = ferry.decision, ferry.duty, self._setting.charts
        assert duty and charts and self._setting.flat
        sortie = next((each for each in decision.sorties if each.ferry == ferry.name and not each.order), None)
        if (
            not sortie
            or self.now_s < sortie.takeoff_s
            or decided_s < duty.landed_s
            or not (route := charts.route_of(sortie))
        ):
            yield
            return
        charge_s = (charts.fresh_s(ferry.name) if sortie.swap else duty.charge_s) - sortie.charge_s
        flying = sortie._replace(takeoff_s=self.now_s, order=1 + int(self.now_s))
        ferry.duty, ferry.next_area = Duty(True, charge_s, sortie=flying, is_flying=True), sortie.areas[0]
        for east_m, north_m, amsl_m in each_second(
            track(route, charts.routes.costs(ferry.name)), self._setting.flat
        ).tolist():
            self.tally.flown_m += math.dist(ferry.place, (east_m, north_m))
            self.tally.flight_s += 1
            ferry.place, ferry.amsl_m = (east_m, north_m), amsl_m
            yield
        ferry.duty = Duty(True, charge_s, self.now_s)

    def _fly_to(self, ferry: Drone, visit: Visit, taking_s: float | None = None) -> Iterator[None]:
        x, y = self.anchors[visit.area].place if visit.area != BASE else self._setting.base
        target = x + visit.offset[0], y + visit.offset[1]
        speed_m_s = math.dist(ferry.place, target) / max(1, taking_s) if taking_s else self._physics.speed_m_s
        while (left_m := math.dist(ferry.place, target)) > 1e-6:
            step, (x, y) = min(1, speed_m_s / left_m), ferry.place
            ferry.place = x + step * (target[0] - x), y + step * (target[1] - y)
            self.tally.flown_m += step * left_m
            yield

    @staticmethod
    def _tour_of(ferry: Drone) -> Tour | None:
        return next((tour for tour in ferry.decision[1].tours if ferry.name in tour.ferries), None)

    def _meet(self) -> None:
        range_m = self._physics.range_m
        for drone in self._drones:
            peers: list[Drone | None] = [o for o in self._drones if o is not drone and _distance_m(o, drone) <= range_m]
            peers += [None] * (_distance_m(drone, self._coordinator) <= range_m)
            is_news, drone.peers = peers != drone.peers, peers
            if is_news or self.now_s % 10 == 0:
                # An uplink carries envelopes too.
                for other in (
                    *(peer or self._coordinator for peer in peers),
                    *[self._coordinator] * bool(drone.site and drone.site.uplink),
                ):
                    self._trade(drone, other)
                if peers and (is_news or drone.basis is None or drone.basis[0] != drone.decision[0] or not drone.site):
                    self._arrange(drone)

    def _trade(self, drone: Drone, other: Drone) -> None:
        if drone.name not in drone.reports or drone.reports[drone.name].at_s < self.now_s:
            wants = sorted(drone.wants, key=lambda item: -drone.wants[item])
            drone.reports[drone.name] = Report(
                self.now_s, drone.counts.copy(), drone.store.holdings(), wants, list(drone.waiting), len(drone.log)
            )
        drone.decision = other.decision = max(drone.decision, other.decision, key=lambda pair: pair[0])
        for giver, taker in ((drone, other), (other, drone)):
            for name, report in giver.reports.items():
                if name not in taker.reports or taker.reports[name].at_s < report.at_s:
                    taker.reports[name] = report

    def _arrange(self, drone: Drone) -> None:
        decision, tour = drone.decision[1], self._tour_of(drone)
        queues = [sorted(drone.wants, key=lambda item: -drone.wants[item])]
        queues += [list(drone.reports[area].wants) for area in (tour.areas if tour else ()) if area in drone.reports]
        wants = [item for turn in itertools.zip_longest(*queues) for item in turn if item]
        leg = decision.legs.get(drone.name, {}).get(drone.next_area, [])
        awaited = list(self._awaited(drone, tour)) if tour else []
        if drone.basis != (basis := (drone.decision[0], drone.next_area, wants, awaited)):
            drone.basis = basis
            planned = [
                Wish(item, self.items[item].size_bytes, mask)
                for item, mask in (*leg, *decision.holdings.get(drone.name, ()))
            ]
            wished = [self._wishes[item] for item in wants]
            ledger = drone.store.ledger
            ledger.plan(
                arrange(
                    ledger.capacity_bytes, (), awaited, wished, planned, len(leg) + decision.firm.get(drone.name, 0)
                )
            )
            ledger.policy.advise(None, self.world.demand.pooled if self.world else {})
        drone.queue = deque(part for part in drone.store.ledger.planned.items() if part[1] & ~drone.store.held(part[0]))

    def _awaited(self, ferry: Drone, tour: Tour) -> Iterator[tuple[Wish, float]]:
        for area, lead_s in leads_s(tour, self._physics).items():
            for asked in ferry.reports[area].waiting if area in ferry.reports else ():
                patience_s = asked.at_s + self._physics.tolerable_delay_s - self.now_s
                if can_be_in_time(patience_s, lead_s, is_aboard=bool(ferry.store.held(asked.item.id))):
                    yield self._wishes[asked.item.id], 1

    def _ask(self, anchor: Drone, item: Item) -> None:
        anchor.counts.add(item.id, self.now_s)
        anchor.log.append(item.id)
        if anchor.store.has(item):
            self._serve(anchor, Asked(item, self.now_s), "local")
        else:
            anchor.waiting.append(Asked(item, self.now_s))

    def _serve(self, anchor: Drone, asked: Asked, source: str) -> None:
        if source != "none":
            anchor.store.read(asked.item, self.now_s)
            anchor.wants.pop(asked.item.id, None)
        if asked.at_s >= self._warm_up_s:
            self.tally.count(source, self.now_s - asked.at_s)

    def _offered(self, drone: Drone, item: Item) -> int:
        """By the peers in reach, or through one that stays put."""
        offered = 0
        for peer in (
            *drone.peers,
            *(far for near in drone.peers if near and near.site and drone.site for far in near.peers),
        ):
            offered |= peer.store.held(item.id) if peer else item.whole[1]
        return offered

    def _transfer(self, drone: Drone) -> None:
        """One radio, shared with the peers that are also receiving. Residents go before the plan."""
        sharers = 1 + sum(bool(peer and (peer.queue or peer.waiting)) for peer in drone.peers)
        drone.credit_bytes = min(drone.credit_bytes, 0) + self._physics.link_bytes_per_s / sharers if drone.peers else 0
        if drone.waiting:
            offers = [peer and peer.store.ledger.used_bytes for peer in drone.peers]
            # Everyone looks again only if a peer has something new; otherwise only the newest and the oldest need to.
            looked_s = -1 if drone.peers and (drone.is_behind or offers != drone.offers) else self.now_s
            due_s = self.now_s - self._physics.tolerable_delay_s
            drone.waiting = [a for a in drone.waiting if due_s < a.at_s < looked_s or not self._settle(drone, a)]
            drone.offers, drone.is_behind = offers, drone.credit_bytes <= 0
        while drone.queue and drone.credit_bytes > 0:
            item_id, mask = drone.queue[0]
            item = self.items[item_id]
            index = next(indices(mask & ~drone.store.held(item_id) & self._offered(drone, item)), None)
            if index is None or not drone.store.put(item, 1 << index, self.now_s):
                drone.queue.popleft()
                if drone.store.has(item):
                    drone.wants.pop(item_id, None)
            else:
                drone.credit_bytes -= segment_bytes(item.size_bytes, index)
                self.tally.copied_bytes += segment_bytes(item.size_bytes, index)

    def _settle(self, anchor: Drone, asked: Asked) -> bool:
        item, physics = asked.item, self._physics
        if anchor.credit_bytes > 0 and not item.whole[1] & ~anchor.store.held(item.id) & ~self._offered(anchor, item):
            anchor.credit_bytes -= item.size_bytes
            self._serve(anchor, asked, "ferry" if any(peer and not peer.site for peer in anchor.peers) else "peer")
            return True
        has_ferry = asked.at_s < self.now_s or period_s(anchor.decision[1].tours, anchor.name, physics) is not None
        if self.now_s - asked.at_s < physics.tolerable_delay_s and (has_ferry or anchor.peers):
            return False
        if anchor.site and anchor.site.uplink:
            self.tally.uplink_bytes += item.size_bytes
            self._serve(anchor, asked, "origin")
        else:
            anchor.wants[item.id] = anchor.wants.pop(item.id, 0) + 1
            if len(anchor.wants) > MAX_WANTS:
                del anchor.wants[min(anchor.wants, key=anchor.wants.__getitem__)]
            self._serve(anchor, asked, "none")
        return True
