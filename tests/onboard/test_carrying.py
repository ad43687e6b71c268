"""Plans flow out from the base, reports flow back, and neither goes further."""

import pytest

from onboard.rules.carrying import Standing, takes

COORDINATOR, BASE = Standing("coordinator", "coordinator"), Standing("base", "ground", has_coordinator=True)
FERRY, LONE, LINKED = Standing("ferry", "ferry"), Standing("lone", "anchor"), Standing("linked", "anchor", False, True)
FAR = Standing("far", "anchor")


@pytest.mark.parametrize("topic", ["urgent", "catalogue", "plan/lone", "holdings/lone"])
def test_a_node_takes_listings_and_whatever_is_its_own(topic):
    assert takes(topic, LONE, FERRY, None)


@pytest.mark.parametrize(
    ("topic", "taker", "giver", "owner_role", "is_taken"),
    [
        ("plan/far", BASE, COORDINATOR, "anchor", True),
        ("plan/far", FERRY, BASE, "anchor", True),
        ("plan/far", LINKED, FERRY, "anchor", True),
        ("plan/far", LONE, FERRY, "anchor", False),
        ("plan/far", FERRY, FAR, "anchor", False),
        ("plan/other", LINKED, FERRY, "ferry", False),
        ("plan/far", FERRY, BASE, None, False),
        ("holdings/far", FERRY, FAR, "anchor", True),
        ("holdings/far", LINKED, FAR, "anchor", True),
        ("demand/far", BASE, FERRY, "anchor", True),
        ("demand/far", LONE._replace(has_coordinator=True), FERRY, "anchor", True),
        ("holdings/far", LONE, FERRY, "anchor", False),
        ("holdings/far", FERRY, BASE, "anchor", False),
        ("holdings/far", FERRY, FAR, None, False),
    ],
)
def test_anothers_topic_is_taken_only_on_its_way(topic, taker, giver, owner_role, is_taken):
    assert takes(topic, taker, giver, owner_role) == is_taken
