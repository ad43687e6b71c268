"""An autopilot as a probe handles it. Every wait is in the autopilot's own time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot import wire
from sitl.autopilot.autopilot import Side
from sitl.autopilot.commander import DO_REPOSITION, RUN_PREARM_CHECKS
from sitl.autopilot.modes import SELECTABLE
from sitl.autopilot.schedule import UNSENT_HZ
from sitl.probes.hearing import Fix, Hearing
from sitl.probes.lines import PAD, PAD_AMSL_M, Lines
from skycache.errors import UserError
from skycache.geo import px4
from skycache.geo.places import LatLon

NAN = math.nan
HEIGHT_M = 15
COMPANION, GROUND_STATION = (1, 191), (255, 190)
_ANSWER_S = 4  # generous, since a fast simulator does not wait for a busy machine
_NO_ANSWER = "no answer"


class Item(NamedTuple):
    command: int
    east_m: float = 0
    north_m: float = 0
    up_m: float = HEIGHT_M  # above the pad
    first: float = 0
    second: float = 0
    frame: int = px4.FRAME_AMSL

    def message(self, seq: int, kind: int, *, is_current: bool) -> Any:
        place = (*PAD.moved(self.east_m, self.north_m).e7, self.up_m + PAD_AMSL_M * (self.frame == px4.FRAME_AMSL))
        values = self.first, self.second, 0, NAN, *((0, 0, 0) if self.frame == px4.FRAME_MISSION else place)
        return mavlink.MAVLink_mission_item_int_message(
            1, 1, seq, self.frame, self.command, is_current, 1, *values, kind
        )


def waypoint(east_m: float, north_m: float = 0, up_m: float = HEIGHT_M, hold_s: float = 0) -> Item:
    return Item(px4.NAV_WAYPOINT, east_m, north_m, up_m, hold_s)


def order(command: int, first: float = 0, second: float = 0) -> Item:
    return Item(command, first=first, second=second, frame=px4.FRAME_MISSION)


def speed(speed_m_s: float) -> Item:
    return order(px4.DO_CHANGE_SPEED, 1, speed_m_s)


def circle(east_m: float, north_m: float, radius_m: float, *, keeps_in: bool) -> Item:
    return Item(5003 if keeps_in else 5004, east_m, north_m, first=radius_m)


LANDING, TAKEOFF = Item(px4.NAV_LAND, up_m=0), Item(px4.NAV_TAKEOFF)


class Craft:
    def __init__(self, lines: Lines) -> None:
        self.heard = Hearing()
        self.is_companion_alive, self.is_ground_alive = True, False
        self.sticks: tuple[float, float] | None = None
        self.lines = lines
        self._beaten_s = self._stuck_s = -math.inf
        self._told = self._beats = 0

    @property
    def now_s(self) -> float:
        return self.heard.now_s

    @property
    def at(self) -> Fix:
        return self.heard.track[-1]

    @property
    def up_m(self) -> float:
        return self.at.amsl_m - PAD_AMSL_M

    @property
    def home_east_m(self) -> float:
        home = self.heard.last("HOME_POSITION")
        return PAD.offset_m(LatLon(home.latitude / 1e7, home.longitude / 1e7))[0]

    def track(self, since_s: float) -> list[Fix]:
        return [fix for fix in self.heard.track if fix.boot_s >= since_s]

    def send(self, message: Any, side: Side = "companion") -> None:
        sender = COMPANION if side == "companion" else GROUND_STATION
        self.lines.send(side, message.pack(mavlink.MAVLink(None, *sender)))

    def send_by_hand(self, layout: wire.Layout, *values: object) -> None:
        self.lines.send("companion", layout.frame(values, 0, *COMPANION))

    def _listen(self) -> None:
        for side, data in self.lines.receive():
            self.heard.take(side, data)
        if self.now_s - self._beaten_s >= 0.5 or not self.now_s:
            self._beaten_s = self.now_s
            if self.is_companion_alive:
                self.send(mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_ONBOARD_CONTROLLER, 8, 0, 0, 4, 3))
            if self.is_ground_alive:
                self.send(mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_GCS, 8, 0, 0, 4, 3), "ground")
        if self.sticks and self.now_s > self._stuck_s:
            self._stuck_s, (forward, right) = self.now_s, self.sticks
            self.send(mavlink.MAVLink_manual_control_message(1, int(1000 * forward), int(1000 * right), 500, 0, 0))

    def wait(self, most_s: float, until: Callable[[], object] = lambda: False) -> float | None:
        """How long it took, if it came about."""
        began_s = self.now_s
        while not until():
            if self.now_s - began_s >= most_s:
                return None
            self._listen()
        return self.now_s - began_s

    def wait_for(self, state: str, most_s: float) -> float | None:
        """`state` is all or part of one such as "Hold, active"."""
        return self.wait(most_s, lambda: state in self.heard.state)

    def ask(
        self, message: Any, kind: str, fits: Callable[[Any], bool] = lambda _: True, more_s: float = 0
    ) -> list[Any]:
        """The first answer, and any others within `more_s`."""
        before = len(self.heard.all(kind))

        def answers() -> list[Any]:
            return [each.message for each in self.heard.all(kind)[before:] if fits(each.message)]

        self.send(message)
        self.wait(_ANSWER_S, answers)
        self.wait(more_s)
        return answers()

    def command(self, command: int, *values: float, system: int = 1, more_s: float = 0) -> str:
        message = mavlink.MAVLink_command_long_message(system, 1, command, 0, *(*values, *[NAN] * 7)[:7])
        return self._results(message, more_s)

    def command_at(
        self, command: int, values: Sequence[float], east_m: float, north_m: float, z: float, frame: int = 0
    ) -> str:
        place = PAD.moved(east_m, north_m).e7
        return self._results(mavlink.MAVLink_command_int_message(1, 1, frame, command, 0, 0, *values, *place, z), 0)

    def _results(self, message: Any, more_s: float) -> str:
        acks = self.ask(message, "COMMAND_ACK", lambda ack: ack.command == message.command, more_s)
        return " then ".join(_word("MAV_RESULT", ack.result) for ack in acks) or _NO_ANSWER

    def select(self, mode: int) -> str:
        return self.command(px4.DO_SET_MODE, 1, mode >> 16 & 255, mode >> 24, more_s=1)

    def arm(self) -> str:
        return self.command(px4.ARM_DISARM, 1, 0)

    def goto(self, east_m: float, north_m: float = 0, speed_m_s: float = -1, flags: int = 1) -> str:
        return self.command_at(DO_REPOSITION, (speed_m_s, flags, 0, NAN), east_m, north_m, PAD_AMSL_M + HEIGHT_M)

    def read(self, name: str) -> float | None:
        asking = mavlink.MAVLink_param_request_read_message(1, 1, name.encode(), -1)
        for answer in self.ask(asking, "PARAM_VALUE", lambda value: value.param_id == name):
            is_whole = answer.param_type == mavlink.MAV_PARAM_TYPE_INT32
            return wire.whole_of(answer.param_value) if is_whole else round(float(answer.param_value), 4)
        return None

    def set(self, **parameters: float) -> None:
        """An int is sent as an integer."""
        for name, value in parameters.items():
            typed = (wire.float_for(value), 6) if isinstance(value, int) else (value, 9)
            self.ask(mavlink.MAVLink_param_set_message(1, 1, name.encode(), *typed), "PARAM_VALUE")

    def upload(self, *items: Item, kind: int = 0, current: int | None = 0) -> str:
        acks, asked = len(self.heard.all("MISSION_ACK")), len(self.heard.all("MISSION_REQUEST_INT"))

        def is_over() -> bool:
            nonlocal asked
            for _, request in self.heard.all("MISSION_REQUEST_INT")[asked:]:
                self.send(items[request.seq].message(request.seq, kind, is_current=request.seq == current))
                asked += 1
            return len(self.heard.all("MISSION_ACK")) > acks

        self.send(mavlink.MAVLink_mission_count_message(1, 1, len(items), kind))
        if self.wait(_ANSWER_S * (1 + len(items)), is_over) is None:
            return _NO_ANSWER
        return _word("MAV_MISSION_RESULT", self.heard.last("MISSION_ACK").type)

    def fence(self, *zones: Item) -> str:
        return self.upload(*zones, kind=1, current=None)

    def stream(self, name: str, rate_hz: float) -> str:
        return self._results(_asking_for(name, rate_hz), 0)

    def meet(self) -> None:
        while not self.heard.state or not self.now_s:
            self._listen()

    def quieten(self) -> None:
        """Asks only for what the probes read."""
        unread = dict.fromkeys(UNSENT_HZ, 0)
        for name, rate_hz in ({"GLOBAL_POSITION_INT": 5, "SYSTEM_TIME": 10, "GPS_RAW_INT": 1} | unread).items():
            self.send(_asking_for(name, 0), "ground")
            self._results(_asking_for(name, rate_hz), 0)

    def get_ready(self) -> None:
        self.quieten()
        self.wait(120, lambda: self.read("RTL_TYPE") is not None)  # it ignores parameters until it has booted
        self.set(COM_DL_LOSS_T=10, COM_OBC_LOSS_T=5.0, COM_RC_LOSS_T=3.0)  # a fast simulator stretches them
        if self.wait(120, lambda: self.heard.state == "Hold, ready" and self.heard.last("HOME_POSITION")) is None:
            raise UserError("the autopilot never became ready to arm; if the machine is busy, lower --speed")
        self.wait(3)
        self.story()

    def fly(self, *items: Item) -> None:
        """Takes off on a mission, and returns once it is at its height."""
        self.upload(*items)
        self.wait(1)
        self.arm()
        self.select(px4.MISSION)
        if self.wait(30, lambda: self.up_m > HEIGHT_M - 1.5) is None:
            raise UserError(
                f"the autopilot did not take off ({self.heard.state}); if the machine is busy, lower --speed"
            )
        self.story()

    def hover(self) -> None:
        self.fly(waypoint(0))
        self.wait_for("Hold", 20)
        self.story()

    def story(self, for_s: float = 0) -> dict[str, list[str]]:
        """The events and the states since the last story. The first state is that of the last heartbeat before."""
        self.wait(for_s)
        heartbeats, reasons = self.heard.all("HEARTBEAT"), self.heard.reasons
        story = {"events": [*map(str, reasons[self._told :])], "states": self.heard.states(heartbeats[self._beats :])}
        self._told, self._beats = len(reasons), len(heartbeats) - 1
        return story

    def findings(self, mode: int) -> list[str]:
        """What a fresh health report holds against a mode."""
        before = len(self.heard.reports)
        self.command(RUN_PREARM_CHECKS)
        self.wait(_ANSWER_S, lambda: len(self.heard.reports) > before)
        return sorted(str(each) for each in self.heard.reports[-1] if each.concerns(SELECTABLE[mode]))


def _asking_for(name: str, rate_hz: float) -> Any:
    values = getattr(mavlink, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate_hz if rate_hz else -1, 0, 0, 0, 0, 0
    return mavlink.MAVLink_command_long_message(1, 1, px4.SET_MESSAGE_INTERVAL, 0, *values)


def _word(enum: str, value: int) -> str:
    return str(mavlink.enums[enum][value].name).removeprefix(enum.removesuffix("_RESULT") + "_").removeprefix("RESULT_")
