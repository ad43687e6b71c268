"""Tours for the most requests reached in time: a busy area near the base may get a shuttle of its own. No I/O."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence

from coordinator.planning.ferry.orders import Orders
from coordinator.planning.ferry.timetable import coverage, cycle_s, tour_of
from coordinator.planning.ferry.tours import in_order, within_battery
from coordinator.planning.world import BASE, Tour, World

_STEPS = 12_000
_STOP_STEPS = 400_000  # bounds the work for a large fleet
_MOST_STOPS = 40
_MOST_VISITS = 4  # to one stop in a lap
# Against 1 for a stock that is always within the delay. They were fitted on `relief`, with seeds 1 to 10.
_SECOND_FERRY = 0.12  # what a second ferry in the same window adds
_OWN_TASTE = 0.6  # what a ferry adds by carrying for one area alone, and not for the average of many
_FETCHED = 10  # fetching to order can meet any request, where a stock meets few that the anchor does not
_FLIGHT_COST = 0.6  # for an hour's lap: a long one is slow to follow a new plan, and wastes battery at each change
_LAP_SLACK = 0.92  # of the battery, to leave time for the holds to grow


class Judge:
    def __init__(self, world: World, weights: Mapping[str, float], orders: Orders) -> None:
        self._physics, self._weights, self._orders = world.physics, weights, orders
        self._coverage: dict[Tour, dict[str, float]] = {}

    def __call__(self, tours: Sequence[Tour]) -> float:
        """The weighted share of requests reached in time, less a whole one for each promise that is broken."""
        physics, weights, score = self._physics, self._weights, 0.0
        missed, summed = dict.fromkeys(weights, 1.0), dict.fromkeys(weights, 0.0)
        for tour in tours:
            lap_s, ferries = tour.lap_s, len(tour.ferries)
            score -= _FLIGHT_COST * lap_s / 3600
            if lap_s > _LAP_SLACK * physics.endurance_s:
                score -= 2 * lap_s / (_LAP_SLACK * physics.endurance_s) if lap_s > physics.endurance_s else 0.5
            score -= max(0, cycle_s(tour, physics) / ferries / physics.longest_gap_s - 1)
            shares = self._coverage.get(tour) or self._coverage.setdefault(tour, coverage(tour, physics))
            for area, share in shares.items():
                missed[area] *= (1 - share) ** ferries  # nothing keeps them evenly spaced for long
                summed[area] += share * ferries
                score += weights[area] * share * ferries * _OWN_TASTE / len(shares)
        for area, weight in weights.items():
            reached = 1 - missed[area]
            score += weight * (reached + _SECOND_FERRY * min(1, summed[area] - reached)) - (reached == 0)
        services = self._orders.services(tours).items()
        return score + _FETCHED * sum(weights[area] * service.in_time * service.fitting for area, service in services)


def _varied(lists: list[list[str]], areas: Sequence[str], chance: random.Random) -> list[list[str]]:
    lists = [list(stops) for stops in lists]
    source, target = chance.choice(lists), chance.choice(lists)
    first, last = sorted(chance.randint(0, len(source)) for _ in range(2))
    kind = chance.randrange(6)
    if kind == 0:
        source[first:last] = reversed(source[first:last])
    elif kind in (1, 2) and source:  # remove a stop, or move it
        stop = source.pop(chance.randrange(len(source)))
        target[(at := chance.randint(0, len(target))) : at] = [stop] * (kind - 1)
    elif kind == 3 and source and target:
        here, there = chance.randrange(len(source)), chance.randrange(len(target))
        source[here], target[there] = target[there], source[here]
    else:  # add a stop, or go round a stretch once more
        source[last:last] = source[first:last] if kind == 4 else [chance.choice((BASE, *areas))]
    return [_tidied(stops) for stops in lists]


def _tidied(stops: list[str]) -> list[str]:
    kept = [BASE]
    for stop in stops:
        if kept[-1] != stop and kept.count(stop) < _MOST_VISITS:
            kept.append(stop)
    kept = kept[1 : _MOST_STOPS + 1]
    return kept[:-1] if kept[-1:] == [BASE] else kept


def _with_shuttles(world: World, ferries: Sequence[str], judge: Judge) -> Iterator[list[list[str]]]:
    """The areas that gain most from a ferry of their own get one, and the other ferries go round the rest."""
    areas = world.ferried
    ranked = sorted(areas, key=lambda area: -judge([tour_of(world, ferries[:1], [area])]))
    for count in range(1, min(len(ferries), len(areas))):
        yield [*([area] for area in ranked[:count]), *[in_order(world, ranked[count:])] * (len(ferries) - count)]


def best_tours(world: World, ferries: Sequence[str], judge: Judge) -> list[Tour]:
    """Simulated annealing from the best plain tours, with a fixed seed so that the same fleet gets the same answer."""
    plain = [within_battery(world, ferries, parts) for parts in (1, len(ferries))]
    areas = world.ferried
    if not areas or not ferries or len(areas) > len(ferries) * _MOST_STOPS // 2:
        return max(plain, key=judge)
    lists = [next((tour.areas for tour in plain[1] if ferry in tour.ferries), []) for ferry in ferries]
    made: dict[tuple[str, ...], Tour] = {}
    stand_off_m = world.physics.stand_off_m

    def tours_of(lists: list[list[str]]) -> list[Tour]:
        keys = [(ferry, *stops) for ferry, stops in zip(ferries, lists, strict=True) if stops]
        return [made.get(key) or made.setdefault(key, tour_of(world, key[:1], key[1:], stand_off_m)) for key in keys]

    lists = max((lists, *_with_shuttles(world, ferries, judge)), key=lambda each: judge(tours_of(each)))
    chance, best = random.Random(0), tours_of(lists)
    score = best_score = judge(best)
    steps = min(_STEPS, 60 * (len(areas) * len(ferries)) ** 2, _STOP_STEPS // (len(areas) + 3 * len(ferries)))
    for step in range(steps):
        tried = _varied(lists, areas, chance)
        tried_score = judge(tours_of(tried))
        if tried_score > score + 0.15 / len(areas) * (1 - step / steps) * math.log(1 - chance.random()):
            lists, score = tried, tried_score
            if score > best_score:
                best, best_score = tours_of(lists), score
    return max((*plain, best), key=judge)
