"""All the other nodes that this one may meet."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

from onboard.clock import now_s
from onboard.fetch.need import Need
from onboard.fetch.recent import Recent
from onboard.mesh.link import Link
from onboard.mesh.peer import Peer
from onboard.rules.providers import ranked
from skycache.runtime.daemon import Signal

_ASK_AROUND_S = 2
_HASTY_S = 1


class Peers:
    def __init__(self) -> None:
        self.all: list[Peer] = []
        self.others: list[Link] = []  # coordinators
        self.changed = Signal()  # someone came or went, or holds something new
        self.on_gain: list[Callable[[Peer, str], None]] = []
        self._asked = Recent()

    def gained(self, peer: Peer, object_id: str) -> None:
        for listener in self.on_gain:
            listener(peer, object_id)

    @property
    def in_reach(self) -> list[Peer]:
        return [peer for peer in self.all if peer.in_reach]

    @property
    def are_catching_up(self) -> bool:
        """Whether envelopes are still coming in, so that the catalogue may be incomplete."""
        return any(link.is_catching_up for link in (*self.all, *self.others))

    def mask(self, object_id: str, *, ferries: bool = True, relays: bool = True, metered: bool = False) -> int:
        """The segments that can be had from peers now."""
        mask = 0
        for peer in self.in_reach:
            if (metered or not peer.metered) and (ferries or peer.role != "ferry"):
                mask |= peer.held(object_id)
                if relays and (reach := peer.relayed(object_id)):
                    mask |= reach.free | (reach.metered if metered else 0)
        return mask

    def providers(self, object_id: str, index: int, size_bytes: int, need: Need) -> list[Peer]:
        """Best first."""
        prospects = {peer: prospect for peer in self.in_reach if (prospect := peer.prospect(object_id, index))}
        allowed = {peer: prospect for peer, prospect in prospects.items() if need.metered or not prospect.metered}
        return ranked(allowed, size_bytes, need.bytes_per_s)

    def versions(self, key_id: str) -> list[tuple[Peer, str]]:
        return [
            (peer, object_id)
            for peer in self.in_reach
            if not peer.metered
            for object_id in peer.holdings.versions(key_id)
        ]

    async def ask_about(self, ids: Iterable[str], *, hastily: bool = False, metered: bool = True) -> None:
        """Have those in reach say what they hold of these. A resident does not wait long for one that has just left."""
        peers = [peer for peer in self.in_reach if not peer.holdings.is_whole and (metered or not peer.metered)]
        if peers and (some := list(ids)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_HASTY_S if hastily else None):
                    await asyncio.gather(*(peer.ask_about(some) for peer in peers))

    async def ask_around(self, object_id: str) -> None:
        """Find out who could relay an object that nobody in reach holds."""
        await self.ask_about([object_id])
        if now_s() - self._asked.when_s(object_id) > _ASK_AROUND_S:
            await asyncio.gather(*(peer.ask_reach(object_id) for peer in self.in_reach if not peer.metered))
            self._asked.note(object_id, now_s())
