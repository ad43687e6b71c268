"""A ground station made of pymavlink alone. It judges what vehicles really did, and can play their pilot."""

import asyncio
import fcntl
import socket
import struct
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot.autopilot import CRASHED
from skycache.geo import px4
from skycache.geo.places import LatLon
from skycache.geo.terrain import MAST_M

_SAMPLE_S = 0.09
_SIOCGSTAMP = 0x8906
_KEPT_SAMPLES = 20_000
_WANTED = ("HEARTBEAT", "GLOBAL_POSITION_INT", "SYS_STATUS", "MISSION_ITEM_REACHED", "PARAM_VALUE", "STATUSTEXT")


class Sample(NamedTuple):
    time_s: float  # on the autopilot's clock
    heard_s: float
    place: LatLon
    altitude_amsl_m: float
    height_m: float
    sent_unix_s: float  # in real time, however late it was read


@dataclass
class Seen:
    address: Any = None
    mode: int = 0
    armed: bool = False
    armed_s: float = 0  # when it was last seen disarmed, on its own clock
    system_status: int = 0
    battery_percent: int = 100
    lowest_battery_percent: int = 100
    track: list[Sample] = field(default_factory=list)
    modes: list[int] = field(default_factory=list)  # while armed
    had_failsafe: bool = False
    has_risen: bool = False  # well off its pad, since it was armed
    crash: str = ""  # how it came about, which only the stand-in can say
    waypoints_reached: int = 0
    parameters: dict[str, float] = field(default_factory=dict)
    last_reached: int | None = None
    reached_place: LatLon | None = None

    @property
    def now(self) -> Sample:
        return self.track[-1]

    @property
    def is_airborne(self) -> bool:
        return self.armed and self.has_risen


class Observer:
    def __init__(self, port: int) -> None:
        self.vehicles: dict[int, Seen] = {}
        self.sticks: set[int] = set()  # the vehicles whose pilot has a transmitter switched on
        self.is_silent = False  # as if its radio had failed
        self._socket = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.bind(("127.0.0.1", port))
        self._mavlink = mavlink.MAVLink(None, 255, 190)
        self._mavlink.robust_parsing = True
        self._wanted = {getattr(mavlink, f"MAVLINK_MSG_ID_{name}") for name in _WANTED}

    async def keep_watching(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket, self._read)
        try:
            while True:
                for system_id in () if self.is_silent else self.vehicles:
                    self.send(
                        system_id,
                        mavlink.MAVLink_heartbeat_message(
                            mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 4, 3
                        ),
                    )
                for _ in range(20):
                    for system_id in self.sticks:
                        self.send(system_id, mavlink.MAVLink_manual_control_message(system_id, 0, 0, 500, 0, 0))
                    await asyncio.sleep(0.025)
        finally:
            loop.remove_reader(self._socket)
            self._socket.close()

    def _read(self) -> None:
        for _ in range(500):
            try:
                data, address = self._socket.recvfrom(65536)
            except OSError:
                return
            # PX4 sends a thousand messages a second here, each in a datagram of its own, and few of them matter.
            if (
                data[:1] == b"\xfd"
                and len(data) == sum(data[1:2]) + 12
                and int.from_bytes(data[7:10], "little") not in self._wanted
            ):
                continue
            for message in self._mavlink.parse_buffer(data) or ():
                if message.get_type() != "BAD_DATA" and message.get_srcComponent() == 1:
                    self._hear(self.vehicles.setdefault(message.get_srcSystem(), Seen(address)), message)

    def _arrived_unix_s(self) -> float:
        """When the kernel got the datagram that was read last."""
        whole_s, part_us = struct.unpack("ll", fcntl.ioctl(self._socket, _SIOCGSTAMP, bytes(struct.calcsize("ll"))))
        return float(whole_s + part_us / 1e6)

    def _hear(self, seen: Seen, message: Any) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            seen.mode, seen.armed, seen.system_status = (
                message.custom_mode,
                bool(message.base_mode & 128),
                message.system_status,
            )
            seen.armed_s = seen.now.time_s if seen.track and not seen.armed else seen.armed_s
            seen.had_failsafe |= seen.armed and seen.system_status in px4.FAILSAFE_STATUSES
            if seen.armed and seen.modes[-1:] != [seen.mode]:
                seen.modes.append(seen.mode)
        elif (
            kind == "GLOBAL_POSITION_INT"
            and message.lat
            and (not seen.track or abs(message.time_boot_ms / 1000 - seen.now.time_s) >= _SAMPLE_S)
        ):
            place = LatLon(message.lat / 1e7, message.lon / 1e7)
            seen.track.append(
                Sample(
                    message.time_boot_ms / 1000,
                    time.monotonic(),
                    place,
                    message.alt / 1000,
                    message.relative_alt / 1000,
                    self._arrived_unix_s(),
                )
            )
            seen.has_risen = seen.armed and (seen.has_risen or seen.now.height_m > MAST_M)
            del seen.track[: _KEPT_SAMPLES // 2 * (len(seen.track) > _KEPT_SAMPLES)]
        elif kind == "SYS_STATUS" and message.battery_remaining >= 0:
            seen.battery_percent = message.battery_remaining
            seen.lowest_battery_percent = min(seen.lowest_battery_percent, seen.battery_percent if seen.armed else 100)
        elif kind == "MISSION_ITEM_REACHED" and message.seq != seen.last_reached:
            # PX4 repeats this message, and sends it for items that are no places; so only a new place counts.
            is_new_place = seen.track and (not seen.reached_place or seen.reached_place.distance_m(seen.now.place) > 5)
            seen.last_reached = message.seq
            if is_new_place:
                seen.waypoints_reached, seen.reached_place = seen.waypoints_reached + 1, seen.now.place
        elif kind == "STATUSTEXT" and message.text.startswith(CRASHED):
            seen.crash = message.text.removeprefix(CRASHED)
        elif kind == "PARAM_VALUE":
            is_float = message.param_type == mavlink.MAV_PARAM_TYPE_REAL32
            seen.parameters[message.param_id] = (
                message.param_value if is_float else struct.unpack("<i", struct.pack("<f", message.param_value))[0]
            )

    def send(self, system_id: int, message: Any) -> None:
        self._socket.sendto(message.pack(self._mavlink), self.vehicles[system_id].address)

    def command(self, system_id: int, command: int, *parameters: float) -> None:
        self.send(
            system_id,
            mavlink.MAVLink_command_long_message(system_id, 1, command, 0, *(*parameters, 0, 0, 0, 0, 0, 0, 0)[:7]),
        )

    def select(self, system_id: int, mode: int) -> None:
        self.command(system_id, px4.DO_SET_MODE, 1, mode >> 16 & 255, mode >> 24)

    async def set_parameter(self, system_id: int, name: str, value: float) -> bool:
        """An int is sent as PX4's integers are, and a float as a float."""
        is_whole = isinstance(value, int)
        sent = struct.unpack("<f", struct.pack("<i", value))[0] if is_whole else value
        kind = mavlink.MAV_PARAM_TYPE_INT32 if is_whole else mavlink.MAV_PARAM_TYPE_REAL32
        for _ in range(50):
            if abs(self.vehicles[system_id].parameters.get(name, 1e9) - value) < 1e-3:
                return True
            self.send(system_id, mavlink.MAVLink_param_set_message(system_id, 1, name.encode(), sent, kind))
            await asyncio.sleep(0.1)
        return False
