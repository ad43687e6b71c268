"""The leading coordinator: its mailbag and database, and the loops that plan and give orders."""

import asyncio
import contextlib
import itertools
import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from coordinator.movement import passages
from coordinator.movement.controller import Controller
from coordinator.movement.records import FORMAT, Records
from coordinator.planning.ferry.loading import lacking
from coordinator.planning.planner import Planner
from coordinator.planning.world import Decision, World
from coordinator.service.clock_steps import ClockReading
from coordinator.service.dispatch import Dispatch
from coordinator.service.library import Librarian
from coordinator.service.plan_writer import Change, PlanWriter
from coordinator.service.state.audit import Audit
from coordinator.service.state.database import ENVELOPES, MEMOS, TROUBLE, Database, Deposed
from coordinator.service.state.fleet import Fleet
from coordinator.service.state.snapshot import Seen, Surveyor
from coordinator.settings import CoordinatorSettings, Station
from skycache.errors import UserError
from skycache.geo.terrain import Terrain
from skycache.geo.terrain_files import read_terrain, terrain_files
from skycache.protocol.archive import Archive
from skycache.protocol.cards import ENVELOPE
from skycache.protocol.envelopes import KINDS, Envelope, Kind, Summary
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import FROM_AUTHORITY, Held, Mailbag
from skycache.protocol.plans import TIMETABLE, Listing, Order, Timetable
from skycache.protocol.topics import Topics, is_archived, owner_of, topic_of
from skycache.protocol.voids import Void
from skycache.runtime.daemon import Signal, Tasks

log = logging.getLogger(__name__)

REPORT_CHARACTERS = 2 << 30
SETTLING_S = 3  # at a start, so that the fleet can say what it already has before anything is decided
_ADDRESSED: tuple[Kind, ...] = ("order", "plan")
_RECORDS, _CLOCK, _DEAD, _LATEST = "desk", "clock", "dead listings", "latest listing"  # their keys in the database
_TICK_S = 0.5
_TIMETABLE_S = 2
_AT_ONCE = 20  # nodes, before reports get their turn
_KEPT_AT_ONCE = 200
_VOIDING_S = 5
_PLANNING_SHARE = 0.25  # of the time, at most

now_s = time.monotonic


def _is_addressed(envelope: Envelope) -> bool:
    return envelope.kind in _ADDRESSED and envelope.key != TIMETABLE and not is_archived(envelope.slot)


class Coordinator:
    def __init__(self, settings: CoordinatorSettings, identity: Identity, database: Database) -> None:
        self.database = database
        self.mailbag = Mailbag(identity, REPORT_CHARACTERS)
        self.fleet, self.audit = Fleet(self.mailbag), Audit(database)
        self.archive, self.topics = Archive(sqlite3.connect(":memory:", isolation_level=None), self.mailbag), Topics()
        self.fleet.read(self.archive)
        self.librarian, self.plan_writer = Librarian(self.archive, self._issue), PlanWriter(self.archive)
        self.dispatch = Dispatch(
            settings, self.fleet, Controller(Records(), self._order, self.audit.add), self.stations
        )
        self.news = Signal()  # for everyone
        self.mail: defaultdict[str, Signal] = defaultdict(Signal)  # for one node
        self.world: World | None = None
        self.timetable = Timetable(unix_s=0), 0.0  # and when it was made
        self.progress: dict[str, tuple[int, int]] = {}  # by node: objects planned, and those of them that it lacks
        self.planning_s = 0.0
        self.plans_issued = 0
        self._surveyor, self._planner = Surveyor(settings), Planner(settings.planner)
        self._clock = ClockReading.now(self.librarian.last_number)
        self._stored: dict[str, str] = {}
        self._stored_dead = 0
        self._saved_ahead: Envelope | None = None
        self._is_issuing = False
        self._timetable_due_s = 0.0
        self._is_plan_stale = asyncio.Event()
        self._ferry_states: list[object] = []
        self._flights_told: list[int] = []
        self._terrain_files: list[tuple[Path, int, int]] = []  # each with its size and date
        self._direct: set[str] = set()
        self._carriers: set[str] = set()
        self.apply(settings)
        self.mailbag.on_change.append(self._announce)
        self.mailbag.on_dismissal.append(self.archive.forget)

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
        clock = ClockReading.model_validate_json(memos.get(_CLOCK, "{}"))
        stored: dict[Kind, list[tuple[Envelope, float]]] = {kind: [] for kind in KINDS}
        unix_s = time.time() - clock.step_s(self._clock)  # by the clock that dated the rows
        async for rows in self.database.rows(ENVELOPES):
            for _, text, saved_unix_s in rows:
                envelope = ENVELOPE.validate_json(text)
                stored[envelope.kind].append((envelope, max(0, unix_s - saved_unix_s)))
        if stored["member"] and not self.mailbag.is_genuine(stored["member"][0][0]):
            raise UserError("the database belongs to a fleet with other keys; use its key, or another database")
        for count, (envelope, since_s) in enumerate(pair for kind in KINDS for pair in stored[kind]):
            # As if received now: an order's date must never run ahead of its addressee's clock.
            bag = self.archive if is_archived(envelope.slot) else self.mailbag
            bag.keep(replace(envelope, age_s=envelope.age_s + since_s), now_s())
            if count % 1000 == 0:
                await asyncio.sleep(0)
        self.mailbag.on_change.append(lambda envelope: self._save(self.mailbag.at(envelope.slot)))
        self.archive.on_change.append(lambda held, _: self._save(held))
        for removals in (self.mailbag.on_removal, self.archive.on_removal):
            removals.append(lambda envelope: self.database.note(ENVELOPES, envelope.slot, None))
        self.librarian.dead.update(Void.model_validate_json(memos.get(_DEAD, "{}")).numbers())
        records = Records.model_validate_json(memos.get(_RECORDS, "{}"))
        if records.format > FORMAT:
            raise UserError("the database was written by a newer Skycache; upgrade this one")
        self.dispatch.controller.records = records.model_copy(update={"format": FORMAT})
        await self.audit.load()
        self.enrol(self.mailbag.identity)
        self._clock = (
            clock
            if clock.boot == self._clock.boot and memos.get(_CLOCK)
            else ClockReading.now(self.librarian.last_number)
        )
        self.librarian.last_number = max(self.librarian.last_number, int(memos.get(_LATEST, 0)))
        await self._notice_the_clock()
        self.announce_topics()

    def enrol(self, identity: Identity) -> None:
        for card in (identity.card, *identity.roster):
            self.mailbag.receive(card, now_s())

    def _save(self, held: Held | None) -> None:
        if held and held.envelope is not self._saved_ahead:
            self.database.note(ENVELOPES, held.envelope.slot, partial(self._row, held))

    @staticmethod
    def _row(held: Held) -> tuple[str, str, float]:
        return held.envelope.slot, ENVELOPE.dump_json(held.aged(now_s())).decode(), time.time()

    def _announce(self, envelope: Envelope) -> None:
        if _is_addressed(envelope):
            for name in (envelope.key, *(() if envelope.key in self._direct else self._carriers)):
                self.mail[name].send()
        elif envelope.kind in FROM_AUTHORITY:
            self.news.send()

    def announce_topics(self) -> None:
        """Not in the middle of a publication, so that no node sets out with half of it."""
        if self._is_issuing:
            return
        for topic, summary in self.archive.changed_topics().items():
            self.topics[topic] = summary
            if not (owner := owner_of(topic)):
                self.news.send()
            elif topic.startswith("plan/"):
                for name in (owner, *(() if owner in self._direct else self._carriers)):
                    self.mail[name].send()

    async def _issue(self, envelopes: Sequence[Envelope]) -> None:
        """They are saved in one transaction before any node can hear of them, so a crash leaves all or none."""
        if not self.database.leads:
            raise Deposed
        signed_s = now_s()
        for envelope in envelopes:
            self._save(Held(envelope, 0, signed_s))
        with contextlib.suppress(*TROUBLE):  # a withdrawal goes out all the same, and the operator is told
            await self.save()
        self._is_issuing = True
        try:
            for count, envelope in enumerate(envelopes, 1):
                self._saved_ahead = envelope
                self.archive.keep(envelope, signed_s)
                if count % _KEPT_AT_ONCE == 0:
                    await asyncio.sleep(0)
        finally:
            self._is_issuing = False
            self.announce_topics()

    def post(self, kind: Kind, key: str, body: str) -> int:
        """The coordinator signs only while it leads."""
        if not self.database.leads:
            raise Deposed
        return self.mailbag.post(kind, key, body, now_s()).number

    def _order(self, node: str, order: Order) -> int:
        return self.post("order", node, order.model_dump_json(exclude_defaults=True))

    def stations(self) -> Iterator[Station]:
        """Every node in good standing, whether or not the settings place it."""
        for name, member in self.mailbag.members.items():
            if not member.revoked and member.role != "operator" and member.role != "coordinator":
                if name not in self._stations or self._stations[name].role != member.role:
                    self._stations[name] = Station(name=name, role=member.role)
                yield self._stations[name]

    def suits(self, caller: str, envelope: Envelope) -> bool:
        """A node is given others' plans and orders only if it might be their way to them."""
        if is_archived(envelope.slot):
            return self._suits_topic(caller, topic_of(envelope))
        is_ours = not _is_addressed(envelope) or envelope.key == caller
        return is_ours or (caller in self._carriers and envelope.key not in self._direct)

    def _suits_topic(self, caller: str, topic: str) -> bool:
        if (owner := owner_of(topic)) in ("", caller):
            return True
        roles = {member.role for name in (owner, caller) if (member := self.mailbag.member(name))}
        return (
            topic.startswith("plan/") and caller in self._carriers and owner not in self._direct and roles != {"ferry"}
        )

    def topics_for(self, caller: str, mark: int) -> dict[str, Summary]:
        return self.topics.since(mark, partial(self._suits_topic, caller))

    def start(self, tasks: Tasks) -> None:
        for work in (self._keep_planning, self._keep_dispatching, self._keep_saving, self._keep_the_catalogue):
            tasks.keep_up(work)

    async def save(self) -> None:
        records = self.dispatch.controller.records.model_dump_json(exclude_defaults=True)
        memos = {_RECORDS: records, _CLOCK: self._clock.model_dump_json(), _LATEST: str(self.librarian.last_number)}
        if self._stored_dead != len(self.librarian.dead):
            self._stored_dead, memos[_DEAD] = len(self.librarian.dead), Void.of(self.librarian.dead).model_dump_json()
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
            self.post("plan", TIMETABLE, new.model_dump_json())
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
        away = nodes.keys() - direct if carriers - self._carriers else self._direct - direct
        self._direct, self._carriers = direct, carriers
        for name, kind in itertools.product(away, _ADDRESSED):
            self.mailbag.offer_again(kind, name)
        for topic in (f"plan/{name}" for name in away):
            self.topics[topic] = self.topics[topic]
        for name in carriers if away else ():
            self.mail[name].send()

    async def _keep_the_catalogue(self) -> None:
        await asyncio.sleep(SETTLING_S)
        with contextlib.suppress(Deposed):
            for tick in itertools.count():
                await self._notice_the_clock()
                for node in list(self.fleet.nodes.values()):
                    offer, node.offer = node.offer, None
                    if offer and offer.manifests:
                        await self.librarian.take_offer(offer.manifests, node.name)
                if tick * _TICK_S % _VOIDING_S == 0:
                    await self._void_old_withdrawals()
                await asyncio.sleep(_TICK_S)

    async def _notice_the_clock(self) -> None:
        clock = ClockReading.now(self._clock.after_listing)
        if step_s := self._clock.step_s(clock):
            log.warning(
                "this computer's date has been changed by %.0f s; notices keep the time that they had left", step_s
            )
            self._clock = clock
            await self.librarian.shift_dates(round(step_s), clock.after_listing)

    async def _void_old_withdrawals(self) -> None:
        """The first release knows no voids, so it needs every withdrawal by name."""
        nodes = [(station.role, self.fleet[station.name]) for station in self.stations()]
        grounds = [node for role, node in nodes if role == "ground"]
        if all(not node.status or node.status.protocol > 1 for _, node in nodes):
            await self.librarian.void_old_withdrawals(lambda each: any(node.held(each) for node in grounds), now_s())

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
                self.plan_writer.posted_head(change, self.post("plan", change.name, change.head))
            self.progress[change.name] = progress.get(change.name, (0, 0))
            self.plans_issued += 1
            self.announce_topics()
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
