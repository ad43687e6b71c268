"""The two versions of PX4 that the stand-in can be, and their parameters as PX4's simulator starts with them."""

from collections.abc import Mapping
from typing import Literal

Firmware = Literal["1.15.4", "dev"]
Parameters = dict[str, float]  # an int here is an integer to PX4

VERSIONS: dict[Firmware, int] = {"1.15.4": 0x010F04FF, "dev": 0x01100040}

_SHARED: Parameters = {
    "BAT1_CAPACITY": -1.0,
    "BAT_CRIT_THR": 0.07,
    "BAT_EMERGEN_THR": 0.05,
    "BAT_LOW_THR": 0.15,
    "COM_ACT_FAIL_ACT": 0,
    "COM_DISARM_LAND": 2.0,
    "COM_DISARM_PRFLT": 10.0,
    "COM_DL_LOSS_T": 10,
    "COM_FAIL_ACT_T": 5.0,
    "COM_FLT_TIME_MAX": -1,
    "COM_IMB_PROP_ACT": 0,
    "COM_OBC_LOSS_T": 5.0,
    "COM_POS_LOW_EPH": -1.0,
    "COM_RCL_EXCEPT": 0,
    "COM_RC_IN_MODE": 1,
    "COM_RC_LOSS_T": 0.5,
    "COM_WIND_MAX": -1.0,
    "COM_WIND_MAX_ACT": 0,
    "EKF2_DRAG_CTRL": 0,
    "GF_ACTION": 2,
    "GF_MAX_HOR_DIST": 0.0,
    "GF_MAX_VER_DIST": 0.0,
    "MIS_TAKEOFF_ALT": 2.5,
    "MIS_TKO_LAND_REQ": 0,
    "MPC_XY_CRUISE": 5.0,
    "MPC_XY_VEL_MAX": 12.0,
    "MPC_Z_V_AUTO_DN": 1.5,
    "MPC_Z_V_AUTO_UP": 3.0,
    "NAV_DLL_ACT": 0,
    "NAV_RCL_ACT": 2,
    "RTL_CONE_ANG": 45,
    "RTL_RETURN_ALT": 30.0,
    "RTL_TYPE": 0,
    "SIM_BAT_DRAIN": 60.0,
    "SIM_BAT_MIN_PCT": 50.0,
    "SIM_GPS_USED": 10,
}
DEFAULTS: dict[Firmware, Parameters] = {
    "1.15.4": _SHARED
    | {
        "BAT1_V_LOAD_DROP": 0.0,  # as Skycache starts PX4, whose own 0.1 makes up for a sag that it does not simulate
        "COM_FLTT_LOW_ACT": 3,
        "COM_LOW_BAT_ACT": 2,
        "MIS_DIST_1WP": 900.0,
    },
    "dev": _SHARED
    | {"COM_DLL_EXCEPT": 0, "COM_FLTT_LOW_ACT": 0, "COM_LOW_BAT_ACT": 3, "COM_POS_LOW_ACT": 3, "MIS_DIST_1WP": 10000.0},
}


def starting_parameters(firmware: Firmware, changes: Mapping[str, float]) -> Parameters:
    defaults = DEFAULTS[firmware]
    if unknown := sorted(changes.keys() - defaults.keys()):
        raise ValueError(f"the stand-in for PX4 {firmware} has no {unknown[0]}; it has {', '.join(sorted(defaults))}")
    return defaults | {name: type(defaults[name])(value) for name, value in changes.items()}
