"""Whatever happens, an aircraft under the gate's control comes home with its reserve, or is plainly handed over.

ORDEALS=N flies that many seeds in the slow test.
"""

import os

import pytest

from tests.support.ordeal import Ordeal


def ending(seed):
    ordeal = Ordeal(seed)
    try:
        return ordeal.fly()
    except AssertionError as error:
        error.add_note(f"seed {seed}: {'; '.join(ordeal.story)}")
        raise


@pytest.mark.parametrize(("seed", "end"), [(2, "home"), (3, "handed over"), (9, "home")])
def test_the_promise(seed, end):
    assert ending(seed) == end


@pytest.mark.slow
def test_the_promise_on_more_seeds():
    endings = [ending(seed) for seed in range(10, 10 + int(os.environ.get("ORDEALS", "30")))]
    assert endings.count("home") > len(endings) / 2 and "handed over" in endings
