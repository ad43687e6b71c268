"""The operator's question: how many ferries, and how much storage, for this availability?"""

from typing import NamedTuple

from sitl.simulator.deployed import Deployed
from sitl.simulator.papers.cycle import Cycle
from sitl.simulator.relief import Relief
from sitl.simulator.scenario import Scenario
from sitl.simulator.trials import Mean, Trial, run_trials
from skycache.errors import UserError

SHARES = (0.01, 0.02, 0.04, 0.06, 0.09, 0.13, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.3)  # of the library, on each drone


class Size(NamedTuple):
    ferries: int
    share: float | None  # None: no amount of storage is enough
    availability: Mean


def _with(scenario: Scenario, ferries: int, share: float) -> Scenario:
    if isinstance(scenario, Cycle):
        storage: dict[str, object] = dict.fromkeys(("anchor_slots", "ferry_slots"), round(share * scenario.objects))
    else:
        storage = (
            {"capacity_bytes": round(share * scenario.library_bytes)}
            if isinstance(scenario, Deployed)
            else {"storage_share": share}
        )
    return scenario.model_copy(update={"ferries": ferries, **storage})


def least_storage(scenario: Scenario, method: str, seeds: range, target: float) -> list[Size]:
    """For half, as many and twice the scenario's ferries: a bisection over `SHARES`, all three at once."""
    if not isinstance(scenario, Relief | Cycle):
        raise UserError("that scenario has no ferries to size; use relief, ferry or a mission file")
    counts = sorted({max(1, scenario.ferries // 2), max(2, scenario.ferries), max(3, 2 * scenario.ferries)})
    bounds = {ferries: (0, len(SHARES)) for ferries in counts}
    found: dict[tuple[int, int], Mean] = {}
    while tries := [(ferries, (low + high) // 2) for ferries, (low, high) in bounds.items() if low < high]:
        trials = [Trial(_with(scenario, ferries, SHARES[at]), method, seed) for ferries, at in tries for seed in seeds]
        results = iter(run_trials(trials, "Sizing"))
        for ferries, at in tries:
            found[ferries, at] = Mean.of([next(results)["availability"] for _ in seeds])
            bounds[ferries] = (
                (bounds[ferries][0], at) if found[ferries, at].value >= target else (at + 1, bounds[ferries][1])
            )
    return [
        Size(ferries, SHARES[at] if at < len(SHARES) else None, found[ferries, min(at, len(SHARES) - 1)])
        for ferries, (at, _) in bounds.items()
    ]
