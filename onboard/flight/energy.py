"""How fast the battery drains in flight, as measured. No I/O."""

from collections import deque

WINDOW_S = 120
_LEAST_S = 15
_STEP_PERCENT = 1  # the autopilot reports whole percents, so the true drop may be this much more


class Drain:
    def __init__(self, endurance_s: float) -> None:
        self._stated_percent_s = self.percent_s = 100 / endurance_s
        self._samples: deque[tuple[float, float]] = deque()

    def observe(self, battery_percent: float, now_s: float, *, airborne: bool) -> None:
        samples = self._samples
        if not airborne:
            samples.clear()
            self.percent_s = self._stated_percent_s
        elif not samples or now_s - samples[-1][0] >= 1:
            samples.append((now_s, battery_percent))
            while now_s - samples[0][0] > WINDOW_S:
                samples.popleft()
            # The steepest of the long view and the short, so that a sudden headwind is not averaged away.
            views = [samples[0], next(sample for sample in samples if now_s - sample[0] <= WINDOW_S / 4)]
            if now_s - samples[0][0] >= _LEAST_S:
                long_view = (views[0][1] - battery_percent + _STEP_PERCENT) / (now_s - views[0][0])
                short_view = (views[1][1] - battery_percent - _STEP_PERCENT) / max(now_s - views[1][0], _LEAST_S)
                # A gauge that is stuck must not promise endless flight.
                self.percent_s = max(long_view, short_view, self._stated_percent_s / 2)

    def flight_left_s(self, battery_percent: float, reserve_percent: float) -> float:
        return (battery_percent - reserve_percent) / self.percent_s
