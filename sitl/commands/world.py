"""What `sitl --world` prints for a mission: its Gazebo world, or a flown track against its ground."""

import logging
from collections.abc import Sequence
from pathlib import Path

from coordinator.drawing.profile import Band, Call, height_profile
from coordinator.mission.file import read_mission
from coordinator.mission.ground import terrain_of
from sitl.gazebo.world import Site
from sitl.ground import ground_of, height_or
from sitl.tlog import flown_track
from skycache.errors import UserError
from skycache.geo.places import Position

log = logging.getLogger(__name__)

_MESH_FILE = Path("skycache-ground.stl")


def print_world(path: Path) -> int:
    mission = read_mission(path)
    homes = {node.name: home for node in mission.node if node.autopilot and (home := mission.home_of(node))}
    if not homes or not mission.flight:
        raise UserError(f"{path} has no aircraft with a home; give a node an autopilot and a home")
    terrain = terrain_of(mission)
    ground = terrain or ground_of(mission)
    pads = {name: Position(place=home, altitude_amsl_m=height_or(ground, home, 0)) for name, home in homes.items()}
    try:
        sdf = Site(pads, mission.flight.fence, terrain).world_sdf(_MESH_FILE)
    except OSError as error:
        raise UserError(f"cannot write {_MESH_FILE}: {error.strerror}; run this in a folder of your own") from None
    if terrain:
        log.info("the world's ground is in %s", _MESH_FILE.resolve())
    print(sdf, end="")
    return 0


def print_track(path: Path, tlogs: Sequence[Path]) -> int:
    """Each community is named where the aircraft came nearest to it, if that was within the radio's range."""
    mission, track = read_mission(path), flown_track(tlogs)
    if not mission.flight:
        raise UserError(f"{path} has no [flight]; name the mission that was flown")
    calls = []
    for area in mission.areas:
        apart_m, nearest = min((area.place.distance_m(each.place), number) for number, each in enumerate(track))
        if apart_m <= mission.radio.range_m:
            calls.append(Call(area.name, nearest, area.ground_amsl_m))
    band = Band(mission.flight.clearance_m, mission.flight.ceiling_above_ground_m)
    print(height_profile(track, sorted(calls, key=lambda call: call.waypoint), terrain_of(mission), band).svg)
    return 0
