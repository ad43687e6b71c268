"""One transfer that goes wrong holds up nothing else, and is soon tried again."""

import pytest

from skycache.protocol.reports import PAGE_ITEMS
from tests.support.daemons import SKYCACHE
from tests.support.fleet import files_in, mission, running_fleet
from tests.support.http import MIB, noise, until

pytestmark = pytest.mark.slow


@pytest.fixture
def fleet(tmp_path):
    with running_fleet(tmp_path, mission(nodes=("base", "near"))) as fleet:
        until(lambda: fleet.metric("near", "plan_number"))
        yield fleet


@pytest.mark.parametrize("spoilt", [slice(None, None, 100), slice(None)], ids=["a few", "all"])
def test_files_that_came_with_wrong_bytes_are_fetched_again(fleet, spoilt):
    files = files_in("tiles", 3 * PAGE_ITEMS)
    marks = {data[:16] for data in list(files.values())[spoilt]}

    def spoil_once(sender, receiver, piece):
        for mark in [mark for mark in marks if receiver == "near" and mark in piece]:
            marks.remove(mark)
            piece = piece.replace(mark, bytes(len(mark)))
        return piece

    fleet.testbed.radio.tamper = spoil_once
    fleet.publish_all(files, "--pin")
    until(lambda: not fleet.not_served("near", files), 60, 1)
    assert fleet.metric("near", "corrupt_segments_total") > 0


def test_an_urgent_film_that_the_card_will_not_take_does_not_hold_up_the_plan(fleet):
    with fleet.stopped("near", program=("prlimit", f"--fsize={3 * MIB}", *SKYCACHE)):
        fleet.publish("film", noise(4 * MIB), "--urgent")
    until(lambda: fleet.metric("near", "store_write_errors_total"))
    fleet.publish_all(leaflets := files_in("leaflets", 3), "--pin")
    until(lambda: not fleet.not_served("near", leaflets), 60, 0.5)
    assert not fleet.holds("near", "film")
