"""The fleet port's routes for many objects at once: their listings, what is held, and the bytes of small ones."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from functools import partial

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from onboard.mesh.plan_pages import page_in
from onboard.mesh.post import PostOffice
from onboard.mesh.routes import GivingWay, Node
from onboard.store.copy import Copy
from onboard.store.disk import segment_name
from onboard.store.holdings import Holdings
from skycache.protocol.archive import Archive
from skycache.protocol.cards import DIGEST_FIELD
from skycache.protocol.reconcile import ROUND_CHARACTERS, Parcel
from skycache.protocol.segments import digest
from skycache.protocol.transfers import BATCHED_BYTES, Answer, Batch, Naming, Question, in_groups

_READ_AT_ONCE = 32


class BatchRoutes:
    def __init__(self, holdings: Holdings, post: PostOffice, giving_way: GivingWay) -> None:
        self._holdings, self._store, self._post, self._giving_way = holdings, holdings.store, post, giving_way
        self.router = APIRouter(prefix="/v1")
        self.router.post("/holdings")(self.holdings)
        self.router.post("/listings", response_model=Parcel)(self.listings)
        self.router.post("/batch")(self.batch)

    async def listings(self, naming: Naming, caller: Node) -> Response:
        """The signed listings of some names, as many as fit one answer."""
        run_s = self._post.run_s()

        def gather(archive: Archive) -> str:
            held = (each.aged(run_s) for each in archive.at_each([f"listing/{key}" for key in naming.keys]))
            fitting = next(in_groups(held, lambda each: len(each.body), ROUND_CHARACTERS, len(naming.keys)), [])
            return Parcel.model_construct(envelopes=tuple(fitting)).model_dump_json(exclude_defaults=True)

        return Response(await self._post.archivist.run(gather), media_type="application/json")

    async def holdings(self, question: Question, caller: Node) -> Answer:
        """What this node holds of some names, and of some pages of a plan."""
        pages = {}
        for slot, number in question.pages.items():
            if page := await self._post.archivist.run(partial(page_in, slot=slot, number=number)):
                pages[slot] = sum(1 << at for at, each in enumerate(page.holdings) if self._holdings.mask(each))
        versions = {each: mask for key in question.keys for each, mask in self._holdings.versions(key).items()}
        return Answer.model_construct(holdings=versions, pages=pages)

    async def batch(self, batch: Batch, caller: Node) -> Response:
        """Small published files. The caller has their manifests, so it checks each by itself."""
        return StreamingResponse(self._pieces(batch.ids), 200, {DIGEST_FIELD: digest(b"")}, "application/octet-stream")

    async def _pieces(self, ids: Sequence[str]) -> AsyncIterator[bytes]:
        for start in range(0, len(ids), _READ_AT_ONCE):
            await self._giving_way.wait()
            some = ids[start : start + _READ_AT_ONCE]
            sound = await asyncio.to_thread(self._read_sound, [self._store.copies.peek(each) for each in some])
            contents = [sound.get(each) or await self._read_with_care(each) for each in some]
            yield b"".join(piece for data in contents for piece in (len(data).to_bytes(4), data))

    def _read_sound(self, copies: Sequence[Copy | None]) -> dict[str, bytes]:
        """Blocks."""
        sound = {}
        for copy in (each for each in copies if each and each.held == 1 and (each.size_bytes or 0) <= BATCHED_BYTES):
            with contextlib.suppress(OSError):
                if digest(data := self._store.disk.read(segment_name(copy, 0), BATCHED_BYTES)) == copy.hash_of(0):
                    sound[copy.id] = data
        return sound

    async def _read_with_care(self, object_id: str) -> bytes:
        """A library's file, or one that is damaged and must be dealt with. Empty if it cannot be given."""
        with contextlib.suppress(OSError):
            if self._holdings.library.manifest(object_id):
                file = await self._holdings.library.open_segment(object_id, 0)
            else:
                copy = self._store.find(object_id)
                file = await self._store.open_segment(copy, 0, always_hash=True) if copy and copy.held else None
            if file and file.length <= BATCHED_BYTES:
                return await asyncio.to_thread(file.read)
        return b""
