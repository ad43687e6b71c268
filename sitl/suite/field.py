"""What a test has to work with: an operator's orders, a pilot's switches, and waiting while the referee watches."""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any

from coordinator.messages import Command, NodeRow, Outcomes
from sitl.observer import Sample, Seen
from sitl.suite.referee import Failure, Referee, require, track_since
from sitl.suite.sites import Site
from sitl.suite.wire import Wire
from sitl.testbed import Testbed
from skycache.geo import px4
from skycache.geo.places import LatLon
from skycache.geo.plane import Point
from skycache.protocol.reports import FlightStatus, OrderResult

THERE_M = 4
NEAR_HOME = (0.0, 20.0)
_DAEMONS_S = 20  # of real time, which they keep however fast the aircraft fly
_ANSWER_S = 120
_SLOWEST = 10  # times slower than it was asked to run, before a simulator is given up on


class Field:
    wire: Wire  # at a site whose link is not direct

    def __init__(self, testbed: Testbed, site: Site, origin: LatLon) -> None:
        self.testbed, self.site, self.origin = testbed, site, origin
        self.seen: Callable[[str], Seen] = testbed.seen
        self.began_s = time.monotonic()
        self.referee = Referee(site, origin, self.began_s)

    def mark(self) -> None:
        """What a test measures begins here."""
        self.judge()
        self.began_s = time.monotonic()
        self.referee = Referee(self.site, self.origin, self.began_s)
        if hasattr(self, "wire"):
            self.wire.said.clear()
        for seen in map(self.seen, self.site.aircraft):
            seen.modes = seen.modes[-1:] if seen.armed else []

    def judge(self) -> None:
        self.referee.judge({name: self.seen(name) for name in self.site.aircraft})

    def track(self, name: str) -> list[Sample]:
        return track_since(self.seen(name), self.began_s)

    def distance_m(self, sample: Sample, point: Point) -> float:
        return sample.place.distance_m(self.origin.moved(*point))

    def is_at(self, name: str, point: Point) -> bool:
        return self.distance_m(self.seen(name).now, point) < THERE_M

    def last_stay_s(self, name: str, point: Point) -> float:
        runs = itertools.groupby(self.track(name)[::-1], lambda sample: self.distance_m(sample, point) < THERE_M)
        stay = next(list(run) for is_there, run in runs if is_there)
        return stay[0].time_s - stay[-1].time_s

    def now_s(self) -> float:
        """Simulated time."""
        track = self.seen(self.site.aircraft[0]).track
        return track[-1].time_s if track else 0

    # Waiting

    async def until(self, condition: Callable[[], object], what: str, flown_s: float = 0, real_s: float = 0) -> Any:
        """Its first true value. The wait is in vain once both times have passed, so a busy machine fails nothing."""
        speed = self.testbed.backend.speed
        real_s = (real_s or _DAEMONS_S) / min(1, speed)
        real_end_s, flown_end_s = time.monotonic() + real_s, self.now_s() + flown_s if flown_s else -math.inf

        async def holds() -> object:
            self.judge()
            value = condition()
            value = await value if isinstance(value, Awaitable) else value
            if not value and time.monotonic() > real_end_s and self.now_s() > flown_end_s:
                raise Failure(f"waited in vain for {what}")
            return value

        return await self.testbed.until(holds, 2 * real_s + _SLOWEST * flown_s / speed, what)

    async def fly_for(self, flown_s: float) -> None:
        until_s = self.now_s() + flown_s
        await self.until(lambda: self.now_s() > until_s, "time to pass", 2 * flown_s)

    def _flight_s(self, name: str, point: Point) -> float:
        return 90 + self.distance_m(self.seen(name).now, point) / 5

    async def reaches(self, name: str, point: Point) -> None:
        await self.until(lambda: self.is_at(name, point), f"{name} to get there", self._flight_s(name, point))

    async def lands_at_home(self, name: str, after_s: float = 0) -> float:
        """How far from its pad."""
        seen, pad = self.seen(name), self.origin.offset_m(self.testbed.pads[name].place)
        await self.until(lambda: not seen.armed, f"{name} to land", after_s + self._flight_s(name, pad))
        require((off_m := self.distance_m(seen.now, pad)) < THERE_M, f"{name} landed {off_m:.0f} m from its pad")
        return off_m

    async def is_ready(self, name: str) -> None:
        async def may_fly() -> bool:
            gate, seen = await self.gate(name), self.seen(name)
            return bool(gate.home and gate.state != "offline" and (seen.armed or seen.system_status == px4.STANDBY))

        await self.until(may_fly, f"{name} to be ready", real_s=self.testbed.backend.ready_within_s)

    async def restart(self, name: str) -> None:
        """Its daemon, with no warning."""

        async def has_reported() -> bool:
            return ((await self.row(name)).age_s or 0) < (time.monotonic() - up_s) * min(1, self.testbed.backend.speed)

        self.testbed.kill(name)
        await self.testbed.start(name)
        up_s = time.monotonic()
        await self.until(has_reported, f"{name} to report again")
        await self.is_ready(name)

    async def gate_is(self, name: str, state: str) -> FlightStatus:
        async def is_so() -> FlightStatus | None:
            return gate if (gate := await self.gate(name)).state == state else None

        gate: FlightStatus = await self.until(is_so, f"the gate of {name} to be {state}")
        return gate

    # The pilot

    async def select(self, name: str, mode: int) -> None:
        def has_changed() -> bool:
            if not (is_done := self.seen(name).mode == mode and self.seen(name).system_status == px4.ACTIVE):
                self.testbed.observer.select(self.testbed.system_ids[name], mode)
            return is_done

        await self.until(has_changed, f"{px4.mode_name(mode)} mode", 20)

    def switch_transmitter_on(self, name: str) -> None:
        """It stays on, since losing it is a failsafe."""
        self.testbed.observer.sticks.add(self.testbed.system_ids[name])

    async def set_parameter(self, name: str, parameter: str, value: float) -> None:
        is_set = await self.testbed.observer.set_parameter(self.testbed.system_ids[name], parameter, value)
        require(is_set, f"{parameter} could not be set")

    # The operator

    @contextlib.contextmanager
    def out_of_reach(self, name: str) -> Iterator[None]:
        """Of the coordinator, and of every node that might carry an order."""
        forced = self.testbed.forced
        self.testbed.forced = forced | {frozenset((name, other)): False for other in self.testbed.configs}
        yield
        self.testbed.forced = forced

    async def row(self, name: str) -> NodeRow:
        async def heard() -> NodeRow | None:
            row = (await self.testbed.view()).get(name)
            return row if row and row.flight else None

        row: NodeRow = await self.until(heard, f"{name} to report", real_s=_ANSWER_S)
        return row

    async def gate(self, name: str) -> FlightStatus:
        flight = (await self.row(name)).flight
        assert flight
        return flight

    async def ask(self, name: str, action: str, to: Point | None = None) -> int | None:
        """The order's number, if one was sent at once."""
        command = Command.model_validate({"action": action, "node": name, "to": to and self.origin.moved(*to)})
        [outcome] = (await self.testbed.operator.ask(Outcomes, "command", command)).outcomes
        require(outcome.done, f"the coordinator would not order {name} to {action}: {outcome.text}")
        return outcome.order

    async def result(self, name: str, number: int | None) -> OrderResult | None:
        result = (await self.gate(name)).order
        return result if result and result.number >= (number or 0) else None

    async def _answer(self, name: str, number: int | None) -> OrderResult:
        result: OrderResult = await self.until(lambda: self.result(name, number), f"{name} to answer", real_s=_ANSWER_S)
        return result

    async def order(self, name: str, action: str, to: Point | None = None) -> OrderResult:
        return await self._answer(name, await self.ask(name, action, to))

    async def all_obey(self, orders: Mapping[str, tuple[str, Point | None]]) -> None:
        numbers = {name: await self.ask(name, *order) for name, order in orders.items()}
        for name, (action, _) in orders.items():
            result = await self._answer(name, numbers[name])
            require(result.outcome == "accepted", f"the order to {action} was {result.outcome}: {result.reason}")

    async def obeyed(self, name: str, action: str, to: Point | None = None) -> None:
        await self.all_obey({name: (action, to)})

    async def launch(self, name: str, after_s: float = 0) -> None:
        """Approve its first move."""

        async def is_proposed() -> bool:
            return (await self.row(name)).proposal is not None

        await self.is_ready(name)
        await self.until(is_proposed, f"a move to be proposed for {name}", after_s, _ANSWER_S / 2)
        await asyncio.sleep(0.5)
        await self.obeyed(name, "approve")

    async def begin_at(self, name: str, point: Point) -> None:
        """From its pad, or from wherever the test before has left it."""
        await self.is_ready(name)
        await self.obeyed(name, "fly", point)
        await self.reaches(name, point)
        self.mark()
