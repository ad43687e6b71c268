"""Whether this machine keeps up with a simulator."""

import itertools
from collections.abc import Mapping, Sequence

from sitl.observer import Sample, Seen

_RECENT_S = 30  # these two are real time
_LEAST_S = 5
_KEPT_UP = 0.7  # of the speed that was asked for
_RUSH = 2  # times that speed


def strain(vehicles: Mapping[str, Seen], speed: float) -> str:
    """Empty if it keeps the `speed` that was asked for.

    Gazebo does not wait for PX4. A starved PX4 leaves its aircraft unsteered, then rushes through what it missed.
    """
    for name, seen in vehicles.items():
        track = _recent(seen.track)
        if not track or (took_s := track[-1].sent_unix_s - track[0].sent_unix_s) < _LEAST_S:
            continue
        signs = []
        if (reached := (track[-1].time_s - track[0].time_s) / took_s) < _KEPT_UP * speed:
            signs.append(f"the simulation ran at {reached:.2g} times real time, not {speed:g}")
        if rushes := sum(
            later.time_s - each.time_s > _RUSH * speed * (later.sent_unix_s - each.sent_unix_s)
            for each, later in itertools.pairwise(track)
        ):
            times = "once" if rushes == 1 else f"{rushes} times"
            signs.append(f"the autopilot of {name} was starved {times} in {took_s:.0f} s")
        if signs:
            return f"this machine cannot keep up ({', and '.join(signs)}); close other programs, or lower --speed"
    return ""


def _recent(track: Sequence[Sample]) -> Sequence[Sample]:
    """And since the autopilot last booted."""
    first = max(len(track) - 1, 0)
    while (
        first
        and track[-1].sent_unix_s - track[first - 1].sent_unix_s < _RECENT_S
        and track[first - 1].time_s < track[first].time_s
    ):
        first -= 1
    return track[first:]
