"""MAVLink's mission protocol from the autopilot's side, for missions and fences. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

MISSION, FENCE = 0, 1
RESEND_S = 0.26
GIVE_UP_S = 5

_ROOM = {MISSION: 500, FENCE: 64, 2: 16}
_GLOBAL_FRAMES = (0, 3, 5, 6)
_COMMANDS = (16, 17, 19, 20, 21, 22, 93, 177, 178, *range(5000, 5005), 5100)

Reply = Callable[[Any], None]


@dataclass
class _Upload:
    sender: tuple[int, int]
    kind: int
    count: int
    reply: Reply
    heard_s: float
    asked_s: float = 0
    items: list[Any] = field(default_factory=list)


class Transfers:
    def __init__(self, on_stored: Callable[[int, list[Any]], None], *, asks_the_old_way: bool) -> None:
        """The old way, MISSION_REQUEST, lasts until it has heard a message of the new."""
        self._asks_the_old_way = asks_the_old_way
        self.stored: dict[int, list[Any]] = {kind: [] for kind in _ROOM}
        self._on_stored = on_stored
        self._upload: _Upload | None = None

    def hear(self, message: Any, reply: Reply, now_s: float) -> None:
        kind, sender = getattr(message, "mission_type", MISSION), (message.get_srcSystem(), message.get_srcComponent())
        name, upload, stored = message.get_type(), self._upload, self.stored.get(kind, [])

        self._asks_the_old_way &= not name.endswith("_INT")

        def acknowledge(result: int) -> None:
            reply(mavlink.MAVLink_mission_ack_message(*sender, result, kind))

        if name == "MISSION_REQUEST_LIST":
            reply(mavlink.MAVLink_mission_count_message(*sender, len(stored), kind))
        elif name == "MISSION_REQUEST_INT" and message.seq < len(stored):
            item = stored[message.seq]
            values = item.param1, item.param2, item.param3, item.param4, item.x, item.y, item.z
            reply(
                mavlink.MAVLink_mission_item_int_message(
                    *sender, message.seq, item.frame, item.command, 0, 1, *values, kind
                )
            )
        elif name == "MISSION_ACK" and upload and message.type == mavlink.MAV_MISSION_UNSUPPORTED:
            self._asks_the_old_way = not self._asks_the_old_way  # as MAVSDK answers the old way of asking
            self._ask(upload, now_s)
        elif name == "MISSION_COUNT" and upload and (upload.items or upload.sender != sender):
            acknowledge(mavlink.MAV_MISSION_ERROR)
        elif name == "MISSION_COUNT" and message.count > _ROOM.get(kind, 0):
            acknowledge(mavlink.MAV_MISSION_NO_SPACE)
        elif name == "MISSION_COUNT" and message.count:
            self._upload = _Upload(sender, kind, message.count, reply, now_s)
            self._ask(self._upload, now_s)
        elif name in ("MISSION_COUNT", "MISSION_CLEAR_ALL") and kind in self.stored:
            self._store(kind, [])
            acknowledge(mavlink.MAV_MISSION_ACCEPTED)
        elif name == "MISSION_ITEM_INT" and upload and (upload.sender, len(upload.items)) == (sender, message.seq):
            if (result := self._take(upload, message, now_s)) is not None:
                self._upload = None
                acknowledge(result)
        elif name == "MISSION_ITEM_INT" and not upload and message.seq == len(stored) - 1:
            acknowledge(mavlink.MAV_MISSION_ACCEPTED)  # the first answer must have been lost

    def _take(self, upload: _Upload, item: Any, now_s: float) -> int | None:
        if item.frame not in (*_GLOBAL_FRAMES, mavlink.MAV_FRAME_MISSION):
            return int(mavlink.MAV_MISSION_UNSUPPORTED_FRAME)
        if item.command not in _COMMANDS:
            return int(mavlink.MAV_MISSION_UNSUPPORTED)
        upload.items.append(item)
        upload.heard_s = now_s
        if len(upload.items) < upload.count:
            self._ask(upload, now_s)
            return None
        self._store(upload.kind, upload.items)
        return int(mavlink.MAV_MISSION_ACCEPTED)  # however infeasible it is

    def _store(self, kind: int, items: list[Any]) -> None:
        self._on_stored(kind, items)
        self.stored[kind] = items

    def _ask(self, upload: _Upload, now_s: float) -> None:
        upload.asked_s = now_s
        request = (
            mavlink.MAVLink_mission_request_message
            if self._asks_the_old_way
            else mavlink.MAVLink_mission_request_int_message
        )
        upload.reply(request(*upload.sender, len(upload.items), upload.kind))

    def abandon(self) -> None:
        self._upload = None

    def tick(self, now_s: float) -> None:
        if (upload := self._upload) and now_s - upload.heard_s > GIVE_UP_S:
            self._upload = None  # with no word to the sender
        elif upload and now_s - upload.asked_s > RESEND_S:
            self._ask(upload, now_s)
