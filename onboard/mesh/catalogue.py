"""What has been published, as this node has heard it. It is read from the archive, and little of it is in memory."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from onboard.mesh import names
from onboard.mesh.archivist import Archivist
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Envelope
from skycache.protocol.mailbag import Held
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import LISTING, Listing
from skycache.protocol.segments import key_id, key_id_of

log = logging.getLogger(__name__)

_CACHED = 2048
_AT_ONCE = 256  # so that a resident's lookup does not wait long behind them


class Line(NamedTuple):
    listing: Listing
    number: int
    born_s: float  # on the run clock, by the carriers' count
    count_is_whole: bool

    def manifest(self, object_id: str) -> Manifest | None:
        """If this is the version that it lists."""
        manifest = self.listing.manifest
        return manifest if manifest and manifest.id == object_id else None


def _opened(held: Held | None) -> Line | None:
    with contextlib.suppress(ValueError):
        if held:
            envelope, listing = held.envelope, LISTING.validate_json(held.envelope.body)
            return Line(listing, envelope.number, held.received_s - envelope.age_s, envelope.age_is_whole)
    return None


def _listings_in(archive: Archive) -> Iterator[Held]:
    yield from archive.under("listing/")  # only once it is asked


def line_in(archive: Archive, key: str) -> Line | None:
    return _opened(archive.at(f"listing/{key}"))


class Catalogue:
    """Empty for a node that belongs to no fleet."""

    def __init__(self) -> None:
        self.changes = 0
        self.archivist: Archivist | None = None
        self.is_levelled = False  # it has been, with some other member, since it was last empty
        self.on_listing: list[Callable[[str, Line], None]] = []
        self.on_void: list[Callable[[str], None]] = []
        self._cached: dict[str, Line | None] = {}

    def read_from(self, archivist: Archivist) -> None:
        self.archivist = archivist
        archivist.on_open.append(self._attach)

    def _attach(self, archive: Archive) -> None:
        assert self.archivist
        lines = map(_opened, _listings_in(archive))
        names.prepare(archive.database, (line.listing for line in lines if line))
        archive.on_change.append(partial(self._came, archive))
        archive.on_removal.append(partial(self._went, archive))
        self.is_levelled = names.is_levelled(archive.database)
        self.archivist.tell(self._cached.clear)

    def _came(self, archive: Archive, held: Held, replaced: int) -> None:
        if held.envelope.kind == "listing":
            if line := _opened(held):
                names.put(archive.database, line.listing)
                self._tell(held.envelope.key, line)
            else:
                log.warning("the envelope %s cannot be read; this node may need an upgrade", held.envelope.slot)

    def _went(self, archive: Archive, envelope: Envelope) -> None:
        if envelope.kind == "listing" and (line := _opened(Held(envelope, 0, 0))):
            names.remove(archive.database, line.listing.name)
            self._tell(envelope.key, None)

    def _tell(self, key: str, line: Line | None) -> None:
        assert self.archivist
        self.archivist.tell(partial(self._learn, key, line))

    def _learn(self, key: str, line: Line | None) -> None:
        self.changes += 1
        manifest = line.listing.manifest if line else None
        if key in self._cached or (manifest and len(manifest.hashes) == 1):  # a small file is likely to come next
            self._remember({key: line})
        if line:
            for on_listing in self.on_listing:
                on_listing(key, line)
        else:
            for on_void in self.on_void:
                on_void(key)

    async def note_levelled(self) -> None:
        if self.archivist and not self.is_levelled:
            self.is_levelled = True
            await self.archivist.run(lambda archive: names.note_levelled(archive.database))

    async def lines(self, keys: Iterable[str], *, remember: bool = False) -> dict[str, Line]:
        """By key id. Those that have no listing are left out."""
        cached, unknown = self._cached, list(dict.fromkeys(keys))
        found = {key: cached[key] for key in unknown if key in cached}
        unknown = [key for key in unknown if key not in found]
        for start in range(0, len(unknown), _AT_ONCE) if self.archivist else ():
            assert self.archivist
            found |= await self.archivist.run(partial(self._read, unknown[start : start + _AT_ONCE], remember))
        return {key: line for key, line in found.items() if line}

    def _read(self, keys: list[str], remember: bool, archive: Archive) -> dict[str, Line | None]:
        held = archive.at_each([f"listing/{key}" for key in keys])
        found = dict.fromkeys(keys) | {each.envelope.key: _opened(each) for each in held}
        if remember and self.archivist:  # in turn with the news, so that no older line is put over a newer
            self.archivist.tell(partial(self._remember, found))
        return found

    def _remember(self, found: dict[str, Line | None]) -> None:
        if len(self._cached) > _CACHED:
            for key in list(self._cached)[: _CACHED // 4]:
                del self._cached[key]
        self._cached |= found

    async def _listed_ids(self, keys: Sequence[str]) -> dict[str, str | None]:
        """For each that has a listing, the id that it lists. No listing is opened, so it is several times quicker."""
        found: dict[str, str | None] = {}
        for start in range(0, len(keys), _AT_ONCE):
            if self.archivist:
                found |= await self.archivist.run(partial(Archive.listed_ids, keys=keys[start : start + _AT_ONCE]))
        return found

    async def unlisted(self, some: list[str]) -> list[str]:
        """Those of these names that have no listing."""
        listed = await self._listed_ids(keys := [key_id(name) for name in some])
        return [name for name, key in zip(some, keys, strict=True) if key not in listed]

    async def current(self, ids: Iterable[str]) -> set[str | None]:
        """The ids of the versions that are listed under the names of these."""
        return set((await self._listed_ids([key_id_of(each) for each in ids])).values())

    async def named(self, name: str) -> Line | None:
        key = key_id(name)
        return self._cached[key] if key in self._cached else (await self.lines([key], remember=True)).get(key)

    async def manifests(self, ids: Iterable[str], *, remember: bool = False) -> dict[str, Manifest]:
        """Of those that are the current version of their name."""
        keys = {object_id: key_id_of(object_id) for object_id in ids}
        lines = await self.lines(keys.values(), remember=remember)
        return {each: found for each, key in keys.items() if key in lines and (found := lines[key].manifest(each))}
