"""Bhuyan et al.'s model: equal objects, evenly spaced ferries on one cycle, and loading that takes no time."""

import random
from collections.abc import Iterator
from typing import Any

from pydantic import Field, model_validator

from coordinator.planning.planner import Planner
from coordinator.planning.world import Decision, NodeView, Physics, Tour, Visit, World
from sitl.simulator.scenario import Counts, Method, Progress, Scenario, Tally, Zipf, items_of
from sitl.simulator.store import SimulatedStore

_OBJECT_BYTES = 1_000_000
_PLANS = 40


class Cycle(Scenario):
    anchors: int = Field(ge=1, le=1000)
    ferries: int = Field(ge=0, le=1000)
    objects: int = Field(ge=1, le=1_000_000)
    anchor_slots: int = Field(ge=0)
    ferry_slots: int = Field(ge=0)
    zipf: float = Field(ge=0, le=10)
    hover_s: float = Field(ge=0, alias="hover_s")
    transit_s: float = Field(ge=0, alias="transit_s")
    tolerable_delay_s: float = Field(ge=0, alias="tolerable_delay_s")
    requests_per_s: float = Field(gt=0, alias="requests_per_s")

    @model_validator(mode="after")
    def _moves(self) -> Any:
        if self.hover_s + self.transit_s <= 0:
            raise ValueError("hover_s and transit_s cannot both be 0")
        return self

    def _waits_s(self, anchor: int, now_s: float) -> Iterator[tuple[float, int]]:
        """How long until each ferry that comes in time is overhead, soonest first."""
        stop_s = self.hover_s + self.transit_s
        gap_s = self.anchors * stop_s / self.ferries
        turn, since_s = divmod(now_s - anchor * stop_s - self.hover_s, gap_s)  # since the last one left
        for later in range(1, self.ferries + 1):
            if (wait_s := max(0, later * gap_s - since_s - self.hover_s)) > self.tolerable_delay_s:
                return
            yield wait_s, int(turn + later) % self.ferries

    def run(self, method: Method, seed: int, progress: Progress) -> dict[str, float]:
        chance, zipf, tally = random.Random(seed), Zipf(self.objects, self.zipf), Tally()
        items = items_of([_OBJECT_BYTES] * self.objects)
        chance.shuffle(items)
        areas, ferries = [f"area{n}" for n in range(self.anchors)], [f"ferry{n}" for n in range(self.ferries)]
        nodes = [NodeView(area, "anchor", self.anchor_slots * _OBJECT_BYTES, area) for area in areas]
        nodes += [NodeView(ferry, "ferry", self.ferry_slots * _OBJECT_BYTES, can_fly=True) for ferry in ferries]
        tours = (
            [Tour(tuple(ferries), tuple(Visit(area, self.hover_s, self.transit_s) for area in areas))]
            if ferries
            else []
        )
        physics, planner = Physics(self.tolerable_delay_s, range_m=0), Planner(method.planner)
        counts = {area: Counts() for area in areas}
        recent: list[tuple[str, str]] = []
        stores = {area: SimulatedStore(self.anchor_slots * _OBJECT_BYTES, method.policy) for area in areas}
        # The paper's strategies are told the true popularity, as the paper tells them. Ours must learn it.
        known = {item.id: share * 1e6 for item, share in zip(items, zipf.shares, strict=True)}
        is_told = method.planner.strategy in ("duplicate", "scd", "popularity", "geo")
        held: dict[object, set[str]] = {}
        now_s = plan_s = 0.0
        while (now_s := now_s + chance.expovariate(self.requests_per_s)) < self.duration_s:
            if now_s >= plan_s:
                plan_s = self.duration_s if is_told else now_s + self.duration_s / _PLANS
                heard = {area: known if is_told else counts[area].at(now_s) for area in areas}
                places = dict.fromkeys(areas, (0.0, 0.0))
                world = World(
                    now_s,
                    {i.id: i for i in items},
                    {n.name: n for n in nodes},
                    places,
                    heard,
                    physics,
                    requests=recent,
                    tours=tours,
                )
                held, recent = _held(planner.plan(world), held, tally), []
                progress(now_s / self.duration_s)
            anchor, item = chance.randrange(self.anchors), items[zipf.draw(chance)]
            area, source, delay_s = areas[anchor], "local", 0.0
            counts[area].add(item.id, now_s)
            recent.append((area, item.id))
            if item.id not in held.get(area, ()) and not stores[area].has(item):
                source, delay_s = "origin", 0
                for wait_s, ferry in self._waits_s(anchor, now_s) if ferries else ():
                    if item.id in held.get((ferries[ferry], area), held.get(ferries[ferry], ())):
                        source, delay_s = "ferry", wait_s
                        break
            if method.planner.strategy == "none":
                stores[area].read(item, now_s)
            tally.uplink_bytes += item.size_bytes * (source == "origin")
            if now_s >= self.warm_up_s:
                tally.count(source, delay_s)
        tally.flight_s = self.ferries * self.duration_s
        return tally.figures()


def _held(decision: Decision, before: dict[object, set[str]], tally: Tally) -> dict[object, set[str]]:
    held: dict[object, set[str]] = {name: {item for item, _ in parts} for name, parts in decision.holdings.items()}
    tally.copied_bytes += _OBJECT_BYTES * sum(len(items - before.get(name, set())) for name, items in held.items())
    return held | {
        (ferry, area): {item for item, _ in parts}
        for ferry, legs in decision.legs.items()
        for area, parts in legs.items()
    }
