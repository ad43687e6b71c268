"""The fleet port's routes for operators: putting the master copy of published content on a node."""

import asyncio
import itertools
from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request

from onboard.fetch.editions import Editions
from onboard.fetch.keep import hash_of
from onboard.mesh.custodian import Custodian
from onboard.mesh.routes import Index
from onboard.rules.custody import pin_after_upload
from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.config.units import format_size
from skycache.protocol.guard import Caller, caller_with
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import (
    SEGMENT_BYTES,
    ObjectId,
    digest,
    key_id_of,
    manifest_bytes,
    on_disk_bytes,
)
from skycache.protocol.transfers import UPLOAD_FILES, Lacking, Lacks, Under, Unlisted, Upload

Operator = Annotated[Caller, Depends(caller_with("operator", "coordinator"))]

_AT_ONCE = 100  # files, before other work gets its turn


class UploadRoutes:
    def __init__(self, store: Store, editions: Editions, custodian: Custodian) -> None:
        self._store, self._editions, self._custodian = store, editions, custodian
        self.router = APIRouter(prefix="/v1")
        self.router.post("/uploads")(self.announce_many)
        self.router.put("/uploads", status_code=204)(self.receive_many)
        self.router.post("/unlisted")(self.unlisted)
        self.router.put("/objects/{object_id}")(self.announce)
        self.router.put("/segments/{object_id}/{index}", status_code=204)(self.receive)

    async def announce_many(self, upload: Upload, caller: Operator) -> Lacks:
        """Say what is lacking. What is here is checked and pinned; nothing is written for what is not."""
        store, lacks = self._store, dict[str, int]()
        here = [each for each in upload.manifests if store.copies.held(each.id) is not None or not each.size_bytes]
        for start in range(0, len(here), _AT_ONCE):
            lacks |= await self._keep(here[start : start + _AT_ONCE], upload.after)
        lacks = {each.id: each.all_segments for each in upload.manifests} | lacks
        return Lacks(segments={object_id: mask for object_id, mask in lacks.items() if mask})

    async def _keep(self, manifests: Sequence[Manifest], after: int | None) -> dict[str, int]:
        store, copies = self._store, [self._store.acquire(manifest) for manifest in manifests]
        try:
            self._require_room(manifests)
            await self._require([self._pin(copy, after) for copy in copies])
            for object_id, index in await asyncio.to_thread(store.disk.doubtful, copies):
                if copy := store.find(object_id):
                    await store.open_segment(copy, index, always_hash=True)
            return {copy.id: each.all_segments & ~copy.held for copy, each in zip(copies, manifests, strict=True)}
        finally:
            for copy in copies:
                store.release(copy)

    def _pin(self, copy: Copy, after: int | None) -> "asyncio.Future[bool] | None":
        pin = pin_after_upload(copy.pin, after)
        writing = None if copy.pin == pin and copy.recorded and not self._store.fault else self._store.pin(copy, pin)
        self._custodian.uploaded(copy.id)
        return writing

    async def _require(self, writes: Sequence["asyncio.Future[bool] | None"]) -> None:
        await self._store.settled()
        if not all(write is None or write.result() for write in writes):
            raise HTTPException(507, f"the node cannot store it: {self._store.fault or 'it has no room'}")

    async def receive_many(self, request: Request, caller: Operator) -> None:
        """Small files: a line of their manifests, then their bytes. They are on disk when this answers."""
        line, _, data = (await request.body()).partition(b"\n")
        try:
            upload = Upload.model_validate_json(line)
        except ValueError:
            raise HTTPException(422, "it does not begin with a line of manifests") from None
        sizes = [manifest.size_bytes for manifest in upload.manifests]
        if sum(sizes) != len(data) or not all(0 < size <= SEGMENT_BYTES for size in sizes):
            raise HTTPException(422, "the bytes do not fit the manifests, which must each have one segment")
        self._require_room(upload.manifests)
        writes: list[asyncio.Future[bool] | None] = []
        for count, (manifest, end) in enumerate(zip(upload.manifests, itertools.accumulate(sizes), strict=True), 1):
            if digest(own := memoryview(data)[end - manifest.size_bytes : end]) != manifest.hashes[0]:
                raise HTTPException(422, f"{manifest.name} changed while it was being sent; publish it again")
            copy = self._store.acquire(manifest)
            writes.append(self._pin(copy, upload.after))
            if not copy.held | copy.arriving:
                writes.append(self._store.begin_put(copy, 0, own, manifest.hashes[0]))
            self._store.release(copy)
            if count % _AT_ONCE == 0:
                await asyncio.sleep(0)
        await self._require(writes)
        if not all(self._store.copies.held(manifest.id) for manifest in upload.manifests):  # another was writing it
            raise HTTPException(507, f"the node cannot store it: {self._store.fault or 'it was withdrawn meanwhile'}")

    async def announce(
        self,
        object_id: ObjectId,
        manifest: Manifest,
        caller: Operator,
        after: Annotated[int | None, Query(ge=0, le=1 << 53)] = None,
    ) -> Lacking:
        """Begin or resume an upload. The copy is pinned: no plan and no timer will remove it."""
        if manifest.id != object_id:
            raise HTTPException(422, "the manifest has another id")
        store, copy = self._store, self._store.acquire(manifest)
        try:
            await self._keep([manifest], after)
            for other in store.copies.ids_of(key_id_of(object_id)):
                if other != object_id and (old := store.find(other)):
                    with store.holding(old):
                        await self._editions.inherit(old, copy, manifest)
            return Lacking(segments=manifest.all_segments & ~copy.held)
        finally:
            store.release(copy)

    def _require_room(self, manifests: Sequence[Manifest]) -> None:
        def more_bytes(manifest: Manifest) -> int:
            copy = self._store.copies.peek(manifest.id)
            whole_bytes = on_disk_bytes(manifest.size_bytes)
            is_counted = copy is not None and copy.pinned
            return (
                whole_bytes - copy.room_bytes(copy.on_disk)
                if copy and is_counted
                else whole_bytes + manifest_bytes(manifest.size_bytes)
            )

        needed_bytes, ledger = sum(map(more_bytes, manifests)), self._store.ledger
        if needed_bytes > (left_bytes := ledger.capacity_bytes - ledger.pinned_bytes):
            raise HTTPException(
                507,
                f"it needs {format_size(needed_bytes)} and the node has {format_size(left_bytes)} left; "
                "raise the node's capacity, or withdraw something",
            )

    async def receive(self, object_id: ObjectId, index: Index, request: Request, caller: Operator) -> None:
        """One segment of an announced upload. It is on disk when this answers."""
        copy = self._store.find(object_id)
        manifest = await self._store.record_of(copy) if copy and copy.pinned else None
        if not isinstance(manifest, Manifest) or index >= len(manifest.hashes):
            raise HTTPException(404, "no upload with that segment has been announced")
        data = await request.body()
        if await hash_of(data) != manifest.hashes[index]:
            raise HTTPException(422, "the file changed while it was being sent; publish it again")
        copy = self._store.acquire(manifest)
        try:
            if not await self._store.put(copy, index, data, manifest.hashes[index]):
                raise HTTPException(507, f"the node cannot store it: {self._store.fault or 'it has no room'}")
        finally:
            self._store.release(copy)

    async def unlisted(self, under: Under, caller: Operator) -> Unlisted:
        """The master copies that no listing names, with this name or in this folder, so that they can be freed."""
        await self._custodian.catch_up()
        ids = list(
            itertools.islice((each for each in self._custodian.unfinished.ids() if each > under.after_id), UPLOAD_FILES)
        )
        names = {each: name for each in ids if (name := await self._custodian.name_of(each))}
        names = {each: name for each, name in names.items() if f"{name}/".startswith(f"{under.name}/")}
        await self._custodian.give_up(names, under.latest)
        pins = (copy.pin or 0 for copy in map(self._store.copies.peek, names) if copy)
        return Unlisted(names=names, last_id=ids[-1] if len(ids) == UPLOAD_FILES else "", after=max((0, *pins)))
