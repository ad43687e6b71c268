"""Everything that this node can give without the network: its store and its library, as one."""

from collections.abc import Iterator
from functools import partial

from onboard.store.copy import Copy
from onboard.store.library import Library
from onboard.store.open_files import OpenFile
from onboard.store.records import Record
from onboard.store.store import Store
from skycache.protocol.envelopes import Cursor, Inventory

TOLD_WHOLE = 128  # a peer asks about a larger store, since most of its list would be of no interest


class Holdings:
    def __init__(self, store: Store, library: Library) -> None:
        self.store = store
        self.library = library

    def mask(self, object_id: str) -> int | None:
        """The segments held of an object; None if it is not held at all."""
        manifest = self.library.manifest(object_id)
        return manifest.all_segments if manifest else self.store.copies.held(object_id)

    def versions(self, key_id: str) -> dict[str, int]:
        ids = *self.store.copies.ids_of(key_id), *self.library.ids_of(key_id)
        return {object_id: mask for object_id in ids if (mask := self.mask(object_id)) is not None}

    async def record(self, object_id: str) -> Record | None:
        copy = self.store.find(object_id)
        return self.library.manifest(object_id) or (await self.store.record_of(copy) if copy else None)

    async def open_segment(self, copy: Copy, index: int) -> OpenFile | None:
        files = self.store.open_files
        if file := files.ready(copy.id, index):
            return file
        from_library = partial(self.library.open_segment, copy.id, index)
        if self.library.manifest(copy.id) and (file := await files.open(copy.id, index, from_library)):
            return file
        if copy.held >> index & 1:
            return await files.open(copy.id, index, partial(self.store.open_segment, copy, index))
        return None

    def ids(self) -> Iterator[str]:
        """They may change meanwhile."""
        yield from self.store.copies.ids()
        yield from [manifest.id for manifest in self.library.manifests()]

    def inventory(self, cursor: Cursor, *, can_ask: bool) -> Inventory:
        changed, now = self.store.changes.since(cursor), self.store.changes.cursor
        if changed is None and can_ask and len(self.store.copies) + len(self.library) > TOLD_WHOLE:
            return Inventory(cursor=now, whole=True, holdings={}, withheld=True)
        holdings = {object_id: self.mask(object_id) for object_id in (self.ids() if changed is None else changed)}
        return Inventory.model_construct(cursor=now, whole=changed is None, holdings=holdings)
