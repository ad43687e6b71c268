"""The page on flight safety names a test for each of its claims."""

import re
from pathlib import Path

from sitl.suite.flights import PROGRAMME

ROOT = Path(__file__).parents[2]


def test_every_claim_names_tests_that_exist():
    known = {flight.__name__ for _, flights in PROGRAMME for flight in flights}
    known |= {name for path in ROOT.glob("tests/**/*.py") for name in re.findall(r"def (test_\w+)", path.read_text())}
    page = (ROOT / "docs/flight-safety.md").read_text()
    tables = re.findall(r"\| Test \|\n\|[-|]+\n((?:\|.*\n)+)", page)
    rows = [row for table in tables for row in table.splitlines() if "**Not handled" not in row]
    named = [re.findall(r"`(\w+)`", row.split("|")[-2]) for row in rows]
    assert len(named) > 40 and all(named)
    assert {*re.findall(r"`(test_\w+)`", page), *(name for names in named for name in names)} <= known
