"""Telling the coordinator what is held, in pages. An object stays on its page, so only pages that change are sent."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Mapping
from functools import partial

from onboard.clock import now_s
from onboard.mesh.post import PostOffice
from onboard.store.holdings import Holdings
from onboard.store.packed import Packed
from skycache.protocol import reports
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Summary
from skycache.protocol.reports import PAGE_ITEMS, shard_of
from skycache.protocol.topics import NOTHING

log = logging.getLogger(__name__)

_TICK_S = 0.25
_QUIET_S = 1.5
_LONGEST_S = 5  # while the store keeps changing, since each report costs the link a few kB
_RECALL_SHARE = 0.25  # of the time, or it would hold up the first contact after a start
_AT_ONCE = 8 * PAGE_ITEMS
_SHARD_ITEMS = 12_000  # what fits the largest report that the first release takes


class HoldingsPages:
    """It lives in the archive's thread. While any member runs the first release, an id's page is its shard."""

    def __init__(self, post: PostOffice, *, is_sharded: bool) -> None:
        self.is_sharded, self.written = is_sharded, NOTHING
        self.where = Packed("I")
        self._post, self._topic = post, f"holdings/{post.name}"
        self._sizes: dict[int, int] = {}

    def _read(self, archive: Archive, page: int) -> dict[str, int]:
        with contextlib.suppress(ValueError):
            if held := archive.at(f"{self._topic}/{page}"):
                return reports.Holdings.model_validate_json(held.envelope.body).segments
        return {}

    def _write(self, archive: Archive, page: int, masks: dict[str, int]) -> None:
        is_current = archive.summaries.get(self._topic, NOTHING) == self.written
        body = reports.Holdings.model_construct(segments=masks).model_dump_json(exclude_defaults=True)
        archive.post("holdings", f"{self._post.name}/{page}", body, self._post.run_s(), self._post.first_number)
        self._sizes[page] = len(masks)
        self.written = archive.summaries[self._topic] if is_current else self.written

    def pages(self, archive: Archive) -> list[int]:
        self.written = archive.summaries.get(self._topic, NOTHING)
        return [int(slot.rpartition("/")[2]) for slot in archive.slots(self._topic)]

    def recall(self, page: int, archive: Archive) -> dict[str, int]:
        """What was reported there. Whatever does not belong there now is taken off."""
        masks = self._read(archive, page)
        fitting = (
            each for each in masks if not self.where.get(each) and (not self.is_sharded or shard_of(each) == page)
        )
        kept = {
            each: masks[each] for each in itertools.islice(fitting, _SHARD_ITEMS if self.is_sharded else PAGE_ITEMS)
        }
        self._sizes[page] = len(kept)
        for object_id in kept:
            self.where.put(object_id, page)
        if kept != masks:
            self._write(archive, page, kept)
        return kept

    def unreported(self, ids: list[str], archive: Archive) -> list[str]:
        return [object_id for object_id in ids if not self.where.get(object_id)]

    def _with_room(self, opened: Mapping[int, Mapping[str, int]]) -> int:
        """One that is being written anyway, or else the emptiest that is worth the sending, or else a new one."""
        roomy = (page for page, masks in reversed(opened.items()) if len(masks) < PAGE_ITEMS)  # type: ignore[call-overload]
        if (page := next(roomy, None)) is not None:
            return int(page)
        size, page = min(
            ((size, page) for page, size in self._sizes.items() if page not in opened), default=(PAGE_ITEMS, 0)
        )
        return page if size < PAGE_ITEMS // 2 else max((*self._sizes, *opened), default=-1) + 1

    def apply(self, changes: Mapping[str, int], archive: Archive) -> None:
        before: dict[int, dict[str, int]] = {}
        opened: dict[int, dict[str, int]] = {}
        for object_id, mask in changes.items():
            if not (row := self.where.get(object_id)) and not mask:
                continue
            page = row[0] if row else shard_of(object_id) if self.is_sharded else self._with_room(opened)
            if page not in opened:
                before[page] = self._read(archive, page)
                opened[page] = dict(before[page])
            if not mask:
                opened[page].pop(object_id, None)
                self.where.pop(object_id)
            elif row or len(opened[page]) < _SHARD_ITEMS:
                opened[page][object_id] = mask
                self.where.put(object_id, page)
            else:
                self._post.mailbag.dropped += 1
        for page, masks in opened.items():
            if masks != before[page]:
                self._write(archive, page, masks)


class HoldingsReport:
    def __init__(self, post: PostOffice, holdings: Holdings) -> None:
        self._post, self._holdings = post, holdings
        self._changed: set[str] = set()
        holdings.store.changes.listeners.append(self._changed.add)
        post.catalogue.on_listing.append(lambda key, _: self._changed.update(holdings.versions(key)))
        post.catalogue.on_void.append(lambda key: self._changed.update(holdings.versions(key)))

    async def _report(self, pages: HoldingsPages, ids: list[str]) -> None:
        """Pulled content is left out, and so is a copy from before its listing was known."""
        holdings, masks = self._holdings, {each: self._holdings.mask(each) or 0 for each in ids}
        copies = (
            holdings.store.copies.peek(each) for each in ids if masks[each] and not holdings.library.manifest(each)
        )
        doubtful = [copy.id for copy in copies if copy and not copy.pinned]
        listed = await self._post.catalogue.current(doubtful)
        masks |= {each: 0 for each in doubtful if each not in listed}
        await self._post.archivist.run(partial(pages.apply, masks))

    async def _recalled(self, *, is_sharded: bool) -> HoldingsPages:
        archivist, pages = self._post.archivist, HoldingsPages(self._post, is_sharded=is_sharded)
        await self._holdings.library.names()
        for page in await archivist.run(pages.pages):
            began_s, reported = now_s(), await archivist.run(partial(pages.recall, page))
            self._changed.update(each for each, mask in reported.items() if mask != self._holdings.mask(each))
            await asyncio.sleep((now_s() - began_s) / _RECALL_SHARE)
        ids = self._holdings.ids()
        while some := list(itertools.islice(ids, _AT_ONCE)):
            await self._report(pages, await archivist.run(partial(pages.unreported, some)))
        return pages

    def _summary(self) -> Summary:
        return self._post.archivist.topics[f"holdings/{self._post.name}"]

    async def keep_reporting(self) -> None:
        pages, count, reported_s, changed_s = None, 0, 0.0, 0.0
        while True:
            is_sharded = self._post.plan is not None and not self._post.plan.all_upgraded
            # Pages that it did not write have come back from before its disk was lost, or the archive has been.
            if not pages or pages.is_sharded != is_sharded or pages.written != self._summary():
                pages = await self._recalled(is_sharded=is_sharded)
            changed_s = changed_s if count == (count := len(self._changed)) else now_s()
            is_quiet = now_s() - changed_s > _QUIET_S
            if count and (is_quiet or now_s() - reported_s > _LONGEST_S or (count >= 4 * _AT_ONCE and not is_sharded)):
                ids, reported_s = sorted(self._changed, key=shard_of), now_s()
                self._changed.clear()
                for start in range(0, len(ids), _AT_ONCE):
                    await self._report(pages, ids[start : start + _AT_ONCE])
            await asyncio.sleep(_TICK_S)
