"""What has been published, by name and by id."""

from collections.abc import Iterator

from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.segments import key_id, key_id_of


class Catalogue:
    def __init__(self) -> None:
        self.changes = 0
        self._by_key: dict[str, Listing] = {}

    def __iter__(self) -> Iterator[tuple[Listing, Manifest]]:
        """Everything that has not been withdrawn."""
        return ((listing, listing.manifest) for listing in self._by_key.values() if listing.manifest)

    def listings(self) -> list[Listing]:
        return list(self._by_key.values())

    def named(self, name: str) -> Listing | None:
        return self._by_key.get(key_id(name))

    def keyed(self, some_id: str) -> Listing | None:
        """The listing for the name that an id of any version belongs to."""
        return self._by_key.get(key_id_of(some_id))

    def manifest(self, object_id: str) -> Manifest | None:
        """The manifest with this id, if it is the current one for its name."""
        listing = self.keyed(object_id)
        return listing.manifest if listing and listing.manifest and listing.manifest.id == object_id else None

    def put(self, listing: Listing) -> None:
        self._by_key[key_id(listing.name)] = listing
        self.changes += 1

    def would_take(self, manifest: Manifest, library: str) -> bool:
        """Whether a library's file is news. A withdrawn version stays withdrawn, and an upload keeps its name."""
        listing = self.named(manifest.name)
        if listing is None:
            return True
        known_id = listing.manifest.id if listing.manifest else listing.withdrawn_id
        return known_id != manifest.id and (listing.library == library or listing.manifest is None)
