"""Background copying: going through the load in order, and finding who in reach has what is lacking."""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from onboard.clock import now_s
from onboard.fetch.need import Need
from onboard.fetch.supply import Supply
from onboard.mesh.catalogue import Catalogue
from onboard.mesh.errands import Errands
from onboard.mesh.loader import Loader, Rank
from onboard.mesh.peer import Peer
from onboard.mesh.plan_pages import PlanPages, Sheet
from onboard.mesh.post import PostOffice
from onboard.mesh.transfers import Transfers
from onboard.store.records import Record
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import indices, key_id_of
from skycache.protocol.transfers import BATCHED_BYTES, QUESTION_PAGES

_REST_S = 0.25
_BREATH_S = 0.02
_URGENT_FIRST_S = 2  # so that endless urgent listings cannot stop the copying
_AGAIN_S = 5
_SURELY_AGAIN_S = 1800  # in case a question was lost, on a link that never starts afresh


class _Overtaken(Exception):
    """The load, or who is in reach, has changed."""


class Copier:
    def __init__(
        self,
        supply: Supply,
        catalogue: Catalogue,
        loader: Loader,
        pages: PlanPages,
        errands: Errands,
        post: PostOffice,
        transfers: Transfers,
    ) -> None:
        self._holdings, self._store, self._peers, self._catalogue = (
            supply.holdings,
            supply.store,
            supply.peers,
            catalogue,
        )
        self._loader, self._pages, self._errands, self._post, self._transfers = loader, pages, errands, post, transfers
        self._in_reach: list[Peer] = []
        self._offers: dict[tuple[Peer, Sheet], tuple[int, int | None]] = {}  # as of a fresh start; None: it cannot say
        self._peers.on_gain.append(self._gained)

    def _gained(self, peer: Peer, object_id: str) -> None:
        if sheet := self._pages.sheet_of(object_id):
            sheet.tried.pop(peer.name, None)
            self._offers.pop((peer, sheet), None)

    async def keep_copying(self) -> None:
        while True:
            patient_until_s, known = now_s() + _URGENT_FIRST_S, self._in_reach
            while now_s() < patient_until_s and any(p.is_hearing_urgent and p not in known for p in self._peers.all):
                await asyncio.sleep(_BREATH_S)
            self._in_reach = self._peers.in_reach
            await self._loader.review()
            try:
                if self._in_reach and not self._store.fault:
                    await self._copy()
                self._check()
                await self._peers.changed.wait(_REST_S if self._in_reach else 1)
            except _Overtaken:
                await asyncio.sleep(_BREATH_S)

    def _check(self) -> None:
        if self._loader.is_stale or self._in_reach != self._peers.in_reach:
            raise _Overtaken

    async def _copy(self) -> None:
        """One pass. It is cut short by news, but not before it has started something, or news could starve it."""
        self._transfers.begin_pass(self._check)
        for rank, parts in itertools.groupby(self._loader.parts, lambda part: part[0]):
            lacking = [(record, rest) for _, record, mask in parts if (rest := self._lacking(record.id, mask))]
            await self._bring(rank, lacking, {}, relayed=rank != Rank.PLANNED)
        if await _ask_for_listings(self._in_reach, self._loader.unlisted):
            self._check()
        await self._shed(self._post.plan.drops if self._post.plan else ())
        sheets = [sheet for sheet in self._loader.sheets if not sheet.is_done]
        for at, sheet in enumerate(sheets):
            if sheet.again_s <= now_s():
                sheet.reopen()
            if peers := self._untried(sheet):
                await self._copy_page(sheet, peers, sheets[at:])
                self._check()
        for sheet in [each for each in self._pages.sheets.values() if each.page.purpose == "drop" and not each.is_done]:
            sheet.is_done = await self._shed((await self._pages.items_of(sheet)).items())

    def _lacking(self, object_id: str, mask: int) -> int:
        return mask & ~(self._holdings.mask(object_id) or 0)

    def _untried(self, sheet: Sheet) -> list[Peer]:
        return [p for p in self._in_reach if not p.metered and sheet.tried.get(p.name) != p.holdings.fresh_starts]

    async def _offer(self, peer: Peer, sheets: Sequence[Sheet]) -> int | None:
        """Which items of the first page it holds. It has the pages too, so asking costs a few bytes for each."""
        if peer.holdings.is_whole or not sheets[0].number:
            return None
        if self._offers.get((peer, sheets[0]), (-1,))[0] != (as_of := peer.holdings.fresh_starts):
            asked = list(itertools.islice((each for each in sheets if peer in self._untried(each)), QUESTION_PAGES))
            self._offers = {pair: offer for pair, offer in self._offers.items() if pair[0] is not peer}
            self._offers |= {(peer, each): (as_of, None) for each in asked}
            answer = await peer.ask_about_pages({each.slot: each.number for each in asked if each.number})
            for each in asked:
                if (peer, each) in self._offers:  # unless it has gained some meanwhile
                    self._offers[peer, each] = as_of, answer.get(each.slot)
        return self._offers.pop((peer, sheets[0]), (0, None))[1]

    async def _copy_page(self, sheet: Sheet, peers: list[Peer], sheets: Sequence[Sheet]) -> None:
        is_rescue = sheet.page.purpose == "rescue"
        relayed = bool(self._post.plan and self._post.plan.relayed) or is_rescue
        offers = {peer: await self._offer(peer, sheets) for peer in peers}
        sheet.tried |= {peer.name: peer.holdings.fresh_starts for peer in peers}
        sheet.again_s = min(sheet.again_s, now_s() + _SURELY_AGAIN_S)
        if self._post.role == "ferry" and not is_rescue:  # listing its own plan to an anchor would waste their contact
            offers = {p: m for p, m in offers.items() if m is not None or p.holdings.is_whole or p.role == "ground"}
        if not relayed and all(mask == 0 for mask in offers.values()):
            return
        items = await self._pages.items_of(sheet)
        lacking = {each: rest for each, mask in items.items() if (rest := self._lacking(each, mask))}
        sheet.is_done = not lacking
        await asyncio.gather(*(peer.ask_about(lacking) for peer, mask in offers.items() if mask is None))
        holders = {
            each: peer
            for peer, mask in offers.items()
            for at, each in enumerate(items)
            if each in lacking and (peer.held(each) if mask is None else mask >> at & 1 and not peer.distrusted(each))
        }
        manifests = await self._catalogue.manifests(lacking if relayed else holders)
        unlisted = [each for each in holders if each not in manifests]
        if await _ask_for_listings(set(holders.values()), [key_id_of(each) for each in unlisted]):
            manifests |= await self._catalogue.manifests(unlisted)
        if relayed and len(holders) < len(manifests):  # what lies beyond a neighbour changes with no word from it
            sheet.again_s = min(sheet.again_s, now_s() + _AGAIN_S * len(sheets))
        if any(peer.distrusted(each) for peer in offers for each in lacking):
            sheet.again_s = min(sheet.again_s, now_s() + _AGAIN_S)
        try:
            parts = [(manifest, lacking[each]) for each, manifest in manifests.items()]
            await self._bring(Rank.PLANNED, parts, holders, relayed=relayed, failed=partial(_try_again, sheet))
        except _Overtaken:
            sheet.reopen()
            raise

    async def _bring(
        self,
        rank: Rank,
        parts: Sequence[tuple[Record, int]],
        holders: Mapping[str, Peer],
        *,
        relayed: bool,
        failed: Callable[[], None] = lambda: None,
    ) -> None:
        """The small ones in batches, then the rest."""
        parts = [(record, mask) for record, mask in parts if not self._transfers.is_batched(record.id)]
        unknown = (record.id for record, _ in parts if not (_is_small(record) and record.id in holders))
        await self._peers.ask_about(unknown, metered=rank != Rank.PLANNED)
        batches: dict[Peer, list[Manifest]] = {}
        single = []
        for record, mask in parts:
            peers = (holders.get(record.id), *(peer for peer in self._in_reach if peer.held(record.id)))
            peer = next((each for each in peers if each and not each.is_first_release and not each.metered), None)
            if peer and isinstance(record, Manifest) and _is_small(record):
                batches.setdefault(peer, []).append(record)
            else:
                single.append((record, mask))
        for peer, manifests in batches.items():
            await self._transfers.start_batches(rank, peer, manifests, failed)
        relayed |= bool(self._post.plan and self._post.plan.relayed)
        for record, mask in single:
            need = Need(background=True, metered=rank <= Rank.URGENT or self._errands.is_running(record.id))
            if relayed and mask & ~self._peers.mask(record.id):
                await self._peers.ask_around(record.id)
            for index in indices(mask & self._peers.mask(record.id, relays=relayed, metered=need.metered)):
                await self._transfers.start_segment(rank, record, index, need, failed)

    async def _shed(self, drops: Iterable[tuple[str, int]]) -> bool:
        """What has moved to a neighbour, once the neighbour says that it has it. Whether all of it has gone."""
        held = {
            each: mask
            for each, mask in drops
            if mask & (self._store.copies.held(each) or 0) & ~self._pages.get(each, 0)
        }
        await self._peers.ask_about(held)
        for object_id, mask in held.items():
            if (copy := self._store.find(object_id)) and self._peers.mask(object_id, relays=False) & mask == mask:
                self._store.shed(copy, mask & ~self._pages.get(object_id, 0))
        return False if held else self._pages.is_settled


async def _ask_for_listings(peers: Iterable[Peer], keys: Sequence[str]) -> bool:
    """So that content need not wait for the whole catalogue. Whether any came."""
    for peer in peers:
        if not peer.metered and await peer.ask_for_listings(keys):
            return True
    return False


def _is_small(record: Record) -> bool:
    return (record.size_bytes or math.inf) <= BATCHED_BYTES


def _try_again(sheet: Sheet) -> None:
    sheet.again_s = min(sheet.again_s, now_s() + 1)
