"""Which drone hovers over which area, so that none is left uncovered by a battery or a crowd. No I/O."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from skycache.geo.plane import Point

CHARGED_PERCENT = 80
_BEGUN_SLACK = 1.5


class Hoverer(NamedTuple):
    """An anchor or a reserve."""

    name: str
    own_area: str | None  # an anchor's
    post: str | None  # where it has been sent
    place: Point
    can_go: bool  # the coordinator may move it, and it could take off or fly on now
    is_leaving: bool = False  # it has turned for home, has landed, or is lost
    has_arrived: bool = False
    spare_s: float = math.inf
    users: int = 0
    user_limit: int = 1
    pad: Point = (0, 0)


class Post(NamedTuple):
    area: str | None  # None: go home, or stay there
    reason: str


def assign(
    drones: list[Hoverer],
    areas: Mapping[str, Point],
    asked: Mapping[str, tuple[str, str]],
    lead_s: float,
    speed_m_s: float,
) -> dict[str, Post]:
    """Relief comes first, then crowds, then what the strategy has `asked` for."""
    posts: dict[str, Post] = {}

    def flight_s(drone: Hoverer, area: str) -> float:
        return math.dist(drone.place, areas[area]) / speed_m_s

    def send(area: str, why: str) -> Hoverer | None:
        """One that is already on its way; else the area's own anchor; else the nearest that is not needed elsewhere."""
        free = [
            d for d in drones if d.name not in posts and d.can_go and d.own_area in (None, area) and not is_low(d, area)
        ]
        chosen = min(
            free,
            key=lambda d: (d.post != area, d.own_area != area, d.post is not None, flight_s(d, area)),
            default=None,
        )
        if chosen:
            posts[chosen.name] = Post(area, why)
        return chosen

    def is_low(drone: Hoverer, area: str) -> bool:
        """Whether it must leave before a reserve that set out now had been there for a while."""
        if drone.post != area:
            return drone.spare_s < lead_s + 2 * flight_s(drone, area)
        fresher = [other for other in drones if other.can_go and other.spare_s > drone.spare_s]
        # A relief that has begun is not called off just because the reserve has come nearer.
        if begun := [math.dist(other.pad, areas[area]) / speed_m_s for other in fresher if other.post == area]:
            return drone.spare_s < _BEGUN_SLACK * (lead_s + max(begun))
        return drone.spare_s < lead_s + min(
            (flight_s(o, area) for o in drones if o.post is None and o.can_go), default=0
        )

    for drone in drones:  # a strategy may move an anchor, and then sends another to cover for it
        if drone.own_area and drone.name in asked and drone.can_go and not is_low(drone, asked[drone.name][0]):
            posts[drone.name] = Post(*asked[drone.name])
    needed = [area for area in areas if any(area == drone.own_area for drone in drones)]
    for area in needed:  # whoever is there and fit stays, before anyone is sent anywhere
        there = [
            d for d in drones if d.post == area and d.name not in posts and not d.is_leaving and not is_low(d, area)
        ]
        if there:
            posts[min(there, key=lambda d: (not d.has_arrived, d.own_area != area)).name] = Post(
                area, "it serves this area"
            )
    for area in needed:
        low = [d for d in drones if d.post == area and d.name not in posts and not d.is_leaving and is_low(d, area)]
        if not any(post.area == area for post in posts.values()):
            send(area, f"it relieves {low[0].name}, whose battery is low" if low else f"{area} needs a drone overhead")
        is_relieved = any(d.has_arrived and d.post == area and d.name in posts for d in drones)
        posts |= {
            d.name: Post(None, "it has been relieved") if is_relieved else Post(area, "it waits for relief")
            for d in low
        }
    for area in needed:
        users = sum(d.users for d in drones if d.post == area)
        while users > sum(d.user_limit for d in drones if posts.get(d.name, Post(None, "")).area == area):
            if not send(area, f"{users} users are more than the radios there can take"):
                break
    for drone in drones:
        if drone.name not in posts:
            area, why = asked.get(drone.name, ("", ""))
            posts[drone.name] = (
                Post(area, why)
                if area and drone.can_go and not is_low(drone, area)
                else Post(None, "it is not needed in the air")
            )
    return posts
