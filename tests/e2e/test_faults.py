"""A short run of the fault campaign."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.e2e.campaign import BROKEN
from tests.support.needs import need


@pytest.mark.slow
def test_no_fault_breaks_a_promise():
    need("root", "faketime", "setpriv")
    command = [sys.executable, "-m", "tests.e2e.campaign", "--for", "40s"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.stdout, done.stderr
    counts = json.loads(done.stdout)
    assert {name: counts[name] for name in BROKEN} == dict.fromkeys(BROKEN, 0)
    assert all(
        counts[name]
        for name in (
            "downloads",
            "kill",
            "clock_to_1970",
            "forge_order",
            "envelopes altered",
            "pieces with wrong bytes sent",
            "withdraw_and_publish_again",
            "interrupt_publish",
            "lose_index_before_older_listings",
            "make_masters_unreadable",
            "masters deleted",
            "step_clock_under_notice",
        )
    )
