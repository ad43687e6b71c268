"""What an anchor makes of a timetable whose gaps are uneven."""

import itertools

import pytest

from onboard.rules.arrivals import Arrivals
from skycache.protocol.plans import Passage

STAY_S = 15
STARTS_S = list(itertools.accumulate([100, 153, 51, 53, 160]))
PASSAGES = [Passage(from_s=at, until_s=at + STAY_S, loaded_s=at - 20, back_s=at + STAY_S + 20) for at in STARTS_S]


def arrivals_at(now_s, late_s=0):
    left_s = [at + late_s + STAY_S for at in STARTS_S if at + late_s + STAY_S <= now_s]
    return Arrivals(PASSAGES, 0, max(left_s, default=None))


@pytest.mark.parametrize("late_s", [-4, 0, 9])
def test_the_next_ferry_is_known_at_every_moment(late_s):
    for now_s in range(STARTS_S[-1] - 5):
        is_here = any(0 <= now_s - at - late_s < STAY_S for at in STARTS_S)
        true_s = min(at + late_s - now_s for at in STARTS_S if at + late_s > now_s)
        assert arrivals_at(now_s, late_s).next_in_s(now_s, is_here=is_here) == pytest.approx(
            true_s, abs=abs(late_s) + 1
        )


def test_a_ferry_that_does_not_come_is_given_up_for_the_next():
    assert Arrivals(PASSAGES, 0, None).next_in_s(180, is_here=False) == 253 - 180
    assert Arrivals(PASSAGES, 0, None).coming(700) == []


def test_content_comes_with_the_first_ferry_to_load_after_the_request_reached_the_base():
    assert arrivals_at(50).delivery_in_s(50, 50, is_taken=False) == 253 - 50
    assert arrivals_at(200).delivery_in_s(50, 200, is_taken=True) == 253 - 200
    assert arrivals_at(200).delivery_in_s(200, 200, is_taken=False) == 357 - 200  # the one at 304 loads too soon
