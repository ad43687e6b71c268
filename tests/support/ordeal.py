"""One seeded flight over hills, with all that may go wrong, judged by what the stand-in knows to be true."""

import contextlib
import math
import random

from coordinator.mission.survey import survey
from coordinator.movement.airways import Goal, Unroutable
from coordinator.movement.traffic import Traffic, clear_route
from onboard.flight.mission import WireItem
from sitl.autopilot.battery import Battery
from sitl.testbed import square
from skycache.geo import px4
from skycache.geo.flight_limits import FlightLimits
from tests.support.cockpit import HOME, STEP_S, Cockpit, route
from tests.support.hills import mission_over, rolling

FERRY, EDGE_M, RESERVE_PERCENT = "ferry-0", 2400, 25
ORDERS = ("sortie", "station", "station", "nonsense", "stale", "hold", "return")
LINK = ("slow uploads", "a late last item", "loss", "silence")
NODE = ("daemon restarts", "node reboots", "daemon dies")
WORLD = ("wind turns", "gale", "gauge sticks", "gauge vanishes", "a new fence")
TAKEOVERS = ("GPS is lost", "pilot holds", "pilot returns")
HAPPENINGS = (*ORDERS * 2, *LINK * 2, *NODE, *WORLD, *TAKEOVERS)


class Ordeal:
    def __init__(self, seed):
        chance = self.chance = random.Random(seed)
        self.story, self.happened = [], set()
        bearing, reach_m = chance.uniform(0, math.tau), chance.uniform(1200, 2200)
        village = reach_m * math.sin(bearing), reach_m * math.cos(bearing)
        self.zone = (*(each * chance.uniform(0.3, 0.6) for each in village), chance.uniform(40, 200))
        zone = {"inclusion": False, "center": list(HOME.moved(*self.zone[:2])), "radius_m": self.zone[2]}
        fence = [{"polygon": [list(each) for each in square(HOME, -EDGE_M, -EDGE_M, EDGE_M, EDGE_M)]}, zone]
        self.wind_m_s, endurance_s = chance.choice((0, 2, 5)), chance.randrange(1500, 2401, 100)
        mission = mission_over({"Far": village}, fence=fence, wind_m_s=self.wind_m_s, endurance=endurance_s)
        self.charts = survey(mission, terrain := rolling(seed)).charts
        self.cockpit = cockpit = Cockpit(
            chance.choice(("1.15.4", "dev")),
            {"COM_LOW_BAT_ACT": 3, "COM_RCL_EXCEPT": chance.randrange(2)},
            terrain,
            chance.uniform(-40, 40),
            Battery(endurance_s, 12),
            **mission.flight.model_dump(by_alias=True, exclude_unset=True, include=set(FlightLimits.model_fields)),
        )
        cockpit.chance = random.Random(seed)
        cockpit.autopilot.gauge.sag_percent = chance.choice((0, 3, 8))
        cockpit.commander.battery_percent = chance.choice((100, 100, 80))
        cockpit.run(2)
        self.armings, self.least_height_m = 0, math.inf
        self._leaves_s = []  # when each order that may launch it was given
        self._was_armed, self._powered_s, self._invalid_s, self._undo = False, 0, 0, []
        self._had_failsafe = False
        self.happen("wind turns")

    def _for_a_while(self, least_s, most_s, undo):
        self._undo.append((self.cockpit.now_s + self.chance.uniform(least_s, most_s), undo))

    def _planned(self, goals, *, once):
        cockpit = self.cockpit
        memory, telemetry = cockpit.gate.memory, cockpit.telemetry
        position = telemetry.position if telemetry.airborne and telemetry.home else None
        position = position and position.raised(cockpit.terrain.ground_amsl_m(HOME) - telemetry.home.altitude_amsl_m)
        own = Traffic(FERRY, [memory.route] * memory.in_control, position)
        return clear_route(self.charts.routes, own, goals, [], once=once)

    def _order(self, what):
        cockpit, chance = self.cockpit, self.chance
        point = chance.uniform(-1800, 1800), chance.uniform(-1800, 1800)
        if what in ("hold", "return"):
            return cockpit.give(action=what)
        with contextlib.suppress(Unroutable):
            if what == "nonsense":
                planned = route(point, (point[1], 2 * point[0]), height_m=chance.uniform(-50, 300))
            elif what == "station":
                planned = self._planned([Goal(HOME.moved(*point))], once=False)
            else:
                planned = self._planned(self.charts.goals(FERRY, [("Far", 30)]), once=True)
            age_s = chance.uniform(61, 850) if what == "stale" else 0
            self._leaves_s += [cockpit.now_s] * (not age_s)
            cockpit.give(planned, age_s=age_s, valid_s=900)
        return None

    def happen(self, what):
        cockpit, chance, autopilot = self.cockpit, self.chance, self.cockpit.autopilot
        # Nobody can know what a gale costs without a gauge.
        excluded = {"gale": {"gauge sticks", "gauge vanishes"}, "gauge sticks": {"gale"}, "gauge vanishes": {"gale"}}
        if excluded.get(what, set()) & self.happened or (what in TAKEOVERS and autopilot.airframe.height_m < 20):
            return
        self.story.append(f"{cockpit.now_s:.0f} s: {what}")
        self.happened.add(what)
        if what in ORDERS:
            if cockpit.is_alive:
                self._order(what)
        elif what in NODE:
            cockpit.boot, cockpit.is_alive = cockpit.boot + "'" * (what == "node reboots"), False
            self._for_a_while(
                *{"daemon restarts": (0, 3), "node reboots": (20, 60)}.get(what, (200, 900)), cockpit.restart
            )
        elif what == "slow uploads":
            cockpit.upload_s = chance.uniform(2, 12)
        elif what == "a late last item":
            cockpit.last_item_s, cockpit.upload_s = chance.uniform(1, 4), 0
        elif what == "loss":
            cockpit.loss = chance.uniform(0.05, 0.3)
        elif what == "silence":
            cockpit.loss = 1
            self._for_a_while(3, 40, lambda: setattr(cockpit, "loss", 0))
        elif what in ("wind turns", "gale"):
            autopilot.airframe.blow(self.wind_m_s + 6 * (what == "gale"), chance.uniform(0, 360))
        elif what == "gauge sticks":
            autopilot.gauge.stuck_percent = autopilot.gauge.percent
        elif what == "gauge vanishes":
            autopilot.gauge.has_vanished = True
        elif what == "a new fence":
            cockpit.upload([WireItem(5003, 5, chance.uniform(3500, 4000), 0, *HOME.e7, 0)], 1, cockpit.as_pilot)
        elif what == "GPS is lost":
            autopilot.gps.is_lost = True
            self._for_a_while(2, 30, lambda: setattr(autopilot.gps, "is_lost", False))
        elif what == "swap":
            autopilot.swap_battery(off_s := chance.uniform(5, 40))
            self._powered_s = cockpit.now_s + off_s
        else:
            cockpit.pilot_selects({"pilot holds": "Hold", "pilot returns": "Return"}[what])

    @property
    def is_handed_over(self):
        return self._had_failsafe or bool(self.happened & {"pilot holds", "pilot returns"})

    def _judge(self):
        cockpit, autopilot = self.cockpit, self.cockpit.autopilot
        airframe, armed, now_s = autopilot.airframe, cockpit.commander.armed, cockpit.now_s
        for due in [each for each in self._undo if each[0] <= now_s]:
            self._undo.remove(due)
            due[1]()
        if armed and not self._was_armed:
            self.armings += 1
            assert any(max(self._powered_s, now_s - 150) < each for each in self._leaves_s), "it armed on a stale order"
            assert any(frame.get_type() == "PLAY_TUNE" and at_s > now_s - 20 for at_s, frame in cockpit.sent)
        self._was_armed = armed
        self._had_failsafe |= bool(armed and cockpit.commander.failsafe and not airframe.is_down)
        if armed and not self.is_handed_over:
            assert not airframe.crash, airframe.crash
            assert max(map(abs, cockpit.at)) < EDGE_M, "it left the fence"
            assert math.dist(cockpit.at, self.zone[:2]) > self.zone[2], "it entered the no-fly zone"
            if math.hypot(*cockpit.at) > 15:
                self.least_height_m = min(self.least_height_m, airframe.height_m)
                assert airframe.height_m > 25, "it was too low"
            is_adrift = not autopilot.navigator.is_valid and cockpit.is_alive and cockpit.loss < 1
            self._invalid_s = self._invalid_s + STEP_S if is_adrift and not cockpit.gate.memory.override else 0
            assert self._invalid_s < 90, "it was left with no valid mission"

    def _run(self, duration_s, until=lambda: False):
        self.cockpit.run(duration_s, lambda: self._judge() or until())

    def fly(self):
        """Says how it ended."""
        cockpit, chance = self.cockpit, self.chance
        for what in chance.sample(("swap", "stale", "sortie", "loss", "slow uploads", "gauge sticks"), 2):
            self.happen(what)
            self._run(chance.uniform(0, 8))
        self._run(50, lambda: cockpit.commander.armed)
        for what in ("sortie", "station", "station"):
            if not self.armings:
                self.happen(what)
                self._run(70, lambda: cockpit.commander.armed)
        for _ in range(chance.randrange(2, 10)):
            self._run(chance.choice((1, 4, 15, 40, 90, 200)), lambda: self.is_handed_over)
            if not self.is_handed_over:
                self.happen(chance.choice(HAPPENINGS))
            if "pilot holds" in self.happened:
                self._give_control_back()
        self._run(60, lambda: self.is_handed_over)
        self._run(3000, lambda: self.is_handed_over or not cockpit.commander.armed or self._is_given_up)
        return self._verdict()

    def _give_control_back(self):
        cockpit = self.cockpit
        self._run(20)
        if cockpit.is_alive and cockpit.gate.memory.override and not self._had_failsafe:
            cockpit.give(action="return", approved_by="operator", resume=True)
            self._run(60, lambda: cockpit.gate.is_flying)
            self.happened -= {"pilot holds"} if cockpit.gate.is_flying else set()

    @property
    def _is_given_up(self):
        return self.cockpit.is_alive and self.cockpit.gate.memory.override is not None

    def _verdict(self):
        cockpit = self.cockpit
        was_watched = cockpit.is_alive and cockpit.loss < 1 and cockpit.gate.memory.in_control
        cockpit.loss = min(cockpit.loss, 0.3)
        if not cockpit.is_alive:
            cockpit.restart()
        self._run(12)
        override = cockpit.gate.memory.override
        reason = override.reason if override else ""
        assert "pilot selected" not in reason or self.happened & {"pilot holds", "pilot returns"}, reason
        assert "failsafe" not in reason or self._had_failsafe, reason
        if self.is_handed_over:
            assert override or not was_watched or cockpit.telemetry.mode == px4.MISSION or not cockpit.commander.armed
            assert self.happened & {*TAKEOVERS, "gale"}, f"a failsafe was needed: {reason}"
            return "handed over"
        assert not cockpit.commander.armed and math.hypot(*cockpit.at) < 4, f"it is not home: {reason}"
        assert not override or "restarted" in reason or max(up for _, _, up in cockpit.track) < 1, reason
        least_percent = RESERVE_PERCENT / (2 if self.happened & {"hold", "gale"} else 1)
        assert cockpit.lowest_percent >= least_percent, f"it landed with {cockpit.lowest_percent:.1f} %"
        return "home" if self.armings else "never flew"
