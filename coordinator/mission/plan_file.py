"""A route as a QGroundControl `.plan`, with its fence: one lap, then home."""

from collections.abc import Sequence

from skycache.geo import px4
from skycache.geo.airspace import Airspace
from skycache.geo.fence import Zone, zones_around
from skycache.geo.places import LatLon, Position
from skycache.protocol.plans import Route, Stop

_FRAME_AMSL, _ALTITUDE_AMSL, _QUADROTOR = 0, 2, 2


def plan_file(route: Route, home: Position, fence: Sequence[Zone], margin_m: float) -> dict[str, object]:
    zones = zones_around(tuple(fence), home.place)
    airspace = Airspace(home.place, zones, margin_m, route.keep_out)

    def way(start: LatLon, end: LatLon) -> list[Stop]:
        return [Stop(place=corner) for corner in airspace.path(start, end) or ()]

    first, last = route.stops[0].place, route.stops[-1].place
    stops = [
        *way(home.place, first),
        *route.stops,
        *([] if first == last else [Stop(place=first)]),
        *way(first, home.place),
        Stop(place=home.place),
    ]
    steps = [(px4.NAV_TAKEOFF, Stop(place=home.place), route.altitude_amsl_m)]
    steps += [(px4.NAV_WAYPOINT, stop, route.altitude_amsl_m) for stop in stops]
    steps += [(px4.NAV_LAND, Stop(place=home.place), home.altitude_amsl_m)]
    items = [
        {
            "type": "SimpleItem",
            "command": command,
            "frame": _FRAME_AMSL,
            "params": [stop.hold_s, 0, 0, None, *stop.place, altitude_amsl_m],
            "Altitude": altitude_amsl_m,
            "AltitudeMode": _ALTITUDE_AMSL,
            "AMSLAltAboveTerrain": None,
            "autoContinue": True,
            "doJumpId": number,
        }
        for number, (command, stop, altitude_amsl_m) in enumerate(steps, 1)
    ]
    mission = {
        "version": 2,
        "firmwareType": px4.AUTOPILOT_PX4,
        "vehicleType": _QUADROTOR,
        "globalPlanAltitudeMode": _ALTITUDE_AMSL,
    }
    mission_place = {
        "plannedHomePosition": [*home.place, home.altitude_amsl_m],
        "cruiseSpeed": route.speed_m_s,
        "hoverSpeed": route.speed_m_s,
    }
    polygons = [{"version": 1, "inclusion": zone.inclusion, "polygon": zone.polygon} for zone in zones if zone.polygon]
    circles = [
        {"version": 1, "inclusion": z.inclusion, "circle": {"center": z.center, "radius": z.radius_m}}
        for z in zones
        if z.center
    ]
    return {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "Skycache",
        "mission": {**mission, **mission_place, "items": items},
        "geoFence": {"version": 2, "polygons": polygons, "circles": circles},
        "rallyPoints": {"version": 2, "points": []},
    }
