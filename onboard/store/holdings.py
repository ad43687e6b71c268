"""Everything that this node can give without the network: its store and its library, as one."""

from functools import partial

from onboard.store.copy import Copy
from onboard.store.library import Library
from onboard.store.open_files import OpenFile
from onboard.store.records import Record
from onboard.store.store import Store
from skycache.protocol.envelopes import Cursor, Inventory


class Holdings:
    def __init__(self, store: Store, library: Library) -> None:
        self.store = store
        self.library = library

    def mask(self, object_id: str) -> int | None:
        """The segments held of an object; None if it is not held at all."""
        if manifest := self.library.manifest(object_id):
            return manifest.all_segments
        copy = self.store.find(object_id)
        return copy.held if copy and copy.record_bytes and copy.size_bytes is not None else None

    async def record(self, object_id: str) -> Record | None:
        copy = self.store.find(object_id)
        return self.library.manifest(object_id) or (await self.store.record_of(copy) if copy else None)

    async def open_segment(self, copy: Copy, index: int) -> OpenFile | None:
        files = self.store.open_files
        if file := files.ready(copy.id, index):
            return file
        if self.library.manifest(copy.id):
            return await files.open(copy.id, index, partial(self.library.open_segment, copy.id, index))
        if copy.held >> index & 1:
            return await files.open(copy.id, index, partial(self.store.open_segment, copy, index))
        return None

    def ids(self) -> set[str]:
        return {*self.store.ledger.copies, *(manifest.id for manifest in self.library.manifests())}

    def inventory(self, cursor: Cursor) -> Inventory:
        changed = self.store.changes.since(cursor)
        whole = changed is None
        if changed is None:
            changed = self.ids()
        holdings = {object_id: self.mask(object_id) for object_id in changed}
        return Inventory.model_construct(cursor=self.store.changes.cursor, whole=whole, holdings=holdings)
