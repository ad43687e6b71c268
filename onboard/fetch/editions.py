"""Which version of each published name this node may show, and moving from one version to the next."""

from onboard.clock import WallClock
from onboard.fetch.need import Need
from onboard.fetch.supply import Supply
from onboard.mesh.catalogue import Catalogue, Line
from onboard.rules import validity
from onboard.store.copy import Copy
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.segments import indices, key_id, key_id_of
from skycache.runtime.daemon import Tasks


class Editions:
    def __init__(self, supply: Supply, wall: WallClock, tasks: Tasks, *, is_ground: bool) -> None:
        self.catalogue = Catalogue()
        self._supply, self._store, self._library = supply, supply.store, supply.holdings.library
        self._wall, self._tasks, self._is_ground = wall, tasks, is_ground

    def _clocks(self, line: Line) -> tuple[Listing, float, float | None]:
        return line.listing, max(0, self._store.run_s() - line.born_s), self._wall.fleet_unix_s()

    def age_s(self, line: Line) -> float:
        return validity.age_s(*self._clocks(line), count_is_whole=line.count_is_whole)

    def validity(self, line: Line) -> validity.Validity:
        if line.listing.valid_until_unix_s is None:
            return "valid"
        return validity.validity(*self._clocks(line), count_is_whole=line.count_is_whole)

    async def named(self, name: str) -> Manifest | Listing | None:
        """The version to serve; or a Listing, if it has been withdrawn or its validity has run out."""
        if not (line := await self.catalogue.named(name)):
            return await self._library.named(name) or await self._unlisted(name)
        listing = line.listing
        if listing.manifest and self.validity(line) == "lapsed":
            return listing
        if listing.manifest and listing.library is None:
            return listing.manifest
        own = await self._library.named(name)
        return (own if own and own.id != listing.withdrawn_id else listing.manifest) or listing

    async def _unlisted(self, name: str) -> Manifest | None:
        """With its index lost, a node has content and no catalogue until its next contact.

        A copy came because it was published, except on the ground, where it may be an upload that never was.
        """
        for object_id in (
            [] if self.catalogue.is_levelled or self._is_ground else self._store.copies.ids_of(key_id(name))
        ):
            copy = self._store.find(object_id)
            if copy and copy.complete:
                record = await self._store.record_of(copy)
                if isinstance(record, Manifest) and record.name == name:
                    return record
        return None

    def replace(self, old: Copy, manifest: Manifest | None) -> None:
        """Discard a version, once the next has taken what it can use of it."""
        if manifest and len(manifest.hashes) > 1 and not self._library.manifest(manifest.id):
            old.readers += 1
            self._tasks.start(self._succeed(old, manifest))
        self._store.discard(old)

    async def _succeed(self, old: Copy, manifest: Manifest) -> None:
        new = self._store.acquire(manifest)
        try:
            await self.inherit(old, new, manifest)
        finally:
            self._store.release(old)
            self._store.release(new)

    async def inherit(self, old: Copy, new: Copy, manifest: Manifest) -> None:
        """Take over the segments that did not change, giving up each old one as soon as it has served."""
        assert key_id_of(old.id) == key_id_of(new.id)
        places = {old.hash_of(index): index for index in indices(old.held)}
        shared = [index for index, hash_hex in enumerate(manifest.hashes) if hash_hex in places]
        last_use = {places[manifest.hashes[index]]: index for index in shared}
        self._store.thin(old, ~sum(1 << index for index in last_use))
        for index in shared:
            if not new.held >> index & 1:
                await self._supply.order(new, index, Need(background=True)).settled()
            if last_use[place := places[manifest.hashes[index]]] == index:
                self._store.thin(old, 1 << place)
