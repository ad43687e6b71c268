"""The real gate wired to the stand-in autopilot, in simulated time and with no sockets. It plays MAVSDK's part."""

from pymavlink.dialects.v20 import common as mavlink

from onboard.flight import parameters
from onboard.flight.actions import Failed
from onboard.flight.gate import Gate
from onboard.flight.link import frames_in, new_parser
from onboard.flight.memory import Memory
from onboard.flight.mission import WireItem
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
STEP_S = 0.2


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


class Cockpit:
    def __init__(self, firmware="1.15.4", px4_parameters=(), terrain=None, datum_error_m=0, battery=None, **limits):
        fence = [{"polygon": square(HOME, -200, -200, 200, 200)}, NO_FLY]
        self.limits = FlightLimits.model_validate(
            {"authority": "auto", "launch": "auto", "fence": fence, "unattended": 60} | limits
        )
        self.terrain = terrain
        home_amsl_m = terrain.ground_amsl_m(HOME) if terrain else HOME_AMSL_M
        world = {"terrain": terrain, "datum_error_m": datum_error_m, "battery": battery}
        self.autopilot = Autopilot(1, HOME, home_amsl_m, self._from_autopilot, firmware, **world)
        self.autopilot.commander.parameters |= {"SIM_BAT_DRAIN": 900.0, "SIM_BAT_MIN_PCT": 0.0} | dict(px4_parameters)
        self.now_s, self.number, self.is_alive = 100.0, 0, True
        self.deaf_to, self.lose_frames = set(), 0
        self.sent, self.track, self.lowest_percent = [], [], 100
        self.restart(Memory())
        self.run(4)

    def restart(self, memory=None):
        memory = memory or Memory.model_validate_json(self.gate.memory.model_dump_json())
        self.telemetry, self.is_alive = Telemetry(), True
        self.gate = Gate(self.limits, memory, self.telemetry, "boot", self.terrain)
        self.tell(command_message(px4.SET_MESSAGE_INTERVAL, 0, 100_000))
        for name in parameters.DEFAULTS:
            self.tell(mavlink.MAVLink_param_request_read_message(1, 1, name.encode(), -1))

    @property
    def commander(self):
        return self.autopilot.commander

    @property
    def at(self):
        return HOME.offset_m(self.autopilot.airframe.place)

    def _from_autopilot(self, side, data):
        for frame in frames_in(new_parser(), data) if side == "companion" and self.is_alive else ():
            if frame.get_type() not in self.deaf_to:
                self.telemetry.hear(frame, self.now_s)

    def tell(self, message, side="companion"):
        [frame] = frames_in(new_parser(), message.pack(mavlink.MAVLink(None, 1, 191)))
        self.autopilot.hear(side, frame)

    def upload(self, items, kind, send, current=0):
        return all(
            send(each)
            for each in (
                mavlink.MAVLink_mission_count_message(1, 1, len(items), kind),
                *(item_message(seq, item, kind, current) for seq, item in enumerate(items)),
            )
        )

    def as_pilot(self, message):
        self.tell(message, "ground")
        return True

    def _send(self, message):
        [frame] = frames_in(new_parser(), message.pack(mavlink.MAVLink(None, 1, 191)))
        if not self.gate.permits(frame, self.now_s):
            return False
        self.sent.append((self.now_s, frame))
        self.lose_frames -= 1
        if self.lose_frames < 0:
            self.lose_frames = 0
            self.autopilot.hear("companion", frame)
        return True

    def _carry_out(self, action):
        kind = int(action.kind.endswith("fence"))
        if action.kind.startswith("read"):
            return [
                WireItem(i.command, i.frame, i.param1, i.param2, i.x, i.y, i.z)
                for i in self.autopilot.transfers.stored[kind]
            ]
        commands = {
            "arm": [(px4.DO_SET_MODE, 1, 4, 3)] * (self.commander.mode == px4.MISSION) + [(px4.ARM_DISARM, 1)],
            "start": [(px4.DO_SET_MODE, 1, 4, 4)],
        }
        if action.kind.startswith("write"):
            return [] if self.upload(action.items, kind, self._send, action.current) else Failed("it timed out")
        return (
            []
            if all(self._send(command_message(*each)) for each in commands.get(action.kind, ()))
            else Failed("it timed out")
        )

    def run(self, duration_s, until=lambda: False):
        for _ in range(round(duration_s / STEP_S)):
            self.now_s += STEP_S
            self.autopilot.tick(STEP_S)
            self.track.append((*self.at, self.autopilot.airframe.up_m))
            self.lowest_percent = min(self.lowest_percent, self.commander.battery_percent)
            if self.is_alive and (action := self.gate.next_action(self.now_s)):
                self.gate.finished(action, self._carry_out(action))
            if until():
                return True
        return False

    def give(self, route=None, action="fly", age_s=0, boot="boot", **fields):
        self.number += 1
        self.last_order = Order(
            action=action, route=route, issued=NodeTime(boot=boot, monotonic_s=self.now_s - age_s), **fields
        )
        self.gate.receive(self.number, self.last_order, self.now_s)

    def order(self, *arguments, **fields):
        """Gives an order, and flies on until it has been answered."""
        self.give(*arguments, **fields)
        assert self.run(90, lambda: self.gate.memory.result and self.gate.memory.result.number == self.number)
        return self.gate.memory.result

    def hover_at(self, *point):
        assert self.order(route(point)).outcome == "accepted"
        assert self.run(120, self.gate.navigator.has_arrived)
