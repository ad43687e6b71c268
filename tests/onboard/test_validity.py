"""Whether a notice still stands, by the carriers' count and by clocks that may be wrong."""

import pytest

from onboard.rules.validity import age_s, validity
from skycache.protocol.plans import Listing

THEN_S = 1_800_000_000
NOTICE = Listing("notice", None, THEN_S, THEN_S + 600)


@pytest.mark.parametrize(
    ("counted_s", "unix_s", "if_whole", "if_not"),
    [
        (600, THEN_S + 600, "valid", "valid"),
        (601, THEN_S + 10, "lapsed", "lapsed"),
        (601, None, "lapsed", "lapsed"),
        (10, None, "valid", "doubtful"),
        (10, THEN_S + 601, "doubtful", "lapsed"),
        (10, THEN_S - 30, "valid", "valid"),
        (10, THEN_S - 86400, "valid", "doubtful"),
    ],
)
def test_a_whole_count_is_believed_and_a_broken_one_needs_a_date(counted_s, unix_s, if_whole, if_not):
    assert [validity(NOTICE, counted_s, unix_s, count_is_whole=each) for each in (True, False)] == [if_whole, if_not]


def test_a_notice_dated_1970_keeps_its_length_and_one_with_no_end_never_lapses():
    assert validity(Listing("notice", None, 50, 650), 10, THEN_S, count_is_whole=True) == "valid"
    assert validity(Listing("notice", None, THEN_S), 1e9, None, count_is_whole=False) == "valid"


def test_the_date_adds_to_an_age_only_where_the_count_has_gaps():
    assert age_s(NOTICE, 10, THEN_S + 500, count_is_whole=True) == 10
    dates_s = THEN_S + 500, THEN_S + 5, None
    assert [age_s(NOTICE, 10, unix_s, count_is_whole=False) for unix_s in dates_s] == [500, 10, 10]
