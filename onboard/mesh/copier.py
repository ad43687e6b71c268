"""Background copying: urgent content, then what residents are waiting for, then the plan."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterable, Iterator

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.fills import Fill
from onboard.fetch.keep import keep
from onboard.fetch.need import Need
from onboard.fetch.supply import Supply
from onboard.mesh.demand import DemandBook
from onboard.mesh.errands import Errands
from onboard.mesh.load import Wish, arrange, can_be_in_time
from onboard.mesh.post import PostOffice
from onboard.store.records import Record
from skycache.protocol.plans import Plan
from skycache.protocol.reports import Want, Wants
from skycache.protocol.segments import SEGMENT_BYTES, indices, mask_of, segment_bytes

_REST_S = 0.25
_IN_FLIGHT = 8
_YIELD_S = 0.05
_MAIL_FIRST_S = 2  # for each segment, so that endless mail cannot stop the copying


class Copier:
    def __init__(
        self, supply: Supply, editions: Editions, errands: Errands, demand: DemandBook, post: PostOffice
    ) -> None:
        self.plan_number = 0  # of the plan in force, which is a moment behind the newest received
        self._supply, self._store, self._peers = supply, supply.store, supply.peers
        self._editions, self._errands, self._demand, self._post = editions, errands, demand, post
        self._records: dict[str, Record] = {}
        self._load: dict[str, int] = {}
        self._urgent: list[str] = []
        self._wanted: set[str] = set()
        self._basis: tuple[object, ...] = ()
        self._catalogue_changes = -1
        self._flying: deque[tuple[Fill, int]] = deque()

    async def keep_copying(self) -> None:
        while True:
            began_s = now_s()
            self.review()
            busy_s = now_s() - began_s
            if not await self._copy():
                # However large the plan, looking through it takes a small part of the node's time.
                await asyncio.sleep(20 * busy_s)
                await self._peers.changed.wait(_REST_S if self._peers.in_reach else 1)

    def _news(self) -> tuple[object, ...]:
        post = self._post
        theirs = [post.mailbag.number(f"wants/{node}") for node in post.plan.serves] if post.plan else []
        return (
            post.plan_number,
            self._store.catalogue.changes,
            self._demand.want_changes,
            self._errands.changes,
            theirs,
            self._next_stop(),
        )

    def review(self) -> None:
        self._strike_off_filled_wants()
        if self._basis != self._news():
            wants = self._wants()
            self._errands.set(want for want in wants if want.pulled)
            self._basis, self._records = self._news(), {}
            self._load = self._arrange(wants)
            self._store.ledger.plan(self._load)
            self.plan_number = self._post.plan_number
        for object_id, mask in self._post.plan.drops if self._post.plan else ():
            if (copy := self._store.find(object_id)) and self._peers.mask(object_id, relays=False) & mask == mask:
                self._store.shed(copy, mask & ~self._load.get(object_id, 0))

    def _strike_off_filled_wants(self) -> None:
        self._demand.forget_old(now_s())
        for name, wanted in list(self._demand.wanted.items()):
            listing = None if wanted.want.pulled else self._store.catalogue.named(name)
            if listing and listing.manifest:
                manifest, asked = listing.manifest, wanted.want.segments
                held = self._supply.holdings.mask(manifest.id) or 0
                self._demand.still_lacking(name, manifest.all_segments & (-1 if asked is None else asked) & ~held)
            elif listing or self._errands.has_filled(wanted.want):
                self._demand.forget(name)
            elif not wanted.want.pulled and self._post.plan and not self._peers.are_catching_up:
                self._demand.forget(name)  # there is no such name

    def _wants(self) -> list[Want]:
        """Our own, and for a ferry those of the nodes that it serves, taken in turns so that none is starved."""
        queues = [[wanted.want for wanted in self._demand.wanted.values()], *(wants for _, wants, _ in self._carried())]
        turns = [
            (turn, want) for queue in queues for turn, want in enumerate(sorted(queue, key=lambda want: -want.askers))
        ]
        return [want for _, want in sorted(turns, key=lambda pair: pair[0])]

    def _carried(self) -> Iterator[tuple[str, list[Want], float]]:
        """Each node that we serve, its wants, and how old that news is."""
        for node in self._post.plan.serves if self._post.plan else ():
            if held := self._post.mailbag.get("wants", node):
                with contextlib.suppress(ValueError):
                    yield node, list(Wants.model_validate_json(held.envelope.body).wants), held.age_s(now_s())

    def _awaited(self, plan: Plan) -> Iterator[tuple[Wish, float]]:
        for node, wants, age_s in self._carried():
            for want in (want for want in wants if want.patience_s > age_s):
                for wish in self._wishes([self._wanted_part(want)]):
                    is_aboard = bool((self._supply.holdings.mask(wish.id) or 0) & wish.segments)
                    if can_be_in_time(want.patience_s - age_s, plan.leads_s.get(node, 0), is_aboard=is_aboard):
                        yield wish, want.askers

    def _next_stop(self) -> str | None:
        """For a ferry: the node after the one that it met last."""
        serves = self._post.plan.serves if self._post.plan else ()
        met = [peer for peer in self._peers.all if peer.contacts.began_s is not None and peer.role != "ferry"]
        last = max(met, key=lambda peer: peer.contacts.began_s or 0).name if met else None
        return serves[(serves.index(last) + 1) % len(serves) if last in serves else 0] if serves else None

    def _arrange(self, wants: list[Want]) -> dict[str, int]:
        catalogue, plan = self._store.catalogue, self._post.plan or Plan()
        if self._catalogue_changes != catalogue.changes:
            self._catalogue_changes = catalogue.changes
            self._urgent = [manifest.id for listing, manifest in catalogue if listing.urgent]
        urgent = self._wishes(
            (listing.manifest, None)
            for listing in filter(None, map(catalogue.keyed, self._urgent))
            if (self._post.role == "ferry" or listing.area in (None, plan.area))
            and not self._editions.has_lapsed(listing)
        )
        wanted = self._wishes(map(self._wanted_part, wants))
        self._wanted = {wish.id for wish in wanted}
        leg = plan.legs.get(self._next_stop() or "", ())
        firm, guessed = (
            self._wishes((catalogue.manifest(object_id), mask) for object_id, mask in part)
            for part in ((*leg, *plan.holdings[: plan.firm]), plan.holdings[plan.firm :])
        )
        room_bytes = self._store.ledger.capacity_bytes - self._store.pinned_bytes()
        return arrange(room_bytes, urgent, self._awaited(plan), wanted, firm + guessed, len(firm))

    def _wanted_part(self, want: Want) -> tuple[Record | None, int | None]:
        """What has already come of one of our own wants is kept until the rest has."""
        if want.pulled:
            return self._errands.reply_for(want), None
        listing = self._store.catalogue.named(want.name)
        manifest = listing.manifest if listing else None
        if manifest and want.segments is not None and want.name in self._demand.wanted:
            return manifest, want.segments | (self._supply.holdings.mask(manifest.id) or 0)
        return manifest, want.segments

    def _wishes(self, parts: Iterable[tuple[Record | None, int | None]]) -> list[Wish]:
        wishes = []
        for record, mask in parts:
            if record and record.size_bytes and not self._is_kept_anyway(record.id):
                self._records[record.id] = record
                wishes.append(
                    Wish(record.id, record.size_bytes, mask_of(0, record.size_bytes) & (-1 if mask is None else mask))
                )
        return wishes

    def _is_kept_anyway(self, object_id: str) -> bool:
        copy = self._store.find(object_id)
        return bool(self._supply.holdings.library.manifest(object_id) or (copy and copy.pinned))

    async def _copy(self) -> bool:
        """One pass, cut short by anything that may change the order. Whether anything came."""
        came = False
        in_reach = self._peers.in_reach
        for object_id, mask in self._load.items() if in_reach and not self._store.fault else ():
            copy = self._store.find(object_id)
            if not (lacking := mask & ~(copy.held if copy else 0)):
                continue
            need = Need(background=True, metered=object_id in self._urgent)
            is_pressing = need.metered or object_id in self._wanted or bool(self._post.plan and self._post.plan.relayed)
            if is_pressing and lacking & ~self._peers.mask(object_id):
                await self._peers.ask_around(object_id)
            need.metered |= self._errands.is_running(object_id)
            for index in indices(lacking & self._peers.mask(object_id, relays=is_pressing, metered=need.metered)):
                came |= await self._start(self._records[object_id], index, need)
                if self._basis != self._news() or in_reach != self._peers.in_reach:
                    return True
        while self._flying:
            came |= await self._land()
        return came

    async def _start(self, record: Record, index: int, need: Need) -> bool:
        """The link carries one large segment at a time, so that a cut loses little, or several small ones."""
        came, size_bytes = False, segment_bytes(record.size_bytes or 0, index)
        while len(self._flying) >= _IN_FLIGHT or (
            self._flying and sum(s for _, s in self._flying) + size_bytes > SEGMENT_BYTES
        ):
            came |= await self._land()
        patient_until_s = now_s() + _MAIL_FIRST_S
        while self._supply.for_residents or (self._peers.are_catching_up and now_s() < patient_until_s):
            await asyncio.sleep(_YIELD_S)
        is_outdated = record.kind == "published" and not self._store.catalogue.manifest(record.id)
        fill = self._supply.fills.get(record.id, index)
        if not is_outdated and (not fill or fill.is_settled):
            copy = self._store.acquire(record)
            try:
                if fill:  # it passed through before the plan wanted it, and is still in memory
                    came |= await keep(self._store, self._supply.fills, copy, fill)
                elif not copy.held >> index & 1:
                    self._flying.append((self._supply.order(copy, index, need), size_bytes))
            finally:
                self._store.release(copy)
        return came

    async def _land(self) -> bool:
        fill, _ = self._flying.popleft()
        while not fill.done:
            await fill.changed.wait()
        return fill.error is None
