"""The stand-in on its two MAVLink links: messages in, messages out. No I/O."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from sitl.autopilot import wire
from sitl.autopilot.airframe import Airframe
from sitl.autopilot.battery import Battery, Pack
from sitl.autopilot.commander import ACCEPTED, DENIED, FAILED, UNSUPPORTED, Commander
from sitl.autopilot.estimator import Gps
from sitl.autopilot.events import SEQUENCES, Event
from sitl.autopilot.firmware import DEFAULTS, Firmware, starting_parameters
from sitl.autopilot.navigator import Navigator, essence
from sitl.autopilot.schedule import SENT_HZ, Schedule
from sitl.autopilot.telemetry import Telemetry
from sitl.autopilot.transfers import FENCE, MISSION, Transfers
from skycache.geo import px4
from skycache.geo.places import LatLon
from skycache.geo.terrain import Terrain

Side = Literal["companion", "ground"]

CRASHED = "Crashed: "
INJECT_FAILURE, GPS_UNIT, BATTERY_UNIT = 420, 4, 100  # PX4's own. `param1` is the unit, and `param2` 1 for off or 0
# MAV_CMD_USER_1 to 3 stand for a pair of hands and the weather. PX4 has none of them.
SWAP_BATTERY = 31010  # the power is off for `param1` seconds
BLOW = 31011  # at `param1` m/s, from `param2` degrees
SPOIL_GAUGE = 31012  # it sags by `param1` per cent in a hover, and vanishes if `param2` is 1

_SIDES: tuple[Side, ...] = ("companion", "ground")
_REBOOT = 246
_NO_PLACE = (1 << 31) - 1
_SEQUENCE_EVERY_S = 3


class Tune(NamedTuple):
    boot_s: float
    notes: str


class Autopilot:
    def __init__(
        self,
        system_id: int,
        home: LatLon,
        home_amsl_m: float,
        send: Callable[[Side, bytes], None],
        firmware: Firmware = "1.15.4",
        ready_after_s: float = 1,
        *,
        terrain: Terrain | None = None,
        datum_error_m: float = 0,
        battery: Battery | None = None,
        parameters: Mapping[str, float] | None = None,
        baud: int | None = None,
    ) -> None:
        """`home_amsl_m` and `terrain` are the truth, and every altitude of its own reads `datum_error_m` above that."""
        self.system_id, self.firmware, self._send, self._ready_after_s = system_id, firmware, send, ready_after_s
        floor = {"SIM_BAT_MIN_PCT": 0.0} if battery else {}
        self.parameters = starting_parameters(firmware, floor | dict(parameters or {}))
        self.airframe = Airframe(home, home_amsl_m, self.parameters, terrain, datum_error_m)
        self.airframe.blow(battery.wind_m_s if battery else 0, from_deg=270)
        self._pack = Pack(battery, self.parameters)
        self.gauge, self.gps = self._pack.gauge, Gps()
        self.transmitter_is_on = False  # as if centred sticks were streaming
        self.tunes: list[Tune] = []
        self.events: list[Event] = []  # every one, over all boots
        self.transfers = Transfers(self._stored, asks_the_old_way=firmware != "dev")
        self._encoders = {side: mavlink.MAVLink(None, system_id, 1) for side in _SIDES}
        self._off_for_s, self._baud = 0.0, baud
        self._boot()

    @property
    def navigator(self) -> Navigator:
        return self.commander.navigator

    def _boot(self) -> None:
        airframe, pack = self.airframe, self._pack
        self.gauge.reset()
        self.commander = Commander(airframe, pack, self.gps, self.parameters, self.firmware, self._ready_after_s)
        self._telemetry = Telemetry(self.commander, airframe, pack, self.firmware, self.system_id)
        self._schedules = {side: Schedule(self._baud if side == "companion" else None) for side in _SIDES}
        self._failsafe = ""

    def reboot(self, off_for_s: float = 0) -> None:
        """The mission, its place in that, the fence and the parameters are kept. In the air, it falls."""
        seq, self._off_for_s = self.navigator.seq, off_for_s
        self.transfers.abandon()
        self._boot()
        self.navigator.take_fence(self.transfers.stored[FENCE])
        self.navigator.take_mission(self.transfers.stored[MISSION])
        self.navigator.restart(seq)

    def swap_battery(self, off_for_s: float) -> None:
        self._pack.charge_percent = 100
        self.reboot(off_for_s)

    def _stored(self, kind: int, items: list[Any]) -> None:
        if kind == FENCE and essence(items) != essence(self.transfers.stored[FENCE]):
            self.navigator.take_fence(items)
        elif kind == MISSION:
            self.navigator.take_mission(items)

    def _say(self, side: Side, message: Any) -> None:
        encoder = self._encoders[side]
        data, encoder.seq = message.pack(encoder), (encoder.seq + 1) % 256
        self._send(side, data)

    def _say_by_hand(self, side: Side, layout: wire.Layout, *values: object) -> None:
        encoder = self._encoders[side]
        data, encoder.seq = layout.frame(values, encoder.seq, self.system_id, 1), (encoder.seq + 1) % 256
        self._send(side, data)

    def hear(self, side: Side, message: Any) -> None:
        if self._off_for_s:
            return
        kind, ours = message.get_type(), (0, self.system_id)
        if kind == "HEARTBEAT":
            self._heartbeat(side, message)
        elif kind in ("COMMAND_LONG", "COMMAND_INT"):
            self._command(side, message)
        elif (asked := wire.REQUEST_EVENT.read(message)) and asked[2] in ours:
            self._repeat_events(side, asked[0], asked[1], wire.sender_of(message))
        elif (tune := wire.PLAY_TUNE_V2.read(message)) and tune[1] in ours and tune[0] == 1:  # PX4 has one format
            self.tunes.append(Tune(self.commander.now_s, tune[3].rstrip(b"\0").decode(errors="replace")))
        elif getattr(message, "target_system", getattr(message, "target", None)) in ours:
            self._addressed(side, kind, message)

    def _heartbeat(self, side: Side, message: Any) -> None:
        self._send("ground" if side == "companion" else "companion", message.get_msgbuf())
        if message.type == mavlink.MAV_TYPE_GCS:
            self.commander.contacts.hear_ground()
        elif message.type == mavlink.MAV_TYPE_ONBOARD_CONTROLLER and message.get_srcSystem() == self.system_id:
            self.commander.contacts.hear_companion()

    def _addressed(self, side: Side, kind: str, message: Any) -> None:
        if kind == "MISSION_SET_CURRENT" and message.seq < len(self.navigator.items):
            self.navigator.restart(message.seq)
        elif kind.startswith("MISSION_"):
            self.transfers.hear(message, lambda reply: self._say(side, reply), self.commander.now_s)
        elif kind == "MANUAL_CONTROL":
            self.commander.sticks(message.x / 1000, message.y / 1000)
        elif kind == "PLAY_TUNE":
            self.tunes.append(Tune(self.commander.now_s, message.tune + message.tune2))
        elif kind in ("PARAM_SET", "PARAM_REQUEST_READ") and message.param_id in DEFAULTS[self.firmware]:
            self._parameter(side, message)

    def _repeat_events(self, side: Side, first: int, last: int, asker: tuple[int, int]) -> None:
        kept = {event.sequence: event for event in self.commander.events.kept}
        for sequence in (each % SEQUENCES for each in range(first, first + (last + 1 - first) % SEQUENCES)):
            if sequence in kept:
                self._say_by_hand(side, wire.EVENT, *kept[sequence].fields)
            else:
                oldest = min(kept, key=lambda each: (each - sequence) % SEQUENCES, default=0)
                self._say_by_hand(side, wire.RESPONSE_EVENT_ERROR, sequence, oldest, *asker, 0)

    def _parameter(self, side: Side, message: Any) -> None:
        name, parameters, defaults = message.param_id, self.parameters, DEFAULTS[self.firmware]
        is_whole = isinstance(defaults[name], int)
        kind = mavlink.MAV_PARAM_TYPE_INT32 if is_whole else mavlink.MAV_PARAM_TYPE_REAL32
        if message.get_type() == "PARAM_SET":
            if message.param_type != kind:
                return
            parameters[name] = wire.whole_of(message.param_value) if is_whole else message.param_value
        value = wire.float_for(int(parameters[name])) if is_whole else parameters[name]
        index = list(defaults).index(name)
        self._say(side, mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(defaults), index))

    def _command(self, side: Side, message: Any) -> None:
        def answer(result: int) -> None:
            asker = message.get_srcSystem(), message.get_srcComponent()
            self._say(side, mavlink.MAVLink_command_ack_message(message.command, result, 0, 0, *asker))

        if message.target_system not in (0, self.system_id):
            if self.firmware != "dev":
                answer(FAILED)
        elif message.command in (px4.SET_MESSAGE_INTERVAL, px4.REQUEST_MESSAGE):
            answer(self._stream(side, message))
        elif message.command in (_REBOOT, SWAP_BATTERY, BLOW, SPOIL_GAUGE, INJECT_FAILURE):
            answer(self._tamper(message.command, message.param1, message.param2))
        elif not self.commander.health.is_shutting_down:
            if message.command == px4.DO_SET_MODE and self.firmware == "dev":
                answer(ACCEPTED)  # and then the truth
            is_long = message.get_type() == "COMMAND_LONG"
            x, y = (message.param5 * 1e7, message.param6 * 1e7) if is_long else (message.x, message.y)
            z = message.param7 if is_long else message.z
            values = message.param1, message.param2, message.param3, message.param4, x, y, z
            place = None if math.isnan(x) or x == _NO_PLACE else LatLon(x / 1e7, y / 1e7)
            answer(self.commander.command(message.command, values, place, message.get_srcComponent()))

    def _tamper(self, command: int, first: float, second: float) -> int:
        if not math.isfinite(first) or (command in (_REBOOT, SWAP_BATTERY) and self.commander.armed):
            return DENIED
        if command == _REBOOT:
            self.reboot()
        elif command == SWAP_BATTERY:
            self.swap_battery(max(0, first))
        elif command == BLOW and math.isfinite(second):
            self.airframe.blow(first, second)
        elif command == SPOIL_GAUGE:
            self.gauge.sag_percent, self.gauge.has_vanished = first, second == 1
        elif (command, first) == (INJECT_FAILURE, GPS_UNIT) and second in (0, 1):
            self.gps.is_lost = bool(second)
        elif (command, first) == (INJECT_FAILURE, BATTERY_UNIT) and second in (0, 1):
            self.gauge.reads_empty = bool(second)
        else:
            return UNSUPPORTED
        return ACCEPTED

    def _stream(self, side: Side, message: Any) -> int:
        name = getattr(mavlink.mavlink_map.get(int(message.param1)), "msgname", "")
        if message.command == px4.REQUEST_MESSAGE:
            if reply := name in SENT_HZ and self._telemetry.message(name):
                self._say(side, reply)
            return ACCEPTED if reply else DENIED
        return ACCEPTED if self._schedules[side].ask(name, message.param2) else FAILED

    def tick(self, step_s: float) -> None:
        if self._off_for_s:
            self._off_for_s = max(0, self._off_for_s - step_s)
            self.airframe.fall(step_s, "its power was cut in the air")
            return
        commander = self.commander
        if self.transmitter_is_on:
            commander.sticks(*commander.contacts.sticks)
        commander.tick(step_s)
        self.transfers.tick(commander.now_s)
        self._tell_events(step_s)
        self._tell_the_ground(step_s)
        has_progressed, messages = self._telemetry.has_progressed(), {}
        for side, schedule in self._schedules.items():
            if has_progressed:
                schedule.hasten("MISSION_CURRENT", "MISSION_ITEM_REACHED")
            for name in schedule.due(commander.now_s):
                if name not in messages:
                    messages[name] = self._telemetry.message(name)
                if messages[name]:
                    self._say(side, messages[name])

    def _tell_events(self, step_s: float) -> None:
        events = self.commander.events
        self.events += (unsent := events.take_unsent())
        for side in _SIDES:
            if events.now_s == step_s:  # so that a listener forgets the last boot's numbers
                before = (unsent[0].sequence - 1) % SEQUENCES if unsent else events.sequence
                self._say_by_hand(side, wire.CURRENT_EVENT_SEQUENCE, before, 1)
            for event in unsent:
                self._say_by_hand(side, wire.EVENT, *event.fields)
            if events.now_s % _SEQUENCE_EVERY_S < step_s:
                self._say_by_hand(side, wire.CURRENT_EVENT_SEQUENCE, events.sequence, 0)

    def _tell_the_ground(self, step_s: float) -> None:
        """A companion is never sent words."""
        commander = self.commander
        if commander.failsafe not in (self._failsafe, ""):
            self._say("ground", mavlink.MAVLink_statustext_message(2, f"Failsafe: {commander.failsafe}".encode()))
        self._failsafe = commander.failsafe
        if self.airframe.has_crashed and commander.now_s % 1 < step_s:  # over and over, since UDP may lose it
            self._say("ground", mavlink.MAVLink_statustext_message(0, f"{CRASHED}{self.airframe.crash}".encode()))
