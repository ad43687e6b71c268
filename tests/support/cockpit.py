"""The real gate wired to the stand-in autopilot, in simulated time and with no sockets. It plays MAVSDK's part."""

import random

from pymavlink.dialects.v20 import common as mavlink

from onboard.flight.actions import TUNES, Failed
from onboard.flight.gate import Gate
from onboard.flight.link import frames_in, new_parser, source_of
from onboard.flight.memory import Memory
from onboard.flight.mission import WireItem
from onboard.flight.questions import Questions
from onboard.flight.status import status_of
from onboard.flight.telemetry import Telemetry
from sitl.autopilot.autopilot import Autopilot
from sitl.testbed import square
from skycache.geo import px4
from skycache.geo.flight_limits import FlightLimits
from skycache.geo.places import LatLon
from skycache.protocol.plans import Order, Route, Stop
from skycache.protocol.reports import NodeTime

HOME, HOME_AMSL_M = LatLon(46.5, 9.8), 1500
NO_FLY = {"inclusion": False, "center": HOME.moved(0, 80), "radius_m": 20}
FIELD = {"fence": [{"polygon": square(HOME, -3000, -3000, 3000, 3000)}], "endurance": 1800}
STEP_S = 0.2
_GIVES_UP_S = 5


def route(*points, height_m=30, hold_s=5, speed_m_s=10):
    stops = [Stop(place=HOME.moved(*point), hold_s=hold_s) for point in points]
    return Route(stops=stops, altitude_amsl_m=HOME_AMSL_M + height_m, speed_m_s=speed_m_s)


def item_message(seq, item, kind, current=0):
    values = item.param1, item.param2, 0, 0, item.latitude_e7, item.longitude_e7, item.altitude_m
    return mavlink.MAVLink_mission_item_int_message(
        1, 1, seq, item.frame, item.command, seq == current, 1, *values, kind
    )


def command_message(command, *parameters):
    return mavlink.MAVLink_command_long_message(1, 1, command, 0, *(*parameters, 0, 0, 0, 0, 0, 0, 0)[:7])


def _frame(message):
    [frame] = frames_in(new_parser(), message.pack(mavlink.MAVLink(None, 1, 191)))
    return frame


def _upload_messages(items, kind, current=0):
    count = mavlink.MAVLink_mission_count_message(1, 1, len(items), kind)
    return count, *(item_message(seq, item, kind, current) for seq, item in enumerate(items))


class Cockpit:
    """`upload_s` is how long a mission takes to write, `last_item_s` how long its last item is then under way, and
    `loss` the share of all frames that are lost, in each direction."""

    def __init__(self, firmware="1.15.4", px4_parameters=(), terrain=None, datum_error_m=0, battery=None, **limits):
        fence = [{"polygon": square(HOME, -200, -200, 200, 200)}, NO_FLY]
        self.limits = FlightLimits.model_validate(
            {"authority": "auto", "launch": "auto", "fence": fence, "unattended": 60, "takeoff_warning": 1} | limits
        )
        self.terrain = terrain
        home_amsl_m = terrain.ground_amsl_m(HOME) if terrain else HOME_AMSL_M
        parameters = {"SIM_BAT_DRAIN": 900, "SIM_BAT_MIN_PCT": 0, "RTL_TYPE": 2} | dict(px4_parameters)
        world = {"terrain": terrain, "datum_error_m": datum_error_m, "battery": battery, "parameters": parameters}
        self.now_s, self.number, self.boot = 100.0, 0, "boot"
        self.deaf_to, self.lose_frames, self.chance = set(), 0, random.Random(0)
        self.upload_s = self.last_item_s = self.loss = 0
        self.has_ground_station = False
        self.sent, self.track, self.lowest_percent = [], [], 100
        self._parser = new_parser()
        self.autopilot = Autopilot(1, HOME, home_amsl_m, self._from_autopilot, firmware, **world)
        self.restart(Memory())
        self.run(4)

    def restart(self, memory=None):
        memory = memory or Memory.model_validate_json(self.gate.memory.model_dump_json())
        self.telemetry, self.is_alive, self._doing = Telemetry(), True, None
        self.gate = Gate(self.limits, memory, self.telemetry, self.boot, self.terrain)
        self._questions = Questions(self.telemetry, 191, is_narrow=False)

    @property
    def commander(self):
        return self.autopilot.commander

    @property
    def at(self):
        return self.autopilot.airframe.east_m, self.autopilot.airframe.north_m

    @property
    def status(self):
        return status_of(self.gate)

    def _is_lost(self):
        return self.loss and self.chance.random() < self.loss

    def _from_autopilot(self, side, data):
        for frame in frames_in(self._parser, data) if side == "companion" and self.is_alive else ():
            if source_of(frame) == (1, 1) and frame.get_type() not in self.deaf_to and not self._is_lost():
                self.telemetry.hear(frame, self.now_s)

    def tell(self, message, side="companion"):
        self.autopilot.hear(side, _frame(message))

    def upload(self, items, kind, send, current=0):
        return all(map(send, _upload_messages(items, kind, current)))

    def as_pilot(self, message):
        self.tell(message, "ground")
        return True

    def pilot_selects(self, name):
        modes = px4.TAKEOFF, px4.HOLD, px4.MISSION, px4.RETURN, px4.LAND
        mode = next(mode for mode in modes if px4.mode_name(mode) == name)
        self.as_pilot(command_message(px4.DO_SET_MODE, 1, mode >> 16 & 255, mode >> 24))

    def _wait(self, duration_s):
        until_s = self.now_s + duration_s
        while self.now_s < until_s - STEP_S / 2:
            yield

    def _send(self, message, late_s=0):
        """Again and again until it arrives, as MAVSDK would."""
        frame, until_s = _frame(message), self.now_s + _GIVES_UP_S
        while self.now_s < until_s:
            if self.gate.permits(frame, self.now_s):
                self.sent.append((self.now_s, frame))
                self.lose_frames = max(-1, self.lose_frames - 1)
                if self.lose_frames < 0 and not self._is_lost():
                    yield from self._wait(late_s)
                    self.autopilot.hear("companion", frame)
                    return True
            yield
        return False

    def _carry_out(self, action):
        kind = int(action.kind.endswith("fence"))
        if action.kind.startswith("read"):
            yield from self._wait(self.upload_s * self.loss)
            stored = self.autopilot.transfers.stored[kind]
            return [WireItem(i.command, i.frame, i.param1, i.param2, i.x, i.y, i.z) for i in stored]
        messages = {
            "arm": [command_message(px4.DO_SET_MODE, 1, 4, 3)] * (self.telemetry.mode == px4.MISSION)
            + [command_message(px4.ARM_DISARM, 1)],
            "start": [command_message(px4.DO_SET_MODE, 1, 4, 4)],
            **{name: [mavlink.MAVLink_play_tune_message(1, 1, tune.encode(), b"")] for name, tune in TUNES.items()},
        }.get(action.kind, ())
        is_write, began_s = action.kind.startswith("write"), self.now_s
        messages = _upload_messages(action.items, kind, action.current) if is_write else messages
        for number, message in enumerate(messages, 1):
            yield from self._wait(began_s + is_write * self.upload_s * number / len(messages) - self.now_s)
            if not (yield from self._send(message, self.last_item_s * (is_write and number == len(messages)))):
                return Failed("it timed out")
        return []

    def _tend(self):
        for data in self._questions.due(1, self.now_s) if self.telemetry.autopilot is not None else ():
            [frame] = frames_in(new_parser(), data)
            assert self.gate.permits(frame, self.now_s)
            if not self._is_lost():
                self.autopilot.hear("companion", frame)
        self.gate.observe(self.now_s)
        if not self._doing and (action := self.gate.next_action(self.now_s)):
            self._doing = action, self._carry_out(action)
        try:
            if self._doing:
                next(self._doing[1])
        except StopIteration as done:
            self.gate.finished(self._doing[0], done.value)
            self._doing = None

    def run(self, duration_s, until=lambda: False):
        for _ in range(round(duration_s / STEP_S)):
            self.now_s += STEP_S
            if self.has_ground_station:
                self.as_pilot(mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_GCS, 8, 0, 0, 4, 3))
            self.autopilot.tick(STEP_S)
            self.track.append((*self.at, self.autopilot.airframe.up_m))
            self.lowest_percent = min(self.lowest_percent, self.commander.battery_percent)
            if self.is_alive:
                self._tend()
            if until():
                return True
        return False

    def give(self, route=None, action="fly", age_s=0, boot=None, **fields):
        self.number += 1
        issued = NodeTime(boot=boot or self.boot, monotonic_s=self.now_s - age_s)
        self.last_order = Order(action=action, route=route, issued=issued, **fields)
        self.gate.receive(self.number, self.last_order, self.now_s)

    def order(self, *arguments, **fields):
        """Gives an order, and flies on until it has been answered."""
        self.give(*arguments, **fields)
        assert self.run(120, lambda: self.gate.memory.result and self.gate.memory.result.number == self.number)
        return self.gate.memory.result

    def hover_at(self, *point):
        assert self.order(route(point)).outcome == "accepted"
        assert self.run(120, self.gate.navigator.has_arrived)
