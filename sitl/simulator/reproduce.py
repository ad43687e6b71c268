"""Regenerates the page that holds each paper's claim beside our measurement: `make reproduce`."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from sitl.simulator import plots
from sitl.simulator.bound import achieved_and_bound
from sitl.simulator.loading import load_scenario
from sitl.simulator.relief import Relief
from sitl.simulator.trials import Figures, Mean, Trial, means_of, run_trials

SEEDS, TUNING_SEEDS = (1, 2, 3), (101,)
SCREENING_S = 7200
EXACT = {0.2: 0.573, 0.5: 0.626, 0.8: 0.655, 0.94: 0.662, 0.98: 0.630, 1: 0.602}  # with ten ferries
ON_RELIEF = (
    "greedy",
    "timer",
    "movement",
    "duplicate",
    "scd",
    "mdc2-probabilistic",
    "mdc2-stable",
    "random",
    "geo",
    "popularity",
    "priority",
    "lrs",
    "lru",
)

Changes = Mapping[str, object]
Case = tuple[str, Changes]  # a method, and what is set for it
Means = dict[str, Mean]


def measure(scenario: str, cases: Sequence[Case], seeds: Sequence[int] = SEEDS) -> list[list[Figures]]:
    trials = [Trial(load_scenario(scenario, changes), method, seed) for method, changes in cases for seed in seeds]
    results = iter(run_trials(trials, scenario))
    return [[next(results) for _ in seeds] for _ in cases]


def compare(scenario: str, cases: Sequence[Case]) -> dict[str, Means]:
    return {method: means_of(runs) for (method, _), runs in zip(cases, measure(scenario, cases), strict=True)}


def tuned(scenario: str, method: str, choices: Sequence[Changes], metric: str, sign: int = 1) -> Case:
    """The best parameters, chosen on a seed that is not then measured."""
    scores = [sign * runs[0][metric] for runs in measure(scenario, [(method, each) for each in choices], TUNING_SEEDS)]
    return method, choices[scores.index(max(scores))]


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (headings, ["---"] * len(headings), *rows))


def settings(case: Case) -> str:
    return ", ".join(f"`{key}={value}`" for key, value in case[1].items())


def change(new: Mean, old: Mean) -> str:
    return f"{abs(new.value / old.value - 1):.0%} {'above' if new.value >= old.value else 'below'}".replace("%", " %")


def gigabytes(means: Means) -> str:
    return f"{means['copied_bytes'].value / 1e9:.1f}"


def park(images: Path) -> dict[str, str]:
    choices = [{"hop_threshold": hops, "ageing.default": life} for hops in (1, 2) for life in ("1d", "7d")]
    cases: list[Case] = [
        ("greedy", {}),
        *(tuned("grid", name, choices, "mean_delay_s", -1) for name in ("timer", "movement")),
        ("auto", {}),
    ]
    found = compare("grid", cases)
    delays = {name: means["mean_delay_s"] for name, means in found.items()}
    plots.bars(delays, "mean_delay_s", "grid: time to acquire an object", images / "grid.png")
    rows = [
        (f"`{c[0]}`", settings(c), f"{delays[c[0]]:.0f}", gigabytes(m), f"{m['flight_s'].value / 3600:.0f}")
        for c, m in zip(cases, found.values(), strict=True)
    ]
    smaller = compare("grid", [(name, {**changes, "largest": "64 MB"}) for name, changes in cases[::2]])
    return {
        "grid_table": table(("Strategy", "Tuned to", "Acquisition time (s)", "Copied (GB)", "Drone-hours flown"), rows),
        "grid_movement": change(delays["movement"], delays["greedy"]),
        "grid_timer": change(delays["timer"], delays["greedy"]),
        "grid_auto": change(delays["auto"], delays["greedy"]),
        "grid_smaller": change(smaller["movement"]["mean_delay_s"], smaller["greedy"]["mean_delay_s"]),
    }


def silva(images: Path) -> dict[str, str]:
    users, methods = (10, 100, 200), ("lrs", "priority", "auto")
    found = {count: compare("crowd", [(name, {"users": count}) for name in methods]) for count in users}
    hits = {name: [found[count][name]["hit_ratio"] for count in users] for name in methods}
    plots.lines(hits, users, "Users", "hit_ratio", "crowd: hit ratio", images / "crowd.png")
    rows = [
        (
            count,
            f"{claim} % above",
            change(hits["priority"][at], hits["lrs"][at]),
            *(f"{hits[name][at]:.3f}" for name in methods),
        )
        for at, (count, claim) in enumerate(zip(users, (424, 77, 44), strict=True))
    ]
    variants = compare("crowd", [(f"priority-{name}", {}) for name in ("dp", "tp", "popularity", "size")])
    return {
        "crowd_table": table(("Users", "Claimed", "Measured", *(f"`{name}`" for name in methods)), rows),
        "crowd_variants": ", ".join(f"`{name}` {means['hit_ratio']:.3f}" for name, means in variants.items()),
        "crowd_copied": gigabytes(found[100]["auto"]),
    }


def bhuyan(images: Path) -> dict[str, str]:
    swept = [
        means_of(runs)["availability"]
        for runs in measure("ferry", [("scd", {"duplication": share}) for share in EXACT])
    ]
    best = {
        name: means["availability"]
        for name, means in compare("ferry", [(name, {}) for name in ("duplicate", "scd", "auto")]).items()
    }
    series = {"scd": swept, "exact": [Mean(value, 0) for value in EXACT.values()], "auto": [best["auto"]] * len(EXACT)}
    plots.lines(
        series,
        list(EXACT),
        "Duplication λ",
        "availability",
        "ferry: availability with ten ferries",
        images / "ferry.png",
    )
    rows = [(share, f"{exact:.3f}", f"{mean:.3f}") for (share, exact), mean in zip(EXACT.items(), swept, strict=True)]
    return {
        "ferry_table": table(("λ", "Exact", "Simulated"), rows),
        **{f"ferry_{name}": f"{mean:.3f}" for name, mean in best.items()},
    }


def zhong(images: Path) -> dict[str, str]:
    choices = [{"pending_weight": weight} for weight in (0.5, 0.8, 0.95)]
    cases: list[Case] = [
        ("random", {}),
        *(tuned("swarm", f"mdc2-{name}", choices, "hit_ratio") for name in ("probabilistic", "stable")),
        ("auto", {}),
    ]
    found = compare("swarm", cases)
    plots.bars(
        {name: means["hit_ratio"] for name, means in found.items()},
        "hit_ratio",
        "swarm: found in the drone's own area",
        images / "swarm.png",
    )
    rows = [
        (f"`{c[0]}`", settings(c), f"{m['hit_ratio']:.3f}", f"{1000 * m['mean_delay_s'].value:.0f}", gigabytes(m))
        for c, m in zip(cases, found.values(), strict=True)
    ]
    against = {
        f"swarm_{name}_{metric}": change(found[f"mdc2-{name}"][metric], found["random"][metric])
        for name in ("probabilistic", "stable")
        for metric in ("hit_ratio", "mean_delay_s")
    }
    return {"swarm_table": table(("Strategy", "Tuned to", "Hit ratio", "Latency (ms)", "Copied (GB)"), rows), **against}


def geolocation(images: Path) -> dict[str, str]:
    cases: list[Case] = [
        ("popularity", {}),
        tuned("road", "geo", [{"frame_s": period} for period in (10, 20, 60)], "mean_delay_s", -1),
        ("auto", {}),
    ]
    found = compare("road", cases)
    plots.bars(
        {name: means["mean_delay_s"] for name, means in found.items()},
        "mean_delay_s",
        "road: mean request delay",
        images / "road.png",
    )
    rows = [
        (f"`{c[0]}`", settings(c), f"{m['mean_delay_s']:.2f}", f"{m['availability']:.3f}")
        for c, m in zip(cases, found.values(), strict=True)
    ]
    return {"road_table": table(("Strategy", "Tuned to", "Mean delay (s)", "Delivered"), rows)}


def _relief_rows(rivals: Sequence[Case]) -> Iterator[tuple[str, str, str, str, str]]:
    variants: list[tuple[Changes, Sequence[int]]] = [({}, (seed,)) for seed in SEEDS]
    variants += [
        ({}, (21,)),
        ({}, (22,)),
        ({"anchors": 5, "ferries": 2}, (23,)),
        ({"anchors": 12, "ferries": 5}, (24,)),
        ({"zipf": 0.7}, (25,)),
        ({"zipf": 1.1}, (26,)),
        ({"local_share": 0}, (27,)),
        ({"tolerable_delay_s": 900}, (28,)),
    ]
    for changes, seeds in variants:
        cases = [("auto", changes), *((name, {**own, **changes}) for name, own in rivals)]
        (ours, *theirs) = (runs[0] for runs in measure("relief", cases, seeds))
        best, (name, _) = max(zip(theirs, rivals, strict=True), key=lambda pair: pair[0]["availability"])
        described = [
            f"{run['availability']:.3f}; {run['copied_bytes'] / 1e9:.0f} GB; {run['flight_s'] / 3600:.1f} h"
            for run in (ours, best)
        ]
        fewer = 1 - (1 - ours["availability"]) / (1 - best["availability"])
        yield (
            f"{settings(('', changes)) or 'as shipped'}, seed {seeds[0]}",
            described[0],
            f"`{name}`",
            described[1],
            f"{100 * fewer:.0f} %",
        )


def relief(images: Path) -> dict[str, str]:
    cases: list[Case] = [(name, {"partitions": parts}) for name in ON_RELIEF for parts in (1, 99)]
    trials = [(name, {**changes, "duration_s": SCREENING_S}) for name, changes in (*cases, ("auto", {}))]
    screened = [runs[0]["availability"] for runs in measure("relief", trials, TUNING_SEEDS)]
    ranked = sorted(zip(screened, cases, strict=False), key=lambda pair: -pair[0])
    scores = {"auto": screened[-1]} | {
        name: next(score for score, case in ranked if case[0] == name) for _, (name, _) in ranked
    }
    plots.bars(
        {name: Mean(score, 0) for name, score in scores.items()},
        "availability",
        "relief: each method with its better tours (one seed, two hours)",
        images / "relief.png",
    )
    rivals = [case for _, case in ranked[:3]]
    scenario = load_scenario("relief", {"duration_s": SCREENING_S})
    assert isinstance(scenario, Relief)
    fleet = scenario.fly(scenario.method("auto", 1), 1, lambda _: None)
    assert fleet.world
    achieved, bound = achieved_and_bound(fleet.world, fleet.tours)
    [[same_tours]] = measure("relief", [("auto", {"partitions": 99})], (1,))
    headings = ("Case", "`auto`: availability; copied; flown", "Best rival", "Its figures", "Fewer misses")
    return {
        "relief_table": table(headings, _relief_rows(rivals)),
        "relief_rivals": ", ".join(f"`{case[0]}` ({settings(case)})" for case in rivals),
        "relief_same_tours": f"{same_tours['availability']:.3f}",
        "relief_bound": f"{achieved:.3f} against a bound of {bound:.3f}, "
        f"which is {100 * (1 - achieved / bound):.1f} % below it",
    }


def main(docs: Path) -> None:
    (images := docs / "images").mkdir(exist_ok=True)
    values: dict[str, str] = {}
    for part in (park, silva, bhuyan, zhong, geolocation, relief):
        values |= (found := part(images))
        print(*(f"{name}:\n{value}" for name, value in found.items()), sep="\n", file=sys.stderr, flush=True)
    (docs / "reproduction.md").write_text(Path(__file__).with_name("reproduction.txt").read_text().format(**values))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
