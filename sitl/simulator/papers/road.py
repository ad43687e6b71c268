"""The geolocation paper's model: vehicles on a two-way road, a roadside unit for each stretch, and one drone."""

import math
import random
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import Field

from coordinator.planning.planner import Planner
from coordinator.planning.world import Access, Item, NodeView, Physics, World
from onboard.rules.providers import Prospect
from sitl.simulator.scenario import Counts, Method, Progress, Scenario, Tally, Zipf, items_of
from skycache.config.settings import Size

DRONE = "drone"
_BANDWIDTH_HZ = 10e6
_CARRIER_HZ = 2e9
_BUDGET_DB = 104  # transmit power over noise
_URBAN = 9.61, 0.16, 1, 20  # the sight curve's two constants, then the extra loss in dB with sight and without


def air_to_ground_bytes_per_s(along_m: float, height_m: float) -> float:
    """Eqs. 7 to 10: the path loss is averaged by the probability of a line of sight."""
    a, b, seen_db, hidden_db = _URBAN
    sight = 1 / (1 + a * math.exp(-b * (math.degrees(math.atan2(height_m, abs(along_m))) - a)))
    free_space_db = 20 * math.log10(4 * math.pi * _CARRIER_HZ * math.hypot(along_m, height_m) / 3e8)
    loss_db = free_space_db + sight * seen_db + (1 - sight) * hidden_db
    return _BANDWIDTH_HZ * math.log2(1 + 10 ** ((_BUDGET_DB - loss_db) / 10)) / 8


@dataclass(eq=False)
class _Vehicle:
    at_m: float
    speed_m_s: float  # its sign is its direction
    held: set[str]
    asking: list[tuple[Item, str, float]] = field(default_factory=list)


class Road(Scenario):
    metric: ClassVar[str] = "mean_delay_s"

    stretches: int = Field(ge=1, le=50)
    stretch_m: float = Field(gt=0)
    vehicles: int = Field(ge=1, le=2000)
    vehicle_speed_m_s: float = Field(gt=0)
    drone_speed_m_s: float = Field(gt=0)
    height_m: float = Field(gt=0)
    battery_s: float = Field(gt=0, alias="battery_s")
    vehicle_range_m: float = Field(ge=0)
    unit_range_m: float = Field(ge=0)
    drone_range_m: float = Field(ge=0)
    link_mbit_s: float = Field(gt=0, alias="link_mbit_s")
    common_objects: int = Field(ge=1, le=5000)
    local_objects: int = Field(ge=0, le=5000)  # for each stretch
    size_bytes: Size = Field(gt=0)
    vehicle_slots: int = Field(ge=0)
    unit_slots: int = Field(ge=0)
    drone_slots: int = Field(ge=0)
    zipf: float = Field(ge=0, le=10)
    requests_per_s: float = Field(gt=0, alias="requests_per_s")
    tolerable_delay_s: float = Field(ge=0, alias="tolerable_delay_s")

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        traffic = _Traffic(self, method, random.Random(seed))
        for now_s in range(int(self.duration_s)):
            traffic.step(now_s)
            progress(now_s / self.duration_s)
        return traffic.tally.figures()


class _Traffic:
    def __init__(self, road: Road, method: Method, chance: random.Random) -> None:
        self.tally = Tally(flight_s=road.duration_s, extra={"replacements": road.duration_s // road.battery_s})
        self._road, self._method, self._chance, self._planner = road, method, chance, Planner(method.planner)
        self._length_m = road.stretches * road.stretch_m
        # Each unit stands a quarter of the way along its stretch, and the drone hovers where units reach least.
        self._units = {f"stretch {n}": (n + 0.25) * road.stretch_m for n in range(road.stretches)}
        self._posts = {area: (at_m + road.stretch_m / 2, 0.0) for area, at_m in self._units.items()}
        items = items_of([road.size_bytes] * (road.common_objects + road.stretches * road.local_objects))
        self._common, self._rankings = items[: road.common_objects], {}
        for number, area in enumerate(self._units):
            ranking = list(self._common)
            for item in items[road.common_objects + number * road.local_objects :][: road.local_objects]:
                ranking.insert(chance.randint(0, len(ranking)), item._replace(area=area))
            self._rankings[area] = ranking
        self._items = {item.id: item for ranking in self._rankings.values() for item in ranking}
        self._zipf, self._common_zipf = (
            Zipf(road.common_objects + road.local_objects, road.zipf),
            Zipf(road.common_objects, road.zipf),
        )
        self._vehicles = [
            self._vehicle(chance.uniform(0, self._length_m), chance.choice((1, -1))) for _ in range(road.vehicles)
        ]
        self._counts = {area: Counts() for area in self._units}
        self._held: dict[str, set[str]] = {}
        self._post, self._drone_m, self._plan_s = next(iter(self._units)), 0.0, 0.0

    def _vehicle(self, at_m: float, direction: int) -> _Vehicle:
        speed_m_s = self._road.vehicle_speed_m_s * min(1.4, max(0.6, self._chance.gauss(1, 0.15)))
        held = {self._common[self._common_zipf.draw(self._chance)].id for _ in range(self._road.vehicle_slots)}
        return _Vehicle(at_m, direction * speed_m_s, held)

    def _area(self, at_m: float) -> str:
        return f"stretch {min(self._road.stretches - 1, max(0, int(at_m / self._road.stretch_m)))}"

    def step(self, now_s: float) -> None:
        road, chance = self._road, self._chance
        if now_s >= self._plan_s:
            self._plan_s += self._method.planner.frame_s
            self._plan(now_s)
        move_m = max(-road.drone_speed_m_s, min(road.drone_speed_m_s, self._posts[self._post][0] - self._drone_m))
        self._drone_m, self.tally.flown_m = self._drone_m + move_m, self.tally.flown_m + abs(move_m)
        for vehicle in chance.choices(self._vehicles, k=int(road.requests_per_s + chance.random())):
            item = self._rankings[area := self._area(vehicle.at_m)][self._zipf.draw(chance)]
            self._counts[area].add(item.id, now_s)
            vehicle.asking.append((item, area, now_s))
        for vehicle in self._vehicles:
            vehicle.asking = [asked for asked in vehicle.asking if not self._settle(vehicle, asked[0], asked[2], now_s)]
            vehicle.at_m = (vehicle.at_m + vehicle.speed_m_s) % self._length_m

    def _plan(self, now_s: float) -> None:
        road = self._road
        nodes = {
            a: NodeView(a, "anchor", road.unit_slots * road.size_bytes, a, (at_m, 0)) for a, at_m in self._units.items()
        }
        nodes[DRONE] = NodeView(
            DRONE, "reserve", road.drone_slots * road.size_bytes, self._post, (self._drone_m, 0), can_fly=True
        )
        driven_m = road.vehicle_speed_m_s * road.tolerable_delay_s
        access = {
            area: [Access(area, min(1, (2 * road.unit_range_m + driven_m) / road.stretch_m), "chance")]
            for area in self._units
        }
        access[self._post].append(Access(DRONE, min(1, (2 * road.drone_range_m + driven_m) / road.stretch_m), "chance"))
        waiting = {
            area: [item.id for v in self._vehicles for item, where, _ in v.asking if where == area]
            for area in self._units
        }
        counts = {area: counts.at(now_s) for area, counts in self._counts.items()}
        physics = Physics(road.tolerable_delay_s, road.drone_speed_m_s)
        decision = self._planner.plan(
            World(now_s, self._items, nodes, self._posts, counts, physics, waiting=waiting, access=access)
        )
        held = {name: {item for item, _ in parts} for name, parts in decision.holdings.items()}
        self.tally.copied_bytes += road.size_bytes * sum(
            len(items - self._held.get(name, set())) for name, items in held.items()
        )
        self._held, self._post = held, decision.posts.get(DRONE, (self._post,))[0]

    def _prospect(
        self, vehicle: _Vehicle, at_m: float, speed_m_s: float, range_m: float, bytes_per_s: float
    ) -> Prospect | None:
        ahead_m, closing_m_s = at_m - vehicle.at_m, vehicle.speed_m_s - speed_m_s
        left_s = (range_m + math.copysign(1, closing_m_s) * ahead_m) / abs(closing_m_s) if closing_m_s else math.inf
        return Prospect(0, bytes_per_s, contact_left_s=left_s) if abs(ahead_m) <= range_m else None

    def _settle(self, vehicle: _Vehicle, item: Item, asked_s: float, now_s: float) -> bool:
        """The five paths in the paper's order. A source counts only if the contact will outlast the transfer."""
        road, rate = self._road, self._road.link_mbit_s * 125_000
        others = sorted(
            (o for o in self._vehicles if o is not vehicle and item.id in o.held),
            key=lambda o: o.speed_m_s * vehicle.speed_m_s < 0,
        )
        units = [at_m for area, at_m in self._units.items() if item.id in self._held.get(area, ())]
        paths = [("peer", self._prospect(vehicle, o.at_m, o.speed_m_s, road.vehicle_range_m, rate)) for o in others]
        paths += [("peer", self._prospect(vehicle, at_m, 0, road.unit_range_m, rate)) for at_m in units]
        down = air_to_ground_bytes_per_s(self._drone_m - vehicle.at_m, road.height_m)
        ups = [
            air_to_ground_bytes_per_s(self._drone_m - at_m, road.height_m)
            for at_m in units
            if abs(self._drone_m - at_m) <= road.drone_range_m + road.unit_range_m
        ]
        rates = [down] * (item.id in self._held.get(DRONE, ())) + [1 / (1 / up + 1 / down) for up in ups]
        paths += [("ferry", self._prospect(vehicle, self._drone_m, 0, road.drone_range_m, each)) for each in rates]
        usable = [
            (source, p.expected_s(item.size_bytes))
            for source, p in paths
            if p and p.expected_s(item.size_bytes) <= p.contact_left_s
        ]
        source, transfer_s = ("local", 0.0) if item.id in vehicle.held else usable[0] if usable else ("none", 0.0)
        if source == "none" and now_s - asked_s < road.tolerable_delay_s:
            return False
        if asked_s >= road.warm_up_s:
            self.tally.count(source, now_s - asked_s + transfer_s)
        return True
