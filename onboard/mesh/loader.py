"""Gathering what this node should have, from urgent listings, wants and its plan, for `load` to arrange."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from itertools import islice

from onboard.clock import now_s
from onboard.fetch.editions import Editions
from onboard.fetch.supply import Supply
from onboard.mesh.catalogue import Line
from onboard.mesh.demand import DemandBook
from onboard.mesh.errands import Errands
from onboard.mesh.load import Wish, arrange, can_be_in_time
from onboard.mesh.plan_pages import PlanPages, Sheet
from onboard.mesh.post import PostOffice
from onboard.mesh.whole_sites import WholeSites, is_for_a_site
from onboard.store.records import Record
from skycache.protocol.archive import Archive
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Plan
from skycache.protocol.reports import PAGE_ITEMS, Want, Wants
from skycache.protocol.segments import key_id, key_id_of, mask_of
from skycache.protocol.topics import URGENT
from skycache.protocol.transfers import BATCHED_BYTES

_URGENT_AT_ONCE = 1000  # the newest. Older ones are in the plan too, and come with it.


class Rank(IntEnum):
    """Nothing starts across a link while something of an earlier rank is crossing."""

    NOTICE = 0
    URGENT = 1
    WANTED = 2
    PLANNED = 3


def _newest_urgent(archive: Archive) -> list[str]:
    return [held.envelope.key for _, _, held in islice(archive.newest_first(URGENT), _URGENT_AT_ONCE)]


class Loader:
    def __init__(
        self,
        supply: Supply,
        editions: Editions,
        errands: Errands,
        demand: DemandBook,
        wholes: WholeSites,
        post: PostOffice,
        pages: PlanPages,
    ) -> None:
        self.plan_number = 0  # of the plan in force, which is a moment behind the newest received
        self.parts: list[tuple[Rank, Record, int]] = []  # the most pressing first...
        self.sheets: list[Sheet] = []  # ...and then these
        self.unlisted: list[str] = []  # the keys of those at the head of the plan whose listings have yet to come
        self._holdings, self._store, self._peers = supply.holdings, supply.store, supply.peers
        self._editions, self._errands, self._demand, self._post, self._pages = editions, errands, demand, post, pages
        self._wholes = wholes
        self._lines: Mapping[str, Line] = {}
        self._records: dict[str, Record] = {}
        self._keys: set[str] = set()
        self._listings = 0
        self._basis: tuple[object, ...] = ()
        editions.catalogue.on_listing.append(self._listed)

    def _listed(self, key: str, line: Line) -> None:
        self._listings += key in self._keys

    def _news(self) -> tuple[object, ...]:
        post = self._post
        theirs = [post.mailbag.number(f"wants/{node}") for node in post.plan.serves] if post.plan else []
        counts = self._listings, self._demand.want_changes, self._errands.changes, self._pages.changes
        return post.plan_number, post.archivist.topics[URGENT], counts, theirs, self._next_stop()

    @property
    def is_stale(self) -> bool:
        return self._basis != self._news()

    async def review(self) -> None:
        await self._strike_off_filled_wants()
        if not self.is_stale:
            return
        wants = self._wants()
        self._errands.set(want for want in wants if want.pulled)
        basis, plan, number, pages = (
            self._news(),
            self._post.plan or Plan(),
            self._post.plan_number,
            self._pages.changes,
        )
        sheets, stop = list(self._pages.sheets.values()), self._next_stop()
        wants = await self._wholes.file_by_file(wants)
        urgent = await self._post.archivist.run(_newest_urgent)
        planned = (*plan.legs.get(stop or "", ()), *plan.holdings[:PAGE_ITEMS])
        self._keys = {*urgent, *(key_id(want.name) for want in wants), *(key_id_of(each) for each, _ in planned)}
        self._lines = await self._editions.catalogue.lines(self._keys, remember=True)
        self.unlisted = [key_id_of(each) for each, _ in planned if not self._manifest(each)]
        sheets = [each for each in sheets if each.page.purpose != "drop" and each.page.leg in (None, stop)]
        self._arrange(plan, urgent, wants, plan.legs.get(stop or "", ()), sheets)
        self._basis, self.plan_number, self._pages.arranged = basis, number, pages

    async def _strike_off_filled_wants(self) -> None:
        self._demand.forget_old(now_s())
        sites = [name for name, wanted in self._demand.wanted.items() if is_for_a_site(wanted.want)]
        for site in sites:
            if not (await self._wholes.survey(site)).lacking:
                self._demand.forget(site)
        files = (name for name, wanted in self._demand.wanted.items() if not wanted.want.pulled)
        keys = {name: key_id(name) for name in files if not name.endswith("/")}
        is_known = bool(self._post.plan) and not self._peers.are_catching_up
        lines = await self._editions.catalogue.lines(keys.values(), remember=True)
        for name, wanted in list(self._demand.wanted.items()):
            line = lines.get(keys.get(name, ""))
            if line and (manifest := line.listing.manifest):
                asked, held = wanted.want.segments, self._holdings.mask(manifest.id) or 0
                self._demand.still_lacking(name, manifest.all_segments & (-1 if asked is None else asked) & ~held)
            elif line or self._errands.has_filled(wanted.want) or (name in keys and is_known):
                self._demand.forget(name)  # withdrawn, filled, or there is no such name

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
                for wish in self._wishes(self._wanted_parts([want])):
                    is_aboard = bool((self._holdings.mask(wish.id) or 0) & wish.segments)
                    if can_be_in_time(want.patience_s - age_s, plan.leads_s.get(node, 0), is_aboard=is_aboard):
                        yield wish, want.askers

    def _next_stop(self) -> str | None:
        """For a ferry: the node after the one that it met last."""
        serves = self._post.plan.serves if self._post.plan else ()
        met = [peer for peer in self._peers.all if peer.contacts.began_s is not None and peer.role != "ferry"]
        last = max(met, key=lambda peer: peer.contacts.began_s or 0).name if met else None
        return serves[(serves.index(last) + 1) % len(serves) if last in serves else 0] if serves else None

    def _arrange(
        self, plan: Plan, urgent_keys: list[str], wants: list[Want], leg: Iterable[tuple[str, int]], sheets: list[Sheet]
    ) -> None:
        self._records = {}
        urgent = self._wishes(
            (line.listing.manifest, None)
            for line in filter(None, map(self._lines.get, urgent_keys))
            if line.listing.urgent
            and (self._post.role == "ferry" or line.listing.is_for(plan.area))
            and self._editions.validity(line) != "lapsed"
        )
        wanted, first = self._wishes(self._wanted_parts(wants)), plan.holdings[:PAGE_ITEMS]
        sheets.sort(key=lambda each: (each.page.purpose == "hold", each.page.tier, -each.number))
        # A page is one wish, as large as all that is on it. It is in the load whole or not at all.
        pages = {each: Wish(each.slot, each.page.room_bytes, mask_of(0, each.page.room_bytes)) for each in sheets}
        firm, guessed = (
            self._planned(part) + [wish for each, wish in pages.items() if each.page.firm == is_firm]
            for part, is_firm in (((*leg, *first[: plan.firm]), True), (first[plan.firm :], False))
        )
        room_bytes = self._store.ledger.capacity_bytes - self.master_bytes
        load = arrange(room_bytes, urgent, self._awaited(plan), wanted, firm + guessed, len(firm))
        by_slot = {wish.id: each for each, wish in pages.items() if load.get(wish.id, 0) == wish.segments}
        ranks = dict.fromkeys((wish.id for wish in wanted), Rank.WANTED)
        ranks |= {wish.id: Rank.URGENT if wish.size_bytes > BATCHED_BYTES else Rank.NOTICE for wish in urgent}
        own = {each: mask for each, mask in load.items() if each in self._records}
        self.parts = [(ranks.get(each, Rank.PLANNED), self._records[each], mask) for each, mask in own.items()]
        self.sheets = [by_slot[each] for each in load if each in by_slot]
        self._pages.take(own, [*self.sheets, *(each for each in sheets if not each.page.room_bytes)])

    @property
    def master_bytes(self) -> int:
        """What an anchor has pinned is in its plan, and counts there."""
        return 0 if self._post.role == "anchor" else self._store.ledger.pinned_bytes

    def _manifest(self, object_id: str) -> Manifest | None:
        line = self._lines.get(key_id_of(object_id))
        return line.manifest(object_id) if line else None

    def _planned(self, parts: Iterable[tuple[str, int]]) -> list[Wish]:
        return self._wishes((self._manifest(object_id), mask) for object_id, mask in parts)

    def _wanted_parts(self, wants: Iterable[Want]) -> Iterator[tuple[Record | None, int | None]]:
        for want in wants:
            yield self._wanted_part(want)
            yield from ((reply, None) for reply in self._errands.requisites_of(want))

    def _wanted_part(self, want: Want) -> tuple[Record | None, int | None]:
        """What has already come of one of our own wants is kept until the rest has."""
        if want.pulled:
            return self._errands.reply_for(want), None
        line = self._lines.get(key_id(want.name))
        manifest = line.listing.manifest if line else None
        if manifest and want.segments is not None and want.name in self._demand.wanted:
            return manifest, want.segments | (self._holdings.mask(manifest.id) or 0)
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
        copy = self._store.copies.peek(object_id) if self._post.role != "anchor" else None
        return bool(self._holdings.library.manifest(object_id) or (copy and copy.pinned and copy.complete))
