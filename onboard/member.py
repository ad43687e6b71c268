"""What a key adds to a node: peers, the coordinator, reports, background copying and flight."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

import aiohttp

from onboard.clock import BOOT_ID, now_s
from onboard.mesh.copier import Copier
from onboard.mesh.errands import Errands
from onboard.mesh.link import Link
from onboard.mesh.peer import Peer
from onboard.mesh.post import PostOffice
from onboard.mesh.reporter import Reporter
from onboard.mesh.routes import PeerRoutes
from onboard.mesh.uploads import UploadRoutes
from onboard.node import Node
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
        node.api.include_router(PeerRoutes(node.supply, node.puller, node.mounts, node.uplink, post, node.wall).router)
        node.api.include_router(UploadRoutes(node.store, node.editions).router)
        self._errands = Errands(node.supply, node.puller.versions, node.mounts)
        self._copier = Copier(node.supply, node.editions, self._errands, node.demand, post)
        node.metrics.plan_number.set_function(lambda: self._copier.plan_number)
        node.metrics.rejected_envelopes.set_function(lambda: post.mailbag.rejected)

    def start(self) -> None:
        node, post = self._node, self._post
        reporter = Reporter(post, node.holdings, node.demand, self.status)
        self._copier.review()  # before anything can be evicted
        for work in (
            reporter.keep_reporting,
            self._copier.keep_copying,
            self._errands.keep_running,
            self._keep_saving,
            self._keep_advising,
        ):
            node.tasks.keep_up(work)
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
                    else Peer(client, post, node.uplink, node.peers.changed, metered=metered)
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
            pinned_bytes=node.store.pinned_bytes(),
            policy=node.settings.policy,
            plan_number=self._copier.plan_number,
            uplink=node.settings.uplink.enabled and bool(node.mounts.origins or any(p.metered for p in node.peers.all)),
            users=node.demand.users(now_s()),
            user_limit=node.settings.user_limit,
            links=tuple(links),
            figures=node.metrics.figures(),
            flight=self.pilot.status() if self.pilot else None,
        )

    async def _keep_saving(self) -> None:
        """A withdrawal or a revocation must outlive a power cut that comes soon after it."""
        while True:
            await self._post.pressing.wait()
            self._post.pressing.clear()
            await self._node.store.flush()
            await asyncio.sleep(1)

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
