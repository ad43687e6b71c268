"""A Gazebo world for a mission: flat ground at its place on Earth, its pads, and a post at each corner of its fence."""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from skycache.geo import plane
from skycache.geo.fence import Zone
from skycache.geo.places import LatLon

WORLD_NAME = "skycache"

# What PX4's bridge and the x500's sensors subscribe to.
_SYSTEMS = {
    "Physics": "physics",
    "UserCommands": "user-commands",
    "SceneBroadcaster": "scene-broadcaster",
    "Contact": "contact",
    "Imu": "imu",
    "AirPressure": "air-pressure",
    "NavSat": "navsat",
}


def _add(parent: Element, path: str, **texts: object) -> Element:
    for tag in path.split("/"):
        tag, _, name = tag.partition(":")
        parent = SubElement(parent, tag, {"name": name} if name else {})
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
    return parent


def _marker(world: Element, name: str, at: plane.Point, radius_m: float, height_m: float, colour: str) -> None:
    model = _add(world, f"model:{name}", static="true", pose=f"{at[0]:.2f} {at[1]:.2f} {height_m / 2} 0 0 0")
    visual = _add(model, "link:link/visual:visual")
    _add(visual, "geometry/cylinder", radius=radius_m, length=height_m)
    _add(visual, "material", ambient=colour, diffuse=colour)


def world_sdf(origin: LatLon, amsl_m: float, pads: Mapping[str, LatLon], fence: Sequence[Zone]) -> str:
    sdf = Element("sdf", version="1.9")
    world = _add(sdf, f"world:{WORLD_NAME}", gravity="0 0 -9.8")
    _add(world, "physics:physics", max_step_size=0.004, real_time_factor=1).set("type", "ode")
    for name, library in _SYSTEMS.items():
        SubElement(world, "plugin", name=f"gz::sim::systems::{name}", filename=f"gz-sim-{library}-system")
    place = {"latitude_deg": origin[0], "longitude_deg": origin[1], "elevation": amsl_m}
    _add(world, "spherical_coordinates", surface_model="EARTH_WGS84", world_frame_orientation="ENU", **place)
    _add(world, "light:sun", direction="0.3 0.3 -0.9").set("type", "directional")
    ground = _add(_add(world, "model:ground", static="true"), "link:link")
    for part in ("collision", "visual"):
        _add(ground, f"{part}:{part}/geometry/plane", normal="0 0 1", size="20000 20000")
    for name, pad in pads.items():
        _marker(world, f"pad_{name}", origin.offset_m(pad), 1.5, 0.01, "0.1 0.4 0.8 1")
    for number, zone in enumerate(fence):
        circle = plane.around(origin.offset_m(zone.center), zone.radius_m or 0, 12) if zone.center else []
        for corner, at in enumerate(circle or map(origin.offset_m, zone.polygon or ())):
            _marker(
                world, f"fence_{number}_{corner}", at, 0.3, 20, "0.3 0.3 0.3 1" if zone.inclusion else "0.8 0.1 0.1 1"
            )
    indent(sdf)
    return tostring(sdf, "unicode", xml_declaration=True) + "\n"
