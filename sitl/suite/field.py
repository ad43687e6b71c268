"""The flying field that the tests use, and the means to give orders and to judge."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial

from coordinator.messages import Command, NodeRow, Outcomes
from coordinator.mission.provision import Table
from sitl.observer import Sample, Seen
from sitl.suite.lossy import LossyLink
from sitl.testbed import Testbed, square
from skycache.geo import px4
from skycache.geo.places import LatLon
from skycache.geo.plane import Point
from skycache.protocol.reports import OrderResult

# High ground, where mistaking one datum for another shows at once.
ORIGIN, GROUND_AMSL_M = LatLon(46.5, 9.8), 1500.0
EDGE_M, MARGIN_M, SEPARATION_M, LAYER_M, HOLD_S, UNATTENDED_S, RESERVE_PERCENT = 150, 8, 15, 10, 6, 40, 25
NO_FLY, NO_FLY_M = (0.0, 60.0), 15
PRIVATE_NO_FLY = (-90.0, -90.0)  # in the node's own fence, and not the coordinator's
COMMUNITIES: dict[str, Point] = {"North": (35, 125), "East": (70, 20)}
THERE_M = 4


class Failure(Exception):
    """What the observer saw that it should not have."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def mission(origin: LatLon, amsl_m: float, nodes: Sequence[Table], endurance_s: float) -> Table:
    fence = [
        {"polygon": square(origin, -EDGE_M, -EDGE_M, EDGE_M, EDGE_M)},
        {"inclusion": False, "center": list(origin.moved(*NO_FLY)), "radius_m": NO_FLY_M},
    ]
    private = {"inclusion": False, "center": list(origin.moved(*PRIVATE_NO_FLY)), "radius_m": 20}
    places = {name: origin.moved(*point) for name, point in COMMUNITIES.items()}
    flight = {
        "authority": "auto",
        "launch": "approved",
        "fence": fence,
        "margin_m": MARGIN_M,
        "floor_above_home_m": 10,
        "height_m": 15,
    }
    flight |= {
        "layer_m": LAYER_M,
        "separation_m": SEPARATION_M,
        "least_hold": HOLD_S,
        "unattended": UNATTENDED_S,
        "endurance": endurance_s,
    }
    return {
        "coordinator": {"plan_every": "1s"},
        "planner": {"partitions": 1},
        "radio": {"range_m": 60},
        "flight": flight | {"reserve_percent": RESERVE_PERCENT, "relief_lead": 45},
        "community": [
            {"name": name, "latitude": place[0], "longitude": place[1], "ground_amsl_m": amsl_m}
            for name, place in places.items()
        ],
        "node": [
            {
                **node,
                "home": list(origin.moved(*node["home"])),
                "autopilot": True,
                "settings": {"flight": {"fence": [*fence, private]}, "free_floor": 0},
            }
            if "home" in node
            else node
            for node in nodes
        ],
    }


class Field:
    def __init__(self, testbed: Testbed, origin: LatLon) -> None:
        self.testbed, self.origin = testbed, origin
        self.lossy: LossyLink | None = None
        self.seen: Callable[[str], Seen] = testbed.seen
        self._marks: dict[str, float] = {}

    def mark(self) -> None:
        """Judging begins here."""
        for name in self.testbed.system_ids:
            self._marks[name] = time.monotonic()
            self.seen(name).modes, self.seen(name).had_failsafe = [], False

    def track(self, name: str) -> list[Sample]:
        return [sample for sample in self.seen(name).track if sample.heard_s >= self._marks[name]]

    def distance_m(self, sample: Sample, point: Point) -> float:
        return sample.place.distance_m(self.origin.moved(*point))

    async def until(self, condition: Callable[[], object], flown_s: float, what: str) -> None:
        """`flown_s` is simulated time, and a busy machine may not keep up with the speed that was asked for."""
        await self.testbed.until(condition, 20 + 2 * flown_s / self.testbed.backend.speed, what)

    async def fly_for(self, name: str, flown_s: float) -> None:
        until_s = self.seen(name).now.time_s + flown_s
        await self.until(lambda: self.seen(name).now.time_s > until_s, flown_s, "time to pass")

    async def reaches(self, name: str, point: Point) -> None:
        await self.until(lambda: self.distance_m(self.seen(name).now, point) < THERE_M, 90, f"{name} to get there")

    async def select(self, name: str, mode: int) -> None:
        """As its pilot would."""

        def has_changed() -> bool:
            self.testbed.observer.select(self.testbed.system_ids[name], mode)
            return self.seen(name).mode == mode and self.seen(name).system_status == px4.ACTIVE

        await self.until(has_changed, 20, f"{px4.mode_name(mode)} mode")

    async def row(self, name: str) -> NodeRow:
        async def heard() -> NodeRow | None:
            row = (await self.testbed.view()).get(name)
            return row if row and row.flight and row.flight.home and row.flight.state != "offline" else None

        row: NodeRow = await self.testbed.until(
            heard, self.testbed.backend.ready_within_s, f"{name} to report its autopilot"
        )
        return row

    async def order(self, name: str, action: str, to: Point | None = None) -> OrderResult:
        command = Command.model_validate({"action": action, "node": name, "to": to and self.origin.moved(*to)})
        [outcome] = (await self.testbed.operator.ask(Outcomes, "command", command)).outcomes
        require(outcome.order, f"the coordinator would not order {name} to {action}: {outcome.text}")
        result: OrderResult = await self.testbed.until(
            partial(self._result, name, outcome.order or 0), 120, f"{name} to answer"
        )
        return result

    async def _result(self, name: str, number: int) -> OrderResult | None:
        flight = (await self.row(name)).flight
        return flight.order if flight and flight.order and flight.order.number >= number else None

    async def obeyed(self, name: str, action: str, to: Point | None = None) -> None:
        result = await self.order(name, action, to)
        require(result.outcome == "accepted", f"the order to {action} was {result.outcome}: {result.reason}")

    async def launch(self, name: str) -> None:
        """Approve its first move, as soon as its autopilot is ready."""

        async def is_proposed() -> bool:
            return bool((await self.row(name)).proposal) and self.seen(name).system_status == px4.STANDBY

        await self.testbed.until(is_proposed, self.testbed.backend.ready_within_s, f"a move to be proposed for {name}")
        await asyncio.sleep(0.5)
        await self.obeyed(name, "approve")

    def require_inside_fence(self, name: str) -> None:
        track = self.track(name)
        require(
            all(max(map(abs, self.origin.offset_m(sample.place))) < EDGE_M for sample in track),
            f"{name} left the fence",
        )
        require(all(self.distance_m(sample, NO_FLY) > NO_FLY_M for sample in track), f"{name} entered the no-fly zone")
