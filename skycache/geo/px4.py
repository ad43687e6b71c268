"""PX4's numbers, and how long its multirotors take to do things."""

from skycache.geo.places import Position

AUTOPILOT_PX4 = 12
MULTIROTORS = (2, 13, 14, 15, 29, 35)
STANDBY, ACTIVE, CRITICAL = 3, 4, 5
FAILSAFE_STATUSES = (CRITICAL, 6, 7, 8)


def _mode(main: int, sub: int = 0) -> int:
    return main << 16 | sub << 24


POSITION, TAKEOFF, HOLD, MISSION, RETURN, LAND = (
    _mode(3),
    _mode(4, 2),
    _mode(4, 3),
    _mode(4, 4),
    _mode(4, 5),
    _mode(4, 6),
)
_NAMES = {
    POSITION: "Position",
    TAKEOFF: "Takeoff",
    HOLD: "Hold",
    MISSION: "Mission",
    RETURN: "Return",
    LAND: "Land",
}
_NAMES |= {
    _mode(1): "Manual",
    _mode(2): "Altitude",
    _mode(5): "Acro",
    _mode(6): "Offboard",
    _mode(7): "Stabilized",
}

NAV_WAYPOINT, NAV_LAND, NAV_TAKEOFF, DO_CHANGE_SPEED = 16, 21, 22, 178
DO_SET_MODE, ARM_DISARM, SET_MESSAGE_INTERVAL, REQUEST_MESSAGE = 176, 400, 511, 512
FRAME_MISSION, FRAME_AMSL = 2, 5

# On the slow side of PX4's defaults, since these decide whether a battery will last.
CLIMB_M_S = 2.0
DESCENT_M_S = 1.0
TURN_S = 5.0
SPEED_REACHED = 0.85


def mode_name(mode: int) -> str:
    return _NAMES.get(mode, f"mode {mode >> 16 & 255}/{mode >> 24}")


def level_s(distance_m: float, speed_m_s: float) -> float:
    return distance_m / (SPEED_REACHED * speed_m_s) + min(TURN_S, distance_m)


def travel_s(start: Position, end: Position, speed_m_s: float) -> float:
    rise_m = end.altitude_amsl_m - start.altitude_amsl_m
    return level_s(start.place.distance_m(end.place), speed_m_s) + max(rise_m / CLIMB_M_S, -rise_m / DESCENT_M_S)
