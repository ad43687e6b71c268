"""From a world to a decision: a strategy's choices, with the promises that hold whatever the strategy. No I/O."""

from collections.abc import Iterable
from dataclasses import replace

from coordinator.planning.ferry.loading import deliveries, is_loaded, lacking, owed_s, with_holds
from coordinator.planning.ferry.schedule import Schedule
from coordinator.planning.ferry.service import Service, aircraft_of, service_of, shortfalls, with_reach
from coordinator.planning.ferry.timetable import access_of
from coordinator.planning.placement import auto, bhuyan, geolocation, park, zhong
from coordinator.planning.placement.base import Strategy, parts_of
from coordinator.planning.placement.settings import StrategyName, StrategySettings
from coordinator.planning.rescue import beyond_rescue, rescues
from coordinator.planning.sites import Promised, Wholes, asked_for, room_taken_bytes
from coordinator.planning.world import Decision, Part, Placement, World

STRATEGIES: dict[StrategyName, type[Strategy]] = {
    "auto": auto.Auto,
    "greedy": park.Greedy,
    "timer": park.Timed,
    "movement": park.Moving,
    "duplicate": bhuyan.Duplicate,
    "scd": bhuyan.SmartDuplication,
    "mdc2-probabilistic": zhong.Probabilistic,
    "mdc2-stable": zhong.StablePreferred,
    "random": zhong.Random,
    "geo": geolocation.Geolocation,
    "popularity": geolocation.Popularity,
    "none": Strategy,
}


def _joined(*lists: Iterable[Part]) -> list[Part]:
    masks: dict[str, int] = {}
    for parts in lists:
        for item, mask in parts:
            masks[item] = masks.get(item, 0) | mask
    return list(masks.items())


class Planner:
    def __init__(self, settings: StrategySettings) -> None:
        self.strategy = STRATEGIES[settings.strategy](settings)
        self._settings = settings
        self._before: Placement = {}
        self._schedule = Schedule()

    def plan(self, world: World) -> Decision:
        world = with_reach(world)
        pinned, left_out = self._pinned(world)
        for name, parts in asked_for(world, pinned).items():
            pinned[name] = _joined(pinned.get(name, ()), parts)
        room = {
            name: max(0, world.nodes[name].room_bytes - room_taken_bytes(world, parts))
            for name, parts in pinned.items()
        }
        rest = (
            replace(
                world,
                nodes={**world.nodes, **{name: replace(world.nodes[name], room_bytes=room[name]) for name in room}},
            )
            if room
            else world
        )
        rest = (wholes := Wholes(rest, world)).world
        ferries = [node.name for node in world.with_role("ferry") if node.can_fly]
        service = service_of(rest, self.strategy.tours(rest, ferries)) if world.tours is None else Service(world.tours)
        decision = wholes.file_by_file(self.strategy.place(rest, service.tours, access_of(rest, service.tours)))
        decision.tours, decision.unreachable = service.tours, world.unreachable
        decision.rescues, decision.beyond_rescue, decision.left_out = rescues(world), beyond_rescue(world), left_out
        holdings = decision.holdings
        self._relocate(world, decision)
        for name, parts in pinned.items():
            holdings[name] = _joined(parts, holdings.get(name, ()))
        if world.tours is None:
            self._send_ferries(world, service, decision)
        known = wholes.with_their_sites(world.demand.pooled) | {item for parts in pinned.values() for item, _ in parts}
        for name, parts in holdings.items():
            firm: list[Part] = []
            guessed: list[Part] = []
            for part in parts:
                (firm if part[0] in known else guessed).append(part)
            holdings[name], decision.firm[name] = firm + guessed, len(firm)
        return decision

    def _send_ferries(self, world: World, service: Service, decision: Decision) -> None:
        """With what their anchors lack aboard, and for as long as that takes to cross."""
        holdings, charts, tours = decision.holdings, world.charts, list(service.tours)
        lacks = {name: lacking(world, name, parts) for name, parts in holdings.items()}
        duties = {ferry: duty for ferry in aircraft_of(world) if (duty := world.nodes[ferry].duty)}
        if charts and service.round_:
            decision.groups = list(service.round_.trips)
            decision.sorties = self._schedule.review(world, charts, service.round_, duties, owed_s(world, lacks))
        for tour in tours:
            for ferry in tour.ferries:
                coming = [sortie for sortie in decision.sorties if sortie.ferry == ferry][:2]
                room_bytes = self._settings.delivery_share * min(world.nodes[each].room_bytes for each in tour.ferries)
                load = deliveries(world, [*(sortie.areas for sortie in coming), tour.areas], lacks, room_bytes)
                if coming and not is_loaded(world, coming[0], lacks, room_bytes):
                    decision.loading.add(ferry)
                holdings[ferry] = _joined(load, holdings.get(ferry, ()))
                lacks[ferry] = lacking(world, ferry, holdings[ferry])
        for at, tour in list(enumerate(tours))[bool(service.round_) :]:
            longer = with_holds(world, tour, lacks)
            is_flown = charts and set(tour.ferries) <= duties.keys()
            tours[at] = tour if charts and is_flown and not charts.timed(longer) else longer
        decision.tours = tours
        decision.shortfalls = shortfalls(world, service._replace(tours=tours), decision.sorties)

    @staticmethod
    def _pinned(world: World) -> tuple[Placement, dict[str, int]]:
        """What an operator has pinned; and before that, last copies, where no ground node has what it should."""
        grounds = world.with_role("ground")
        wanted = [item for item in world.items.values() if item.pinned or item.urgent]
        at_risk = dict.fromkeys(world.unmastered) | {
            item.id: None
            for item in wanted
            if item.pinned and not any(not item.whole[1] & ~node.holdings.get(item.id, 0) for node in grounds)
        }
        pinned, left_out, promised = {}, {}, Promised(world, wanted)
        for node in world.nodes.values() if wanted or at_risk else ():
            last = [(item, node.holdings[item]) for item in at_risk if item in node.holdings and node.role != "ground"]
            own = [item for item in wanted if node.area and item.is_for(node.area)]
            fitting = promised.fitting(node) if own else []
            if parts := _joined(last, parts_of(fitting)):
                pinned[node.name] = parts
            if node.room_bytes and len(fitting) < len(own):
                left_out[node.name] = len(own) - len(fitting)
        return pinned, left_out

    def _relocate(self, world: World, decision: Decision) -> None:
        """What moves to a neighbour stays planned here until the neighbour reports it, and only then is dropped."""
        chosen, before, self._before = dict(decision.holdings), self._before, {}
        for name, parts in chosen.items():
            node = world.nodes[name]
            near = [other for other in sorted(node.links) if other in chosen]
            if not near or node.role == "ferry":
                continue
            own, theirs = dict(parts), {other: dict(chosen[other]) for other in near}
            staying, moved = [], []
            for item, mask in before.get(name, ()):
                leaving = mask & ~own.get(item, 0) & node.holdings.get(item, 0) if item in world.items else 0
                going = verified = 0
                for other in near if leaving else ():
                    going |= leaving & theirs[other].get(item, 0)
                    verified |= leaving & theirs[other].get(item, 0) & world.nodes[other].holdings.get(item, 0)
                staying += [(item, going)] if going != verified else []
                moved += [(item, going)] if going and going == verified else []
            decision.holdings[name], decision.drops[name] = _joined(parts, staying), moved
            self._before[name] = _joined(parts, staying, moved)
