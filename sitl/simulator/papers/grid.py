"""Park et al.'s model: a drone over each zone of a grid, a secondary in each, and a slow radio shared hop by hop."""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from pydantic import Field

from coordinator.planning.planner import Planner
from coordinator.planning.world import Decision, Item, NodeView, Physics, World
from sitl.simulator.scenario import Counts, Method, Progress, Scenario, Tally, Zipf, items_of
from sitl.simulator.store import SimulatedStore
from skycache.config.settings import Size
from skycache.protocol.segments import mask_bytes

Zone = tuple[int, int]

_INTERFERING_HOPS = 4  # farther apart than this, two hops of one path can send at the same time
_PLAN_S = 3600


class Grid(Scenario):
    metric: ClassVar[str] = "mean_delay_s"

    side: int = Field(ge=1, le=12)
    secondaries: bool
    spacing_m: float = Field(gt=0)
    speed_m_s: float = Field(gt=0)
    link_mbit_s: float = Field(gt=0, alias="link_mbit_s")
    uplink_mbit_s: float = Field(gt=0, alias="uplink_mbit_s")
    capacity_bytes: Size = Field(gt=0)
    objects: int = Field(ge=1, le=10_000)
    smallest_bytes: Size = Field(gt=0)
    largest_bytes: Size = Field(gt=0)
    zipf: float = Field(ge=0, le=10)
    request_interval_s: float = Field(gt=0, alias="request_interval_s")

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        chance = random.Random(seed)
        items = items_of([chance.uniform(self.smallest_bytes, self.largest_bytes) for _ in range(self.objects)])
        mesh, zipf, next_s = _Mesh(self, method, items), Zipf(self.objects, self.zipf), 0.0
        while (next_s := next_s + chance.expovariate(1 / self.request_interval_s)) < self.duration_s:
            mesh.advance_to(next_s)
            mesh.ask((chance.randrange(self.side), chance.randrange(self.side)), items[zipf.draw(chance)])
            progress(next_s / self.duration_s)
        mesh.advance_to(math.inf)
        return mesh.tally.figures()


@dataclass(eq=False)
class _Flow:
    """One object's parts, one after another: each with the zones that it crosses, or None for the uplink."""

    zone: Zone
    item: Item
    parts: list[tuple[list[Zone] | None, float]]
    began_s: float
    source: str
    copier: tuple[str, int] | None = None  # the node and segments, if this is background copying
    bytes_per_s: float = 0
    from_s: float = 0  # when the drones that are flying in for it will be there


def _path(start: Zone, end: Zone) -> list[Zone]:
    across = [(x, start[1]) for x in range(start[0], end[0], 1 if end[0] > start[0] else -1)]
    return [*across, *((end[0], y) for y in range(start[1], end[1], 1 if end[1] > start[1] else -1)), end]


class _Mesh:
    def __init__(self, scenario: Grid, method: Method, items: list[Item]) -> None:
        self.tally, self._now_s, self._plan_s = Tally(), 0.0, 0.0
        self._scenario, self._method, self._planner = scenario, method, Planner(method.planner)
        self._items = {item.id: item for item in items}
        self._zones = {f"{x},{y}": (x, y) for x, y in itertools.product(range(scenario.side), repeat=2)}
        kinds = ("primary", "secondary")[: 1 + scenario.secondaries]
        self._at = {f"{kind} {name}": zone for name, zone in self._zones.items() for kind in kinds}
        self._from_s = {
            name: 0 if name.startswith("primary") else math.inf for name in self._at
        }  # when it is on station
        self._stores = {name: SimulatedStore(scenario.capacity_bytes, method.policy) for name in self._at}
        self._counts = {name: Counts() for name in self._zones}
        self._requests: list[tuple[str, str]] = []
        self._flows: list[_Flow] = []
        self._decision = Decision({})

    def ask(self, zone: Zone, item: Item) -> None:
        area = f"{zone[0]},{zone[1]}"
        self._counts[area].add(item.id, self._now_s)
        self._requests.append((area, item.id))
        if self._method.planner.strategy in ("greedy", "timer", "movement") or self._now_s >= self._plan_s:
            self._plan()  # Park's coordinator hears of each request as it is made
        parts = self._parts(zone, item, item.whole[1])
        source = (
            "origin"
            if any(path is None for path, _ in parts)
            else "peer"
            if any(len(path or ()) > 1 for path, _ in parts)
            else "local"
        )
        coming = (self._from_s[name] for name, _ in self._sources(zone, item, item.whole[1]))
        self._flows.append(_Flow(zone, item, parts, self._now_s, source, from_s=max(coming, default=0)))

    def _sources(self, zone: Zone, item: Item, segments: int) -> Iterator[tuple[str, int]]:
        holders = [name for name, store in self._stores.items() if store.held(item.id)]
        for name in sorted(holders, key=lambda name: (len(_path(self._at[name], zone)), self._from_s[name])):
            if given := self._stores[name].held(item.id) & segments:
                yield name, given
                segments &= ~given

    def _parts(self, zone: Zone, item: Item, segments: int) -> list[tuple[list[Zone] | None, float]]:
        parts: list[tuple[list[Zone] | None, float]] = []
        for name, given in self._sources(zone, item, segments):
            parts.append((_path(self._at[name], zone), mask_bytes(item.size_bytes, given)))
            segments &= ~given
        self.tally.uplink_bytes += mask_bytes(item.size_bytes, segments)
        return [*parts, (None, mask_bytes(item.size_bytes, segments))] if segments else parts

    def _plan(self) -> None:
        scenario, self._plan_s = self._scenario, self._now_s + _PLAN_S
        flying = {name: zone for name, zone in self._at.items() if self._from_s[name] < math.inf}
        nodes = {
            name: NodeView(
                name,
                "anchor" if name.startswith("primary") else "reserve",
                scenario.capacity_bytes,
                f"{x},{y}" if name in flying else None,
                (x * scenario.spacing_m, y * scenario.spacing_m),
                self._stores[name].holdings(),
                frozenset(
                    other
                    for other, (u, v) in flying.items()
                    if name in flying and abs(u - x) + abs(v - y) <= 1 and other != name
                ),
                can_fly=True,
            )
            for name, (x, y) in self._at.items()
        }
        places = {name: (x * scenario.spacing_m, y * scenario.spacing_m) for name, (x, y) in self._zones.items()}
        physics = Physics(speed_m_s=scenario.speed_m_s, hop_cost=1 / (2 * scenario.side), most_hops=2 * scenario.side)
        counts = {area: counts.at(self._now_s) for area, counts in self._counts.items()}
        self._decision = self._planner.plan(
            World(self._now_s, self._items, nodes, places, counts, physics, requests=self._requests)
        )
        self._requests = []
        for name, store in self._stores.items():
            store.ledger.plan(dict(self._decision.holdings.get(name, ())))
            for item, copy in list(store.ledger.copies.items()) if self._method.planner.strategy != "none" else ():
                store.ledger.drop(
                    copy, ~store.ledger.planned.get(item, 0)
                )  # as in the paper, the table is all that a drone holds
                if not copy.held:
                    store.ledger.remove(copy)
        for name, (area, _) in self._decision.posts.items():
            if name not in flying or self._at[name] != self._zones[area]:
                distance_m = math.dist(self._at[name], self._zones[area]) * scenario.spacing_m
                self._at[name], self._from_s[name] = self._zones[area], self._now_s + distance_m / scenario.speed_m_s
                self.tally.flown_m += distance_m

    def _start_copying(self) -> None:
        busy = {flow.copier[0] for flow in self._flows if flow.copier}
        coming = {(flow.zone, flow.item.id) for flow in self._flows}
        for name, store in self._stores.items():
            for item, mask in store.ledger.planned.items() if name not in busy else ():
                if (lacking := mask & ~store.held(item)) and (self._at[name], item) not in coming:
                    parts = self._parts(self._at[name], self._items[item], lacking)
                    self._flows.append(
                        _Flow(self._at[name], self._items[item], parts, self._now_s, "", (name, lacking))
                    )
                    break

    def _share_the_radio(self) -> None:
        """A flow gets its share of the busiest zone that it crosses. Copying waits for residents."""
        users: dict[tuple[Zone, bool], int] = {}
        for flow in self._flows:
            for zone in flow.parts[0][0] or [flow.zone]:
                users[zone, bool(flow.copier)] = users.get((zone, bool(flow.copier)), 0) + 1
        for flow in self._flows:
            path, copying = flow.parts[0][0], bool(flow.copier)
            hops = min(_INTERFERING_HOPS, max(1, len(path or ()) - copying))  # a resident's own hop counts too
            mbit_s = self._scenario.link_mbit_s / hops if path else self._scenario.uplink_mbit_s
            is_waiting = flow.from_s > self._now_s + 1e-6 or (
                copying and any((zone, False) in users for zone in path or [flow.zone])
            )
            flow.bytes_per_s = (
                0 if is_waiting else mbit_s * 125_000 / max(users[zone, copying] for zone in path or [flow.zone])
            )

    def advance_to(self, until_s: float) -> None:
        while self._now_s < until_s and (until_s < math.inf or any(not flow.copier for flow in self._flows)):
            self._start_copying()
            self._share_the_radio()
            step_s = min(
                [
                    until_s - self._now_s,
                    *(flow.from_s - self._now_s for flow in self._flows if flow.from_s > self._now_s + 1e-6),
                    *(flow.parts[0][1] / flow.bytes_per_s for flow in self._flows if flow.bytes_per_s),
                ]
            )
            self._now_s += step_s
            self.tally.flight_s += step_s * sum(from_s < math.inf for from_s in self._from_s.values())
            for flow in list(self._flows):
                path, left_bytes = flow.parts.pop(0)
                if (left_bytes := left_bytes - flow.bytes_per_s * step_s) > 1:
                    flow.parts.insert(0, (path, left_bytes))
                elif not flow.parts:
                    self._finish(flow)

    def _finish(self, flow: _Flow) -> None:
        self._flows.remove(flow)
        for name, store in self._stores.items():
            passing = flow.item.whole[1] if not flow.copier and self._at[name] == flow.zone else 0
            came = flow.copier[1] if flow.copier and flow.copier[0] == name else passing
            if self._method.planner.strategy == "none" and came and self._from_s[name] <= self._now_s:
                store.read(flow.item, self._now_s)
            elif came := came & store.ledger.planned.get(flow.item.id, 0):
                store.put(flow.item, came, self._now_s)
        if flow.copier:
            self.tally.copied_bytes += mask_bytes(flow.item.size_bytes, flow.copier[1])
        elif flow.began_s >= self._scenario.warm_up_s:
            self.tally.count(flow.source, self._now_s - flow.began_s)
