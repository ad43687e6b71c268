"""Plots of means with their 95 % intervals."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sitl.simulator.trials import Mean
from skycache.errors import UserError

LABELS = {"availability": "Availability", "hit_ratio": "Hit ratio", "mean_delay_s": "Mean delay (s)"}
_OURS, _THEIRS = "#0a559c", ("#c2570c", "#2e8b57", "#7b52b3", "#a8231b", "#6b7785", "#b08900")


def new_figure(height_in: float = 3.4) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("plots need Matplotlib; install skycache[simulate]") from None
    return Figure((6.4, height_in), layout="constrained")


def _save(axes: Any, title: str, path: Path) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.figure.savefig(path, dpi=100, metadata={"Software": None})


def bars(means: Mapping[str, Mean], metric: str, title: str, path: Path) -> None:
    axes = new_figure(1.2 + 0.3 * len(means)).subplots()
    names, values = list(means)[::-1], list(means.values())[::-1]
    colours = [_OURS if name == "auto" else "#9aa7b5" for name in names]
    drawn = axes.barh(
        names, [mean.value for mean in values], xerr=[mean.interval for mean in values], color=colours, capsize=3
    )
    axes.bar_label(drawn, fmt="%.3g", padding=4, fontsize=9)
    axes.set_xlabel(LABELS[metric])
    axes.margins(x=0.12)
    _save(axes, title, path)


def lines(
    series: Mapping[str, Sequence[Mean]], values: Sequence[Any], key: str, metric: str, title: str, path: Path
) -> None:
    axes = new_figure().subplots()
    for number, (name, means) in enumerate(series.items()):
        colour = _OURS if name == "auto" else _THEIRS[number % len(_THEIRS)]
        marker = "os^vDP"[number % 6]
        axes.errorbar(
            values,
            [m.value for m in means],
            [m.interval for m in means],
            label=name,
            color=colour,
            marker=marker,
            capsize=3,
            markersize=4,
        )
    axes.set(xlabel=key, ylabel=LABELS[metric])
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    _save(axes, title, path)
