"""The catalogue's keeper: only here are listings made and signed."""

import time
from collections.abc import Callable
from dataclasses import replace

from coordinator.messages import (
    Terms,
)
from skycache.protocol.catalogue import Catalogue
from skycache.protocol.envelopes import Envelope
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import LISTING, Listing
from skycache.protocol.segments import key_id


class Librarian:
    def __init__(self, post: Callable[[str, str], object]) -> None:
        self.catalogue = Catalogue()
        self._post = post

    def open(self, envelope: Envelope) -> None:
        if envelope.kind == "listing":
            self.catalogue.put(LISTING.validate_json(envelope.body))

    def _list(self, listing: Listing) -> None:
        self._post(key_id(listing.name), LISTING.dump_json(listing, exclude_defaults=True).decode())

    def publish(self, manifest: Manifest, terms: Terms | None, library: str | None = None) -> bool:
        """Whether it was news. With no terms, a new version keeps those of the one before."""
        old, now_s = self.catalogue.named(manifest.name), round(time.time())
        is_same = old is not None and old.manifest is not None and old.manifest.id == manifest.id
        listing = replace(old, manifest=manifest) if old and old.manifest else Listing(manifest.name, manifest)
        if terms:
            until_s = terms.valid_for_s and now_s + terms.valid_for_s
            listing = replace(
                listing, area=terms.area, urgent=terms.urgent, pinned=terms.pinned, valid_until_unix_s=until_s
            )
        elif not is_same and (listing.valid_until_unix_s or now_s) < now_s:
            listing = replace(listing, valid_until_unix_s=None)
        listing = replace(listing, library=library)
        if listing != old:
            self._list(replace(listing, published_unix_s=now_s))
        return listing != old

    def withdraw(self, name: str) -> bool:
        old = self.catalogue.named(name)
        if old and old.manifest:
            self._list(Listing(name, None, round(time.time()), withdrawn_id=old.manifest.id))
        return bool(old and old.manifest)

    def names_under(self, name: str) -> list[str]:
        """The item of that name, or else everything in the folder."""
        listing, folder = self.catalogue.named(name), f"{name.rstrip('/')}/"
        return (
            [name]
            if listing and listing.manifest
            else [each.name for each, _ in self.catalogue if each.name.startswith(folder)]
        )
