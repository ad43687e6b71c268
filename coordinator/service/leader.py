"""The leading coordinator: its parts put together, and the loops that plan and give orders."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from coordinator.movement import passages
from coordinator.movement.controller import Controller
from coordinator.movement.records import FORMAT, Records
from coordinator.planning.ferry.loading import lacking
from coordinator.planning.planner import Planner
from coordinator.planning.world import Decision, World
from coordinator.service.catalogue_upkeep import CatalogueUpkeep
from coordinator.service.dispatch import Dispatch
from coordinator.service.library import Librarian
from coordinator.service.plan_writer import Change, PlanWriter
from coordinator.service.post import PostOffice
from coordinator.service.state.audit import Audit
from coordinator.service.state.database import MEMOS, TROUBLE, Database, Deposed
from coordinator.service.state.fleet import Fleet
from coordinator.service.state.snapshot import Seen, Surveyor
from coordinator.settings import CoordinatorSettings, Station
from skycache.errors import UserError
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import read_terrain, terrain_files
from skycache.protocol.envelopes import Envelope
from skycache.protocol.keys import Identity
from skycache.protocol.plans import TIMETABLE, Listing, Order, Timetable
from skycache.runtime.daemon import Tasks

log = logging.getLogger(__name__)

SETTLING_S = 3  # at a start, so that the fleet can say what it already has before anything is decided
_RECORDS = "desk"  # their key in the database
_TICK_S = 0.5
_TIMETABLE_S = 2
_AT_ONCE = 20  # nodes, before reports get their turn
_PLANNING_SHARE = 0.25  # of the time, at most

now_s = time.monotonic


class Coordinator:
    def __init__(self, settings: CoordinatorSettings, identity: Identity, database: Database) -> None:
        self.database = database
        self.post = post = PostOffice(identity, database)
        self.mailbag, self.fleet, self.audit = post.mailbag, Fleet(post.mailbag), Audit(database)
        self.fleet.read(post.archive)
        self.librarian, self.plan_writer = Librarian(post.archive, post.issue), PlanWriter(post.archive)
        self.upkeep = CatalogueUpkeep(self.librarian, self.fleet, self.stations)
        self.dispatch = Dispatch(
            settings, self.fleet, Controller(Records(), self._order, self.audit.add), self.stations
        )
        self.world: World | None = None
        self.timetable = Timetable(unix_s=0), 0.0  # and when it was made
        self.progress: dict[str, tuple[int, int]] = {}  # by node: objects planned, and those of them that it lacks
        self.planning_s = 0.0
        self.plans_issued = 0
        self._surveyor, self._planner = Surveyor(settings), Planner(settings.planner)
        self._stored: dict[str, str] = {}
        self._timetable_due_s = 0.0
        self._is_plan_stale = asyncio.Event()
        self._ferry_states: list[object] = []
        self._flights_told: list[int] = []
        self._terrain_files: list[tuple[Path, int, int]] = []  # each with its size and date
        self.apply(settings)

    @property
    def terrain(self) -> Terrain | None:
        return self.dispatch.terrain

    def apply(self, settings: CoordinatorSettings) -> None:
        files = [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in terrain_files(settings.terrain)]
        if files != self._terrain_files:
            self.dispatch.terrain, self._terrain_files = read_terrain(settings.terrain) if files else None, files
        if settings.planner != self._surveyor.settings.planner:
            self._surveyor, self._planner = Surveyor(settings), Planner(settings.planner)
        self.settings = self._surveyor.settings = self.dispatch.settings = settings
        self._stations = {station.name: station for station in settings.node}

    async def load(self) -> None:
        memos = {name: value async for rows in self.database.rows(MEMOS) for name, value in rows}
        await self.post.load(time.time() - self.upkeep.step_s(memos))
        records = Records.model_validate_json(memos.get(_RECORDS, "{}"))
        if records.format > FORMAT:
            raise UserError("the database was written by a newer Skycache; upgrade this one")
        self.dispatch.controller.records = records.model_copy(update={"format": FORMAT})
        await self.audit.load()
        self.enrol(self.mailbag.identity)
        await self.upkeep.recall(memos)
        self.post.announce_topics()

    def enrol(self, identity: Identity) -> None:
        for card in (identity.card, *identity.roster):
            self.mailbag.receive(card, now_s())

    def _order(self, node: str, order: Order) -> int:
        return self.post.sign("order", node, order.model_dump_json(exclude_defaults=True))

    def stations(self) -> Iterator[Station]:
        """Every node in good standing, whether or not the settings place it."""
        for name, member in self.mailbag.members.items():
            if not member.revoked and member.role != "operator" and member.role != "coordinator":
                if name not in self._stations or self._stations[name].role != member.role:
                    self._stations[name] = Station(name=name, role=member.role)
                yield self._stations[name]

    def start(self, tasks: Tasks) -> None:
        for work in (self._keep_planning, self._keep_dispatching, self._keep_saving, self._keep_the_catalogue):
            tasks.keep_up(work)

    async def save(self) -> None:
        records = self.dispatch.controller.records.model_dump_json(exclude_defaults=True)
        memos = {_RECORDS: records} | self.upkeep.memos()
        for name, text in memos.items() - self._stored.items():
            self._stored[name] = text
            self.database.note(MEMOS, name, partial(tuple, (name, text)))
        await self.database.flush()

    async def _keep_saving(self) -> None:
        was_failing = False
        while True:
            await asyncio.sleep(1)
            try:
                await self.save()
                was_failing = False
            except (*TROUBLE, Deposed) as error:
                if not was_failing and self.database.leads:
                    log.error("cannot write to the database: %s; going on from memory", getattr(error, "orig", error))
                was_failing = True

    async def _keep_dispatching(self) -> None:
        await asyncio.sleep(SETTLING_S)
        with contextlib.suppress(Deposed):
            while True:
                began_s = now_s()
                self._notice_departures()
                self.dispatch.review(began_s)
                self._notice_ferries()
                self._tell_the_times(began_s)
                busy_s = now_s() - began_s
                await asyncio.sleep(max(_TICK_S, 20 * busy_s))

    def _notice_ferries(self) -> None:
        """One that has been approved is soon out of reach, and must leave with the schedule that follows from that."""
        if (states := self.dispatch.ferry_states()) != self._ferry_states:
            self._ferry_states = states
            self._is_plan_stale.set()

    def _tell_the_times(self, at_s: float) -> None:
        if at_s < self._timetable_due_s or not self.dispatch.decision:
            return
        new, held = self.dispatch.timetable(at_s), self.mailbag.get("plan", TIMETABLE)
        old = Timetable.model_validate_json(held.envelope.body) if held else Timetable(unix_s=0)
        # A ferry understates the age of what it carried through a reboot, so each flight gets a new one.
        records = self.dispatch.controller.records.aircraft.values()
        flights = [record.standing.number for record in records if record.standing]
        if passages.is_news(old, held.age_s(at_s) if held else 0, new) or (new.areas and flights != self._flights_told):
            self._flights_told = flights
            self.post.sign("plan", TIMETABLE, new.model_dump_json())
        self.timetable, self._timetable_due_s = (new, at_s), at_s + _TIMETABLE_S

    def _notice_departures(self) -> None:
        """A ferry is never counted as direct: it may have left without a word."""
        nodes = {station.name: (station.role, self.fleet[station.name]) for station in self.stations()}
        direct = {name for name, (role, node) in nodes.items() if role != "ferry" and node.is_direct(now_s())}
        carriers = {
            name
            for name, (role, node) in nodes.items()
            if role in ("ferry", "ground") or (node.status and node.status.links)
        }
        self.post.note_whereabouts(set(nodes), direct, carriers)

    async def _keep_the_catalogue(self) -> None:
        await asyncio.sleep(SETTLING_S)
        await self.upkeep.keep_up()

    async def _keep_planning(self) -> None:
        await asyncio.sleep(SETTLING_S + _TICK_S / 2)
        with contextlib.suppress(Deposed):
            while True:
                self._is_plan_stale.clear()
                await self._plan()
                self._timetable_due_s = 0
                await asyncio.sleep(self.planning_s / _PLANNING_SHARE - self.planning_s)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.settings.plan_every_s - self.planning_s / _PLANNING_SHARE):
                        await self._is_plan_stale.wait()

    async def _plan(self) -> None:
        began_s, dispatch = now_s(), self.dispatch
        seen: list[Seen] = []
        for station in list(self.stations()):
            self.plan_writer.recall(station.name)
            place, is_lost = (dispatch.area_of(station), dispatch.home_of(station)), dispatch.is_lost(station, began_s)
            seen.append(
                Seen.of(
                    self.fleet[station.name],
                    station.role,
                    *place,
                    began_s,
                    is_lost=is_lost,
                    duty=dispatch.duty_of(station),
                )
            )
            if len(seen) % _AT_ONCE == 0:
                await asyncio.sleep(0)
        listings = self.librarian.catalogue.listings()
        held = {each.envelope.key: each.envelope for each in self.mailbag.all_of("plan")}
        world, decision, progress, changed = await asyncio.to_thread(self._decide, seen, listings, held, began_s)
        for count, change in enumerate(changed, 1):
            if not self.database.leads:
                raise Deposed
            # Together, so that nobody sees one plan's progress beside another's number.
            self.plan_writer.post_pages(change, now_s())
            if change.head:
                self.plan_writer.posted_head(change, self.post.sign("plan", change.name, change.head))
            self.progress[change.name] = progress.get(change.name, (0, 0))
            self.plans_issued += 1
            self.post.announce_topics()
            if count % _AT_ONCE == 0 or change.pages:
                await asyncio.sleep(0)
        self.world, dispatch.decision, self.progress = world, decision, progress
        self.planning_s = now_s() - began_s

    def _decide(
        self, seen: list[Seen], listings: list[Listing], held: dict[str, Envelope], at_s: float
    ) -> tuple[World, Decision, dict[str, tuple[int, int]], list[Change]]:
        """Blocks. Gives only the plans that differ from those held, which may be a former coordinator's."""
        world = self._surveyor.world(seen, listings, self.librarian.catalogue, at_s, self.dispatch.charts)
        decision = self._planner.plan(world)
        progress = {name: (len(parts), len(lacking(world, name, parts))) for name, parts in decision.holdings.items()}
        statuses = {node.name: node.status for node in seen if node.status}
        return world, decision, progress, list(self.plan_writer.changes(world, decision, statuses, held))
