"""Time and peak memory for `auto` to plan 100 nodes: `python -m tests.benchmarks.planning`."""

import gc
import random
import sys
import time
from collections import Counter
from dataclasses import replace

from coordinator.commands.coordinator import GC_THRESHOLDS
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.planner import Planner
from coordinator.planning.plans import plans_of
from coordinator.planning.world import NodeView, Physics, World
from sitl.simulator.scenario import Zipf, items_of
from tests.support.usage import resident_mib

ANCHORS, FERRIES, RESERVES = 80, 15, 4
REQUESTS = 2000  # in each area
CAPACITY_BYTES = 8 << 30


def world_of(objects):
    chance, zipf = random.Random(0), Zipf(objects, 0.9)
    items = items_of([chance.lognormvariate(14.5, 1.2) for _ in range(objects)])
    areas = {f"area{n}": (chance.uniform(-4000, 4000), chance.uniform(-4000, 4000)) for n in range(ANCHORS)}
    nodes = [NodeView("base", "ground", 0)]
    nodes += [NodeView(area, "anchor", CAPACITY_BYTES, area, place) for area, place in areas.items()]
    nodes += [NodeView(f"ferry{n}", "ferry", CAPACITY_BYTES, can_fly=True) for n in range(FERRIES)]
    nodes += [NodeView(f"reserve{n}", "reserve", CAPACITY_BYTES, can_fly=True) for n in range(RESERVES)]
    counts = {}
    for area in areas:
        own = chance.randrange(objects)  # three requests in ten follow a ranking of the area's own
        ranks = ((zipf.draw(chance) + own * (chance.random() < 0.3)) % objects for _ in range(REQUESTS))
        counts[area] = Counter(items[rank].id for rank in ranks)
    physics = Physics(300, 12, 200, 12.5e6, 1500, 180)
    return World(0, {item.id: item for item in items}, {node.name: node for node in nodes}, areas, counts, physics)


def main(objects):
    gc.set_threshold(*GC_THRESHOLDS)
    world, planner = world_of(objects), Planner(StrategySettings())
    for which in ("first plan", "next plan"):
        began_s = time.monotonic()
        decision = planner.plan(world)
        decided_s = time.monotonic() - began_s
        size = sum(len(plan.model_dump_json()) for _, plan in plans_of(world, decision, set()))
        times = f"decided in {decided_s:.1f} s, written by {time.monotonic() - began_s:.1f} s"
        print(f"{objects} objects, {which}: {times}; {size / 1e6:.0f} MB; peak {resident_mib(peak=True):.0f} MiB")
        nodes = {name: replace(n, holdings=dict(decision.holdings.get(name, ()))) for name, n in world.nodes.items()}
        world = replace(world, nodes=nodes)


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or (100_000, 1_000_000)):
        main(count)
