"""A decision, written out as each node's plan. No I/O."""

import bisect
import heapq
import itertools
from collections.abc import Iterator, Mapping, Sequence

from coordinator.planning.ferry.timetable import leads_s, period_s, promised_tours
from coordinator.planning.world import Decision, Part, World
from skycache.protocol.envelopes import MAX_BODY_CHARACTERS
from skycache.protocol.plans import Plan
from skycache.protocol.segments import key_id_of

_POPULAR = 500
_PARTS_CHARACTERS = MAX_BODY_CHARACTERS - (1 << 20)


def _significant(value: float) -> float:
    return float(f"{value:.1g}")


def plans_of(world: World, decision: Decision, wants_popularity: set[str]) -> Iterator[tuple[str, Plan]]:
    pooled = world.demand.pooled
    top = heapq.nlargest(_POPULAR, pooled, key=pooled.__getitem__) if wants_popularity else []
    popularity = {
        key_id_of(item): _significant(pooled[item] / sum(pooled[each] for each in top)) for item in top if pooled[item]
    }
    promised = promised_tours(world, decision.tours)
    for name, node in world.nodes.items():
        tour = next((tour for tour in decision.tours if name in tour.ferries), None)
        areas, leads = (tour.areas, leads_s(tour, world.physics)) if tour else ([], {})
        coming = [area for sortie in decision.sorties if sortie.ferry == name for area in sortie.areas]
        areas = list(dict.fromkeys((*coming, *areas)))
        legs = decision.legs.get(name, {})
        period = period_s(promised, node.area, world.physics) if node.area else None
        hops = world.hops.get(node.area or "", {})
        is_near_ground = any(world.nodes[other].role == "ground" for other in hops)
        yield (
            name,
            Plan.model_construct(
                holdings=tuple(decision.holdings.get(name, ())),
                firm=decision.firm.get(name, 0),
                legs={
                    server.name: tuple(legs[area])
                    for area in areas
                    if area in legs
                    for server in world.servers[area][:1]
                },
                relayed=is_near_ground
                and not any(world.nodes[other].role == "ground" for other in node.links if other in world.nodes),
                drops=tuple(decision.drops.get(name, ())),
                area=node.area,
                ferry_period_s=period and max(1, round(period)),
                serves=tuple(server.name for area in areas for server in world.servers[area]),
                leads_s={
                    server.name: round(leads.get(area, 0), -1) for area in areas for server in world.servers[area]
                },
                popularity=popularity if name in wants_popularity else {},
            ),
        )


def in_one_envelope(plan: Plan, rescues: Sequence[Part]) -> tuple[Plan, int]:
    """For the first release, which knows no pages. Gives how many items had to be left out."""
    room, left_out = _PARTS_CHARACTERS, 0

    def fitting(parts: Sequence[Part], share: float) -> tuple[Part, ...]:
        nonlocal room, left_out
        totals = list(itertools.accumulate(41 + mask.bit_length() // 4 for _, mask in parts))
        count = bisect.bisect(totals, share * room)
        room, left_out = room - (totals[count - 1] if count else 0), left_out + len(parts) - count
        return tuple(parts[:count])

    legs = {node: fitting(parts, 0.5 / len(plan.legs)) for node, parts in plan.legs.items()}
    lists = {"drops": fitting(plan.drops, 0.1), "holdings": fitting((*rescues, *plan.holdings), 1)}
    return plan.model_copy(update={"legs": legs, "firm": plan.firm + len(rescues), **lists}), left_out


def gist(plan: Plan) -> int:
    """Equal for plans that differ only in the order of their holdings, which is no reason to send one."""
    legs: Mapping[str, frozenset[object]] = {node: frozenset(parts) for node, parts in plan.legs.items()}
    rest = (
        plan.relayed,
        plan.all_upgraded,
        plan.area,
        plan.ferry_period_s,
        plan.serves,
        frozenset((*plan.popularity.items(), *plan.leads_s.items())),
    )
    return hash(
        (frozenset(plan.holdings), plan.firm.bit_length(), frozenset(plan.drops), frozenset(legs.items()), rest)
    )
