"""MDC²'s fluid model (Zhong et al.), built from its transitions 1 to 11 so that the five shares sum to one."""

import functools
import math
from typing import NamedTuple

SHARES = (0, 0.005, 0.01, 0.02, 0.04, 0.06, 0.08, 0.12, 0.16, 0.25, 0.35, 0.5, 0.75, 1)
_STEPS = 40


class State(NamedTuple):
    initial: float
    pending: float
    caching: float
    transmitting: float
    offline: float


class Rates(NamedTuple):
    """Each a second."""

    request: float  # by one drone, for this content
    service: float  # one over the request delay plus the delivery delay
    eviction: float
    leaving: float
    arriving: float


def slope(state: State, rates: Rates) -> State:
    initial, pending, caching, transmitting, offline = state
    requested = rates.request * initial  # transition 3
    matched = rates.service * min(pending, caching)  # 4 and 5: a requester needs a free holder
    finished = rates.service * transmitting  # 6
    evicted = rates.eviction * caching  # 7
    return State(
        rates.arriving * offline + evicted - requested - rates.leaving * initial,  # 1, and 8 to 11 below
        requested - matched - rates.leaving * pending,
        finished - evicted - rates.leaving * caching,  # a served requester takes the place of the holder that serves it
        matched - finished - rates.leaving * transmitting,
        rates.leaving * (1 - offline) - rates.arriving * offline,
    )


def run(share: float, rates: Rates, frame_s: float) -> list[State]:
    """By the midpoint rule. Transition 2 happens as the frame begins: that share of the drones is given a copy."""
    steps = max(_STEPS, math.ceil(2 * frame_s * max(rates)))
    states, step_s = [State(1 - share, 0, share, 0, 0)], frame_s / steps
    for _ in range(steps):
        state = states[-1]
        middle = State(*(x + dx * step_s / 2 for x, dx in zip(state, slope(state, rates), strict=True)))
        states.append(State(*(x + dx * step_s for x, dx in zip(state, slope(middle, rates), strict=True))))
    return states


def che_eviction_rate(request_rate: float, characteristic_s: float) -> float:
    """One over a copy's mean life under LRU, by Che's approximation."""
    exponent = min(request_rate * characteristic_s, 50)
    return request_rate / math.expm1(exponent) if exponent > 1e-9 else 1 / characteristic_s


@functools.lru_cache(4096)
def best_share(rates: Rates, frame_s: float, pending_weight: float) -> float:
    """Eqs. 8 and 13: the least weighted sum of pending and caching, at the moment when most are pending."""

    def cost(share: float) -> float:
        peak = max(run(share, rates, frame_s), key=lambda state: state.pending)
        return pending_weight * peak.pending + (1 - pending_weight) * peak.caching

    return min(SHARES, key=cost)
