"""Finding a scenario by its name or its file, and applying `--set`."""

import difflib
import random
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coordinator.mission.file import Mission, read_mission
from coordinator.mission.provision import coordinator_table
from coordinator.planning.placement.settings import StrategySettings
from coordinator.service.state.snapshot import physics_of
from coordinator.settings import CoordinatorSettings
from sitl.simulator.fleet import Setting, Site
from sitl.simulator.papers.crowd import Crowd
from sitl.simulator.papers.cycle import Cycle
from sitl.simulator.papers.grid import Grid
from sitl.simulator.papers.road import Road
from sitl.simulator.papers.swarm import Swarm
from sitl.simulator.relief import Relief
from sitl.simulator.scenario import Scenario
from skycache.config.settings import Size, merged, read_table, validated
from skycache.errors import UserError

SHIPPED = {path.stem: path for path in sorted(Path(__file__).with_name("scenarios").glob("*.toml"))}
_MODELS: dict[str, type[Scenario]] = {
    "crowd": Crowd,
    "cycle": Cycle,
    "grid": Grid,
    "relief": Relief,
    "road": Road,
    "swarm": Swarm,
}
_PLANNER_KEYS = {field.alias or name for name, field in StrategySettings.model_fields.items()} - {"strategy", "seed"}


class Deployed(Relief):
    """A user's mission, with the demand of `relief`. Its stores are the mission's own, unless `capacity` is set."""

    mission: Mission
    capacity_bytes: Size | None = None

    def setting(self, library_bytes: int, chance: random.Random) -> Setting:
        mission = self.mission
        origin = next(
            (home for node in mission.node if node.role == "ground" and (home := mission.home_of(node))),
            mission.areas[0].place,
        )
        sites = [
            Site(
                area.name,
                origin.offset_m(area.place),
                area.population,
                self.capacity_bytes or sum(n.capacity_bytes for n in own),
                any(n.uplink for n in own),
            )
            for area in mission.areas
            if (own := [node for node in mission.node if node.community == area.name])
        ]
        ferry_bytes = min(
            (node.capacity_bytes for node in mission.node if node.role == "ferry"), default=sites[0].capacity_bytes
        )
        return Setting(
            sites, [self.capacity_bytes or ferry_bytes] * self.ferries, (0, 0), self.physics(), self.plan_every_s
        )


def _from_mission(path: Path) -> dict[str, Any]:
    mission = read_mission(path)
    if not any(node.role == "anchor" for node in mission.node):
        raise UserError(f"{path} has no anchor, so nobody would be served; add one for each community")
    physics = physics_of(CoordinatorSettings.model_validate(coordinator_table(mission)))
    return read_table(SHIPPED["relief"]) | {
        "mission": mission,
        "planner": mission.planner.model_dump(by_alias=True, exclude_unset=True),
        "ferries": sum(node.role == "ferry" for node in mission.node),
        "tolerable_delay_s": physics.tolerable_delay_s,
        "speed_m_s": physics.speed_m_s,
        "battery_s": physics.endurance_s,
        "swap_s": physics.swap_s,
        "range_m": physics.range_m,
        "height_m": physics.height_m,
        "link_mbit_s": physics.link_bytes_per_s / 125_000,
    }


def parse_value(text: str) -> object:
    """A number or a truth value, as TOML reads it; anything else is text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text


def load_scenario(name: str, changes: Mapping[str, object]) -> Scenario:
    path = SHIPPED.get(name, Path(name))
    if not path.exists():
        close = difflib.get_close_matches(name, SHIPPED, n=1)
        raise UserError(
            f"there is no scenario or file {name}; "
            + (f"did you mean {close[0]}?" if close else f"those that ship are {', '.join(SHIPPED)}")
        )
    table = read_table(path)
    model: type[Scenario] | None = Deployed if "node" in table else _MODELS.get(str(table.get("model")).lower())
    if model is None:
        raise UserError(
            f"{path} is neither a mission nor a scenario; a scenario begins with model = one of {', '.join(_MODELS)}"
        )
    table = _from_mission(path) if model is Deployed else table
    sources: dict[tuple[object, ...], str] = {}
    for key, value in changes.items():
        parts = key.strip().lower().replace("-", "_").split(".")
        parts = ["planner", *parts] if parts[0] in _PLANNER_KEYS else parts
        if model is Deployed and parts[0] in ("anchors", "uplinks", "side_m", "population_spread", "storage_share"):
            raise UserError(f"--set {key}: the mission file decides that; change it there, or set capacity or ferries")
        for part in reversed(parts):
            value = {part: value}
        table, sources[tuple(parts[:2])] = merged(table, value), "--set"  # type: ignore[arg-type]
    if "duration_s" in changes and "warm_up_s" not in changes and isinstance(changes["duration_s"], int | float):
        table["warm_up_s"] = min(table.get("warm_up_s", 0), abs(changes["duration_s"]) / 4)
    return validated(model, table, path, sources)
