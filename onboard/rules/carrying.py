"""Which topics a node takes from a peer. Plans flow out from the base and reports flow back, and no further. No I/O."""

from typing import NamedTuple

from skycache.protocol.topics import owner_of


class Standing(NamedTuple):
    name: str
    role: str
    has_coordinator: bool = False  # in reach
    has_neighbours: bool = False  # peers in reach that stay


def takes(topic: str, taker: Standing, giver: Standing, owner_role: str | None) -> bool:
    """`owner_role` is None if the node that the topic is by or for is no member."""
    if owner_of(topic) in ("", taker.name):  # its own reports too, which tell it where it was if it lost its disk
        return True
    if owner_role is None:
        return False
    is_carrier = taker.role in ("ferry", "ground")
    if topic.startswith("plan/"):
        if giver.role == "coordinator":  # it offers only what needs carrying
            return True
        return owner_of(topic) != giver.name and (is_carrier or (taker.has_neighbours and owner_role != "ferry"))
    return not giver.has_coordinator and (is_carrier or taker.has_coordinator or giver.role != "ferry")
