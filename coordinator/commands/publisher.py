"""The steps of `skycache publish`: every file goes to the ground node, and only then are they all listed at once."""

import asyncio
import os
import secrets
import threading
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from coordinator.commands.operator import Conflict, Operator
from coordinator.messages import Publication, Published, Terms
from coordinator.upload import Source, Uploader
from coordinator.vetting import vet
from skycache.errors import UserError
from skycache.protocol.folder import Found, read_manifest, stamp_of
from skycache.protocol.sites import is_page
from skycache.protocol.transfers import in_groups
from skycache.protocol.writers import is_being_written

T = TypeVar("T")

_AT_ONCE = 3
_GROUP_FILES, _GROUP_BYTES = 500, 64 << 20
_PART_FILES, _PART_HASHES = 2000, 100_000
_ROUNDS = 3
_LISTED_PER_S = 500  # at the least


async def _for_each(things: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    queue = iter(things)

    async def worker() -> None:
        for thing in queue:
            await work(thing)

    workers = [asyncio.create_task(worker()) for _ in range(_AT_ONCE)]
    try:
        await asyncio.gather(*workers)
    finally:
        for each in workers:
            each.cancel()
        await asyncio.gather(*workers, return_exceptions=True)


def _read(files: Sequence[Found], stop: threading.Event) -> list[Source]:
    sources = []
    for found in files:
        try:
            if is_being_written(found.path):
                raise OSError(0, "another program is still writing it")
            sources.append(Source(found.path, read_manifest(found, stop)))
        except OSError as error:
            raise UserError(f"cannot read {found.path}: {error.strerror}; run this again when it is ready") from None
    return sources


def _require_unchanged(files: Sequence[Found]) -> None:
    for found in files:
        try:
            is_unchanged = stamp_of(os.stat(found.path)) == found.stamp  # noqa: PTH116 - a Path for each is slow
        except OSError:
            is_unchanged = False
        if not is_unchanged:
            raise UserError(f"{found.path} changed while it was being published; run this again when it is ready")


class Publisher:
    def __init__(self, operator: Operator, uploader: Uploader, terms: Terms | None) -> None:
        self._operator, self._uploader, self._terms = operator, uploader, terms
        self._groups: list[list[Source]] = []
        self._is_urgent = bool(terms and terms.urgent)
        self.kept_terms = self.lapsed = 0
        self.cautions: list[str] = []

    async def _begin(self) -> None:
        self._uploader.after = (await self._operator.ask(Published, "publish", Publication(manifests=()))).after

    async def upload(self, files: Sequence[Found]) -> None:
        stop = threading.Event()

        async def send(group: list[Found]) -> None:
            self._groups.append(sources := await asyncio.to_thread(_read, group, stop))
            await asyncio.to_thread(vet, sources, urgent=self._is_urgent)  # a refusal comes before the upload
            await self._uploader.send(sources)

        await self._begin()
        try:
            await _for_each(in_groups(files, lambda found: found.size_bytes, _GROUP_BYTES, _GROUP_FILES), send)
        finally:
            stop.set()
        await asyncio.to_thread(_require_unchanged, files)
        sources = (source for group in self._groups for source in group)
        self.cautions = await asyncio.to_thread(vet, sources, urgent=self._is_urgent)

    async def _check(self) -> None:
        """Whatever the ground node has lost or let go of meanwhile is sent again."""
        self._uploader.advance = lambda _: None
        for _ in range(_ROUNDS):
            sent_bytes = self._uploader.sent_bytes
            await _for_each(self._groups, self._uploader.send)
            if sent_bytes == self._uploader.sent_bytes:
                return
        raise UserError("the ground node keeps losing what it is sent; stop it, and run `skycache fsck` there")

    async def _list(self) -> list[str]:
        # The newest listings travel first, so a site's pages are listed before what they show, and arrive after it.
        manifests = [source.manifest for group in self._groups for source in group]
        manifests.sort(key=lambda each: (not is_page(each.content_type), each.name))
        parts = list(in_groups(manifests, lambda each: len(each.hashes), _PART_HASHES, _PART_FILES))
        draft = Publication(manifests=(), terms=self._terms, after=self._uploader.after, draft=secrets.token_hex(8))
        answers, patience_s = [], 20 + len(manifests) / _LISTED_PER_S
        for number, part in enumerate(parts):
            publication = draft.model_copy(
                update={"manifests": tuple(part), "part": number, "more": number < len(parts) - 1}
            )
            answers.append(await self._operator.ask(Published, "publish", publication, patience_s))
        self.kept_terms, self.lapsed = sum(each.kept_terms for each in answers), sum(each.lapsed for each in answers)
        return [name for answer in answers for name in answer.names]

    async def commit(self) -> list[str]:
        """Gives the names that were news."""
        for rounds_left in reversed(range(_ROUNDS)):
            await self._check()
            try:
                names = await self._list()
                break
            except Conflict:
                if not rounds_left:
                    raise
                await self._begin()
        if self._uploader.after is None or not self._uploader.takes_batches:
            await self._check()  # a member of the first release promises nothing about the moment in between
        return names
