"""Run the fleet's decision code in simulated time: one strategy, a comparison, a sweep, or a sizing."""

import argparse
import csv
import difflib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sitl.simulator import plots
from sitl.simulator.loading import SHIPPED, load_scenario, parse_value
from sitl.simulator.relief import Relief
from sitl.simulator.scenario import METHODS, Scenario
from sitl.simulator.sizing import least_storage
from sitl.simulator.trials import Mean, Trial, means_of, run_trials
from skycache.cli import flag, number_in
from skycache.config.units import format_size
from skycache.errors import UserError

Results = dict[tuple[str, object], dict[str, Mean]]  # by strategy and swept value


def _methods(text: str) -> list[str]:
    names = list(METHODS) if text == "all" else [name.strip().lower() for name in text.split(",")]
    for name in set(names) - set(METHODS):
        close = difflib.get_close_matches(name, METHODS, n=1)
        raise ValueError(
            f"there is no strategy {name!r}; "
            + (f"did you mean {close[0]}?" if close else f"they are {', '.join(METHODS)}")
        )
    return names


def _assignment(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise ValueError(f"{text!r} is not KEY=VALUE; write it like ferries=5")
    return key.strip(), value.strip()


def _share(text: str) -> float:
    return number_in(float, 1.0, 100.0)(text[:-1]) / 100 if text.endswith("%") else number_in(float, 0.01, 1.0)(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help=f"{', '.join(SHIPPED)}, a scenario file or a mission file")
    parser.add_argument(
        "--strategy",
        type=flag(_methods),
        action="extend",
        metavar="NAME",
        help="a strategy or policy, several with commas, or all (default auto)",
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="of the first run (default 1)")
    parser.add_argument(
        "--runs", type=flag(number_in(int, 1, 1000)), metavar="N", help="seeds for each case (default 1; 3 in a sweep)"
    )
    parser.add_argument(
        "--set",
        type=flag(_assignment),
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a scenario or planner setting",
    )
    question = parser.add_mutually_exclusive_group()
    question.add_argument("--sweep", type=flag(_assignment), metavar="KEY=A,B,C", help="try each of these values")
    question.add_argument(
        "--size-for",
        type=flag(_share),
        metavar="AVAILABILITY",
        help="find the ferries and storage that give it, like 90%%",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write results.csv and a plot here")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    changes = {key: parse_value(value) for key, value in arguments.set}
    key, values = (
        (arguments.sweep[0], [parse_value(each.strip()) for each in arguments.sweep[1].split(",")])
        if arguments.sweep
        else ("", [""])
    )
    scenarios = [load_scenario(arguments.scenario, changes | ({key: value} if key else {})) for value in values]
    methods = list(dict.fromkeys(arguments.strategy or [scenarios[0].planner.strategy]))
    seeds = range(arguments.seed, arguments.seed + (arguments.runs or (3 if key else 1)))
    if arguments.size_for:
        return _size(arguments, scenarios[0], methods[0], seeds)
    if arguments.out:  # before the long part
        plots.new_figure()
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"cannot make {arguments.out}: {error.strerror}; choose another with --out") from None
    runs = iter(
        run_trials([Trial(scenario, method, seed) for method in methods for scenario in scenarios for seed in seeds])
    )
    results: Results = {
        (method, str(value)): means_of([next(runs) for _ in seeds]) for method in methods for value in values
    }
    rows = [
        {
            "strategy": method,
            **({key: parse_value(str(value))} if key else {}),
            **{name: mean.value for name, mean in means.items()},
        }
        | ({f"{name}_ci95": mean.interval for name, mean in means.items()} if len(seeds) > 1 else {})
        for (method, value), means in results.items()
    ]
    if arguments.out:
        _write(arguments, rows, results, key, values, scenarios[0].metric)
    if arguments.json:
        print(
            json.dumps(
                {"scenario": arguments.scenario, "seed": seeds[0], "runs": len(seeds)}
                | (rows[0] if len(rows) == 1 else {"results": rows})
            )
        )
    else:
        _print(results, key)
    return 0


def _print(results: Results, key: str) -> None:
    lines = [["Strategy", key, "Availability", "Hit ratio", "Mean delay (s)", "Uplink", "Copied", "Flown (h)"]]
    for (method, value), means in results.items():
        sizes = (format_size(means[name].value) for name in ("uplink_bytes", "copied_bytes"))
        lines.append(
            [
                method,
                str(value),
                f"{means['availability']:.3f}",
                f"{means['hit_ratio']:.3f}",
                f"{means['mean_delay_s']:.3f}",
                *sizes,
                f"{means['flight_s'].value / 3600:.1f}",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True) if width).rstrip())


def _write(
    arguments: argparse.Namespace,
    rows: list[dict[str, Any]],
    results: Results,
    key: str,
    values: Sequence[object],
    metric: str,
) -> None:
    with (arguments.out / "results.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    series = {method: [results[method, str(value)][metric] for value in values] for method, _ in results}
    title, path = Path(arguments.scenario).stem, arguments.out / f"{metric}.png"
    if key:
        plots.lines(series, values, key, metric, title, path)
    else:
        plots.bars({method: means[0] for method, means in series.items()}, metric, title, path)


def _size(arguments: argparse.Namespace, scenario: Scenario, method: str, seeds: range) -> int:
    sizes, library_bytes = (
        least_storage(scenario, method, seeds, arguments.size_for),
        scenario.library_bytes if isinstance(scenario, Relief) else None,
    )
    rows = [
        {
            "ferries": ferries,
            "storage_share": share,
            "capacity_bytes": share and library_bytes and round(share * library_bytes),
            "availability": mean.value,
        }
        for ferries, share, mean in sizes
    ]
    if arguments.json:
        print(
            json.dumps(
                {"scenario": arguments.scenario, "strategy": method, "target": arguments.size_for, "sizes": rows}
            )
        )
        return 0
    for ferries, share, mean in sizes:
        amount = f" ({format_size(share * library_bytes)})" if share and library_bytes else ""
        storage = (
            f"{share:.0%} of the library{amount} on each drone gives" if share else "no storage is enough; the most is"
        )
        print(f"{ferries} {'ferry' if ferries == 1 else 'ferries'}: {storage} {mean:.3f}")
    return 0
