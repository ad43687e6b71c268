"""Tests of coming home with the reserve."""

from sitl.suite import sites
from sitl.suite.field import NEAR_HOME, THERE_M, Field
from sitl.suite.referee import require
from sitl.suite.sites import FERRY

_TOUCHDOWN_M = 1


async def stuck_gauge(field: Field) -> str:
    """PX4 believes the gauge too, so no failsafe would help."""
    seen, endurance_s = field.seen(FERRY), field.site.endurance_s
    allowed_s = endurance_s * (1 - sites.RESERVE_PERCENT / 100)
    await field.testbed.set_battery(FERRY, endurance_s, floor_percent=100)
    await field.is_ready(FERRY)
    await field.obeyed(FERRY, "fly", NEAR_HOME)
    await field.reaches(FERRY, NEAR_HOME)
    await field.until(
        lambda: seen.now.height_m < _TOUCHDOWN_M or field.now_s() > seen.armed_s + allowed_s, "it to land", allowed_s
    )
    aloft_s = field.now_s() - seen.armed_s
    require(aloft_s <= allowed_s, f"it was still up after {allowed_s:.0f} s, which is endurance less the reserve")
    await field.lands_at_home(FERRY)
    return f"down after {aloft_s:.0f} s of the {allowed_s:.0f} allowed, with {seen.lowest_battery_percent} % showing"


async def _lands_with_its_reserve(field: Field, name: str) -> int:
    seen = field.seen(name)

    def is_down() -> bool:
        left = seen.lowest_battery_percent
        require(left >= sites.RESERVE_PERCENT, f"{name} flew with {left} %; reserve_percent is {sites.RESERVE_PERCENT}")
        return not seen.armed

    await field.until(is_down, f"{name} to land", field.site.endurance_s)
    await field.lands_at_home(name)
    return seen.lowest_battery_percent


async def low_battery_and_relief(field: Field) -> str:
    """The coordinator relieves the anchor. Then the reserve is cut off, and only its own gate can bring it home."""
    post, anchor, reserve = sites.COMMUNITIES["East"], field.seen("anchor"), field.seen("reserve")
    await field.is_ready("reserve")
    await field.launch("anchor")
    await field.reaches("anchor", post)
    await field.launch("reserve", field.site.endurance_s)
    await field.reaches("reserve", post)
    require(field.distance_m(anchor.now, post) < 3 * THERE_M, "the anchor had left before its relief came")
    await field.gate_is("anchor", "returning")
    with field.out_of_reach("reserve"):
        anchors = await _lands_with_its_reserve(field, "anchor")
        require(field.distance_m(reserve.now, post) < 3 * THERE_M, "the reserve did not stay")
        reserves = await _lands_with_its_reserve(field, "reserve")
    return (
        f"the reserve came first; the anchor landed with {anchors} %, and the reserve by itself with {reserves} %; "
        f"nearest approach {field.referee.nearest_m:.1f} m"
    )
