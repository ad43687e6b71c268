"""A Gazebo world for a mission: its ground, an aircraft on each pad, and a post at each corner of its fence."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from sitl.gazebo.frame import Frame
from sitl.gazebo.mesh import PAD_M, Mesh, stl_bytes
from skycache.geo import plane
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon, Position
from skycache.geo.terrain import Floats, Terrain

WORLD_NAME = "skycache"
AIRCRAFT_MODEL = "x500"

_STEP_S = 0.004  # the period of the x500's IMU
_POSES_HZ = 10  # for each second of the world's
_DROP_M = 0.02  # onto its pad; an x500's origin is between its feet
_POST_M = 20
# What PX4's bridge and the x500's sensors need. Only later x500s have a magnetometer.
_SYSTEMS = {
    "Physics": "physics",
    "UserCommands": "user-commands",
    "SceneBroadcaster": "scene-broadcaster",
    "Imu": "imu",
    "AirPressure": "air-pressure",
    "Magnetometer": "magnetometer",
    "NavSat": "navsat",
}


def aircraft_name(instance: int) -> str:
    """As PX4 would name it."""
    return f"{AIRCRAFT_MODEL}_{instance}"


def _add(parent: Element, path: str, **texts: object) -> Element:
    for tag in path.split("/"):
        tag, _, name = tag.partition(":")
        parent = SubElement(parent, tag, {"name": name} if name else {})
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
    return parent


def _pose(point_m: Floats, raised_m: float = 0) -> str:
    return f"{point_m[0]:.3f} {point_m[1]:.3f} {point_m[2] + raised_m:.3f} 0 0 0"


def _fixture(world: Element, name: str, pose: str, shape: str, colour: str, is_solid: bool, **sizes: object) -> None:
    link = _add(_add(world, f"model:{name}", static="true", pose=pose), "link:link")
    visual = _add(link, "visual:visual")
    _add(visual, f"geometry/{shape}", **sizes)
    _add(visual, "material", ambient=colour, diffuse=colour)
    if is_solid:
        _add(link, f"collision:collision/geometry/{shape}", **sizes)


@dataclass(frozen=True)
class Site:
    """The first pad is the origin. With no terrain, the ground is a plane at the height of the lowest pad."""

    pads: Mapping[str, Position]
    fence: Sequence[Zone] = ()
    terrain: Terrain | None = None

    @cached_property
    def frame(self) -> Frame:
        return Frame(next(iter(self.pads.values())))

    @cached_property
    def _mesh(self) -> Mesh | None:
        return Mesh(self.terrain, self.pads.values()) if self.terrain else None

    def world_sdf(self, mesh_file: Path, speed: float = 1) -> str:
        """Terrain is written to `mesh_file`, to which the world refers."""
        sdf = Element("sdf", version="1.9")
        world = _add(sdf, f"world:{WORLD_NAME}", gravity="0 0 -9.8")
        _add(world, "physics:physics", max_step_size=_STEP_S, real_time_factor=f"{speed:g}").set("type", "ode")
        for name, library in _SYSTEMS.items():
            system = SubElement(world, "plugin", name=f"gz::sim::systems::{name}", filename=f"gz-sim-{library}-system")
            if name == "SceneBroadcaster":
                SubElement(system, "dynamic_pose_hertz").text = str(math.ceil(_POSES_HZ * speed))
        origin = self.frame.origin
        place = {"latitude_deg": origin.place[0], "longitude_deg": origin.place[1], "elevation": origin.altitude_amsl_m}
        _add(world, "spherical_coordinates", surface_model="EARTH_WGS84", world_frame_orientation="ENU", **place)
        _add(world, "light:sun", direction="0.3 0.3 -0.9").set("type", "directional")
        self._add_ground(world, mesh_file)
        self._add_fence(world)
        for instance, (name, pad) in enumerate(self.pads.items()):
            at_m, size = self.frame.point_m(pad), f"{2 * PAD_M} {2 * PAD_M} 1"
            _fixture(world, f"pad_{name}", _pose(at_m, -0.5), "box", "0.1 0.4 0.8 1", True, size=size)
            aircraft = {"name": aircraft_name(instance), "pose": _pose(at_m, _DROP_M)}
            _add(world, "include", uri=f"model://{AIRCRAFT_MODEL}", **aircraft)
        indent(sdf)
        return tostring(sdf, "unicode", xml_declaration=True) + "\n"

    @cached_property
    def _lowest_pad_m(self) -> Floats:
        return min(map(self.frame.point_m, self.pads.values()), key=lambda point_m: point_m[2])

    def height_m(self, point_m: Floats) -> float:
        """Above the solid ground."""
        if not self._mesh:
            return float(point_m[2] - self._lowest_pad_m[2])
        position = self.frame.position(point_m)
        return position.altitude_amsl_m - self._mesh.ground_amsl_m(position.place)

    def _add_ground(self, world: Element, mesh_file: Path) -> None:
        floor_m, green = self._lowest_pad_m, "0.4 0.5 0.3 1"
        if self._mesh:
            points_m = self._mesh.points_m(self.frame)
            mesh_file.write_bytes(stl_bytes(points_m))
            _fixture(world, "terrain", "0 0 0 0 0 0", "mesh", green, True, uri=f"file://{mesh_file.resolve()}")
            floor_m = points_m.min(axis=(0, 1)) * (0, 0, 1)  # so that nothing falls for ever
        _fixture(world, "ground", _pose(floor_m, -0.02), "plane", green, True, normal="0 0 1", size="20000 20000")

    def _add_fence(self, world: Element) -> None:
        for number, zone in enumerate(self.fence):
            colour = "0.3 0.3 0.3 1" if zone.inclusion else "0.8 0.1 0.1 1"
            for corner, place in enumerate(_corners(zone)):
                amsl_m = self._mesh.ground_amsl_m(place) if self._mesh else self.frame.origin.altitude_amsl_m
                pose = _pose(self.frame.points_m(*place, amsl_m), _POST_M / 2)
                _fixture(world, f"fence_{number}_{corner}", pose, "cylinder", colour, False, radius=0.3, length=_POST_M)


def _corners(zone: Zone) -> Sequence[LatLon]:
    if zone.center:
        return [zone.center.moved(*at) for at in plane.around((0, 0), zone.radius_m or 0, 12)]
    return zone.polygon or ()
