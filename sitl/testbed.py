"""A mission as real processes on loopback: coordinator, nodes and autopilots, joined by emulated radio."""

import asyncio
import contextlib
import math
import tempfile
import time
import tomllib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp

from coordinator.commands.operator import Operator
from coordinator.messages import FleetView, NodeRow
from coordinator.mission.file import Mission, MissionNode, read_mission
from coordinator.mission.provision import Table, provision, write_table
from coordinator.settings import OperatorSettings
from sitl.autopilot.battery import Battery
from sitl.backends import Backend, Launched, Pad
from sitl.clock import LATEST_S, Clock, real_s
from sitl.ground import height_or
from sitl.observer import Observer, Seen
from sitl.processes import PYTHON, Ports, Process, stop_all
from sitl.radio import BURST_S, Radio
from skycache.config.address import Address
from skycache.config.settings import merged, read_table, validated
from skycache.errors import UserError
from skycache.geo.places import FlatMap, LatLon, Position
from skycache.geo.terrain import MAST_M, Terrain
from skycache.protocol.client import new_session
from skycache.protocol.keys import COORDINATOR
from skycache.runtime.daemon import Tasks

STARTING_S = 120
BOOT_S = 30  # the most of a mission that passes while a daemon starts, if this machine is that quick
_PAD_M = 10
_FIRST_ADDRESS = "127.0.0.1"
_REACH_KNOWN_S = 0.1


class TimedOut(Exception):
    """What was waited for did not happen."""


class World(NamedTuple):
    """What a rehearsal adds to the tests' flat field."""

    ground: Terrain
    batteries: Mapping[str, Battery]
    clock: Clock


class Testbed:
    """`given` is a mission, whose addresses are replaced, or a mission file's content with none.

    A node whose `autopilot` is true gets a simulated one.
    """

    __test__ = False

    def __init__(
        self,
        folder: Path,
        given: Mission | Table,
        backend: Backend,
        session: aiohttp.ClientSession,
        world: World | None = None,
    ) -> None:
        self.folder, self.backend, self.session, self.world = folder, backend, session, world
        self.ports, self.tasks = Ports(), Tasks()
        self.processes: dict[str, Process] = {}
        self.stopped: set[str] = set()
        self.unpowered: set[str] = set()  # stopped, and their radios with them
        self.forced: dict[frozenset[str], bool] = {}  # links that are up or down whatever the distance
        self.system_ids: dict[str, int] = {}
        self.ground = world.ground if world else None  # under the aircraft
        # It listens on the port that an autopilot sends to, and gives the node's connection.
        self.between: Callable[[int], Awaitable[str]] | None = None
        self.baud: int | None = None  # of the ports to their companions, as the autopilots take them to be
        self._given = given
        self._clock = world.clock if world else None
        if not world and backend.speed < 1:  # or every heartbeat would seem late to the daemons
            self._clock = Clock.create(folder / "clock", backend.speed)
        self._reach: dict[frozenset[str], tuple[bool, float]] = {}

    async def prepare(self, connections: Mapping[str, str] | None = None) -> None:
        """Launch the autopilots, unless `connections` names running ones, and write every member's settings."""
        self.mission = mission = self._mission()
        self.pads = {node.name: self._pad(node, home) for node in mission.node if (home := mission.home_of(node))}
        self._base = next((node.name for node in mission.node if node.role == "ground"), COORDINATOR)
        if connections is None and (flying := [self.pads[node.name] for node in mission.node if node.autopilot]):
            connections = await self._launch(flying)
        self.radio = Radio(self.in_reach, mission.radio.rate_bytes, LATEST_S if self.world else BURST_S)
        self.configs = provision(mission, self.folder)
        for node in mission.node:
            self.configure(
                node.name,
                await self._links(node)
                | ({"flight": {"connection": connections[node.name]}} if connections and node.autopilot else {}),
            )
        file = self.configs[mission.operators[0]]  # alone, since the environment may name a real coordinator
        self.operator = Operator(self.session, validated(OperatorSettings, read_table(file), file, {}))

    def _mission(self) -> Mission:
        def here(*ports: str) -> Table:
            return {"address": _FIRST_ADDRESS} | {port: self.ports.tcp() for port in ports}

        if isinstance(given := self._given, Mission):
            members = tuple(node.model_copy(update=here("port", "fleet_port")) for node in given.node)
            return given.model_copy(
                update={"node": members, "coordinator": given.coordinator.model_copy(update=here("port"))}
            )
        nodes = [
            node | here("port", "fleet_port") | ({"autopilot": "udpin://127.0.0.1:0"} if node.get("autopilot") else {})
            for node in given["node"]
        ]
        table = merged(given, {"node": nodes, "coordinator": here("port")})
        return read_mission(write_table(self.folder / "mission.toml", table))

    def _pad(self, node: MissionNode, home: LatLon) -> Pad:
        heights = {area.name: area.ground_amsl_m or 0 for area in self.mission.areas}
        amsl_m = heights.get(node.community or "", min(heights.values(), default=0))
        if not self.world:
            return Pad(node.name, home, amsl_m, baud=self.baud)
        return Pad(node.name, home, height_or(self.world.ground, home, amsl_m), self.world.batteries.get(node.name))

    async def _links(self, node: MissionNode) -> Table:
        """By radio, and for a node with an uplink also straight to whatever has an address there."""
        own, others = self.mission.coordinator, [other for other in self.mission.node if other is not node]
        coordinators = [await self.radio.link(node.name, COORDINATOR, Address(_FIRST_ADDRESS, own.port))]
        peers: list[object] = [
            await self.radio.link(node.name, other.name, other.fleet_address)
            for other in others  # two masts that can never meet would spend a rehearsal's processor on trying
            if not self.world or node.autopilot or other.autopilot or self.in_reach(node.name, other.name)
        ]
        if node.uplink:
            coordinators += [self.fleet_url(COORDINATOR)] if own.uplink_address else []
            peers += [{"url": other.fleet_address.url, "metered": True} for other in others if other.uplink_address]
        return {"coordinator": coordinators, "peers": peers}

    def python(self, name: str) -> tuple[object, ...]:
        """The command that runs a module, on a machine of this name that has just booted."""
        if not self._clock:
            return PYTHON
        return *PYTHON, "sitl.launcher", self._clock.path, self._clock.vacate(name)

    def _start_autopilots(self, pads: list[Pad], folder: Path) -> Launched:
        fence = self.mission.flight.fence if self.mission.flight else ()
        python = self.python("the autopilots") if self.world else PYTHON
        launched = self.backend.launch(pads, fence, folder, self.ports, self.ground, python)
        self._autopilots = launched.processes
        self.processes |= {process.name: process for process in launched.processes}
        return launched

    async def _launch(self, pads: list[Pad]) -> dict[str, str]:
        launched = self._start_autopilots(pads, self.folder)
        self.system_ids = {pad.name: number for number, pad in enumerate(pads, 1)}
        self.watch(launched.ground_port)
        return {
            name: await self.between(port) if self.between else f"udpin://127.0.0.1:{port}"
            for name, port in launched.companion_ports.items()
        }

    @contextlib.contextmanager
    def autopilots_off(self) -> Iterator[None]:
        """They then start again on their pads, and what was seen of them is forgotten."""
        names = {process.name for process in self._autopilots}
        self.stopped |= names
        stop_all(self._autopilots)
        yield
        self.observer.vehicles.clear()
        self.observer.sticks.clear()
        if self.backend.kind == "builtin":  # a new launch would choose other ports
            self._autopilots[0].start()
        else:  # Gazebo must start afresh too, since PX4's clock is its world's
            folder = Path(tempfile.mkdtemp(prefix="restarted-", dir=self.folder))
            self._start_autopilots([self.pads[name] for name in self.system_ids], folder)
        self.stopped -= names

    def watch(self, port: int) -> None:
        try:
            self.observer = Observer(port)
        except OSError as error:
            raise UserError(
                f"cannot listen on UDP port {port}: {error.strerror}; close the ground station that has it"
            ) from None
        self.tasks.start(self.observer.keep_watching())

    def configure(self, name: str, changes: Table) -> None:
        write_table(self.configs[name], merged(tomllib.loads(self.configs[name].read_text()), changes))

    async def start(self, *names: str, env: Mapping[str, str] | None = None, program: Sequence[object] = ()) -> None:
        """Those named, or else the coordinator and every node. Returns when each answers.

        `program` is run in place of this `skycache`.
        """
        names = names or (COORDINATOR, *(node.name for node in self.mission.node))
        for name in names:
            kind = "coordinator" if name == COORDINATOR else "node"
            command = *(program or (*self.python(name), "skycache")), kind, "--config", self.configs[name]
            if self.world:
                self.world.clock.wait_at(self.world.clock.vacate(name), self.world.clock.now_s() + BOOT_S)
            self.processes[name] = Process(name, command, self.folder / name / "log.txt", env)
        self.stopped -= set(names)
        self.unpowered -= set(names)
        await self.until_up(*names)

    async def until_up(self, *names: str) -> None:
        for name in names:
            await self.until(partial(self._is_up, name), STARTING_S, f"{name} to start")

    async def _is_up(self, name: str) -> bool:
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with asyncio.timeout(2), self.session.get(f"{self.fleet_url(name)}/healthz") as response:
                return response.ok
        return False

    def kill(self, name: str) -> None:
        self.stopped.add(name)
        self.processes[name].kill()
        if self.world:
            self.world.clock.vacate(name)

    def url(self, name: str) -> str:
        return Address(_FIRST_ADDRESS, next(node.port for node in self.mission.node if node.name == name)).url

    def fleet_url(self, name: str) -> str:
        ports = (node.fleet_port for node in self.mission.node if node.name == name)
        return Address(_FIRST_ADDRESS, next(ports, self.mission.coordinator.port)).url

    def seen(self, name: str) -> Seen:
        return self.observer.vehicles.get(self.system_ids[name]) or Seen()

    def position(self, name: str) -> Position | None:
        """As its autopilot reports it."""
        if name in self.system_ids and (track := self.seen(name).track):
            return Position(place=track[-1].place, altitude_amsl_m=track[-1].altitude_amsl_m)
        pad = self.pads.get(name)
        return Position(place=pad.place, altitude_amsl_m=pad.amsl_m) if pad else None

    def is_at_pad(self, name: str) -> bool:
        position, pad = self.position(name), self.pads[name]
        return not position or math.hypot(*FlatMap(pad.place).point(position.place)) < _PAD_M

    def in_reach(self, one: str, other: str) -> bool:
        """The coordinator stands beside the ground node. What has no place is in reach of everything."""
        pair = frozenset(self._base if name == COORDINATOR else name for name in (one, other))
        if (forced := self.forced.get(frozenset((one, other)), self.forced.get(pair))) is not None:
            return forced
        if time.monotonic() - self._reach.get(pair, (False, -1e9))[1] > _REACH_KNOWN_S:
            self._reach[pair] = self._can_hear(min(pair), max(pair)), time.monotonic()
        return self._reach[pair][0] and not pair & self.unpowered

    def _can_hear(self, one: str, other: str) -> bool:
        here, there = self._antenna(one), self._antenna(other)
        if not here or not there or one == other:
            return True
        is_near = here.distance_m(there) <= self.mission.radio.range_m
        return is_near and (not self.world or self.world.ground.is_in_sight(here, there))

    def _antenna(self, name: str) -> Position | None:
        position = self.position(name)
        if position and self.world and not (name in self.system_ids and self.seen(name).is_airborne):
            return position.at(position.altitude_amsl_m + MAST_M)
        return position

    def require_running(self) -> None:
        for name, process in self.processes.items():
            if name not in self.stopped:
                process.require_running()

    async def until(self, condition: Callable[[], object], within_s: float, what: str) -> Any:
        """The first true value of `condition`, which may be a coroutine function. `within_s` is real time."""
        deadline_s = real_s() + within_s
        while True:
            self.require_running()
            value = condition()
            if value := (await value if isinstance(value, Awaitable) else value):
                return value
            if real_s() > deadline_s:
                raise TimedOut(f"waited {within_s:.0f} s in vain for {what}")
            await asyncio.sleep(0.1)

    async def view(self) -> dict[str, NodeRow]:
        """Empty while no coordinator answers."""
        with contextlib.suppress(UserError):
            return {node.name: node for node in (await self.operator.ask(FleetView, "status")).nodes}
        return {}

    async def set_battery(self, name: str, full_s: float, floor_percent: float = 0) -> None:
        """A simulated battery that lasts this long, in simulated time."""
        await self.until(lambda: self.seen(name).address, self.backend.ready_within_s, f"the autopilot of {name}")
        for parameter, value in (("SIM_BAT_DRAIN", full_s), ("SIM_BAT_MIN_PCT", floor_percent)):
            await self.until(
                partial(self.observer.set_parameter, self.system_ids[name], parameter, float(value)), 60, parameter
            )


@contextlib.asynccontextmanager
async def open_testbed(
    folder: Path, given: Mission | Table, backend: Backend | None = None, world: World | None = None
) -> AsyncIterator[Testbed]:
    async with new_session(5) as session:
        testbed = Testbed(folder, given, backend or Backend(), session, world)
        try:
            yield testbed
        finally:
            stop_all(list(testbed.processes.values()))
            if hasattr(testbed, "radio"):
                await testbed.radio.close()
            await testbed.tasks.close()
            testbed.ports.close()


def square(centre: LatLon, west_m: float, south_m: float, east_m: float, north_m: float) -> list[list[float]]:
    return [
        list(centre.moved(*corner))
        for corner in ((west_m, south_m), (east_m, south_m), (east_m, north_m), (west_m, north_m))
    ]
