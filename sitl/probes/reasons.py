"""PX4's events in words. Any that is a warning or worse counts, even if it has no name here."""

import struct
from typing import Any, NamedTuple

from sitl.autopilot import wire
from sitl.autopilot.events import WARNING, event_id

REPORT_BEGINS, REPORT_ENDS = "commander_arming_check_summary", "commander_health_summary"
# With the layouts of their arguments. One that is measured, and so never the same twice, is skipped with `x`.
_LAYOUTS = {
    REPORT_BEGINS: "",
    REPORT_ENDS: "",
    "commander_arm_denied_resolve_failures": "",
    "commander_armed_by": "B",
    "commander_disarm_denied_not_landed": "",
    "commander_disarmed_by": "B",
    "commander_dl_regained": "",
    "commander_failsafe_enter": "IBB",
    "commander_failsafe_enter_autopilot_disengaged": "IB",
    "commander_failsafe_enter_crit_bat_warn": "",
    "commander_failsafe_enter_crit_low_bat_warn": "",
    "commander_failsafe_enter_generic": "IB",
    "commander_failsafe_enter_generic_hold": "IBH",
    "commander_failsafe_enter_generic_warn": "I",
    "commander_failsafe_enter_hold": "IBHB",
    "commander_failsafe_enter_low_bat": "",
    "commander_failsafe_enter_warn": "IB",
    "commander_gcs_lost": "",
    "commander_max_flight_time_warning_seconds": "",
    "commander_mission_comp_lost": "",
    "commander_modeswitch_not_avail": "IB",
    "commander_rc_lost": "",
    "commander_rc_override": "",
    "commander_rc_regained": "",
    "failsafe_rc_override": "",
    "mission_finished": "",
    "mission_finished_loiter": "",
    "mission_not_valid_loiter": "",
    "mission_not_valid_refuse": "",
    "navigator_geofence_invalid_against_cur_pos": "",
    "navigator_geofence_invalid_against_home": "",
    "navigator_mis_add_land_or_rm_to": "",
    "navigator_mis_add_to_or_rm_land": "",
    "navigator_mis_first_wp_far": "",
    "navigator_mis_first_wp_too_far": "4xI",
    "navigator_mis_geofence_violation": "h",
    "navigator_mis_land_missing": "",
    "navigator_mis_starts_w_landing": "",
    "navigator_mis_takeoff_missing": "",
    "navigator_mis_takeoff_not_first": "",
    "navigator_mis_takeoff_or_land_missing": "",
    "navigator_mis_takeoff_too_low": "",
    "navigator_reposition_outside_geofence": "",
    "check_estimator_position_failure_imminent": "",
    "check_estimator_low_position_accuracy": "",
    "check_battery_critical": "4xB",
    "check_battery_emergency": "4xB",
    "check_battery_low": "4xB",
    "check_battery_rem_flight_time_low": "4xB",
    "check_flight_time_limit": "4xB",
    "check_gf_violation_custom_gf": "4xB",
    "check_gf_violation_max_alt": "4xB",
    "check_gf_violation_max_hor_dist": "4xB",
    "check_modes_cannot_takeoff": "4xB",
    "check_modes_global_pos": "4xB",
    "check_modes_home_position": "4xB",
    "check_modes_local_pos": "4xB",
    "check_modes_manual_control": "4xB",
    "check_modes_mission": "4xB",
    "check_modes_offboard_signal": "4xB",
    "check_rc_dl_no_dllink": "4xB",
    "check_wind_too_high": "4xB",
}
_NAMES = {event_id(name): name for name in _LAYOUTS}


class Reason(NamedTuple):
    boot_s: float
    sequence: int
    name: str  # or its id
    level: int
    arguments: bytes

    @classmethod
    def in_message(cls, message: Any) -> "Reason | None":
        if not (fields := wire.EVENT.read(message)):
            return None
        number, boot_ms, sequence, _, _, levels, arguments = fields
        return cls(boot_ms / 1000, sequence, _NAMES.get(number, hex(number)), levels & 15, arguments)

    @property
    def counts(self) -> bool:
        return self.name in _LAYOUTS or self.level <= WARNING

    def concerns(self, mode_number: int) -> bool:
        """Of a finding in a health report, whose first argument has a bit for each mode."""
        return bool(int.from_bytes(self.arguments[:4], "little") >> mode_number & 1)

    def __str__(self) -> str:
        values = struct.unpack_from(f"<{_LAYOUTS.get(self.name, '')}", self.arguments)
        return f"{self.name}({', '.join(hex(v) if v > 0xFFFF else str(v) for v in values)}) at level {self.level}"
