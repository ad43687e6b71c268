"""The default strategy: one objective for placement, tours and reserves. docs/algorithms.md derives it.

Each node in turn takes what adds the most for each byte, given what the others hold. On a given timetable a ferry
also counts the room that it would free at its anchors, an exchange that taking turns alone would never find.
"""

import bisect
import heapq
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

from coordinator.planning.demand.pace import Pace
from coordinator.planning.ferry.orders import Orders
from coordinator.planning.ferry.search import Judge, best_tours
from coordinator.planning.placement.base import Accesses, Strategy
from coordinator.planning.placement.settings import StrategySettings
from coordinator.planning.placement.units import Units
from coordinator.planning.world import Access, Decision, Placement, Tour, World

_TOUR_REVIEW_SHIFT = 0.3  # in the areas' shares of demand
_TOUR_REVIEW_PACE = 2  # times as many requests, or as few
_TOUR_GAIN = 0.02  # what a new timetable must add, since it costs approvals and a lap of confusion
_WORK = 400_000  # units times accesses; with more than this, a plan gets one pass, and the next plan goes on from it
_WAITED_WORTH = 0.9  # of a request that waits for a ferry, against one that is served at once
_EXCHANGE_GAIN = 0.003
_NOISE = 6  # over the root of the requests counted: how far a gain may be off by chance
_HOLDER_WORK = 20
_TAIL = 200
_SAMPLED = 16
_OFFERS_PER_RESERVE = 3


@dataclass(eq=False)
class _Holder:
    """A node; or ferries that come in turn, and so should all carry the same."""

    nodes: list[str]
    room_bytes: float
    reaches: dict[str, Access] = field(default_factory=dict)
    chosen: list[int] = field(default_factory=list)
    kept: set[int] = field(default_factory=set)  # it has them, or is already getting them
    price: float = 0  # what its last byte earns
    worth: float = 0


class Auto(Strategy):
    def __init__(self, settings: StrategySettings) -> None:
        super().__init__(settings)
        self._last: Placement = {}
        self._tours: Sequence[Tour] = ()
        self._tour_basis: object = None
        self._tour_weights: dict[str, float] = {}
        self._tour_rate = 0.0
        self._pace = Pace()
        self._orders: Orders | None = None

    def tours(self, world: World, ferries: Sequence[str]) -> Sequence[Tour]:
        total = sum(world.demand.totals[area] for area in world.ferried)
        weights = {area: world.demand.totals[area] / total for area in world.ferried}
        rate = self._pace.requests_per_s(world.now_s, total)
        self._orders = Orders(world, {area: rate * weight for area, weight in weights.items()})
        if self.settings.partitions:
            return super().tours(world, ferries)
        basis = tuple(ferries), tuple(world.ferried), world.physics.speed_m_s, world.physics.endurance_s
        shift = sum(abs(weight - self._tour_weights.get(area, 0)) for area, weight in weights.items())
        is_same_pace = self._tour_rate / _TOUR_REVIEW_PACE <= rate <= self._tour_rate * _TOUR_REVIEW_PACE
        if basis != self._tour_basis or shift > _TOUR_REVIEW_SHIFT or not is_same_pace:
            judge = Judge(world, weights, self._orders)
            found = best_tours(world, ferries, judge)
            if basis != self._tour_basis or judge(found) > judge(self._tours) + _TOUR_GAIN:
                self._tours = found
            self._tour_basis, self._tour_weights, self._tour_rate = basis, weights, rate
        return self._tours

    def place(self, world: World, tours: Sequence[Tour], access: Accesses) -> Decision:
        holders = _holders(world, access)
        self._noise = _NOISE / math.sqrt(sum(world.demand.totals.values()) or 1)
        # A ground node in reach has everything, so a copy nearer by is worth only the difference.
        self._floors = {
            area: max((each.value for each in accesses if not world.is_plannable(world.nodes[each.node])), default=0)
            for area, accesses in access.items()
        }
        self._near = {area: [holder for holder in holders if area in holder.reaches] for area in access}
        for area, near in self._near.items():
            near.sort(key=lambda holder, area=area: (holder.reaches[area].adds != "best", holder.reaches[area].value))  # type: ignore[misc]
        reach_bytes = max((_reach_bytes(near, area) for area, near in self._near.items()), default=0)
        fixed = [holder for holder in holders if world.nodes[holder.nodes[0]].role != "ferry"]
        moving = [holder for holder in holders if holder not in fixed]
        self._units = units = Units(
            world, self.settings, reach_bytes, max((h.room_bytes for h in fixed or moving), default=0)
        )
        if orders := self._orders:
            for area, service in orders.services(tours).items():
                units.discount(area, _WAITED_WORTH * service.in_time, orders.largest_bytes(service))
        for holder in holders:
            name = holder.nodes[0]
            planned = units.among(self._last.get(name, ()))
            holder.chosen, holder.kept = sorted(planned), planned or units.among(world.nodes[name].holdings.items())
        work = sum(len(near) * (len(units.parts) + _HOLDER_WORK * len(near)) for near in self._near.values())
        # What may leave soon chooses last and afresh, so that the best content goes to what will stay.
        fixed.sort(key=lambda holder: -max(access.value for access in holder.reaches.values()))
        for holder in fixed:
            if all(access.adds == "chance" and access.value < 1 for access in holder.reaches.values()):
                holder.chosen = []
        self._take_turns(fixed, moving)
        if work < _WORK:
            self._take_turns(fixed, moving)
        # On our own tours a ferry's stock gives way to what is awaited, so an anchor must not count on it.
        if work < _WORK and world.tours is not None:
            self._try_exchanges(fixed, moving)
        self._last = {name: units.merged(holder.chosen) for holder in holders for name in holder.nodes}
        total = sum(world.demand.totals.values()) or 1
        gains = {name: holder.worth / total / len(holder.nodes) for holder in moving for name in holder.nodes}
        decision = Decision(dict(self._last), gains=gains)
        self._post_reserves(world, decision, total)
        return decision

    def _take_turns(self, fixed: list[_Holder], moving: list[_Holder]) -> None:
        for holder in (*fixed, *moving):
            self._choose(holder, {})

    def _try_exchanges(self, fixed: list[_Holder], moving: list[_Holder]) -> None:
        anchors = {area: h for h in fixed if len(h.reaches) == 1 for area, own in h.reaches.items() if own.value == 1}
        if not anchors or not moving:
            return
        before, worth = {holder: (holder.chosen, holder.worth) for holder in (*fixed, *moving)}, self._worth()
        for holder in moving:
            self._choose(holder, anchors)
        self._take_turns(fixed, moving)
        if self._worth() < worth * (1 + _EXCHANGE_GAIN):
            for holder, state in before.items():
                holder.chosen, holder.worth = state

    def _worth(self) -> float:
        sizes = self._units.sizes
        rows = ((self._units.density(area), self._got(area, ())) for area in self._near)
        return sum(density[place] * sizes[place] * got for density, shares in rows for place, got in shares.items())

    def _got(self, area: str, without: Sequence[_Holder | None]) -> dict[int, float]:
        got: dict[int, float] = {}
        floor = self._floors[area]
        for other in self._near[area]:  # those of which only the best counts come first, and the best of them last
            if other not in without:
                access = other.reaches[area]
                shared = (
                    [] if access.adds == "best" else [(place, got[place]) for place in other.chosen if place in got]
                )
                got.update(dict.fromkeys(other.chosen, access.added_to(floor)))
                got.update((place, access.added_to(earlier)) for place, earlier in shared)
        return got

    def _gains(self, holder: _Holder, area: str, anchor: _Holder | None) -> list[float]:
        own, floor, density = holder.reaches[area], self._floors[area], self._units.density(area)
        share = own.added_to(floor)
        if anchor:  # whatever the ferry lacks, the anchor can still hold, at its price
            price = anchor.price
            gains = [
                max(share * d, d - price) - max(floor * d, d - price) if d > price else (share - floor) * d
                for d in density
            ]
            for place, got in self._got(area, (holder, anchor)).items():
                d = density[place]
                gains[place] = max(own.added_to(got) * d, d - price) - max(got * d, d - price)
            return gains
        gains = list(density) if share - floor == 1 else [(share - floor) * d for d in density]
        others = self._got(area, (holder,))
        added = {got: own.added_to(got) - got for got in set(others.values())}
        for place, got in others.items():
            gains[place] = added[got] * density[place]
        return gains

    def _choose(self, holder: _Holder, anchors: dict[str, _Holder]) -> None:
        sizes, rows = self._units.sizes, (self._gains(holder, area, anchors.get(area)) for area in holder.reaches)
        gains = next(rows)
        for row in rows:
            gains = list(map(operator.add, gains, row))
        # Nothing moves for a gain smaller than the copying costs, or for one that may only be noise.
        bonus, cost = 1 + self.settings.stickiness + self._noise, 1 / self.settings.copy_worth_bytes
        ranks = list(gains)
        for place in holder.kept:
            ranks[place] = gains[place] * bonus + cost * (gains[place] > 0)
        order, totals = _best_first(ranks, sizes, cost, holder.room_bytes)
        fitting = bisect.bisect(totals, holder.room_bytes)
        holder.chosen, free_bytes = order[:fitting], holder.room_bytes - (totals[fitting - 1] if fitting else 0)
        holder.price = gains[order[fitting]] if fitting < len(order) else 0
        for place in order[fitting : fitting + _TAIL]:
            if sizes[place] <= free_bytes:
                holder.chosen.append(place)
                free_bytes -= sizes[place]
        holder.worth = sum(
            map(operator.mul, map(gains.__getitem__, holder.chosen), map(sizes.__getitem__, holder.chosen))
        )

    def _post_reserves(self, world: World, decision: Decision, total: float) -> None:
        """A waiting reserve goes where its room would win the most, if that repays the flight."""
        reserves = [node for node in world.with_role("reserve") if node.can_fly]
        waiting = [node for node in reserves if node.area is None]
        for node in reserves:
            if node.area is not None:
                own = next((holder for holder in self._near[node.area] if node.name in holder.nodes), None)
                is_alone = len(world.servers[node.area]) == 1
                if own and (is_alone or own.worth / total >= self.settings.reserve_gain / 2):
                    decision.posts[node.name], decision.gains[node.name] = (
                        (node.area, "the area is short of room"),
                        own.worth / total,
                    )
        offers = []
        # What an area's last byte earns says how much it would gain from more room.
        prices = {
            area: min((h.price for h in near if world.nodes[h.nodes[0]].area == area), default=math.inf)
            for area, near in self._near.items()
        }
        for area in heapq.nlargest(_OFFERS_PER_RESERVE * len(waiting), prices, key=prices.__getitem__):
            extra = _Holder([], waiting[0].room_bytes, {area: Access("", 1)})
            self._choose(extra, {})
            offers.append((extra.worth / total, area))
        for gain, area in sorted(offers, reverse=True):
            if waiting and gain >= self.settings.reserve_gain and world.demand.pooled:
                node = min(waiting, key=lambda node: math.dist(node.place, world.areas[area]))
                waiting.remove(node)
                why = "the area is short of room" if world.servers[area] else "the area has no drone"
                decision.posts[node.name], decision.gains[node.name] = (area, why), gain


def _reach_bytes(near: list[_Holder], area: str) -> float:
    """How many different bytes are worth having round an area. Holders that it seldom meets do best to overlap."""
    shares = [(holder.room_bytes, holder.reaches[area]) for holder in near]
    passing = [(room_bytes, own.value) for room_bytes, own in shares if own.adds != "best"]
    expected_bytes = max(sum(room_bytes * value for room_bytes, value in passing), max(passing, default=(0,))[0])
    return sum(room_bytes for room_bytes, own in shares if own.adds == "best") + expected_bytes


def _best_first(ranks: list[float], sizes: list[int], least: float, room_bytes: float) -> tuple[list[int], list[int]]:
    """Enough of the places that rank above `least` to overfill the room, and their running total of bytes."""
    sample = sorted(zip(ranks[::_SAMPLED], sizes[::_SAMPLED], strict=True), reverse=True)
    enough = bisect.bisect(list(itertools.accumulate(size for _, size in sample)), 1.2 * room_bytes / _SAMPLED) + 20
    # A sample says about where the room runs out, so that the rest need not be sorted.
    for floor in (*(rank for rank, _ in sample[enough : enough + 1] if rank > least), least):
        order = list(itertools.compress(range(len(ranks)), map(float(floor).__lt__, ranks)))
        order.sort(key=ranks.__getitem__, reverse=True)
        totals = list(itertools.accumulate(map(sizes.__getitem__, order)))
        if totals and totals[-1] > room_bytes:
            break
    return order, totals


def _holders(world: World, access: Accesses) -> list[_Holder]:
    groups = {
        node.name: _Holder([node.name], node.room_bytes) for node in world.nodes.values() if world.is_plannable(node)
    }
    shares = {each.node: each.value for accesses in access.values() for each in accesses}
    for tour in world.tours or ():
        # Once some ferry is always within the delay, the next ones do better with other content.
        teams = max(1, int(sum(shares.get(ferry, 0) for ferry in tour.ferries) + 1e-9))
        for team in (tour.ferries[first::teams] for first in range(teams)):
            groups |= dict.fromkeys(
                team, _Holder(list(team), min((world.nodes[ferry].room_bytes for ferry in team), default=0))
            )
    for area, accesses in access.items():
        for each in accesses:
            if holder := groups.get(each.node):
                earlier = holder.reaches.get(area)
                value = each.added_to(earlier.value) if earlier else each.value
                # However often our own ferry comes, a leaflet is better kept at the anchor than waited for.
                is_waited_for = world.tours is None and world.access is None and each.adds == "chance"
                holder.reaches[area] = each._replace(value=min(value, _WAITED_WORTH) if is_waited_for else value)
    return [holder for holder in dict.fromkeys(groups.values()) if holder.reaches]
