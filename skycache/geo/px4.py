"""PX4's numbers."""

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
BY_HAND = (POSITION, HOLD, _mode(1), _mode(2), _mode(7))  # modes in which it makes no use of its mission

NAV_WAYPOINT, NAV_LAND, NAV_TAKEOFF, DO_CHANGE_SPEED = 16, 21, 22, 178
DO_SET_MODE, ARM_DISARM, SET_MESSAGE_INTERVAL, REQUEST_MESSAGE = 176, 400, 511, 512
RUN_PREARM_CHECKS = 401
FRAME_MISSION, FRAME_AMSL = 2, 5


def mode_name(mode: int) -> str:
    return _NAMES.get(mode, f"mode {mode >> 16 & 255}/{mode >> 24}")
