"""Finding a scenario by its name or its file, and applying `--set`."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path

from coordinator.planning.placement.settings import StrategySettings
from sitl.simulator.deployed import Deployed, from_mission
from sitl.simulator.papers.crowd import Crowd
from sitl.simulator.papers.cycle import Cycle
from sitl.simulator.papers.grid import Grid
from sitl.simulator.papers.road import Road
from sitl.simulator.papers.swarm import Swarm
from sitl.simulator.relief import Relief
from sitl.simulator.scenario import Scenario
from skycache.config.settings import merged, read_table, validated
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
    table = read_table(SHIPPED["relief"]) | from_mission(path) if model is Deployed else table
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
