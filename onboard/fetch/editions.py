"""Which version of each published name this node may show, and moving from one version to the next."""

from onboard.clock import WallClock, now_s
from onboard.fetch.need import Need
from onboard.fetch.supply import Supply
from onboard.store.copy import Copy
from skycache.protocol.mailbag import Mailbag
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import PLAUSIBLE_UNIX_S, Listing
from skycache.protocol.segments import indices, key_id, key_id_of
from skycache.runtime.daemon import Tasks


class Editions:
    def __init__(self, supply: Supply, wall: WallClock, tasks: Tasks) -> None:
        self.catalogue = supply.store.catalogue
        self.mailbag: Mailbag | None = None
        self.uploading: dict[str, str] = {}  # by key id, the version that an operator is sending
        self.is_loading = True
        self._supply, self._store, self._library = supply, supply.store, supply.holdings.library
        self._wall, self._tasks = wall, tasks

    def age_s(self, listing: Listing) -> float:
        """The carriers' count needs no clock, but misses time spent switched off. So take the larger."""
        held = self.mailbag.get("listing", key_id(listing.name)) if self.mailbag else None
        unix_s = self._wall.unix_s()
        dated_s = unix_s - listing.published_unix_s if unix_s and listing.published_unix_s > PLAUSIBLE_UNIX_S else 0
        return max(dated_s, held.age_s(now_s()) if held else 0)

    def has_lapsed(self, listing: Listing) -> bool:
        until_s = listing.valid_until_unix_s
        return until_s is not None and listing.published_unix_s + self.age_s(listing) > until_s

    async def named(self, name: str) -> Manifest | Listing | None:
        """The version to serve; or a Listing, if it has been withdrawn or its validity has run out."""
        listing = self.catalogue.named(name) if self.mailbag else None
        if listing and listing.manifest and self.has_lapsed(listing):
            return listing
        if listing and listing.manifest and listing.library is None:
            return listing.manifest
        own = await self._library.named(name)
        if listing is None:
            return own or await self._unlisted(name)
        return (own if own and own.id != listing.withdrawn_id else listing.manifest) or listing

    async def _unlisted(self, name: str) -> Manifest | None:
        """With its index lost, a node has content and no catalogue until its next contact."""
        for copy in self._store.ledger.versions(key_id(name)):
            record = (
                await self._store.record_of(copy) if copy.complete and copy.id not in self.uploading.values() else None
            )
            if isinstance(record, Manifest) and record.name == name:
                return record
        return None

    def learn(self, listing: Listing) -> None:
        self.catalogue.put(listing)
        key, manifest = key_id(listing.name), listing.manifest
        if self.uploading.get(key) == (manifest.id if manifest else listing.withdrawn_id):
            self.uploading.pop(key, None)
        for old in self._store.ledger.versions(key):
            is_awaited = old.id == self.uploading.get(key) or (old.pinned and self.is_loading and manifest)
            if not old.gone and not is_awaited and not (manifest and old.id == manifest.id):
                if manifest and not self._library.manifest(manifest.id):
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
