"""The pages of this node's plan, and so what is not to be evicted. Their items stay in the archive until needed."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from onboard.clock import now_s
from onboard.mesh.catalogue import Catalogue, Line
from onboard.mesh.post import PostOffice
from onboard.store.holdings import Holdings
from onboard.store.packed import Packed
from skycache.protocol.archive import Archive
from skycache.protocol.plans import Page, Plan
from skycache.protocol.reports import PAGE_ITEMS
from skycache.protocol.segments import manifest_bytes, mask_bytes, on_disk_bytes

_REST_S = 0.25
_SHARE = 0.05  # of the node's time, for going through the whole plan
_MEASURED_AT_ONCE = 1024


def page_in(archive: Archive, slot: str, number: int) -> Page | None:
    with contextlib.suppress(ValueError):
        if (held := archive.at(slot)) and held.envelope.number == number:
            return Page.model_validate_json(held.envelope.body)
    return None


@dataclass(slots=True, eq=False)
class Sheet:
    """What is remembered of a page."""

    slot: str
    number: int
    page: Page  # without its holdings, unless it was cut from a first release's plan, which is all in one envelope
    serial: int
    is_done: bool = False
    tried: dict[str, int] = field(default_factory=dict)  # the peers that have no more of it, each as of a fresh start
    again_s: float = math.inf

    def reopen(self) -> None:
        self.is_done, self.tried, self.again_s = False, {}, math.inf


class PlanPages(Mapping[str, int]):
    """As a mapping: the segments of each object that the node's load has."""

    def __init__(self, holdings: Holdings, post: PostOffice, catalogue: Catalogue) -> None:
        self.changes, self.arranged = 0, -1  # the second is the first, as of the last load
        self.first: Mapping[str, int] = {}  # the part of the load that is not in pages
        self.sheets: dict[str, Sheet] = {}
        self.planned_bytes = 0
        self.on_planned: Callable[[str], None] = lambda _: None  # for a copy that was here before
        self._holdings, self._store, self._post, self._catalogue = holdings, holdings.store, post, catalogue
        self._taken: set[Sheet] = set()
        self._indexed: set[Sheet] = set()
        self._by_serial: dict[int, Sheet] = {}
        self._serials = itertools.count()
        self._table, self._masks = Packed("I"), dict[str, int]()  # each id's sheet; its segments, unless just one
        self.is_known = False
        self._store.ledger.plan(self, ())
        self._store.changes.listeners.append(self._changed_here)
        catalogue.on_listing.append(self._listed)

    def __getitem__(self, object_id: str) -> int:
        if not self.is_known:  # nothing gives way until the plan has been read
            return -1
        paged = self._masks.get(object_id, 1) if self._table.get(object_id) else 0
        if not (mask := self.first.get(object_id, 0) | paged):
            raise KeyError(object_id)
        return mask

    def __iter__(self) -> Iterator[str]:
        yield from self.first
        yield from (object_id for object_id, _ in self._table if object_id not in self.first)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def is_settled(self) -> bool:
        """Whether what has left the load is no longer protected."""
        return self._indexed == self._taken

    def sheet_of(self, object_id: str) -> Sheet | None:
        row = self._table.get(object_id)
        return self._by_serial.get(row[0]) if row else None

    def has(self, object_id: str) -> bool:
        return object_id in self.first or self._table.get(object_id) is not None

    def is_rescued(self, object_id: str) -> bool:
        sheet = self.sheet_of(object_id)
        return sheet is not None and sheet.page.purpose == "rescue"

    def take(self, first: Mapping[str, int], sheets: Iterable[Sheet]) -> None:
        released, self.first, self._taken = self.first, first, set(sheets)
        self._store.ledger.plan(self, released)
        self._tell(object_id for object_id in first if object_id not in released)

    def _tell(self, ids: Iterable[str]) -> None:
        for object_id in ids:
            if self._store.copies.held(object_id):
                self.on_planned(object_id)

    def _listed(self, key: str, line: Line) -> None:
        if line.listing.manifest and (sheet := self.sheet_of(line.listing.manifest.id)) and not sheet.is_done:
            sheet.reopen()

    def _changed_here(self, object_id: str) -> None:
        sheet = self.sheet_of(object_id)
        if (
            sheet
            and (sheet.is_done or object_id not in self._masks)
            and self._lacks(object_id, self._masks.get(object_id, 1))
        ):
            sheet.reopen()

    def _lacks(self, object_id: str, mask: int) -> bool:
        return bool(mask & ~(self._holdings.mask(object_id) or 0))

    async def items_of(self, sheet: Sheet) -> Mapping[str, int]:
        """Empty if the page has been replaced."""
        if sheet.page.holdings:
            return sheet.page.holdings
        page = await self._post.archivist.run(lambda archive: page_in(archive, sheet.slot, sheet.number))
        return page.holdings if page else {}

    def _open(self, slot: str, number: int, page: Page, *, keep_items: bool = False) -> None:
        self._close(slot)
        sheet = Sheet(
            slot, number, page if keep_items else page.model_copy(update={"holdings": {}}), next(self._serials)
        )
        self.sheets[slot] = self._by_serial[sheet.serial] = sheet
        self.changes += 1
        if page.purpose != "drop":
            sheet.is_done = not any(itertools.starmap(self._lacks, page.holdings.items()))
            _index(self._table, self._masks, sheet, page.holdings)
            self._indexed.add(sheet)
            self._tell(page.holdings if self.is_known and page.firm else ())

    def _close(self, slot: str) -> None:
        if old := self.sheets.pop(slot, None):
            del self._by_serial[old.serial]
            self.changes += 1

    async def _read_pages(self) -> None:
        archivist, prefix = self._post.archivist, f"plan/{self._post.name}"
        numbers = await archivist.run(lambda archive: archive.slots(prefix))
        for slot in [slot for slot in self.sheets if slot.startswith(prefix) and slot not in numbers]:
            self._close(slot)
        for slot, number in reversed(numbers.items()):
            if slot not in self.sheets or self.sheets[slot].number != number:
                page = await archivist.run(lambda archive: page_in(archive, slot, number))  # noqa: B023
                self._open(slot, number, page or Page())

    async def _cut_up(self, plan: Plan | None) -> None:
        """What is past the first page of a plan from the first release."""
        for slot in [slot for slot in self.sheets if slot.isdigit()]:
            self._close(slot)
        for start in range(PAGE_ITEMS, len(plan.holdings), PAGE_ITEMS) if plan else ():
            assert plan
            masks = dict(plan.holdings[start : start + PAGE_ITEMS])
            sizes = ((each.size_bytes, masks[each.id]) for each in (await self._catalogue.manifests(masks)).values())
            room_bytes = sum(on_disk_bytes(mask_bytes(size, mask)) + manifest_bytes(size) for size, mask in sizes)
            page = Page.model_construct(holdings=masks, firm=start < plan.firm, tier=start, room_bytes=room_bytes)
            self._open(str(start), 0, page, keep_items=True)

    async def _index_again(self) -> None:
        table, masks, sheets = Packed("I"), dict[str, int](), set(self._taken)
        for sheet in sorted(sheets, key=lambda sheet: sheet.page.purpose == "rescue"):
            _index(table, masks, sheet, await self.items_of(sheet))
        self._table, self._masks, self._indexed = table, masks, sheets
        self._store.ledger.plan(self, self._store.copies.awake_ids())

    async def _measure(self) -> None:
        planned_bytes = 0
        for count, object_id in enumerate(self._store.copies.ids(), 1):
            if (mask := self.get(object_id)) and (copy := self._store.copies.peek(object_id)) and not copy.pinned:
                planned_bytes += copy.room_bytes(copy.held & mask)
            if count % _MEASURED_AT_ONCE == 0:
                await asyncio.sleep(0.05)
        self.planned_bytes = planned_bytes

    async def keep_reading(self) -> None:
        summary, cut, due_s, cut_due_s = None, None, 0.0, 0.0
        while True:
            if summary != (summary := self._post.archivist.topics[f"plan/{self._post.name}"]):
                await self._read_pages()
            plan = (
                self._post.plan if self._post.plan and self._post.plan.holdings[PAGE_ITEMS : PAGE_ITEMS + 1] else None
            )
            # The sizes are in the listings, which may come after the plan.
            if cut != (basis := plan and (self._post.plan_number, self._catalogue.changes)) and now_s() >= cut_due_s:
                cut, began_s = basis, now_s()
                await self._cut_up(plan)
                cut_due_s = now_s() + (now_s() - began_s) / _SHARE
            if not self.is_known and self.arranged >= 0:
                self.is_known = True
                self._store.ledger.plan(self, self._store.copies.awake_ids())
            if self._indexed != self._taken and self.arranged == self.changes and (began_s := now_s()) >= due_s:
                await self._index_again()
                due_s = now_s() + (now_s() - began_s) / _SHARE
            await self._post.changed.wait(_REST_S)

    async def keep_measuring(self) -> None:
        basis: object = None
        while True:
            began_s = now_s()
            if basis != (basis := (self._store.changes.cursor, self.first, self._indexed, self.is_known)):
                await self._measure()
            await asyncio.sleep(max(_REST_S, (now_s() - began_s) / _SHARE))


def _index(table: Packed, masks: dict[str, int], sheet: Sheet, holdings: Mapping[str, int]) -> None:
    for object_id, mask in holdings.items():
        table.put(object_id, sheet.serial)
        if mask != 1:
            masks[object_id] = masks.get(object_id, 0) | mask
