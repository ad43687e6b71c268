"""The gate's sequences of actions, as generators: each yields an action, and is sent what came of it. No I/O.

The gate drops a procedure the moment that control is lost. Nothing counts as done until it has been read
back, or seen in telemetry.
"""

import contextlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from onboard.flight.actions import Action, Failed
from onboard.flight.mission import Mission, WireItem, are_alike
from onboard.flight.progress import Progress
from onboard.flight.ways import Impossible
from skycache.geo import px4
from skycache.geo.fence import Zone, zones_around
from skycache.geo.fence_files import zones_of
from skycache.geo.fence_items import FenceItem, items_of, shapes_of
from skycache.geo.places import LatLon
from skycache.protocol.plans import Order

if TYPE_CHECKING:
    from onboard.flight.gate import Gate

ATTEMPTS = 3
SEEN_WITHIN_S = 4
_JUDGING_S = 1

Procedure = Generator[Action, list[WireItem], None]
Reading = Generator[Action, list[WireItem], list[WireItem]]


class Procedures:
    def __init__(self, gate: "Gate") -> None:
        self.has_checked = False  # the autopilot's fence and mission, since control was taken or the daemon started
        self.is_replacing = False  # the mission in flight
        self._gate, self._memory, self._telemetry = gate, gate.memory, gate.telemetry

    def carry_out(self, order: Order) -> Procedure:
        gate, memory, telemetry = self._gate, self._memory, self._telemetry
        if order.action != "fly" and not telemetry.airborne and not memory.in_control:
            memory.override = None if order.resume and not telemetry.armed else memory.override
            return  # it is on the ground, and stays there
        route = gate.navigator.route_for(order)
        gate.navigator.first_mission(order.action, route)  # so that an impossible order touches nothing
        if memory.in_control:
            yield from self.check()
        else:
            gate.expected_modes = {telemetry.mode}
            yield from self._settle_the_fence()
        is_new = not memory.in_control
        yield from self._install(
            lambda: gate.navigator.first_mission(order.action, route), lambda: memory.stand(order, route)
        )
        if is_new:
            yield from self._take_control()

    def renew(self) -> Procedure:
        memory = self._memory

        def make() -> Mission:
            mission, why_home = self._gate.navigator.next_mission()
            if why_home:
                memory.action, memory.reason = "return", why_home
                self._gate.note("going home", why_home)
                if memory.route and memory.route.once:  # so that the planner does not count on its stops
                    self._gate.conclude(memory.last_order, "failed", why_home, Impossible(why_home))
            return mission

        yield from self.check()
        yield from self._install(make, lambda: None)

    def check(self) -> Procedure:
        """Someone at a ground station can replace a mission with no change of mode. That too is an override."""
        gate, memory = self._gate, self._memory
        if not self.has_checked:
            yield from self._settle_the_fence()
        aboard = yield from self._read(Action("read mission"))
        ours = next(
            (m for m in (memory.mission, memory.sent_mission) if m and are_alike(m.on_the_wire(), aboard)),
            None,
        )
        if ours is None:
            gate.override("someone else replaced the mission")
            yield Action("pause")
        elif gate.navigator.progress is None or ours is not memory.mission:
            gate.navigator.progress = Progress(ours, gate.now_s)
            began_s = gate.now_s
            yield from self._until(
                lambda: self._telemetry.item_s > began_s,
                "the autopilot does not say where in its mission it is",
            )
        memory.mission, memory.sent_mission, self.has_checked = ours, None, True

    def _read(self, action: Action) -> Reading:
        for _ in range(ATTEMPTS - 1):
            with contextlib.suppress(Failed):
                return (yield replace(action))
        return (yield replace(action))

    def _write(self, write: Action, read: Action) -> Procedure:
        """Whatever the upload seemed to do, only reading it back tells."""
        problem = "it was not what was sent"
        try:
            yield write
        except Failed as error:
            problem = str(error)
        aboard = yield from self._read(read)
        if not are_alike(write.items, aboard):
            raise Failed(f"the {write.kind.removeprefix('write ')} did not read back: {problem}")

    def _settle_the_fence(self) -> Procedure:
        gate, memory = self._gate, self._memory
        assert self._telemetry.home
        zones = zones_around(gate.limits.fence, self._telemetry.home.place)
        ours = tuple(WireItem(c, px4.FRAME_AMSL, value, 0, *p.e7, 0) for c, value, p in items_of(zones))
        aboard = yield from self._read(Action("read fence"))
        gate.navigator.pilots_fence = ()
        if are_alike(ours, aboard):
            return
        if aboard and not any(are_alike(earlier, aboard) for earlier in memory.own_fences):
            gate.navigator.pilots_fence = _zones_aboard(aboard)
            return gate.note("the autopilot's own fence was kept", "routes must keep to it as well as to this node's")
        memory.own_fences = (*memory.own_fences[-3:], ours)
        for attempt in range(ATTEMPTS):
            try:
                yield from self._write(Action("write fence", ours), Action("read fence"))
                return gate.note("fence uploaded")
            except Failed:
                if attempt == ATTEMPTS - 1:
                    raise

    def _install(self, make: Callable[[], Mission], on_success: Callable[[], None]) -> Procedure:
        """Each attempt makes the mission afresh, since the vehicle has moved meanwhile."""
        gate, memory = self._gate, self._memory
        for attempt in range(ATTEMPTS):
            yield from self._until(lambda: not self._telemetry.doubt(gate.now_s), "the telemetry went stale")
            mission = memory.sent_mission = _distinct(make(), memory.audit_serial + int(gate.now_s * 10))
            try:
                self.is_replacing = memory.in_control
                write = Action("write mission", tuple(mission.on_the_wire()), mission.first)
                yield from self._write(write, Action("read mission"))
            except Failed:
                if attempt == ATTEMPTS - 1:
                    self.has_checked = False
                    raise
                if memory.in_control:
                    yield from self.check()
                continue
            memory.mission, memory.sent_mission, self.has_checked = mission, None, True
            gate.navigator.progress = Progress(mission, gate.now_s)
            on_success()
            if memory.in_control:
                yield from self._see_it_flown()
            return

    def _see_it_flown(self) -> Procedure:
        """PX4 judges a mission only after acknowledging it, and drops a bad one by going to Hold."""
        judged_s = self._gate.now_s + _JUDGING_S
        yield from self._until(lambda: self._telemetry.heartbeat_s > judged_s, "the heartbeat stopped")

    def _take_control(self) -> Procedure:
        gate, memory, telemetry = self._gate, self._memory, self._telemetry
        assert gate.expected_modes
        if not telemetry.armed:
            if gate.limits.launch == "never":
                raise Impossible("the aircraft has been disarmed, and may not be armed")
            gate.expected_modes, gate.is_arming = gate.expected_modes | {px4.HOLD}, True
            yield from self._command(Action("arm"), lambda: telemetry.armed, "the autopilot did not arm")
        gate.expected_modes = {telemetry.mode, px4.MISSION}
        memory.in_control = True  # stored before the command goes out, so that a restart finds out what came of it
        try:
            yield from self._command(
                Action("start"),
                lambda: telemetry.mode == px4.MISSION,
                "the autopilot did not begin the mission",
            )
        except Failed:
            memory.in_control = False
            raise
        assert memory.mission
        memory.override, gate.navigator.progress = None, Progress(memory.mission, gate.now_s)
        gate.note("control taken")

    def _command(self, action: Action, has_worked: Callable[[], bool], complaint: str) -> Procedure:
        """Only on a heartbeat that is newer than the decision, since a pilot's change shows no sooner."""
        decided_s = self._gate.now_s
        yield from self._until(lambda: self._telemetry.heartbeat_s > decided_s, "the heartbeat stopped")
        try:
            if not has_worked():
                yield action
        except Failed as error:  # its answer may only have been lost
            complaint += f": {error}"
        yield from self._until(has_worked, complaint)

    def _until(self, condition: Callable[[], bool], complaint: str) -> Procedure:
        deadline_s = self._gate.now_s + SEEN_WITHIN_S
        while not condition():
            if self._gate.now_s > deadline_s:
                raise Failed(complaint)
            yield Action("pause")


def _distinct(mission: Mission, salt: int) -> Mission:
    """PX4 accepts a mission that equals the one aboard and then restarts nothing, so no two may be equal."""
    above_home = mission.items[-2]
    return replace(
        mission,
        items=(*mission.items[:-2], replace(above_home, hold_s=0.02 * (1 + salt % 49)), mission.items[-1]),
    )


def _zones_aboard(aboard: Sequence[WireItem]) -> tuple[Zone, ...]:
    items = [
        FenceItem(item.command, item.param1, LatLon(item.latitude_e7 / 1e7, item.longitude_e7 / 1e7)) for item in aboard
    ]
    try:
        return zones_of(shapes_of(items))
    except ValueError as error:
        raise Impossible(f"the autopilot has a fence that cannot be understood ({error}); clear or redraw it") from None
