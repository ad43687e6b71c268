"""One autopilot among whatever shares its link: its telemetry, and MAVSDK to carry out actions on it.

MAVSDK has no socket of its own. It is given that autopilot's frames, and each frame that it makes is shown to
`permits` before it reaches the link.
"""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from mavsdk import Configuration, Mavsdk
from mavsdk.logging import log_subscribe
from mavsdk.plugins import action, mission_raw
from pymavlink.dialects.v20 import common as mavlink

from onboard.clock import now_s
from onboard.flight.actions import TUNES, Action, Failed
from onboard.flight.link import Link, frames_in, new_parser, source_of
from onboard.flight.mission import WireItem
from onboard.flight.questions import Questions
from onboard.flight.telemetry import Telemetry
from skycache.config.connection import Connection
from skycache.geo import px4

COMPANION_COMPONENT = 191
ACTION_TIMEOUT_S = 30
_CENSUS_S = 2.5  # long enough to hear every autopilot on the link twice
_FOR_MAVSDK = ("HEARTBEAT", "AUTOPILOT_VERSION", "COMMAND_ACK", "MISSION_")


class Vehicle:
    def __init__(
        self,
        connection: Connection,
        system_id: int | None,
        permits: Callable[[Any], bool],
        on_frame: Callable[[Any], None],
    ) -> None:
        """`on_frame` sees every frame, in or out, after the telemetry has taken it in."""
        self.telemetry = Telemetry()
        self.link = Link(connection, self._hear)
        self.system_id = system_id
        self._is_named, self._permits, self._on_frame = system_id is not None, permits, on_frame
        self._heard: dict[int, float] = {}  # when each autopilot first was
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "mavsdk")
        self._sdk: Any = None
        self._plugins: tuple[Any, Any] | None = None
        self._beat_s = -math.inf
        self._outgoing = new_parser()
        self._questions = Questions(self.telemetry, COMPANION_COMPONENT, is_narrow=connection.kind == "serial")

    def _hear(self, frame: Any) -> bool:
        kind, source = frame.get_type(), source_of(frame)
        if kind == "HEARTBEAT" and source[1] == 1 and frame.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self._heard.setdefault(source[0], now_s())
        is_ours = source == (self.system_id, 1)
        if is_ours:
            self.telemetry.hear(frame, now_s())
            is_for_us = getattr(frame, "target_component", 0) in (0, COMPANION_COMPONENT) and getattr(
                frame, "target_system", 0
            ) in (0, self.system_id)
            if self._sdk and is_for_us and kind.startswith(_FOR_MAVSDK):
                self._sdk.pass_received_raw_bytes(bytes(frame.get_msgbuf()))
        self._on_frame(frame)
        return is_ours

    def _send(self, data: bytes) -> None:
        for frame in frames_in(self._outgoing, data):
            if self._permits(frame) and (frame.get_type(), getattr(frame, "type", None)) != ("HEARTBEAT", 0):
                self.link.send(bytes(frame.get_msgbuf()))
                self._on_frame(frame)

    def _say(self, message: Any) -> None:
        self._send(message.pack(mavlink.MAVLink(None, self.system_id or 1, COMPANION_COMPONENT)))

    def tend(self) -> None:
        """Call a few times a second."""
        telemetry, now = self.telemetry, now_s()
        self.link.reopen()
        if self.system_id is None and len(self._heard) == 1 and now - min(self._heard.values()) > _CENSUS_S:
            [self.system_id] = self._heard
        telemetry.fault = self.link.fault
        if not self._is_named and len(self._heard) > 1:
            telemetry.fault = (
                f"autopilots {sorted(self._heard)[:8]} share the link; name this aircraft's with flight.system_id"
            )
        if self._sdk is None and telemetry.autopilot is not None and not telemetry.unsupported():
            self._start_mavsdk()
        if now - self._beat_s >= 1:  # MAVSDK's own is of a type that PX4 does not count as a companion's
            self._beat_s = now
            self._say(
                mavlink.MAVLink_heartbeat_message(
                    mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 4, 3
                )
            )
        if self.system_id and telemetry.autopilot is not None:
            for frame in self._questions.due(self.system_id, now):
                self._send(frame)

    def _start_mavsdk(self) -> None:
        log_subscribe(lambda *_: True)
        self._sdk = Mavsdk(Configuration.create_manual(self.system_id, COMPANION_COMPONENT, False))
        self._sdk.add_any_connection("raw://")
        self._sdk.subscribe_raw_bytes_to_be_sent(lambda data: self._loop.call_soon_threadsafe(self._send, data))

    async def carry_out(self, what: Action) -> list[WireItem] | Failed:
        if what.kind in TUNES:
            self._say(mavlink.MAVLink_play_tune_message(self.system_id, 1, TUNES[what.kind].encode(), b""))
        if what.kind in ("pause", *TUNES):
            await asyncio.sleep(0.05)
            return []
        try:
            async with asyncio.timeout(ACTION_TIMEOUT_S):
                return await self._loop.run_in_executor(self._thread, self._call, what)
        except TimeoutError:
            return Failed("the autopilot did not answer")
        except (mission_raw.MissionRawError, action.ActionError) as error:
            return Failed(f"the autopilot's answer was {error.result.name.lower().replace('_', ' ')}")

    def _call(self, what: Action) -> list[WireItem]:
        """Blocks."""
        if self._plugins is None:
            if not (system := self._sdk and self._sdk.first_autopilot(3)):
                raise TimeoutError
            self._plugins = mission_raw.MissionRaw(system), action.Action(system)
        missions, actions = self._plugins
        if what.kind.startswith("read"):
            items = missions.download_geofence() if what.kind == "read fence" else missions.download_mission()
            return [WireItem(i.command, i.frame, i.param1, i.param2, i.x, i.y, i.z) for i in _last_pass(items or [])]
        if what.kind.startswith("write"):
            is_fence = what.kind == "write fence"
            items = [_for_mavsdk(seq, item, what.current, is_fence=is_fence) for seq, item in enumerate(what.items)]
            (missions.upload_geofence if is_fence else missions.upload_mission)(items)
        else:
            (actions.arm if what.kind == "arm" else missions.start_mission)()
        return []

    async def close(self) -> None:
        self.link.close()
        sdk, self._sdk = self._sdk, None
        if sdk:
            await self._loop.run_in_executor(self._thread, sdk.destroy)
        self._thread.shutdown(wait=False)


def _last_pass(items: list[Any]) -> list[Any]:
    """A count that comes twice makes MAVSDK begin again, and keep what it already had."""
    return items[max((index for index, item in enumerate(items) if item.seq == 0), default=0) :]


def _for_mavsdk(seq: int, item: WireItem, current: int, *, is_fence: bool) -> Any:
    is_speed = item.command == px4.DO_CHANGE_SPEED
    throttle, yaw = -1 if is_speed else 0, 0 if is_speed or is_fence else math.nan
    place = item.latitude_e7, item.longitude_e7, item.altitude_m
    return mission_raw.MissionItem(
        seq,
        item.frame,
        item.command,
        int(seq == current),
        1,
        item.param1,
        item.param2,
        throttle,
        yaw,
        *place,
        int(is_fence),
    )
