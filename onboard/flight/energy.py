"""How much charge is left, and how fast it goes, by a gauge that may sag, stick or vanish. No I/O.

The gauge is believed each time it falls. In between, and when it stops, charge is counted down by the cost model.
"""

import itertools
import math
from collections import deque
from typing import NamedTuple

from pydantic import BaseModel

from skycache.geo.costs import CLIMB_CHARGE_S_M, MARGIN, Costs
from skycache.geo.places import Position

MOST_SAG_PERCENT = 10
_SETTLING_S = 15  # after takeoff, until the gauge has sagged
_LOAD_LAG_S = 3
_VIEWS_S = (600, 120, 30)  # the short ones, so that a sudden headwind is not averaged away
_LEAST_S = 16
_STEP_PERCENT = 1  # the autopilot reports whole percents
_UNSEEN_S = 5


class Count(BaseModel):
    """Of one battery. It outlasts the daemon, or a restart would give a stuck gauge a fresh start."""

    at_s: float  # on the autopilot's clock
    percent: float
    most_percent: float  # what the stated endurance leaves, whatever the gauge says
    lowest_reading: float
    sag_percent: float = 0  # in level flight
    unmoved_percent: float = 0  # spent since the gauge last fell
    is_aloft: bool = False


class _Sample(NamedTuple):
    spent_s: float  # since takeoff, by the model
    reading: float
    load: float  # in units of level flight


class Drain:
    def __init__(self, endurance_s: float, count: Count | None) -> None:
        self.count = count.model_copy() if count else None
        self.most_sag_percent: float = MOST_SAG_PERCENT
        self._nominal_percent_s = 100 / endurance_s
        self._stated_percent_s = self.percent_s = MARGIN * self._nominal_percent_s
        self._samples: deque[_Sample] = deque(maxlen=max(_VIEWS_S))
        self._position: Position | None = None
        self._spent_s, self._load = 0.0, 1.0
        self._takeoff: tuple[float, float] | None = None  # when, and the reading at rest
        self._settled: _Sample | None = None
        self._rest_reading: float | None = None

    def rest(self, reading: float | None, at_s: float) -> None:
        """On the ground. A battery is another after the autopilot reboots, or if the gauge rises beyond its sag."""
        if (count := self.count) and at_s < count.at_s:
            count = self.count = None
        if reading is None:
            return
        if not count or reading > count.lowest_reading + 1.5 * (count.sag_percent + _STEP_PERCENT):
            count = Count(at_s=at_s, percent=reading, most_percent=reading, lowest_reading=reading)
        elif count.is_aloft and at_s - count.at_s > _UNSEEN_S:  # it has landed unwatched
            self._spend(count, at_s - count.at_s, at_s - count.at_s)
        if reading != count.lowest_reading:  # so it has not stuck
            count.percent, count.lowest_reading = min(reading, count.most_percent), min(reading, count.lowest_reading)
        self.count, count.at_s, count.is_aloft = count, at_s, False
        self._samples.clear()
        self.percent_s, self._rest_reading, self._position = self._stated_percent_s, reading, None
        self._takeoff = self._settled = None

    def idle(self, at_s: float) -> None:
        """Armed on the ground, where the gauge is neither at rest nor under its load."""
        if self.count:
            self.count.at_s = max(at_s, self.count.at_s)

    def fly(self, reading: float | None, position: Position | None, costs: Costs, at_s: float) -> None:
        if self.count is None:
            self.rest(reading, at_s)
            self._rest_reading = None  # nobody saw it at rest
        if not (count := self.count) or (step_s := at_s - count.at_s) < 1:
            return
        if not count.is_aloft and self._rest_reading is not None:
            self._takeoff, self._spent_s = (count.at_s, self._rest_reading), 0
        self._move(count, position, costs, step_s)
        count.at_s, count.is_aloft = at_s, True
        if reading is None:
            return
        sample = _Sample(self._spent_s, reading, self._load)
        if self._takeoff and at_s < self._takeoff[0] + _SETTLING_S:
            count.percent = min(count.percent, reading + self.most_sag_percent)
            return
        self._samples.append(sample)
        self._measure_sag(count, sample)
        self._measure_drain(count.sag_percent)
        believed = reading + min(count.sag_percent * self._load, self.most_sag_percent)
        count.percent = min(believed, count.most_percent if reading < count.lowest_reading else count.percent)
        if reading < count.lowest_reading:
            count.lowest_reading, count.unmoved_percent = reading, 0

    def _move(self, count: Count, position: Position | None, costs: Costs, step_s: float) -> None:
        before, self._position = self._position, position
        across_m, rise_m = 0.0, 0.0
        if before and position:
            across_m, rise_m = position.across_m(before), position.altitude_amsl_m - before.altitude_amsl_m
        if step_s > _UNSEEN_S:
            across_m = step_s * costs.speed_m_s
        calm_s = step_s + CLIMB_CHARGE_S_M * max(0, rise_m)
        self._spend(count, calm_s, max(calm_s, costs.charge_s(across_m, rise_m) if costs.wind_m_s else 0))
        self._load += (calm_s / step_s - self._load) * (1 - math.exp(-step_s / _LOAD_LAG_S))

    def _spend(self, count: Count, calm_s: float, windy_s: float) -> None:
        self._spent_s += windy_s
        count.most_percent -= self._nominal_percent_s * calm_s
        count.percent -= self.percent_s * windy_s
        count.unmoved_percent += self._nominal_percent_s * calm_s

    def _measure_sag(self, count: Count, sample: _Sample) -> None:
        """What the gauge lost at takeoff, less what the drain, as measured since, would have taken."""
        if self._takeoff:
            settled = self._settled = self._settled or sample
            lost_percent = self._takeoff[1] - settled.reading - self.percent_s * settled.spent_s
            count.sag_percent = min(max(0, lost_percent), MOST_SAG_PERCENT) / settled.load

    def _measure_drain(self, sag_percent: float) -> None:
        """Drain shows in both halves of a view, and sag in only one."""
        samples, rates = self._samples, [self._stated_percent_s]
        if len(samples) < _LEAST_S:
            return

        def rate(old: _Sample, new: _Sample, doubt_percent: float) -> float:
            drop_percent = old.reading - new.reading + sag_percent * (old.load - new.load)
            return (drop_percent - doubt_percent) / (new.spent_s - old.spent_s)

        for view_s in _VIEWS_S:
            span = min(view_s, len(samples) - 1)
            marks = samples[-1 - span], samples[-1 - span // 2], samples[-1]
            if all(rate(*half, _STEP_PERCENT) > self._nominal_percent_s for half in itertools.pairwise(marks)):
                rates.append(math.sqrt(MARGIN) * rate(marks[0], marks[2], 0))
        self.percent_s = max(rates)

    def charge_s(self, percent: float) -> float:
        return percent / self.percent_s
