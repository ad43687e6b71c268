"""The ferries' sorties: who flies where and when, with changes of battery between. No I/O.

An anchor hears of the schedule only when a ferry comes, so what has been booked stands, and no ferry leaves early.
It is made afresh only for an urgent notice, or when the fleet or its routes have changed.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from coordinator.planning.ferry.rounds import BOOT_S, TURNAROUND_S, Group, Round
from coordinator.planning.world import Call, Charts, Duty, Sortie, Trip, World

_ROUNDS_AHEAD = 3  # the visit that takes a request away, the one that answers it, and one to spare
_MOST_BOOKED = 120
_CANDIDATES = 4
_SLIP_S = 10  # a sortie that has slipped by more keeps its later time, since anchors may have been told that
_STALLED_S = 300  # late by this, a ferry is no longer counted on
_URGENT_TRIES = 2  # an anchor that is switched off must not keep every ferry to itself
_USED = 0.85  # of a fresh battery. One with more is changed only if it must be.
_GAUGE_SHARE = 0.02  # of a fresh battery, for a gauge that shows whole percents
_MOST_WEIGHT = 2  # how much more often a village is visited for the bytes that it is owed


class _Timeline:
    """The fleet as it will be, after the sorties booked so far."""

    def __init__(
        self,
        world: World,
        charts: Charts,
        round_: Round,
        duties: Mapping[str, Duty],
        visited_s: Mapping[str, float],
        owed_s: Mapping[str, float],
        urgent: set[str],
    ) -> None:
        self.booked: list[Sortie] = []
        self._world, self._charts, self._round = world, charts, round_
        self._visited_s, self._owed_s, self._urgent = dict(visited_s), dict(owed_s), set(urgent)
        self.landed_s = {ferry: duty.landed_s for ferry, duty in duties.items()}
        self._charge_s = {ferry: duty.charge_s for ferry, duty in duties.items()}
        for duty in duties.values():
            if duty.sortie:
                self._note(duty.sortie)
                self.landed_s[duty.sortie.ferry] = max(world.now_s, duty.sortie.landing_s)

    def _note(self, sortie: Sortie) -> None:
        self.booked.append(sortie)
        for call in sortie.calls:
            self._visited_s[call.area] = max(self._visited_s.get(call.area, -math.inf), sortie.takeoff_s + call.after_s)
            self._owed_s[call.area] = max(0, self._owed_s.get(call.area, 0) - call.hold_s)

    def book(self, sortie: Sortie) -> Sortie:
        self._note(sortie)
        self._urgent -= set(sortie.areas)
        had_s = self._charts.fresh_s(sortie.ferry) if sortie.swap else self._charge_s[sortie.ferry]
        self.landed_s[sortie.ferry], self._charge_s[sortie.ferry] = sortie.landing_s, had_s - sortie.charge_s
        return sortie

    def sortie(self, ferry: str, areas: Group, slot: Sortie | None = None) -> Sortie | None:
        """As soon as the ferry and the sky are free, and not before its slot."""
        trip, physics, fresh_s = self._charts.trip(ferry, areas), self._world.physics, self._charts.fresh_s(ferry)
        if not isinstance(trip, Trip):
            return None
        holds_s = [max(physics.least_hold_s, math.ceil(min(self._owed_s.get(a, 0), self._round.hold_s))) for a in areas]
        charge_s, least_s = self._charge_s[ferry], trip.charge_s + physics.least_hold_s * len(areas)
        is_wanted = bool(slot and slot.swap) or trip.charge_s + sum(holds_s) > charge_s - _GAUGE_SHARE * fresh_s
        swap = least_s > charge_s + 1 or (is_wanted and charge_s < _USED * fresh_s)
        more_s = sum(holds_s) - physics.least_hold_s * len(areas)
        share = min(1, max(0, (fresh_s if swap else min(fresh_s, charge_s)) - least_s) / (more_s or 1))
        calls, held_s = [], 0.0
        for area, arrival_s, hold_s in zip(areas, trip.arrivals_s, holds_s, strict=True):
            calls.append(
                Call(area, arrival_s + held_s, physics.least_hold_s + int(share * (hold_s - physics.least_hold_s)))
            )
            held_s += calls[-1].hold_s
        ready_s = self.landed_s[ferry] + TURNAROUND_S + (physics.swap_s + BOOT_S) * swap
        takeoff_s = max(self._world.now_s, ready_s, slot.takeoff_s if slot else 0)
        flight_s = trip.flight_s + held_s
        for other in sorted(
            (each for each in self.booked if each.landing_s + TURNAROUND_S > takeoff_s),
            key=lambda other: other.takeoff_s,
        ):
            is_at_once = (
                other.takeoff_s < takeoff_s + flight_s + TURNAROUND_S and takeoff_s < other.landing_s + TURNAROUND_S
            )
            if (
                is_at_once
                and other.ferry != ferry
                and other.calls
                and self._charts.may_meet((ferry, areas), (other.ferry, other.areas))
            ):
                takeoff_s = other.landing_s + TURNAROUND_S
        return Sortie(ferry, tuple(calls), takeoff_s, flight_s, trip.charge_s + held_s, swap)

    def _need(self, group: Group, at_s: float) -> tuple[float, float, float]:
        """People who lack an urgent notice, then staleness weighted by the bytes owed, then people."""
        world, weight = self._world, min(_MOST_WEIGHT, self._round.slack) - 1
        never_s = world.now_s - 2 * world.physics.longest_gap_s
        stale_s = max(
            max(1, at_s - self._visited_s.get(area, never_s))
            * (1 + weight * min(1, self._owed_s.get(area, 0) / self._round.hold_s))
            for area in group
        )
        people = {area: world.populations.get(area, 1) for area in group}
        return sum(people[area] for area in group if area in self._urgent), stale_s, sum(people.values())

    def best(self, ferry: str) -> Sortie | None:
        """For the greatest need; or for the next, if another ferry is in the way and there is time."""
        at_s, gap_s = max(self._world.now_s, self.landed_s[ferry]), self._world.physics.longest_gap_s
        found: list[tuple[tuple[float, ...], Sortie]] = []
        for group in sorted(self._round.trips, key=lambda group: self._need(group, at_s), reverse=True):
            is_reversed = group[-1] in self._urgent and group[0] not in self._urgent
            if sortie := (is_reversed and self.sortie(ferry, group[::-1])) or self.sortie(ferry, group):
                found.append((self._need(group, at_s), sortie))
            if len(found) == _CANDIDATES:
                break
        soonest_s = min((sortie.takeoff_s for _, sortie in found), default=0) + self._world.physics.swap_s + BOOT_S

        def worth(pair: tuple[tuple[float, ...], Sortie]) -> tuple[float, ...]:
            (urgent, stale_s, people), sortie = pair
            promptness = 1 / (1 + max(0, sortie.takeoff_s - soonest_s) / sortie.flight_s)
            return urgent * promptness**3, (stale_s / gap_s) ** 2 * promptness, people

        return max(found, key=worth, default=((), None))[1]

    def extend(self, ferries: Sequence[str], count: int, until_s: float = math.inf) -> list[Sortie]:
        able, added = list(ferries), list[Sortie]()
        while (
            able and len(added) < count and self.landed_s[ferry := min(able, key=self.landed_s.__getitem__)] < until_s
        ):
            if sortie := self.best(ferry):
                added.append(self.book(sortie))
            else:
                able.remove(ferry)
        return added


def foreseen(world: World, charts: Charts, round_: Round, ferries: Sequence[str], duration_s: float) -> list[Sortie]:
    """What `Schedule` would have flown from fresh batteries, with always more to deliver than there is time for."""
    duties = {ferry: Duty(is_cleared=True, charge_s=charts.fresh_s(ferry)) for ferry in ferries}
    timeline = _Timeline(world, charts, round_, duties, {}, dict.fromkeys(world.areas, math.inf), set())
    return timeline.extend(ferries, 100_000, world.now_s + duration_s)


class Schedule:
    def __init__(self) -> None:
        self._slots: list[Sortie] = []
        self._basis: object = None
        self._visited_s: dict[str, float] = {}
        self._begun: dict[str, tuple[int, frozenset[str]]] = {}  # by ferry: its order, and what was urgent by then
        self._tries: Counter[tuple[str, frozenset[str]]] = Counter()
        self._urgent: dict[str, frozenset[str]] = {}
        self._due_since_s: dict[str, float] = {}
        self._stalled: set[str] = set()

    def review(
        self, world: World, charts: Charts, round_: Round, duties: Mapping[str, Duty], owed_s: Mapping[str, float]
    ) -> list[Sortie]:
        """Those in the air, then those booked. A ferry that cannot be counted on has one in case it does go."""
        lacking = _urgent_lacking(world)
        is_off_schedule = self._follow(world, duties, lacking)
        urgent = self._still_urgent(duties, lacking)
        firm = [ferry for ferry, duty in duties.items() if duty.is_cleared and ferry not in self._stalled]
        basis = firm, list(round_.trips)
        is_news = any(items - self._urgent.get(area, frozenset()) for area, items in urgent.items())
        if is_off_schedule or is_news or basis != self._basis:
            self._slots = []
        self._basis, self._urgent = basis, urgent

        def timeline() -> _Timeline:
            return _Timeline(world, charts, round_, duties, self._visited_s, owed_s, set(urgent))

        ahead, kept = timeline(), []
        for slot in self._slots:
            if sortie := ahead.sortie(slot.ferry, slot.areas, slot):
                ahead.book(sortie)
                kept.append(sortie if sortie.takeoff_s > slot.takeoff_s + _SLIP_S else slot)
        count = min(_MOST_BOOKED, _ROUNDS_AHEAD * max(len(round_.trips), len(firm)))
        self._slots = kept + ahead.extend(firm, count - len(kept))
        for ferry in firm:
            first = next((each for each in ahead.booked if each.ferry == ferry), None)
            if first and not duties[ferry].sortie and first.takeoff_s <= world.now_s:
                self._due_since_s.setdefault(ferry, world.now_s)
        in_case = timeline()
        spares = (in_case.extend([ferry], 1) for ferry, duty in duties.items() if ferry not in firm and not duty.sortie)
        return ahead.booked + [sortie._replace(is_firm=False) for found in spares for sortie in found]

    def _follow(self, world: World, duties: Mapping[str, Duty], lacking: Mapping[str, frozenset[str]]) -> bool:
        """Takes note of what the ferries have done. Whether one has flown something that was not booked."""
        is_off_schedule = False
        for node in world.nodes.values():  # after a restart, an anchor's last report tells when a ferry was there
            if node.area and not node.is_heard and math.isfinite(node.heard_s):
                self._visited_s.setdefault(node.area, node.heard_s)
        for ferry, duty in duties.items():
            if (sortie := duty.sortie) and sortie.calls and self._begun.get(ferry, (None,))[0] != sortie.order:
                self._begun[ferry] = sortie.order, frozenset(item.id for item in world.items.values() if item.urgent)
                self._tries.update((area, lacking[area]) for area in sortie.areas if area in lacking)
                self._stalled.discard(ferry)
                slot = next((slot for slot in self._slots if slot.ferry == ferry), None)
                is_off_schedule |= not slot or slot.areas != sortie.areas
                self._slots = [other for other in self._slots if other is not slot]
            if sortie or not duty.is_cleared:
                self._due_since_s.pop(ferry, None)
            for call in sortie.calls if sortie else ():
                if sortie and (at_s := sortie.takeoff_s + call.after_s) <= world.now_s:
                    self._visited_s[call.area] = max(at_s, self._visited_s.get(call.area, at_s))
            due_s = sortie.landing_s if sortie else self._due_since_s.get(ferry, math.inf)
            if world.now_s - due_s > _STALLED_S:
                self._stalled.add(ferry)
        self._tries = Counter({key: count for key, count in self._tries.items() if lacking.get(key[0]) == key[1]})
        return is_off_schedule

    def _still_urgent(
        self, duties: Mapping[str, Duty], lacking: Mapping[str, frozenset[str]]
    ) -> dict[str, frozenset[str]]:
        """Less what is on its way, and what has been tried often enough."""
        urgent = {area: items for area, items in lacking.items() if self._tries[area, items] < _URGENT_TRIES}
        for ferry, duty in duties.items():
            for area in duty.sortie.areas if duty.sortie and ferry not in self._stalled else ():
                if area in urgent:
                    urgent[area] -= self._begun[ferry][1]
        return {area: items for area, items in urgent.items() if items}


def _urgent_lacking(world: World) -> dict[str, frozenset[str]]:
    urgent = [item for item in world.items.values() if item.urgent]
    lacking = {
        area: frozenset(
            item.id
            for item in urgent
            if item.is_for(area) and any(item.whole[1] & ~node.holdings.get(item.id, 0) for node in world.servers[area])
        )
        for area in world.ferried
    }
    return {area: items for area, items in lacking.items() if items}
