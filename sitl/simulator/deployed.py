"""A user's mission as a scenario, flown on the routes that its coordinator would give."""

import logging
import random
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from coordinator.mission.file import Mission, read_mission
from coordinator.mission.ground import terrain_of
from coordinator.mission.survey import survey
from coordinator.planning.ferry.service import with_reach
from coordinator.planning.world import Physics
from sitl.simulator.fleet import Setting, Site
from sitl.simulator.relief import Relief
from skycache.config.settings import Size
from skycache.errors import UserError
from skycache.geo.places import FlatMap

log = logging.getLogger(__name__)


class Deployed(Relief):
    """With the demand of `relief`. Its stores are the mission's own, unless `capacity` is set."""

    mission: Mission
    as_written: Physics
    capacity_bytes: Size | None = None

    @model_validator(mode="after")
    def _can_be_flown(self) -> Self:
        if not 0.5 <= self.speed_m_s <= 30 or max(self.least_hold_s, self.longest_hold_s) > 3600:
            raise ValueError("a mission's ferries fly at 0.5 to 30 m/s, and hold for an hour at most")
        return self

    def _as_set(self) -> Mission:
        """With only ferries in the air, and what `--set` has changed. Further ferries stand in a row."""
        mission, flight = self.mission, self.mission.flight
        ferries = [node for node in mission.node if node.role == "ferry"][: self.ferries]
        nodes = [node.model_copy(update={"autopilot": None}) for node in mission.node if node.role != "ferry"]
        if not flight or not ferries or not all(node.autopilot for node in ferries):
            return mission.model_copy(update={"node": tuple(nodes)})
        last, pad = ferries[-1], mission.home_of(ferries[-1])
        for more in range(1, 1 + self.ferries - len(ferries)):
            home = pad and pad.moved(3 * flight.separation_m * more, 0)
            ferries.append(last.model_copy(update={"name": f"{last.name[:56]}.{more}", "home": home}))
        changes = {
            name: getattr(self, name)
            for name in ("speed_m_s", "swap_s", "least_hold_s", "longest_hold_s", "longest_gap_s")
        }
        changes["top_speed_m_s"] = max(flight.top_speed_m_s, self.speed_m_s)
        changes["endurance_s"] = flight.endurance_s * self.battery_s / self.as_written.endurance_s
        changes = {name: round(value, 2) for name, value in changes.items()}  # as a settings file would have them
        radio = mission.radio.model_copy(update={"range_m": self.range_m})
        return mission.model_copy(
            update={"node": (*nodes, *ferries), "flight": flight.model_copy(update=changes), "radio": radio}
        )

    def physics(self) -> Physics:
        return replace(super().physics(), vertical_s=self.as_written.vertical_s)

    def setting(self, library_bytes: int, chance: random.Random) -> Setting:
        mission = self._as_set()
        _, charts, origin, _ = survey(mission, terrain_of(mission))
        flat, sites = FlatMap(origin), []
        for area in mission.areas:
            if own := [node for node in mission.node if node.community == area.name]:
                place = flat.point(charts.routes.sites[area.name].place if charts else area.place)
                capacity_bytes = self.capacity_bytes or sum(node.capacity_bytes for node in own)
                sites.append(Site(area.name, place, area.population, capacity_bytes, any(node.uplink for node in own)))
        own_bytes = (node.capacity_bytes for node in self.mission.node if node.role == "ferry")
        ferry_bytes = self.capacity_bytes or min(own_bytes, default=sites[0].capacity_bytes)
        return Setting(sites, [ferry_bytes] * self.ferries, (0, 0), self.physics(), self.plan_every_s, charts, flat)


def from_mission(path: Path) -> dict[str, Any]:
    mission = read_mission(path)
    if not any(node.role == "anchor" for node in mission.node):
        raise UserError(f"{path} has no anchor, so nobody would be served; add one for each community")
    world = with_reach(survey(mission, terrain_of(mission)).world)
    for name, why in world.unreachable.items():
        log.warning("%s is out of reach: %s", name, why)
    physics = world.physics
    same = (
        "tolerable_delay_s",
        "speed_m_s",
        "swap_s",
        "range_m",
        "height_m",
        "least_hold_s",
        "longest_hold_s",
        "longest_gap_s",
    )
    return {
        **{name: getattr(physics, name) for name in same},
        "mission": mission,
        "as_written": physics,
        "planner": mission.planner.model_dump(by_alias=True, exclude_unset=True),
        "ferries": sum(node.role == "ferry" for node in mission.node),
        "battery_s": physics.endurance_s,
        "link_mbit_s": physics.link_bytes_per_s / 125_000,
    }
