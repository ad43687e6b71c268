"""Many runs, on all cores, and their means with 95 % intervals."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import queue
import signal
import statistics
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import Progress

from sitl.simulator.scenario import Scenario

Figures = dict[str, float]

# Student's t, two-sided, for 1 to 10 degrees of freedom. Beyond those, 1.96 + 2.6 / n is within 0.01.
_T_95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)
_PLAIN_EVERY_S = 10  # between lines of progress, where there is no terminal for a bar
_news: Any = None


class Trial(NamedTuple):
    scenario: Scenario
    method: str
    seed: int


class Mean(NamedTuple):
    value: float
    interval: float  # half the width; 0 for a single run

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        freedom = len(values) - 1
        t = _T_95[freedom - 1] if freedom <= len(_T_95) else 1.96 + 2.6 / freedom
        return cls(statistics.fmean(values), t * statistics.stdev(values) / len(values) ** 0.5 if freedom else 0)

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}}" + (f" ± {self.interval:{spec}}" if self.interval else "")


def means_of(runs: Sequence[Mapping[str, float]]) -> dict[str, Mean]:
    return {name: Mean.of([run[name] for run in runs]) for name in runs[0]}


def _begin(news: Any) -> None:
    global _news
    _news = news
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker at once, and without a word


def _run(trial: Trial) -> Figures:
    told = 0.0

    def tell(done: float) -> None:
        nonlocal told
        if done - told >= 0.02:
            _news.put(done - told)
            told = done

    figures = trial.scenario.run(trial.scenario.method(trial.method, trial.seed), trial.seed, tell)
    _news.put(1 - told)
    return figures


def run_trials(trials: Sequence[Trial], title: str = "Simulating") -> list[Figures]:
    news: multiprocessing.Queue[float] = multiprocessing.Queue()
    workers = max(1, min(len(trials), os.cpu_count() or 1))
    with concurrent.futures.ProcessPoolExecutor(workers, initializer=_begin, initargs=(news,)) as pool:
        futures = [pool.submit(_run, trial) for trial in trials]
        console, said_s = Console(stderr=True), time.monotonic()
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task(title, total=len(trials))
            while not all(future.done() for future in futures):
                with contextlib.suppress(queue.Empty):
                    progress.advance(task, news.get(timeout=0.05))
                if progress.disable and time.monotonic() - said_s > _PLAIN_EVERY_S:
                    said_s = time.monotonic()
                    console.print(f"{title}: {progress.tasks[0].percentage:.0f} %")
        return [future.result() for future in futures]
