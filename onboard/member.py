"""What a key adds to a node: peers, the coordinator, reports, background copying and flight."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

import aiohttp

from onboard.clock import BOOT_ID, now_s
from onboard.mesh.batches import BatchRoutes
from onboard.mesh.copier import Copier
from onboard.mesh.custodian import Custodian
from onboard.mesh.errands import Errands
from onboard.mesh.holdings_report import HoldingsReport
from onboard.mesh.link import Link
from onboard.mesh.loader import Loader
from onboard.mesh.peer import Peer
from onboard.mesh.plan_pages import PlanPages
from onboard.mesh.post import PostOffice
from onboard.mesh.reporter import Offerer, Reporter
from onboard.mesh.routes import PeerRoutes
from onboard.mesh.transfers import Transfers
from onboard.mesh.uploads import UploadRoutes
from onboard.node import Node
from onboard.rules.carrying import Standing
from skycache.node_settings import NodeSettings
from skycache.protocol import reports
from skycache.protocol.client import FleetClient, new_session

if TYPE_CHECKING:
    from onboard.flight.pilot import Pilot

_METERED_CONNECT_S = 8  # a satellite's round trip can take seconds
_POLICY_S = 30


class Member:
    def __init__(
        self,
        node: Node,
        post: PostOffice,
        fleet_url: str,
        near: aiohttp.ClientSession,
        far: aiohttp.ClientSession,
    ) -> None:
        self.pilot: Pilot | None = None
        self._node, self._post, self._fleet_url, self._near, self._far = node, post, fleet_url, near, far
        self._links: dict[tuple[str, bool | None], tuple[Link, asyncio.Task[None]]] = {}
        self._errands = Errands(node.supply, node.puller.versions, node.mounts, node.gatherer.documents)
        self._pages = PlanPages(node.holdings, post, post.catalogue)
        self._loader = Loader(node.supply, node.editions, self._errands, node.demand, node.wholes, post, self._pages)
        self._custodian = Custodian(node.store, node.editions, post, node.peers, self._pages)
        self.reporter = Reporter(post, node.demand, self.status)
        routes = PeerRoutes(node.supply, node.puller, node.gatherer, node.mounts, node.uplink, post, node.wall)
        node.api.include_router(routes.router)
        node.api.include_router(BatchRoutes(node.holdings, post, routes.giving_way).router)
        node.api.include_router(UploadRoutes(node.store, node.editions, self._custodian).router)
        node.metrics.plan_number.set_function(lambda: self._loader.plan_number)
        node.metrics.rejected_envelopes.set_function(lambda: post.mailbag.rejected)
        node.metrics.dropped_reports.set_function(lambda: post.mailbag.dropped)
        node.planned_bytes, post.standing = lambda: self._pages.planned_bytes, self._standing
        post.archivist.on_change.append(node.peers.changed.send)

    def _standing(self) -> Standing:
        peers = self._node.peers
        has_neighbours = any(peer.role != "ferry" and not peer.metered for peer in peers.in_reach)
        return Standing(self._post.name, self._post.role, any(link.in_reach for link in peers.others), has_neighbours)

    def start(self) -> None:
        node, post, pages = self._node, self._post, self._pages
        transfers = Transfers(node.supply, node.metrics, node.tasks)
        for work in (
            self.reporter.keep_reporting,
            self.reporter.keep_reporting_demand,
            HoldingsReport(post, node.holdings).keep_reporting,
            Copier(node.supply, post.catalogue, self._loader, pages, self._errands, post, transfers).keep_copying,
            pages.keep_reading,
            pages.keep_measuring,
            self._custodian.keep_watching,
            self._custodian.keep_going_round,
            self._errands.keep_running,
            post.archivist.keep_saving,
            post.keep_tidy,
            self._keep_advising,
        ):
            node.tasks.keep_up(work)
        if post.role == "ground":
            offerer = Offerer(post, node.holdings.library, self.reporter)
            node.store.changes.listeners.append(offerer.changed)
            node.tasks.keep_up(offerer.keep_offering)
        self.apply(node.settings)

    def apply(self, settings: NodeSettings) -> None:
        node, post = self._node, self._post
        wanted = [
            *((peer.url, peer.metered) for peer in settings.peers),
            *((url, None) for url in settings.coordinator),
        ]
        for key in self._links.keys() - wanted:
            link, task = self._links.pop(key)
            task.cancel()
            link.lose("it is no longer in the settings")
        for url, metered in wanted:
            if (url, metered) not in self._links:
                client = FleetClient(
                    self._near if metered is False else self._far, url, post.mailbag.identity, post.is_current
                )
                link = (
                    Link(client, post)
                    if metered is None
                    else Peer(client, post, node.uplink, node.peers.changed, node.peers.gained, metered=metered)
                )
                self._links[url, metered] = link, node.tasks.keep_up(link.keep)
        node.peers.all = [link for link, _ in self._links.values() if isinstance(link, Peer)]
        node.peers.others = [link for link, _ in self._links.values() if not isinstance(link, Peer)]

    def status(self) -> reports.Status:
        node = self._node
        links = [
            reports.Link(
                node=peer.name,
                metered=peer.metered,
                bytes_per_s=peer.bytes_per_s and round(peer.bytes_per_s),
                delay_s=peer.delay_s and round(peer.delay_s, 4),
                contact_s=peer.contacts.length_s and round(peer.contacts.length_s, 1),
            )
            for peer in node.peers.in_reach[:256]
        ]
        return reports.Status(
            time=reports.NodeTime(boot=BOOT_ID, monotonic_s=round(now_s(), 2)),
            fleet_url=node.settings.fleet_url or self._fleet_url,
            capacity_bytes=node.store.ledger.capacity_bytes,
            used_bytes=node.store.ledger.used_bytes,
            pinned_bytes=self._loader.master_bytes,
            policy=node.settings.policy,
            plan_number=self._loader.plan_number,
            uplink=node.settings.uplink.enabled and bool(node.mounts.origins or any(p.metered for p in node.peers.all)),
            users=node.demand.users(now_s()),
            user_limit=node.settings.user_limit,
            links=tuple(links),
            figures=node.metrics.figures(),
            flight=self.pilot.status() if self.pilot else None,
            protocol=reports.PROTOCOL,
            unreadable_files=node.store.ledger.unreadable_files,
            unfinished=self._custodian.unfinished.largest(),
            unfinished_files=len(self._custodian.unfinished),
        )

    async def _keep_advising(self) -> None:
        """Tell the eviction policy what only the mesh knows."""
        policy = self._node.store.ledger.policy
        while True:
            passing = [
                p.contacts.length_s * p.bytes_per_s
                for p in self._node.peers.all
                if p.contacts.length_s and p.bytes_per_s
            ]
            policy.advise(
                sum(passing) / len(passing) if passing else None,
                self._post.plan.popularity if self._post.plan else {},
            )
            await asyncio.sleep(_POLICY_S)


@contextlib.asynccontextmanager
async def join_fleet(node: Node, post: PostOffice, fleet_url: str) -> AsyncIterator[Member]:
    async with (
        new_session() as near,
        new_session(_METERED_CONNECT_S) as far,
        contextlib.AsyncExitStack() as stack,
    ):
        member = Member(node, post, fleet_url, near, far)
        if node.settings.flight:
            # Imported only where there is an aircraft: MAVSDK and pymavlink are large.
            from onboard.flight.pilot import open_pilot

            pilot = open_pilot(node.settings.flight, node.settings.data, post, node.wall, node.metrics)
            member.pilot = await stack.enter_async_context(pilot)
        member.start()
        try:
            yield member
        finally:
            await node.tasks.close()
            await member.reporter.report_demand()
