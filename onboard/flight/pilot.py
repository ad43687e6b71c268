"""The gate's hands: it is given orders and telemetry, its memory is stored, and its actions are carried out."""

import asyncio
import contextlib
import json
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from onboard.clock import BOOT_ID, WallClock, now_s
from onboard.flight.actions import Failed
from onboard.flight.events import EVENT
from onboard.flight.gate import Gate
from onboard.flight.journal import Journal
from onboard.flight.memory import FORMAT, Memory, Override
from onboard.flight.status import status_of
from onboard.flight.vehicle import Vehicle
from onboard.mesh.post import PostOffice
from onboard.metrics import Metrics
from onboard.store.disk import write_durably
from skycache.errors import UserError
from skycache.geo.terrain_files import read_terrain
from skycache.node_settings import FlightSettings
from skycache.protocol.plans import Order
from skycache.protocol.reports import AuditEntry, FlightStatus, NodeTime
from skycache.runtime.daemon import Tasks

log = logging.getLogger(__name__)

TICK_S = 0.1
TLOG_BYTES = 32 << 20
AUDIT_BYTES = 4 << 20
_REPORTED_ENTRIES = 8
_THINNED_S = 0.2
_NEVER_THINNED = ("HEARTBEAT", "COMMAND_", "MISSION_", "PARAM_", "STATUSTEXT", "PLAY_TUNE", EVENT)


def load_memory(path: Path) -> Memory:
    try:
        text = path.read_bytes()
        with contextlib.suppress(ValueError, TypeError, KeyError):
            if json.loads(text)["format"] > FORMAT:
                raise UserError(f"{path} was written by a newer Skycache; upgrade this one")
        return Memory.model_validate_json(text).model_copy(update={"format": FORMAT})
    except FileNotFoundError:
        return Memory()
    except (OSError, ValueError):  # it may have held an override
        since = NodeTime(boot=BOOT_ID, monotonic_s=now_s())
        return Memory(override=Override(reason="the flight gate's memory was damaged", since=since))


class Pilot:
    def __init__(
        self, settings: FlightSettings, folder: Path, post: PostOffice, wall: WallClock, metrics: Metrics
    ) -> None:
        self._folder, self._post, self._wall, self._metrics = folder, post, wall, metrics
        self.vehicle = Vehicle(settings.connection, settings.system_id, self._permits, self._record)
        terrain = read_terrain(settings.terrain) if settings.terrain else None
        self.gate = Gate(settings, load_memory(folder / "gate.json"), self.vehicle.telemetry, BOOT_ID, terrain)
        self._tlog, self._audit = (
            Journal(folder / "flight.tlog", TLOG_BYTES),
            Journal(folder / "audit.jsonl", AUDIT_BYTES),
        )
        self._latest: deque[AuditEntry] = deque(maxlen=_REPORTED_ENTRIES)
        self._recorded_s: dict[tuple[int, int], float] = {}
        self._stored = self.gate.memory.model_copy()
        self._disk = ThreadPoolExecutor(1, "flight-log")  # its own, so that it never queues behind content
        self._is_closed = False
        metrics.battery_ratio.set_function(self._battery_ratio)
        metrics.flight_overridden.set_function(lambda: self.gate.memory.override is not None)

    def _battery_ratio(self) -> float:
        percent = self.vehicle.telemetry.battery_percent
        return math.nan if percent is None or self.vehicle.telemetry.unfit(now_s()) else percent / 100

    def status(self) -> FlightStatus:
        return status_of(self.gate, tuple(self._latest))

    def _permits(self, frame: Any) -> bool:
        return not self._is_closed and self.gate.permits(frame, now_s())

    def _record(self, frame: Any) -> None:
        kind, now = frame.get_type(), now_s()
        if kind == "HEARTBEAT":
            self.gate.observe(now)
        elif kind == "SYSTEM_TIME" and (unix_s := self.vehicle.telemetry.unix_s):
            self._wall.set(unix_s, "gps")
            self.vehicle.telemetry.unix_s = None
        key = frame.get_srcSystem(), frame.get_msgId()
        if kind.startswith(_NEVER_THINNED) or now - self._recorded_s.get(key, 0) >= _THINNED_S:
            self._recorded_s[key] = now
            self._tlog.add(int(self._unix_s() * 1e6).to_bytes(8) + frame.get_msgbuf())

    def _unix_s(self) -> float:
        return self._wall.unix_s() or time.time()

    async def keep_watching(self) -> None:
        """Apart from `keep_flying`, so that an override is stored at once even while an action hangs."""
        written_s = now_s()
        while True:
            self.vehicle.tend()
            self._take_the_order()
            self.gate.observe(now_s())
            await self._store()
            if now_s() - written_s > 1:
                written_s = now_s()
                self._disk.submit(self._tlog.write, self._tlog.take())
            await asyncio.sleep(TICK_S)

    def _take_the_order(self) -> None:
        held = self._post.mailbag.get("order", self._post.name)
        if held and held.envelope.number > self.gate.memory.last_order:
            try:
                self.gate.receive(held.envelope.number, Order.model_validate_json(held.envelope.body), now_s())
            except ValueError:
                self.gate.memory.last_order = held.envelope.number
                self.gate.conclude(held.envelope.number, "refused", "it cannot be read; this node may need an upgrade")

    async def keep_flying(self) -> None:
        while True:
            if action := self.gate.next_action(now_s()):
                outcome: Any = Failed("the flight gate's memory cannot be stored; mend the disk")
                try:
                    if await self._store():
                        outcome = await self.vehicle.carry_out(action)
                finally:
                    self.gate.finished(action, outcome)
            await asyncio.sleep(0 if action and not isinstance(outcome, Failed) else TICK_S)

    async def _store(self) -> bool:
        while self.gate.audit:
            entry = self.gate.audit.popleft()
            self._latest.append(entry)
            self._metrics.refused_orders.inc(entry.event in ("order refused", "order failed"))
            log.info("flight: %s", ": ".join(filter(None, (entry.event, entry.reason))))
            line = {
                "format": 1,
                "unix_s": round(self._unix_s(), 2),
                **entry.model_dump(),
                "order": self.gate.memory.last_order,
            }
            self._audit.add(json.dumps(line).encode() + b"\n")
        if self.gate.memory != self._stored:
            memory = self.gate.memory.model_copy()
            try:
                await asyncio.wrap_future(self._disk.submit(self._write, memory, self._audit.take()))
            except OSError:
                return False
            self._stored = memory
        return True

    def _write(self, memory: Memory, entries: bytes) -> None:
        self._folder.mkdir(exist_ok=True)
        self._audit.write(entries, durably=True)
        write_durably(self._folder, {"gate.json": memory.model_dump_json().encode()})

    async def close(self) -> None:
        self._is_closed = True
        await self._store()
        await asyncio.wrap_future(self._disk.submit(self._tlog.write, self._tlog.take()))
        self._disk.shutdown()
        await self.vehicle.close()


@contextlib.asynccontextmanager
async def open_pilot(
    settings: FlightSettings, data: Path, post: PostOffice, wall: WallClock, metrics: Metrics
) -> AsyncIterator[Pilot]:
    with contextlib.suppress(OSError):
        (data / "flight").mkdir(exist_ok=True)
    pilot, tasks = Pilot(settings, data / "flight", post, wall, metrics), Tasks()
    pilot.vehicle.link.open()
    tasks.keep_up(pilot.keep_watching)
    tasks.keep_up(pilot.keep_flying)
    try:
        yield pilot
    finally:
        await tasks.close()
        await pilot.close()
