"""Forecast a mission: who is served, how often and on how many batteries, and who is not and why."""

import argparse
import json
import logging
import re
from pathlib import Path

from coordinator.commands.tables import print_table
from coordinator.mission.file import read_mission
from coordinator.mission.forecast import Forecast, Service
from coordinator.mission.forecaster import cautions_of, forecast_of
from coordinator.mission.ground import terrain_of
from coordinator.mission.page import forecast_page
from coordinator.mission.plan_file import GROUND_STATION, plan_file
from skycache.config.units import format_duration
from skycache.errors import UserError
from skycache.geo.terrain import Terrain

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mission", type=Path, metavar="MISSION.toml", help="the mission file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="gets index.html, and a .plan for each sortie")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _is_an_earlier_sortie(path: Path) -> bool:
    """A ground station that saves a plan puts its own name in it, so one that somebody has edited is kept."""
    return bool(re.match(r"\d\d+-", path.name)) and f'"groundStation": "{GROUND_STATION}"'.encode() in path.read_bytes()


def _write(forecast: Forecast, terrain: Terrain | None, folder: Path, *, has_heights: bool) -> None:
    """Sorties of an earlier forecast are taken away, so that nobody flies one by mistake."""
    files = {"index.html": forecast_page(forecast, terrain)}
    for sortie in forecast.sorties:
        plan = plan_file(sortie.track, sortie.holds_s, sortie.speed_m_s, forecast.fence, above_home=not has_heights)
        files[f"{sortie.name}.plan"] = json.dumps(plan, indent=2)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in filter(_is_an_earlier_sortie, list(folder.glob("*.plan"))):
            path.unlink()
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write in {folder}: {error.strerror}; choose another folder with --out") from None


def _row(name: str, service: Service) -> tuple[str, ...]:
    if service.served_by != "ferry":
        return name, "by radio" if service.served_by == "link" else "not served", "", "", ""
    times = (format_duration(each or 0) for each in (service.first_visit_s, service.longest_gap_s))
    return name, f"{service.visits_per_day:.0f}", *times, f"{service.megabytes_per_day:,.0f}"


def run(arguments: argparse.Namespace) -> int:
    mission = read_mission(arguments.mission, quiet=True)
    terrain = terrain_of(mission)
    forecast = forecast_of(mission, terrain)
    if arguments.out:
        heights = (each.ground_amsl_m for places in (mission.areas, mission.node) for each in places)
        _write(forecast, terrain, arguments.out, has_heights=bool(terrain) or any(h is not None for h in heights))
    if arguments.json:
        print(forecast.model_dump_json())
    else:
        headings = "community", "visits a day", "first after", "longest gap", "MB a day"
        print_table(headings, (_row(*pair) for pair in forecast.communities.items()))
        if forecast.sorties:
            print(
                f"\nDifferent sorties: {len(forecast.sorties)}. A day round the clock takes "
                f"{forecast.flight_hours_per_day:g} hours of flight, "
                f"on {forecast.batteries_per_day:.0f} battery charges."
            )
        print(f"Open {arguments.out / 'index.html'}" if arguments.out else "--out DIR writes a map, and the sorties.")
    for caution in cautions_of(forecast):  # last, where they are seen
        log.warning("%s", caution)
    return 0
