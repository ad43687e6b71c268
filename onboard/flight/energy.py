"""How much of the battery a second of charge really takes, as measured against the cost model. No I/O."""

from collections import deque
from typing import NamedTuple

from skycache.geo.costs import CLIMB_CHARGE_S_M, MARGIN, Costs
from skycache.geo.places import Position

_VIEWS_S = (600, 120, 30)  # the short ones, so that a sudden headwind is not averaged away
_LEAST_S = 15
_STEP_PERCENT = 1  # the autopilot reports whole percents, so the true drop may be this much more or less


class _Sample(NamedTuple):
    at_s: float
    battery_percent: float
    position: Position
    calm_s: float  # the charge that the model has spent so far, in still air...
    windy_s: float  # ...and against the stated wind


class Drain:
    def __init__(self, endurance_s: float) -> None:
        self._stated_percent_s = self.percent_s = 100 * MARGIN / endurance_s
        self._samples: deque[_Sample] = deque(maxlen=max(_VIEWS_S))

    def land(self) -> None:
        self._samples.clear()
        self.percent_s = self._stated_percent_s

    def observe(self, battery_percent: float, position: Position, costs: Costs, now_s: float) -> None:
        samples = self._samples
        if not samples:
            samples.append(_Sample(now_s, battery_percent, position, 0, 0))
        last = samples[-1]
        if now_s - last.at_s < 1:
            return
        rise_m = position.altitude_amsl_m - last.position.altitude_amsl_m
        calm_s = now_s - last.at_s + CLIMB_CHARGE_S_M * max(0, rise_m)
        windy_s = max(calm_s, costs.charge_s(position.across_m(last.position), rise_m) if costs.wind_m_s else 0)
        samples.append(new := _Sample(now_s, battery_percent, position, last.calm_s + calm_s, last.windy_s + windy_s))
        if now_s - samples[0].at_s < _LEAST_S:
            return
        views = [samples[max(0, len(samples) - 1 - view_s)] for view_s in _VIEWS_S]
        drops = [(old.battery_percent - battery_percent, new.windy_s - old.windy_s) for old in views]
        least = max((drop - _STEP_PERCENT) / spent_s for drop, spent_s in drops)
        if least > self._stated_percent_s:
            self.percent_s = max(least, *((drop + _STEP_PERCENT) / spent_s for drop, spent_s in drops[:2]))
        else:  # A tailwind must not promise a cheap way back, nor a stuck gauge endless flight.
            most = MARGIN * (drops[0][0] + _STEP_PERCENT) / (new.calm_s - views[0].calm_s)
            self.percent_s = min(self._stated_percent_s, max(most, least * MARGIN, self._stated_percent_s / 2))

    def charge_left_s(self, battery_percent: float, reserve_percent: float) -> float:
        return (battery_percent - reserve_percent) / self.percent_s
