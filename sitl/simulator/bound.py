"""How near `auto` comes to the best that any placement could do: a linear programme, solved by HiGHS."""

from collections.abc import Sequence
from dataclasses import replace

from scipy.optimize import linprog
from scipy.sparse import coo_array

from coordinator.planning.ferry.timetable import access_of
from coordinator.planning.placement.auto import Auto
from coordinator.planning.placement.base import got
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.world import Tour, World


def achieved_and_bound(world: World, tours: Sequence[Tour]) -> tuple[float, float]:
    """Shares of the estimated demand. The programme may split objects, and lets ferries' chances add up in full."""
    world = replace(world, nodes={name: replace(node, holdings={}) for name, node in world.nodes.items()})
    access, items = access_of(world, tours), list(world.items)
    demand = {area: world.demand.by_item(area, items) for area in world.areas}
    total = sum(sum(row.values()) for row in demand.values())
    placed = {
        name: dict(parts) for name, parts in Auto(StrategySettings()).place(world, tours, access).holdings.items()
    }
    placed |= {node.name: dict.fromkeys(items, 1) for node in world.with_role("ground")}
    achieved = sum(
        requests * got(access[area], placed, item) for area, row in demand.items() for item, requests in row.items()
    )

    # The variables are each area's served share of each item, then each node's held share of each.
    first = {name: (len(demand) + number) * len(items) for number, name in enumerate(world.nodes)}
    cells: list[tuple[int, int, float]] = []
    limits = [0.0] * len(demand) * len(items)
    for number, area in enumerate(demand):
        for at, row in enumerate(range(number * len(items), (number + 1) * len(items))):
            cells += [(row, row, 1), *((row, first[each.node] + at, -each.value) for each in access[area])]
    for node in filter(world.is_plannable, world.nodes.values()):
        cells += [
            (len(limits), first[node.name] + at, world.items[item].room_bytes / 1e6) for at, item in enumerate(items)
        ]
        limits.append(node.room_bytes / 1e6)
    costs = [-requests for row in demand.values() for requests in row.values()] + [0] * len(first) * len(items)
    rows, columns, values = zip(*cells, strict=True)
    solved = linprog(
        costs,
        coo_array((values, (rows, columns)), (len(limits), len(costs))),
        limits,
        bounds=(0, 1),
        method="highs-ipm",
    )
    return achieved / total, -solved.fun / total
