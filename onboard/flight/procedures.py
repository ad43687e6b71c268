"""The gate's sequences of actions, as generators: each yields an action, and is sent what came of it. No I/O.

The gate drops a procedure the moment that control is lost. Nothing counts as done until it has been read
back, or seen in telemetry.
"""

import contextlib
import itertools
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from onboard.flight import checks
from onboard.flight.actions import Action, Failed
from onboard.flight.joining import Joining
from onboard.flight.memory import Offer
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
SEEN_WITHIN_S = 6  # heartbeats come once a second, and some are lost
_JUDGING_S, _OBEYING_S = 1, 3
_HANDLED_S, _WARNING_WHEN_HANDLED = 60, 3  # so soon after it boots, someone may still have their hands on it
_MARK_S = 0.02

Procedure = Generator[Action, list[WireItem], None]
Reading = Generator[Action, list[WireItem], list[WireItem]]


class Procedures:
    def __init__(self, gate: "Gate") -> None:
        self.has_checked = False  # the autopilot's fence and mission, since control was taken or the daemon started
        self._read_s = self._write_s = 0.0  # how long the last of each took
        self._gate, self._memory, self._telemetry = gate, gate.memory, gate.telemetry

    def carry_out(self, number: int, order: Order) -> Procedure:
        gate, memory, telemetry = self._gate, self._memory, self._telemetry
        if order.action != "fly" and not telemetry.airborne and not memory.in_control:
            memory.override = None if order.resume and not telemetry.armed else memory.override
            return  # it is on the ground, and stays there
        if memory.left_aboard and not memory.in_control and telemetry.airborne and telemetry.mode == px4.MISSION:
            yield from self._adopt(memory.left_aboard)
        if memory.in_control:
            yield from self.check()
        navigator, is_new, began_s = gate.navigator, not memory.in_control, gate.now_s
        route = navigator.route_for(order)
        if order.action == "return" and memory.mission and navigator.is_homeward and not is_new:
            memory.mission = replace(memory.mission, order=number)
            memory.stand(number, order, route)
            return
        loan_s = navigator.loan_s(order.action, route)
        if is_new:
            navigator.first_mission(order.action, route, loan_s)  # so that an impossible order touches nothing
            gate.expected_modes = {telemetry.mode}
            yield from self._settle_the_fence()
        joined = yield from self._install(lambda: navigator.first_mission(order.action, route, loan_s), number)
        memory.stand(number, order, route, loan_s)
        if is_new and not telemetry.airborne:
            yield from self._launch(order.issued.monotonic_s + checks.ARMING_S, began_s)
        if is_new:
            yield from self._take_control(joined, began_s)

    def _adopt(self, mission: Mission) -> Procedure:
        """PX4 is still flying what the gate left it, so the new mission can join that one as any other would."""
        gate, memory = self._gate, self._memory
        gate.expected_modes = {px4.MISSION}
        aboard = yield from self._read(Action("read mission"))
        gate.expected_modes = None
        if are_alike(mission.on_the_wire(), aboard):
            memory.in_control, memory.override, memory.mission = True, None, mission
            memory.turn_home("control was given back")
            gate.note("control taken")

    def renew(self) -> Procedure:
        memory = self._memory

        def make() -> Mission:
            mission, why_home = self._gate.navigator.next_mission()
            if why_home:
                memory.turn_home(why_home)
                self._gate.note("going home", why_home)
                if memory.route and memory.route.once:  # so that the planner does not count on its stops
                    self._gate.conclude(memory.last_order, "failed", why_home, Impossible(why_home))
            return mission

        yield from self.check()
        yield from self._install(make, memory.standing)

    def rescue(self, why: str) -> Procedure:
        """PX4 has dropped its mission, and would hover until its battery was flat. So it is given one for home."""
        gate, problem = self._gate, ""
        for _ in range(ATTEMPTS):
            gate.expected_modes, began_s = {px4.HOLD}, gate.now_s
            try:
                yield from self._settle_the_fence()
                gate.navigator.progress = None
                joined = yield from self._install(lambda: gate.navigator.next_mission()[0], self._memory.standing)
                return (yield from self._take_control(joined, began_s))
            except (Failed, Impossible) as error:
                problem, self._memory.in_control = str(error), True
        gate.override(f"{why}, and would take none for home ({problem}); it is in Hold, and needs its pilot")
        yield Action("pause")

    def load(self, offer: Offer) -> Procedure:
        """The mission is put aboard, and left for the pilot to select."""
        gate, memory, route = self._gate, self._memory, offer.order.route
        assert route
        gate.navigator.waiting_mission(route)
        aboard = yield from self._read(Action("read mission"))
        ours = [each for each in (*offer.missions, memory.mission, memory.sent_mission) if each]
        if offer.missions and aboard and not any(are_alike(each.on_the_wire(), aboard) for each in ours):
            memory.offer = None
            gate.note("no longer waiting for the pilot", "someone else replaced the mission")
            return
        yield from self._settle_the_fence()
        yield from self._install(lambda: gate.navigator.waiting_mission(route), offer.number)
        assert memory.mission
        memory.offer = offer.model_copy(update={"missions": (memory.mission,)})
        yield Action("chirp")

    def check(self) -> Procedure:
        """Someone at a ground station can replace a mission with no change of mode. That too is an override."""
        gate, memory = self._gate, self._memory
        if not self.has_checked:
            yield from self._settle_the_fence()
        for _ in range(2):  # a late frame of an earlier transfer can spoil one reading
            began_s = gate.now_s
            aboard = yield from self._read(Action("read mission"))
            self._read_s = gate.now_s - began_s
            known = filter(None, (memory.mission, memory.sent_mission))
            if ours := next((each for each in known if are_alike(each.on_the_wire(), aboard)), None):
                break
        gate.navigator.upload_s = max(self._read_s, self._write_s)
        if ours is None:
            gate.override("someone else replaced the mission")
            yield Action("pause")
        elif gate.navigator.progress is None or ours is not memory.mission:
            gate.navigator.progress = Progress(ours, gate.now_s)
            read_s = gate.now_s
            yield from self._until(
                lambda: self._telemetry.item_s > read_s,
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
        began_s = gate.now_s
        for attempt in range(ATTEMPTS):
            try:
                yield from self._write(Action("write fence", ours), Action("read fence"))
                break
            except Failed:
                if attempt == ATTEMPTS - 1:
                    raise
        if self._telemetry.events.ignores_its_fence(began_s):
            return gate.note("fence uploaded, but not in force", "the autopilot finds itself or its home outside it")
        return gate.note("fence uploaded")

    def _install(self, make: Callable[[], Mission], order: int) -> Generator[Action, list[WireItem], Joining]:
        """Each attempt makes the mission afresh, since the vehicle has moved meanwhile."""
        gate, memory, navigator = self._gate, self._memory, self._gate.navigator
        is_flying = gate.is_flying
        for attempt in itertools.count(1):
            if is_flying and memory.mission:
                aboard = memory.mission.on_the_wire()
            else:
                aboard = yield from self._read(Action("read mission"))
            yield from self._until(lambda: not self._telemetry.doubt(gate.now_s), "the telemetry went stale")
            joined, mission = navigator.joining(), distinct(replace(make(), order=order), aboard)
            memory.sent_mission = mission
            try:
                yield from self._write(self._upload(mission, joined), Action("read mission"))
                break
            except Failed:
                if attempt == ATTEMPTS:
                    self.has_checked = False
                    raise
                if is_flying:
                    yield from self.check()
        memory.mission, memory.sent_mission, self.has_checked = mission, None, True
        navigator.progress = Progress(mission, gate.now_s)
        if is_flying:  # PX4 judges a mission only after acknowledging it, and drops a bad one by going to Hold
            yield from self._until_heard(gate.now_s + _JUDGING_S, lambda: False)
        return joined

    def _upload(self, mission: Mission, joined: Joining) -> Action:
        began_s, is_first = self._gate.now_s, True

        def is_timely() -> bool:
            nonlocal is_first
            if is_first:
                self._write_s, is_first = self._gate.now_s - began_s, False
            is_in_use = self._telemetry.airborne and self._telemetry.mode not in px4.BY_HAND
            return not is_in_use or self._gate.navigator.still_joins(joined)

        return Action("write mission", tuple(mission.on_the_wire()), mission.first, is_timely)

    def _launch(self, by_s: float, loaded_s: float) -> Procedure:
        """The buzzer sounds first. It is timed on the autopilot's clock, like all else that the aircraft does."""
        gate, telemetry = self._gate, self._telemetry
        if gate.limits.launch == "never":
            raise Impossible("the aircraft has landed, and may not take off")
        times = _WARNING_WHEN_HANDLED if telemetry.boot_ms < 1000 * _HANDLED_S else 1
        began_ms, sounded_ms = telemetry.boot_ms, -1000
        gate.note("about to take off")
        while telemetry.boot_ms < began_ms + 1000 * times * gate.limits.takeoff_warning_s and gate.now_s < by_s:
            if is_unfit := telemetry.unfit(gate.now_s):  # nothing is sent then, so the warning begins again
                began_ms = telemetry.boot_ms
            if is_unfit or telemetry.boot_ms < sounded_ms + 1000:
                yield Action("pause")
            else:
                sounded_ms = telemetry.boot_ms
                yield Action("warn")
        if gate.now_s >= by_s:
            raise Failed(f"its leave to take off ran out: {telemetry.unfit(gate.now_s) or 'the upload was slow'}")
        if why := telemetry.events.why_dropped(loaded_s):
            raise Impossible(f"the autopilot will not fly the mission: {why}")
        assert gate.expected_modes
        gate.expected_modes, gate.is_arming = gate.expected_modes | {px4.HOLD}, True
        arm = Action("arm", is_timely=lambda: gate.now_s < by_s)
        yield from self._command(arm, lambda: telemetry.armed, "the autopilot did not arm", telemetry.events.problems)

    def _take_control(self, joined: Joining, loaded_s: float) -> Procedure:
        gate, memory, telemetry = self._gate, self._memory, self._telemetry

        def is_still_there() -> bool:
            return telemetry.mode == px4.MISSION or gate.navigator.still_joins(joined)

        def why_not() -> str:
            moved = "" if is_still_there() else "the aircraft has moved since its mission was made; hold it still"
            return moved or telemetry.events.why_dropped(loaded_s) or telemetry.events.problems()

        gate.expected_modes = {telemetry.mode, px4.MISSION}
        memory.in_control = True  # stored before the command goes out, so that a restart finds out what came of it
        start, complaint = Action("start", is_timely=is_still_there), "the autopilot did not begin the mission"
        try:
            yield from self._command(start, lambda: telemetry.mode == px4.MISSION, complaint, why_not)
        except Failed:
            memory.in_control = False
            raise
        assert memory.mission
        memory.override, gate.navigator.progress = None, Progress(memory.mission, gate.now_s)
        gate.note("control taken")

    def _command(
        self, action: Action, has_worked: Callable[[], bool], complaint: str, why_not: Callable[[], str]
    ) -> Procedure:
        """Only on a heartbeat that is newer than the decision, since a pilot's change shows no sooner."""
        decided_s, answer = self._gate.now_s, ""
        yield from self._until(lambda: self._telemetry.heartbeat_s > decided_s, "the heartbeat stopped")
        try:
            if not has_worked():
                yield action
        except Failed as error:  # its answer may only have been lost
            answer = str(error)
        yield from self._until_heard(self._gate.now_s + _OBEYING_S, has_worked)
        if not has_worked():
            raise Failed(": ".join(filter(None, (complaint, why_not() or answer))))

    def _until_heard(self, after_s: float, is_done: Callable[[], bool]) -> Procedure:
        """However long the link is silent, since until then nobody knows what the aircraft is doing."""
        while not is_done() and self._telemetry.heartbeat_s <= after_s:
            yield Action("pause")

    def _until(self, condition: Callable[[], bool], complaint: str) -> Procedure:
        deadline_s = self._gate.now_s + SEEN_WITHIN_S
        while not condition():
            if self._gate.now_s > deadline_s:
                raise Failed(complaint)
            yield Action("pause")


def distinct(mission: Mission, aboard: Sequence[WireItem]) -> Mission:
    """PX4 accepts a mission that equals the one aboard and then restarts nothing. A moment's hold sets them apart."""
    *before, above_home, landing = mission.items
    marked = (replace(mission, items=(*before, replace(above_home, hold_s=_MARK_S * n), landing)) for n in (1, 2))
    return next(each for each in marked if not are_alike(each.on_the_wire(), aboard))


def _zones_aboard(aboard: Sequence[WireItem]) -> tuple[Zone, ...]:
    items = [
        FenceItem(item.command, item.param1, LatLon(item.latitude_e7 / 1e7, item.longitude_e7 / 1e7)) for item in aboard
    ]
    try:
        return zones_of(shapes_of(items))
    except ValueError as error:
        raise Impossible(f"the autopilot has a fence that cannot be understood ({error}); clear or redraw it") from None
