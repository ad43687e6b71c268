"""A mission as real processes on loopback: coordinator, nodes and autopilots, joined by emulated radio."""

import asyncio
import contextlib
import time
import tomllib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp

from coordinator.commands.operator import Operator
from coordinator.messages import FleetView, NodeRow
from coordinator.mission.file import Mission, read_mission
from coordinator.mission.provision import Table, provision, write_table
from coordinator.settings import OperatorSettings
from sitl.backends import Backend, Pad
from sitl.observer import Observer, Seen
from sitl.processes import SKYCACHE, Ports, Process, stop_all
from sitl.radio import Radio
from skycache.config.address import Address
from skycache.config.settings import load_settings, merged
from skycache.errors import UserError
from skycache.geo.places import LatLon, Position
from skycache.protocol.client import new_session
from skycache.protocol.keys import COORDINATOR
from skycache.runtime.daemon import Tasks

STARTING_S = 120
_FIRST_ADDRESS = "127.0.0.1"
_REACH_KNOWN_S = 0.1


class TimedOut(Exception):
    """What was waited for did not happen."""


class Testbed:
    """`table` is a mission file's content with no addresses. A node whose `autopilot` is true gets a simulated one."""

    __test__ = False

    def __init__(self, folder: Path, table: Table, backend: Backend, session: aiohttp.ClientSession) -> None:
        self.folder, self.backend, self.session = folder, backend, session
        self.ports, self.tasks = Ports(), Tasks()
        self.processes: dict[str, Process] = {}
        self.stopped: set[str] = set()
        self.forced: dict[frozenset[str], bool] = {}  # links that are up or down whatever the distance
        self.system_ids: dict[str, int] = {}
        self.companion_ports: dict[str, int] = {}  # where each node listens for its autopilot
        self.between: Callable[[int], Awaitable[int]] | None = None  # puts something on each link to an autopilot
        self._table = table
        self._reach: dict[frozenset[str], tuple[bool, float]] = {}

    async def prepare(self, connections: Mapping[str, str] | None = None) -> None:
        """Launch the autopilots, unless `connections` names running ones, and write every member's settings."""
        self.mission = mission = self._mission()
        ground = {area.name: area.ground_amsl_m or 0 for area in mission.areas}
        self._pads = {
            node.name: Pad(node.name, home, ground.get(node.community or "", min(ground.values(), default=0)))
            for node in mission.node
            if (home := mission.home_of(node))
        }
        self._base = next((node.name for node in mission.node if node.role == "ground"), COORDINATOR)
        if connections is None and (flying := [self._pads[node.name] for node in mission.node if node.autopilot]):
            connections = await self._launch(flying)
        self.radio = Radio(self.in_reach, mission.radio.rate_bytes)
        self.configs = provision(mission, self.folder)
        coordinator = Address(_FIRST_ADDRESS, mission.coordinator.port)
        for node in mission.node:
            changes: Table = {"peers": [], "coordinator": await self.radio.link(node.name, COORDINATOR, coordinator)}
            for other in mission.node:
                changes["peers"] += (
                    [await self.radio.link(node.name, other.name, other.fleet_address)] if other is not node else []
                )
            self.configure(
                node.name,
                changes
                | ({"flight": {"connection": connections[node.name]}} if connections and node.autopilot else {}),
            )
        self.operator = Operator(self.session, load_settings(OperatorSettings, self.configs[mission.operators[0]], {}))

    def _mission(self) -> Mission:
        nodes = [
            {**node, "address": _FIRST_ADDRESS, "port": self.ports.tcp(), "fleet_port": self.ports.tcp()}
            | ({"autopilot": "udpin://127.0.0.1:0"} if node.get("autopilot") else {})
            for node in self._table["node"]
        ]
        table = merged(
            self._table, {"node": nodes, "coordinator": {"address": _FIRST_ADDRESS, "port": self.ports.tcp()}}
        )
        return read_mission(write_table(self.folder / "mission.toml", table))

    async def _launch(self, pads: list[Pad]) -> dict[str, str]:
        launched = self.backend.launch(
            pads, self.mission.flight.fence if self.mission.flight else (), self.folder, self.ports
        )
        self.processes |= {process.name: process for process in launched.processes}
        self.system_ids = {pad.name: number for number, pad in enumerate(pads, 1)}
        self.watch(launched.ground_port)
        self.companion_ports = {
            name: await self.between(port) if self.between else port for name, port in launched.companion_ports.items()
        }
        return {name: f"udpin://127.0.0.1:{port}" for name, port in self.companion_ports.items()}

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

    async def start(self, *names: str, env: Mapping[str, str] | None = None) -> None:
        """Those named, or else the coordinator and every node. Returns when each answers."""
        names = names or (COORDINATOR, *(node.name for node in self.mission.node))
        for name in names:
            command = *SKYCACHE, "coordinator" if name == COORDINATOR else "node", "--config", self.configs[name]
            self.processes[name] = Process(name, command, self.folder / name / "log.txt", env)
        self.stopped -= set(names)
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
        pad = self._pads.get(name)
        return Position(place=pad.place, altitude_amsl_m=pad.amsl_m) if pad else None

    def in_reach(self, one: str, other: str) -> bool:
        """The coordinator stands beside the ground node. What has no place is in reach of everything."""
        pair = frozenset(self._base if name == COORDINATOR else name for name in (one, other))
        if (forced := self.forced.get(frozenset((one, other)), self.forced.get(pair))) is not None:
            return forced
        if time.monotonic() - self._reach.get(pair, (False, -1e9))[1] > _REACH_KNOWN_S:
            here, there = self.position(min(pair)), self.position(max(pair))
            self._reach[pair] = (
                not here or not there or here.distance_m(there) <= self.mission.radio.range_m,
                time.monotonic(),
            )
        return self._reach[pair][0]

    def require_running(self) -> None:
        for name, process in self.processes.items():
            if name not in self.stopped:
                process.require_running()

    async def until(self, condition: Callable[[], object], within_s: float, what: str) -> Any:
        """The first true value of `condition`, which may be a coroutine function."""
        deadline_s = time.monotonic() + within_s
        while True:
            self.require_running()
            value = condition()
            if value := (await value if isinstance(value, Awaitable) else value):
                return value
            if time.monotonic() > deadline_s:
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
async def open_testbed(folder: Path, table: Table, backend: Backend | None = None) -> AsyncIterator[Testbed]:
    async with new_session(5) as session:
        testbed = Testbed(folder, table, backend or Backend(), session)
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
