"""The demo's live view in a terminal."""

from rich.console import Group
from rich.table import Table
from rich.text import Text

from sitl.demo import valley
from sitl.demo.residents import SOURCES, Tally
from sitl.testbed import Testbed
from skycache.config.text import printable

_TRACK_CELLS = 40


def summary(tally: Tally, waypoints: int, elapsed_s: float) -> str:
    served = ", ".join(f"{tally.served_from[source]} {source}" for source in SOURCES)
    counts = f"{tally.wrong_bytes} wrong bytes; {waypoints} waypoints; {tally.relocations} relocations"
    return f"{elapsed_s:.0f} s: {served}; {counts}"


def _ferry_track(testbed: Testbed) -> str:
    position, far = testbed.position("ferry"), testbed.position(valley.CUT_OFF)
    assert position and far
    at = round(_TRACK_CELLS * min(1, valley.BASE.distance_m(position.place) / valley.BASE.distance_m(far.place)))
    reach = [name for name in ("base", *valley.ANCHORS) if testbed.in_reach("ferry", name)]
    height_m = max(0, position.altitude_amsl_m - valley.GROUND_AMSL_M)
    track = f"base {'·' * at}✈{'·' * (_TRACK_CELLS - at)} Hilltop"
    return f"{track}\nthe ferry is {height_m:.0f} m up, in reach of {', '.join(reach) or 'nobody'}"


def live_view(testbed: Testbed, tally: Tally, waypoints: int, elapsed_s: float) -> Group:
    table = Table("Residents of", *(source.capitalize() for source in SOURCES), box=None, pad_edge=False)
    for anchor, (area, _, _) in valley.ANCHORS.items():
        table.add_row(f"{area} ({anchor})", *(str(tally.by_anchor[anchor][source]) for source in SOURCES))
    return Group(
        Text(),
        Text(_ferry_track(testbed), "cyan"),
        Text(),
        table,
        Text(),
        Text(printable(summary(tally, waypoints, elapsed_s))),
    )
