"""The few things that the gate can have done to an autopilot, and the frames that each may send. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from onboard.flight import events
from onboard.flight.mission import WireItem
from skycache.geo import px4

Kind = Literal["read fence", "write fence", "read mission", "write mission", "warn", "chirp", "arm", "start", "pause"]
TUNES = {"warn": "MFT200L8O5CECE", "chirp": "MFT200L16O4CEG"}  # for the autopilot's buzzer, as QBasic writes them

_HARMLESS = (
    "HEARTBEAT",
    "PING",
    "TIMESYNC",
    "PARAM_REQUEST_READ",
    "MISSION_REQUEST_LIST",
    "MISSION_REQUEST_INT",
    "MISSION_ACK",
    events.REQUEST,
)
_QUESTIONS = (px4.SET_MESSAGE_INTERVAL, px4.REQUEST_MESSAGE, px4.RUN_PREARM_CHECKS)
_FORCE = 21196


class Failed(Exception):
    """An action did not succeed, as far as anyone can tell."""


@dataclass(frozen=True)
class Action:
    kind: Kind
    items: tuple[WireItem, ...] = ()
    current: int = 0  # the item to begin at
    is_timely: Callable[[], bool] = field(default_factory=lambda: lambda: True)  # asked as it is about to take effect


def is_harmless(frame: Any) -> bool:
    """Whether a frame, as pymavlink reads it, changes nothing about a flight."""
    return frame.get_type() in _HARMLESS or (frame.get_type() == "COMMAND_LONG" and frame.command in _QUESTIONS)


def belongs_to(frame: Any, action: Action) -> bool:
    """MAVSDK retries, and adds commands of its own, so each frame is held against what was decided."""
    kind = frame.get_type()
    if kind in ("MISSION_COUNT", "MISSION_ITEM_INT"):
        if action.kind != {0: "write mission", 1: "write fence"}.get(frame.mission_type):
            return False
        if kind == "MISSION_COUNT":
            return bool(frame.count == len(action.items))
        sent = WireItem(frame.command, frame.frame, frame.param1, frame.param2, frame.x, frame.y, frame.z)
        is_ours = int(frame.seq) < len(action.items) and action.items[frame.seq].is_like(sent)
        return is_ours and (frame.seq < len(action.items) - 1 or action.is_timely())
    if kind == "PLAY_TUNE":
        return action.kind in TUNES
    if kind == "COMMAND_LONG" and frame.command == px4.ARM_DISARM:
        return action.kind == "arm" and frame.param1 == 1 and frame.param2 != _FORCE and action.is_timely()
    if kind == "COMMAND_LONG" and frame.command == px4.DO_SET_MODE:
        mode = {"arm": px4.HOLD, "start": px4.MISSION}.get(action.kind)
        return (
            mode is not None and (frame.param2, frame.param3) == (mode >> 16 & 255, mode >> 24) and action.is_timely()
        )
    return False
