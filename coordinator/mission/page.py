"""The forecast as one page, which needs no other file, no script and no network."""

import base64
import itertools
from pathlib import Path
from urllib.parse import quote

import jinja2

from coordinator.drawing.marks import format_length
from coordinator.drawing.profile import Band, Call, Profile, height_profile
from coordinator.drawing.relief import TINTS, relief
from coordinator.mission.forecast import Forecast, ForecastSortie
from coordinator.mission.page_map import outline, sheet_of
from skycache.config.units import format_duration
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain

_COLOURS = ("#0a559c", "#b3400b", "#7a2e9d", "#00695c", "#ad1457", "#5d4b00", "#283593", "#37474f")
_AT_BASE_M = 200  # a pad so near goes by the base's name
_SHEETS_PX = {"narrow": 290, "wide": 540}  # the least width of the map at which forecast.css shows each set of names


def _duration(duration_s: float) -> str:
    """To the minute, so that a wait just over the limit does not read the same as the limit."""
    if duration_s < 7200:
        return format_duration(duration_s)
    hours, minutes = divmod(round(duration_s / 60), 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 10 else f"{amount:.2g}"


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else f"{text}."


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    trim_blocks=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters |= {
    "amount": _amount,
    "base64": lambda data: base64.b64encode(data).decode(),
    "duration": lambda duration_s: _duration(duration_s).replace(" ", "\u00a0"),
    "metres": format_length,
    "outline": outline,
    "path": lambda name: quote(name, safe=""),
    "sentence": _sentence,
}


def _profile(forecast: Forecast, sortie: ForecastSortie, terrain: Terrain | None) -> Profile:
    calls, at = [], 0
    for visit in sortie.visits:
        # A track may pass through a stop before it comes back to hover there.
        onward = range(at, len(sortie.track))
        at = min((visit.position.distance_m(sortie.track[n]), not sortie.holds_s[n], n) for n in onward)[-1]
        calls.append(Call(visit.community, at, forecast.communities[visit.community].ground_amsl_m))
    return height_profile(sortie.track, calls, terrain, Band(forecast.clearance_m, forecast.ceiling_above_ground_m))


def _colours(sorties: list[ForecastSortie]) -> list[str]:
    """Sorties to the same communities lie on each other on the map, so they share a colour."""
    visited = [frozenset(visit.community for visit in sortie.visits) for sortie in sorties]
    colours = dict(zip(dict.fromkeys(visited), itertools.cycle(_COLOURS)))
    return [colours[each] for each in visited]


def _named(forecast: Forecast) -> list[tuple[str, LatLon]]:
    """Those that most need a name on the map come first."""
    ranked = sorted(forecast.communities.items(), key=lambda c: (c[1].served_by != "nothing", -c[1].population))
    base = [("Base", forecast.base)] if forecast.base else []
    pads = [
        (name, pad) for name, pad in forecast.pads.items() if all(pad.distance_m(at) > _AT_BASE_M for _, at in base)
    ]
    return [*base, *((name, service.place) for name, service in ranked), *pads]


def forecast_page(forecast: Forecast, terrain: Terrain | None) -> str:
    """It links to NAME.plan, beside it, for each sortie."""
    sheet, services = sheet_of(forecast), forecast.communities
    return _TEMPLATES.get_template("forecast.html").render(
        forecast=forecast,
        has_terrain=terrain is not None,
        served=[service for service in services.values() if service.served_by != "nothing"],
        unserved={name: "" for name, each in services.items() if each.served_by == "nothing"} | forecast.unreachable,
        gaps_s=[each.longest_gap_s for each in services.values() if each.served_by == "ferry" and each.longest_gap_s],
        sorties=[
            (number, sortie, colour, _profile(forecast, sortie, terrain))
            for number, (sortie, colour) in enumerate(zip(forecast.sorties, _colours(forecast.sorties), strict=True), 1)
        ],
        sheet=sheet,
        relief=relief(terrain, sheet.box) if terrain and sheet else None,
        tints=TINTS,
        labels={size: list(sheet.labels(_named(forecast), px)) for size, px in _SHEETS_PX.items()} if sheet else {},
    )
