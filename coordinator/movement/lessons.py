"""What a gate's refusal teaches, so that the next route for that aircraft is another. No I/O."""

from skycache.geo.bounds import Bounds
from skycache.geo.fence import Zone
from skycache.protocol.plans import Route
from skycache.protocol.reports import OrderResult

# By then a pilot's fence may be gone; and a flight that was cut short may only have had a weak battery.
REMEMBERED_S = {"refused": 7200, "failed": 1200}
_AVOIDED_M = (20, 150)
_MOST_ZONES = 400


def learnt(planned: Bounds, route: Route | None, result: OrderResult) -> Bounds:
    """The gate's own limits. Where those are no news, its terrain must differ, and the place is avoided."""
    told = result.bounds or planned
    stricter = planned.within(
        told if told.fresh_s < planned.fresh_s - 1 else told.model_copy(update={"fresh_s": planned.fresh_s})
    )
    if stricter != planned or not result.place or not route or len(planned.zones) > _MOST_ZONES:
        return stricter
    if route.pad and route.pad.place.distance_m(result.place) < 2 * (_AVOIDED_M[0] + planned.margin_m):
        return stricter.model_copy(update={"clearance_m": planned.clearance_m + 5})  # a pad cannot be avoided
    ends = [stop.place for stop in route.stops] + ([route.pad.place] if route.pad else [])
    radius_m = min(max(min(map(result.place.distance_m, ends)) / 2, _AVOIDED_M[0]), _AVOIDED_M[1])
    return planned.model_copy(
        update={"zones": (*planned.zones, Zone(inclusion=False, center=result.place, radius_m=radius_m))}
    )
