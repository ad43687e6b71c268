"""The node, put together: what serves residents, with or without a fleet."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Callable
from functools import partial

from onboard.clock import WallClock, now_s
from onboard.fetch.editions import Editions
from onboard.fetch.gatherer import Gatherer
from onboard.fetch.mounts import Mounts
from onboard.fetch.origin import Origin
from onboard.fetch.puller import Puller
from onboard.fetch.supply import Supply
from onboard.fetch.uplink import Spending, Uplink
from onboard.mesh.demand import DemandBook
from onboard.mesh.directory import Directory
from onboard.mesh.peers import Peers
from onboard.mesh.post import PostOffice
from onboard.mesh.timetable import Timetable
from onboard.mesh.whole_sites import WholeSites
from onboard.metrics import Metrics
from onboard.portal.cautions import translation_cautions
from onboard.portal.portal import Portal
from onboard.portal.shelf import Shelf
from onboard.serve.archives import Archives
from onboard.serve.clients import Clients
from onboard.serve.contents import Contents
from onboard.serve.published import Published
from onboard.serve.pulled import Pulled
from onboard.serve.router import Router
from onboard.serve.sites import Sites
from onboard.serve.waiting import WaitingRoom
from onboard.store.holdings import Holdings
from onboard.store.ledger import Ledger
from onboard.store.library import Library
from onboard.store.policies import make_policy
from onboard.store.store import Store, open_store
from onboard.store.upkeep import keep_calling_the_roll, keep_scrubbing, keep_tidy
from skycache.node_settings import NodeSettings
from skycache.protocol.guard import Guard
from skycache.protocol.keys import Identity
from skycache.runtime.daemon import Tasks, allow_many_files
from skycache.runtime.server import api, serve

log = logging.getLogger(__name__)

_SPARE_FILES = 400


class Node:
    def __init__(
        self,
        settings: NodeSettings,
        store: Store,
        metrics: Metrics,
        identity: Identity | None,
        spending: Spending,
    ) -> None:
        self.settings, self.store, self.metrics = settings, store, metrics
        self.tasks, self.wall, self.peers, self.mounts, self.demand = (
            Tasks(),
            WallClock(),
            Peers(),
            Mounts(),
            DemandBook(),
        )
        self.holdings = Holdings(store, Library(settings.library, store.index, store.changes))
        self.uplink = Uplink(settings.uplink, spending, store.run_s, metrics)
        self.supply = Supply(self.holdings, self.peers, metrics, self.tasks)
        self.puller = Puller(self.supply, self.tasks)
        self.gatherer = Gatherer(self.puller, self.supply, self.mounts, self.tasks)
        self.editions = Editions(
            self.supply, self.wall, self.tasks, is_ground=bool(identity and identity.member.role == "ground")
        )
        self.post = PostOffice(identity, store, self.wall, self.editions.catalogue) if identity else None
        self.room = WaitingRoom(Timetable(self.peers, self.post), self.peers, self.demand, metrics)
        published = Published(self.supply, self.editions, self.uplink, self.demand, self.room)
        self.directory = Directory(self.editions, self.holdings.library)
        self.wholes, archives = WholeSites(self.directory, self.holdings), Archives(published, settings.capacity_bytes)
        shelf = Shelf(self.supply, self.editions, self.directory, self.wholes, archives, self.room, self.post)
        self.portal = Portal(
            shelf, self.editions, Contents(published), self.wholes, archives, self.demand, self.room, self.mounts
        )
        pulled = Pulled(self.puller, self.supply, self.room, self.demand, self.gatherer, self.tasks)
        router = Router(Sites(published, self.directory, self.portal), pulled, self.mounts, self.portal)
        self.clients = Clients(router, settings.limits, metrics)
        self.api = api("Skycache node", metrics.registry)
        self.api.add_middleware(Guard, mailbag=self.post.mailbag if self.post else None, clock_s=now_s)
        self.planned_bytes: Callable[[], int] = int
        self._origins: list[Origin] = []  # also those that a reload has unmounted, for downloads that go on
        metrics.users.set_function(lambda: self.demand.users(now_s()))
        metrics.wants.set_function(lambda: len(self.demand.wanted))
        metrics.dropped_wants.set_function(lambda: self.demand.dropped_wants)
        metrics.bytes_by_class = self._bytes_by_class
        metrics.library_files = self.holdings.library.counts
        metrics.library_faulty.set_function(lambda: self.holdings.library.is_faulty)
        metrics.peers.set_function(lambda: len(self.peers.in_reach))

    def _bytes_by_class(self) -> dict[str, int]:
        ledger = self.store.ledger
        planned_bytes = min(self.planned_bytes(), unpinned_bytes := ledger.used_bytes - ledger.pinned_bytes)
        return {"pinned": ledger.pinned_bytes, "planned": planned_bytes, "cached": unpinned_bytes - planned_bytes}

    def apply(self, settings: NodeSettings) -> None:
        """The settings that can change while the node runs."""
        for wanted in settings.origin:
            if not any(origin.settings == wanted for origin in self._origins):
                self._origins.append(Origin(wanted, self.uplink))
        self.settings = settings
        self.mounts.set(origin for origin in self._origins if origin.settings in settings.origin)
        self.uplink.settings, self.portal.settings = settings.uplink, settings.portal
        for text in translation_cautions(settings.portal):
            log.warning("%s", text)
        self.room.tolerable_delay_s = settings.tolerable_delay_s
        self.metrics.user_limit.set(settings.user_limit)
        # A connection takes two descriptors, and one more for its file or its origin.
        affordable = max(16, (allow_many_files() - _SPARE_FILES) // 3)
        self.clients.limits = settings.limits.model_copy(
            update={"connections": min(settings.limits.connections, affordable)}
        )

    async def serve(self, users: socket.socket, fleet: socket.socket, stop: asyncio.Event) -> None:
        for work in (self.holdings.library.keep_current, self.clients.keep_sweeping, self._keep_house):
            self.tasks.keep_up(work)
        self.tasks.keep_up(self.directory.keep_filing)
        for upkeep in (keep_tidy, keep_scrubbing, keep_calling_the_roll):
            self.tasks.keep_up(partial(upkeep, self.store))
        await asyncio.gather(serve(self.api, fleet, stop), serve(self.api, users, stop, self.clients.protocol))

    async def _keep_house(self) -> None:
        spent = self.uplink.spending.model_dump_json()
        while True:
            if spent != (spent := self.uplink.spending.model_dump_json()):
                self.store.index.memo("uplink", self.uplink.spending.model_dump_json)
                self.store.index.thrift.hurry(now_s())
            self.supply.fills.drop_unread()
            await asyncio.sleep(5)

    async def close(self) -> None:
        await self.tasks.close()
        self.holdings.library.close()
        self.store.index.memo("uplink", self.uplink.spending.model_dump_json)
        for origin in self._origins:
            await origin.close()
        if self.post:
            await self.post.archivist.close()


@contextlib.asynccontextmanager
async def open_node(settings: NodeSettings, identity: Identity | None) -> AsyncIterator[Node]:
    metrics = Metrics()
    ledger = Ledger(settings.capacity_bytes, make_policy(settings.policy, settings.capacity_bytes), settings.ageing)
    async with open_store(settings.data, ledger, settings.free_floor_bytes, metrics) as store:
        try:
            spending = Spending.model_validate_json((await store.index.memos()).get("uplink", "{}"))
        except ValueError:
            spending = Spending()
        node = Node(settings, store, metrics, identity, spending)
        try:
            node.apply(settings)
            if node.post:
                await node.post.load()
            yield node
        finally:
            await node.close()
