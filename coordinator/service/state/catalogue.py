"""What has been published, by name. No I/O."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator

from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import Listing
from skycache.protocol.segments import key_id
from skycache.protocol.sites import marked_folder, parent_of, site_of


class Catalogue:
    def __init__(self) -> None:
        self.files = self.size_bytes = 0
        self.withdrawals: dict[str, float] = {}  # by key id, when each was signed or heard of
        self._by_key: dict[str, Listing] = {}
        self._numbers: dict[str, int] = {}
        self._marks = Counter[str]()  # by folder, the files that make it a site

    def __iter__(self) -> Iterator[tuple[Listing, Manifest]]:
        """Everything that has not been withdrawn."""
        return ((listing, listing.manifest) for listing in self._by_key.values() if listing.manifest)

    def listings(self) -> list[Listing]:
        return list(self._by_key.values())

    def named(self, name: str) -> Listing | None:
        return self._by_key.get(key_id(name))

    def site_finder(self) -> Callable[[str], str | None]:
        """Gives the site of any name, as things stand now."""
        of_folder = functools.cache(functools.partial(site_of, marked=set(self._marks)))
        return lambda name: of_folder(parent_of(name))

    def keyed(self, key: str) -> Listing:
        return self._by_key[key]

    def number(self, key: str) -> int:
        """Of the listing for a key id; 0 if there is none."""
        return self._numbers.get(key, 0)

    def numbers_but(self, keys: set[str]) -> set[int]:
        return {number for key, number in self._numbers.items() if key not in keys}

    def put(self, key: str, listing: Listing, number: int, now_s: float) -> None:
        self.remove(key)
        self._by_key[key], self._numbers[key] = listing, number
        if listing.manifest:
            self.files, self.size_bytes = self.files + 1, self.size_bytes + listing.manifest.size_bytes
            self._mark(listing.name, 1)
        else:
            self.withdrawals[key] = now_s

    def remove(self, key: str) -> None:
        self._numbers.pop(key, None)
        self.withdrawals.pop(key, None)
        if (old := self._by_key.pop(key, None)) and old.manifest:
            self.files, self.size_bytes = self.files - 1, self.size_bytes - old.manifest.size_bytes
            self._mark(old.name, -1)

    def _mark(self, name: str, change: int) -> None:
        if folder := marked_folder(name):
            self._marks[folder] += change
            if not self._marks[folder]:
                del self._marks[folder]
