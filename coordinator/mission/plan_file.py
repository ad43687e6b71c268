"""A flight as a QGroundControl `.plan`, with its fence."""

from collections.abc import Sequence

from skycache.geo import px4
from skycache.geo.fence import Zone, zones_around
from skycache.geo.places import Position
from skycache.protocol.tracks import radius_m

GROUND_STATION = "Skycache"
_FRAMES = {False: (0, 2), True: (3, 1)}  # MAVLink's frame and QGroundControl's mode: above sea level, and above home
_QUADROTOR = 2


def plan_file(
    track: Sequence[Position],
    holds_s: Sequence[float],
    speed_m_s: float,
    fence: Sequence[Zone],
    *,
    above_home: bool = False,
) -> dict[str, object]:
    """`track` begins and ends on the pad. `above_home` is for a pad whose height nobody knows."""
    home, (frame, mode) = track[0], _FRAMES[above_home]
    zones = zones_around(tuple(fence), home.place)

    def item(command: int, position: Position, hold_s: float = 0, within_m: float = 0) -> dict[str, object]:
        altitude_m = round(position.altitude_amsl_m - home.altitude_amsl_m * above_home, 2)
        return {
            "command": command,
            "frame": frame,
            "params": [hold_s, within_m, 0, None, *position.place, altitude_m],
            "Altitude": altitude_m,
            "AltitudeMode": mode,
            "AMSLAltAboveTerrain": None,
        }

    steps = [
        item(px4.NAV_TAKEOFF, track[1]),
        # PX4 would otherwise fly at 5 m/s, for which the battery is not enough.
        {"command": px4.DO_CHANGE_SPEED, "frame": px4.FRAME_MISSION, "params": [1, speed_m_s, -1, 0, 0, 0, 0]},
        *(
            item(px4.NAV_WAYPOINT, end, hold_s, radius_m(start, end))
            for start, end, hold_s in zip(track, track[1:-1], holds_s[1:], strict=False)
            if start is not home or hold_s or len(track) <= 3
        ),
        item(px4.NAV_LAND, home),
    ]
    items = [{"type": "SimpleItem", **step, "autoContinue": True, "doJumpId": n} for n, step in enumerate(steps, 1)]
    mission = {
        "version": 2,
        "firmwareType": px4.AUTOPILOT_PX4,
        "vehicleType": _QUADROTOR,
        "globalPlanAltitudeMode": mode,
    }
    mission_place = {
        "plannedHomePosition": [*home.place, home.altitude_amsl_m],
        "cruiseSpeed": speed_m_s,
        "hoverSpeed": speed_m_s,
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
        "groundStation": GROUND_STATION,
        "mission": {**mission, **mission_place, "items": items},
        "geoFence": {"version": 2, "polygons": polygons, "circles": circles},
        "rallyPoints": {"version": 2, "points": []},
    }
