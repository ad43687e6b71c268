"""When each of a link's streams is due. No I/O."""

from collections.abc import Iterator

from pymavlink.dialects.v20 import common as mavlink

SENT_HZ = {
    "HEARTBEAT": 1.0,
    "GLOBAL_POSITION_INT": 10,
    "SYS_STATUS": 5,
    "SYSTEM_TIME": 1,
    "EXTENDED_SYS_STATE": 1,
    "MISSION_CURRENT": 1,
    "BATTERY_STATUS": 0.5,
    "HOME_POSITION": 0.5,
    "GPS_RAW_INT": 1,
    "MISSION_ITEM_REACHED": 1,
    "AUTOPILOT_VERSION": 0,
}
# PX4's other streams to a companion. They are never sent, but take their share of a serial link until turned off.
UNSENT_HZ = {
    "ATTITUDE": 100,
    "ATTITUDE_QUATERNION": 50,
    "HIGHRES_IMU": 50,
    "LOCAL_POSITION_NED": 30,
    "ODOMETRY": 30,
    "ALTITUDE": 10,
    "ATTITUDE_TARGET": 10,
    "POSITION_TARGET_GLOBAL_INT": 10,
    "POSITION_TARGET_LOCAL_NED": 10,
    "SERVO_OUTPUT_RAW": 10,
    "TIMESYNC": 10,
    "VFR_HUD": 10,
    "ESTIMATOR_STATUS": 1,
    "SCALED_PRESSURE": 1,
    "VIBRATION": 0.5,
}
_SERIAL_HZ = {"GLOBAL_POSITION_INT": 50, "EXTENDED_SYS_STATE": 5}  # PX4's own, which cost too much to send unscaled
_NEVER_SLOWED = ("HEARTBEAT", "MISSION_CURRENT", "MISSION_ITEM_REACHED")
_FRAMING_BYTES, _BAUD_PER_BYTE_S, _LEAST_SHARE = 12, 20, 0.05  # PX4 allows itself half of a port
_BYTES = {kind.msgname: kind.unpacker.size + _FRAMING_BYTES for kind in mavlink.mavlink_map.values()}


class Schedule:
    """Streams keep their pace whatever the step is. On a serial link they are all slowed alike, until they fit."""

    def __init__(self, baud: int | None = None) -> None:
        self._baud = baud
        self._default_hz = SENT_HZ | UNSENT_HZ | (_SERIAL_HZ if baud else {})
        self._asked_hz = dict(self._default_hz)
        self._due_s = dict.fromkeys(SENT_HZ, 0.0)
        self._fit()

    def ask(self, name: str, interval_us: float) -> bool:
        """Whether it may be asked for. An interval of 0 is the default, and one below that is never."""
        if name not in self._asked_hz or name == "HEARTBEAT":
            return False
        self._asked_hz[name] = 1e6 / interval_us if interval_us > 0 else self._default_hz[name] * (interval_us == 0)
        self._fit()
        self.hasten(*{name} & self._due_s.keys())
        return True

    def _fit(self) -> None:
        bytes_s = sum(_BYTES[name] * rate_hz for name, rate_hz in self._asked_hz.items())
        share = max(_LEAST_SHARE, min(1, self._baud / _BAUD_PER_BYTE_S / bytes_s)) if self._baud else 1
        self._rates_hz = {name: self._asked_hz[name] * (1 if name in _NEVER_SLOWED else share) for name in SENT_HZ}

    def hasten(self, *names: str) -> None:
        self._due_s |= dict.fromkeys(names, 0.0)

    def due(self, now_s: float) -> Iterator[str]:
        for name, due_s in self._due_s.items():
            if now_s + 1e-6 >= due_s and (rate_hz := self._rates_hz[name]):
                self._due_s[name] = (due_s if now_s - due_s < 1 / rate_hz else now_s) + 1 / rate_hz
                yield name
