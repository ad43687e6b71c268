"""Each flight test fails, and for the right reason, when the guard that it names is taken out."""

import json
import re

import pytest

from sitl.suite.flights import NAMES
from tests.support.daemons import skycache
from tests.support.guards import GUARDS, without


def test_every_flight_test_names_a_guard_that_the_product_has():
    assert {guard.flight for guard in GUARDS.values()} == set(NAMES)
    for guard in GUARDS.values():
        with guard.patch() as stand_in:
            assert stand_in


@pytest.mark.slow
@pytest.mark.parametrize("name", GUARDS)
def test_a_flight_test_fails_without(name):
    guard = GUARDS[name]
    done = skycache("sitl", "--only", guard.flight, "--speed", 6, "--json", env=without(name), timeout=400)
    [verdict] = json.loads(done.stdout)["tests"]
    assert (done.returncode, verdict["outcome"]) == (1, "fail") and re.search(guard.complaint, verdict["detail"])
