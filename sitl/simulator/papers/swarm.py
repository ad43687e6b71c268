"""Zhong et al.'s model: drones wander among the areas of access points, and cache clips of videos for each other."""

import math
import random
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import Field

from coordinator.planning.planner import Planner
from coordinator.planning.world import Access, Item, NodeView, Physics, World
from onboard.rules.providers import Prospect, ranked
from sitl.simulator.scenario import Counts, Method, Progress, Scenario, Tally, items_of
from sitl.simulator.store import SimulatedStore
from skycache.config.settings import Size
from skycache.geo.plane import Point

_HOP_S, _NEIGHBOUR_S, _SERVER_S = 0.01, 0.08, 0.2  # to the first byte; the paper gives none of these


@dataclass(eq=False)
class _Drone:
    name: str
    place: Point
    store: SimulatedStore
    goal: Point
    speed_m_s: float = 0
    area: str | None = None
    held: set[str] = field(default_factory=set)


class Swarm(Scenario):
    metric: ClassVar[str] = "hit_ratio"

    drones: int = Field(ge=1, le=5000)
    areas: int = Field(ge=1, le=200)
    side_m: float = Field(gt=0)
    area_radius_m: float = Field(gt=0)
    range_m: float = Field(gt=0)
    link_mbit_s: float = Field(gt=0, alias="link_mbit_s")
    slowest_m_s: float = Field(gt=0)
    fastest_m_s: float = Field(gt=0)
    videos: int = Field(ge=1, le=1000)
    clips: int = Field(ge=1, le=1000)  # in each video
    clip_bytes: Size = Field(gt=0)
    storage_share: float = Field(gt=0, le=1)  # of the library, on each drone
    requests_per_s: float = Field(gt=0, alias="requests_per_s")

    def _somewhere(self, chance: random.Random) -> Point:
        return chance.uniform(0, self.side_m), chance.uniform(0, self.side_m)

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        chance, tally, planner = random.Random(seed), Tally(), Planner(method.planner)
        items = items_of([self.clip_bytes] * self.videos * self.clips)
        weights = [weight for weight in [chance.uniform(2, 20) for _ in range(self.videos)] for _ in range(self.clips)]
        centres = {f"area {number}": self._somewhere(chance) for number in range(self.areas)}
        capacity_bytes = round(self.storage_share * len(items)) * self.clip_bytes
        places = [self._somewhere(chance) for _ in range(self.drones)]
        drones = [
            _Drone(f"drone {n}", place, SimulatedStore(capacity_bytes, method.policy), place)
            for n, place in enumerate(places)
        ]
        counts, plan_s = {area: Counts() for area in centres}, 0.0
        for now_s in range(int(self.duration_s)):
            for drone in drones:
                self._move(drone, centres, chance, tally)
            if now_s >= plan_s:
                plan_s += method.planner.frame_s
                self._plan(
                    planner, method, drones, items, centres, {a: c.at(now_s) for a, c in counts.items()}, now_s, tally
                )
                progress(now_s / self.duration_s)
            covered = [drone for drone in drones if drone.area]
            members = {area: [drone for drone in covered if drone.area == area] for area in centres}
            for item in chance.choices(items, weights, k=int(self.requests_per_s + chance.random())) if covered else ():
                drone = chance.choice(covered)
                counts[drone.area or ""].add(item.id, now_s)
                source, delay_s = self._fetch(drone, item, members, centres)
                if method.planner.strategy == "none":
                    drone.store.read(item, now_s)
                    drone.held = set(drone.store.ledger.copies)
                tally.uplink_bytes += item.size_bytes * (source == "origin")
                if now_s >= self.warm_up_s:
                    tally.count(source, delay_s)
        tally.flight_s = self.drones * self.duration_s
        return tally.figures(("local", "peer"))

    def _move(self, drone: _Drone, centres: dict[str, Point], chance: random.Random, tally: Tally) -> None:
        """By random waypoints. A drone is handed over only when it has left its area."""
        if math.dist(drone.place, drone.goal) <= drone.speed_m_s:
            drone.goal, drone.speed_m_s = self._somewhere(chance), chance.uniform(self.slowest_m_s, self.fastest_m_s)
        step = drone.speed_m_s / (math.dist(drone.place, drone.goal) or 1)
        drone.place = (
            drone.place[0] + step * (drone.goal[0] - drone.place[0]),
            drone.place[1] + step * (drone.goal[1] - drone.place[1]),
        )
        tally.flown_m += drone.speed_m_s
        if drone.area is None or math.dist(drone.place, centres[drone.area]) > self.area_radius_m:
            nearest = min(centres, key=lambda area: math.dist(drone.place, centres[area]))
            drone.area = nearest if math.dist(drone.place, centres[nearest]) <= self.area_radius_m else None

    def _stay_s(self, drone: _Drone, centre: Point) -> float:
        """Eq. 14: the distance to the edge, along its course, over its speed."""
        length_m = math.dist(drone.place, drone.goal) or 1
        x, y = drone.place[0] - centre[0], drone.place[1] - centre[1]
        along_m = (x * (drone.goal[0] - drone.place[0]) + y * (drone.goal[1] - drone.place[1])) / length_m
        return (math.sqrt(max(0, along_m**2 + self.area_radius_m**2 - x * x - y * y)) - along_m) / drone.speed_m_s

    def _plan(
        self,
        planner: Planner,
        method: Method,
        drones: list[_Drone],
        items: list[Item],
        centres: dict[str, Point],
        counts: dict[str, dict[str, float]],
        now_s: float,
        tally: Tally,
    ) -> None:
        """As in the paper, a frame is taken to be long enough for its copying."""
        nodes = {
            d.name: NodeView(
                d.name,
                "anchor",
                d.store.ledger.capacity_bytes,
                d.area,
                d.place,
                dict.fromkeys(d.held, -1),
                stay_s=self._stay_s(d, centres[d.area]),
            )
            for d in drones
            if d.area
        }
        access = {
            area: [
                Access(n.name, min(1, n.stay_s / method.planner.frame_s), "chance")
                for n in nodes.values()
                if n.area == area
            ]
            for area in centres
        }
        physics = Physics(link_bytes_per_s=self.link_mbit_s * 125_000)
        holdings = planner.plan(
            World(now_s, {i.id: i for i in items}, nodes, centres, counts, physics, access=access)
        ).holdings
        for drone in drones:
            if drone.name in holdings:
                planned = {item for item, _ in holdings[drone.name]}
                tally.copied_bytes += len(planned - drone.held) * self.clip_bytes
                drone.held = planned

    def _fetch(
        self, drone: _Drone, item: Item, members: dict[str, list[_Drone]], centres: dict[str, Point]
    ) -> tuple[str, float]:
        """Its own area, then the neighbouring ones, then the server."""
        assert drone.area
        if item.id in drone.held:
            return "local", 0
        hops = {
            o: math.ceil(math.dist(o.place, drone.place) / self.range_m) or 1
            for o in members[drone.area]
            if item.id in o.held
        }
        prospects = {
            other: Prospect(count * _HOP_S, self.link_mbit_s * 125_000 / count) for other, count in hops.items()
        }
        if prospects:
            return "peer", prospects[ranked(prospects, item.size_bytes, 1_000_000)[0]].delay_s
        near = (area for area in centres if math.dist(centres[area], centres[drone.area]) <= 2 * self.area_radius_m)
        return (
            ("neighbour", _NEIGHBOUR_S)
            if any(item.id in o.held for area in near for o in members[area])
            else ("origin", _SERVER_S)
        )
