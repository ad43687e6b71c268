"""PX4's flight modes, by its own numbers for them, and how a heartbeat and an event show each."""

from enum import IntEnum

from skycache.geo import px4


class Mode(IntEnum):
    ALTITUDE = 1
    POSITION = 2
    MISSION = 3
    HOLD = 4
    RETURN = 5
    DESCEND = 12
    TERMINATION = 13
    TAKEOFF = 17
    LAND = 18


CUSTOM_MODES = {
    Mode.ALTITUDE: 2 << 16,
    Mode.POSITION: px4.POSITION,
    Mode.MISSION: px4.MISSION,
    Mode.HOLD: px4.HOLD,
    Mode.RETURN: px4.RETURN,
    Mode.DESCEND: px4.LAND,  # a blind descent looks like any landing
    Mode.TERMINATION: 10 << 16,
    Mode.TAKEOFF: px4.TAKEOFF,
    Mode.LAND: px4.LAND,
}
SELECTABLE = {custom: mode for mode, custom in CUSTOM_MODES.items() if mode not in (Mode.DESCEND, Mode.TERMINATION)}
BY_STICKS = (Mode.ALTITUDE, Mode.POSITION)
NOT_FOR_ARMING = (Mode.RETURN, Mode.LAND, Mode.DESCEND, Mode.TERMINATION)


def number_in_events(mode: Mode) -> int:
    return {Mode.TAKEOFF: 10, Mode.LAND: 11}.get(mode, mode.value)


def mask(*modes: Mode) -> int:
    return sum(1 << mode for mode in modes)
