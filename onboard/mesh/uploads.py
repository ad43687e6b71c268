"""The fleet port's routes for operators: putting the master copy of published content on a node."""

from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request

from onboard.fetch.editions import Editions
from onboard.fetch.keep import hash_of
from onboard.mesh.routes import Index
from onboard.store.copy import Copy
from onboard.store.store import Store
from skycache.config.units import format_size
from skycache.protocol.envelopes import Lacking
from skycache.protocol.guard import Caller, caller_with
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import ObjectId, key_id_of, on_disk_bytes

Operator = Annotated[Caller, Depends(caller_with("operator", "coordinator"))]


class UploadRoutes:
    def __init__(self, store: Store, editions: Editions) -> None:
        self._store, self._editions = store, editions
        self.router = APIRouter(prefix="/v1")
        self.router.put("/objects/{object_id}")(self.announce)
        self.router.put("/segments/{object_id}/{index}", status_code=204)(self.receive)

    async def announce(self, object_id: ObjectId, manifest: Manifest, caller: Operator) -> Lacking:
        """Begin or resume an upload. The copy is pinned: no plan and no timer will remove it."""
        if manifest.id != object_id:
            raise HTTPException(422, "the manifest has another id")
        store, key = self._store, key_id_of(object_id)
        copy = store.acquire(manifest)
        try:
            for other in store.ledger.versions(key):  # an upload that was given up
                if other is not copy and other.pinned and not other.complete:
                    store.discard(other)
            self._require_room(copy, manifest)
            self._editions.uploading[key] = object_id
            if not copy.pinned and not await store.pin(copy):
                raise HTTPException(
                    507, f"the node cannot store it: {store.fault or 'it has no room; raise its capacity'}"
                )
            for other in store.ledger.versions(key):
                if other is not copy and not other.gone:
                    await self._inherit(other, copy, manifest)
            return Lacking(segments=manifest.all_segments & ~copy.held)
        finally:
            store.release(copy)

    async def _inherit(self, old: Copy, new: Copy, manifest: Manifest) -> None:
        old.readers += 1
        try:
            await self._editions.inherit(old, new, manifest)
        finally:
            self._store.release(old)

    def _require_room(self, copy: Copy, manifest: Manifest) -> None:
        needed_bytes = on_disk_bytes(manifest.size_bytes) - (copy.room_bytes(copy.held) if copy.pinned else 0)
        left_bytes = self._store.ledger.capacity_bytes - self._store.pinned_bytes()
        if needed_bytes > left_bytes:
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
