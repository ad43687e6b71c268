"""The catalogue's keeper: only here are listings made and signed.

They are numbered in one rising series, so that a ground node can tell which were signed after an upload began, and so
that a run of withdrawn ones can be voided in a few bytes.
"""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from coordinator.messages import Terms
from coordinator.service.state.catalogue import Catalogue
from skycache.protocol.archive import Archive
from skycache.protocol.content_types import UNREADABLE, declared_charset
from skycache.protocol.envelopes import Envelope, Kind
from skycache.protocol.keys import next_number
from skycache.protocol.mailbag import Held
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import LISTING, Listing, would_take
from skycache.protocol.segments import key_id
from skycache.protocol.topics import VOID
from skycache.protocol.voids import NUMBERS_PER_VOID, Void

KEPT_WITHDRAWALS = 1000  # the newest, so that a resident who follows a link is told what happened
_VOIDED_AT_LEAST = 100
_SETTLED_S = 10  # for the ground to hear a withdrawal by name, which is what frees its master copy
_LIBRARY_WITHDRAWAL_S = 30 * 86400  # the drive that has the file may only have been unplugged


class Overtaken(Exception):
    """A name was changed while its upload was under way, so the ground may have let go of it."""


class Garbled(Exception):
    """A notice would become urgent that no encoding makes words of."""


def _legible(listings: Iterable[Listing]) -> list[Listing]:
    for listing in (listings := list(listings)):
        if listing.urgent and listing.manifest and declared_charset(listing.manifest.content_type) == UNREADABLE:
            raise Garbled(f"{listing.name} cannot be urgent, since its encoding is not known; save it as UTF-8")
    return listings


def _listed(
    old: Listing | None, manifest: Manifest, terms: Terms | None, library: str | None, now_s: int
) -> Listing | None:
    """None if it is no news. With no terms, a new version keeps those of the one before."""
    is_same = old is not None and old.manifest is not None and old.manifest.id == manifest.id
    listing = (
        replace(old, manifest=manifest, library=library)
        if old and old.manifest
        else Listing(manifest.name, manifest, library=library, voidable=old is None or old.voidable)
    )
    if terms:
        areas, until_s = terms.all_areas, terms.valid_for_s and now_s + terms.valid_for_s
        listing = replace(listing, area=areas[0] if len(areas) == 1 else None, areas=areas if areas[1:] else ())
        listing = replace(listing, urgent=terms.urgent, pinned=terms.pinned, valid_until_unix_s=until_s)
    elif not is_same and (listing.valid_until_unix_s or now_s) < now_s:
        listing = replace(listing, valid_until_unix_s=None)
    return None if listing == old else replace(listing, published_unix_s=now_s)


class Librarian:
    def __init__(self, archive: Archive, issue: Callable[[Sequence[Envelope]], Awaitable[None]]) -> None:
        """`issue` saves envelopes, all or none, and then puts them in the archive."""
        self.catalogue = Catalogue()
        self.last_number = next_number(0)
        self.dead: set[int] = set()  # the numbers of listings that have been replaced, and are not yet void
        self._archive, self._issue = archive, issue
        self._last_void = 0
        self._turn = asyncio.Lock()
        archive.on_change.append(self._open)
        archive.on_removal.append(lambda envelope: self.catalogue.remove(envelope.key))

    def _open(self, held: Held, replaced: int) -> None:
        envelope = held.envelope
        if envelope.kind == "listing":
            self.catalogue.put(envelope.key, LISTING.validate_json(envelope.body), envelope.number, held.received_s)
            self.dead.update([replaced] if replaced else ())
            self.last_number = max(self.last_number, envelope.number)
        elif envelope.key.startswith(VOID):
            self._last_void = max(self._last_void, envelope.number)
            self.last_number = max(self.last_number, envelope.number)

    async def _sign(self, kind: Kind, bodies: Iterable[tuple[str, str, float]], count: int) -> None:
        """Each is a key, a body and an age. They are made in a thread, since there may be a million."""
        first, self.last_number = self.last_number + 1, self.last_number + count

        def sign() -> list[Envelope]:
            seal = self._archive.identity.seal
            return [
                replace(seal(kind, key, number, body), age_s=age_s) if age_s else seal(kind, key, number, body)
                for number, (key, body, age_s) in enumerate(bodies, first)
            ]

        if count:
            await self._issue(await asyncio.to_thread(sign))

    async def _list(self, listings: Sequence[Listing]) -> list[str]:
        def body(listing: Listing) -> tuple[str, str, float]:
            age_s = time.time() - listing.published_unix_s
            return (
                key_id(listing.name),
                LISTING.dump_json(listing, exclude_defaults=True).decode(),
                max(0, round(age_s, 1)),
            )

        await self._sign("listing", map(body, listings), len(listings))
        return [listing.name for listing in listings]

    async def latest(self) -> int:
        """Every listing that is signed from now on has a higher number, and every one before is in the catalogue."""
        async with self._turn:
            return self.last_number

    def news(self, manifests: Iterable[Manifest], terms: Terms | None, library: str | None = None) -> list[Listing]:
        now_s, named = round(time.time()), self.catalogue.named
        return list(filter(None, (_listed(named(each.name), each, terms, library, now_s) for each in manifests)))

    async def publish(self, manifests: Sequence[Manifest], terms: Terms | None, after: int | None = None) -> list[str]:
        """All or none. Gives the names that were news. `after` is what `latest` gave when their upload began."""

        def check() -> list[Listing]:
            for manifest in manifests if after is not None else ():
                # A name with no listing may have had one, until the last void.
                if (self.catalogue.number(key_id(manifest.name)) or self._last_void) > (after or 0):
                    raise Overtaken(manifest.name)
            return _legible(self.news(manifests, terms))

        async with self._turn:
            return await self._list(await asyncio.to_thread(check))

    async def take_offer(self, manifests: Sequence[Manifest], library: str) -> None:
        async with self._turn:
            taken = (each for each in manifests if would_take(self.catalogue.named(each.name), each, library))
            await self._list(await asyncio.to_thread(self.news, taken, None, library))

    def _under(self, name: str) -> list[tuple[Listing, Manifest]]:
        """The item of that name, or else everything in the folder."""
        listing, folder = self.catalogue.named(name), f"{name.rstrip('/')}/"
        if listing and listing.manifest:
            return [(listing, listing.manifest)]
        return [pair for pair in self.catalogue if pair[0].name.startswith(folder)]

    async def revise(self, name: str, terms: Terms) -> list[str]:
        async with self._turn:
            pairs, now_s = self._under(name), round(time.time())
            revised = (_listed(old, manifest, terms, old.library, now_s) for old, manifest in pairs)
            await self._list(await asyncio.to_thread(_legible, filter(None, revised)))
            return [old.name for old, _ in pairs]

    def _withdrawal(self, name: str, object_id: str) -> Listing:
        old = self.catalogue.named(name) or Listing(name, None, voidable=True)
        # It is as urgent as what it takes back.
        return Listing(
            name,
            None,
            round(time.time()),
            None,
            old.library,
            urgent=old.urgent,
            withdrawn_id=object_id,
            withdrawn_number=self.catalogue.number(key_id(name)),
            voidable=old.voidable,
        )

    async def withdraw(self, name: str, unlisted: Mapping[str, str], after: int, *, only_unlisted: bool) -> list[str]:
        """`unlisted` has the name of each master copy that a ground node knows no listing of.

        Any listing of its name that is later than `after` frees it, so one that is to stay is signed again.
        """
        async with self._turn:
            self.last_number = max(self.last_number, after)
            listings = (
                {}
                if only_unlisted
                else {old.name: self._withdrawal(old.name, each.id) for old, each in self._under(name)}
            )
            for object_id, own in unlisted.items():
                old = self.catalogue.named(own)
                if not old or not old.manifest:
                    listings.setdefault(own, self._withdrawal(own, old.withdrawn_id or object_id if old else object_id))
                elif old.manifest.id != object_id:
                    listings.setdefault(own, old)
            return await self._list(list(listings.values()))

    async def shift_dates(self, step_s: float, after: int) -> None:
        """The clock has been set. What it dated since listing `after` keeps its age, and the time that it had left."""
        async with self._turn:
            timed = (each for each, _ in self.catalogue if each.urgent or each.valid_until_unix_s is not None)
            await self._list(
                [
                    replace(
                        each,
                        published_unix_s=max(0, each.published_unix_s + step_s),
                        valid_until_unix_s=each.valid_until_unix_s and max(0, each.valid_until_unix_s + step_s),
                    )
                    for each in timed
                    if self.catalogue.number(key_id(each.name)) > after
                ]
            )

    def _voidable(self, is_mastered: Callable[[str], bool], now_s: float) -> set[str]:
        catalogue, keys = self.catalogue, set()
        for key in sorted(catalogue.withdrawals, key=catalogue.number)[:-KEPT_WITHDRAWALS]:
            listing = catalogue.keyed(key)
            is_settled = now_s - catalogue.withdrawals[key] > _SETTLED_S and not is_mastered(listing.withdrawn_id or "")
            may_return = listing.library and time.time() - listing.published_unix_s < _LIBRARY_WITHDRAWAL_S
            if listing.voidable and is_settled and not may_return:
                keys.add(key)
        return keys

    async def void_old_withdrawals(self, is_mastered: Callable[[str], bool], now_s: float) -> None:
        """Only numbers that are known to be dead are voided, so a coordinator that knows too little does no harm."""
        async with self._turn:
            if len(keys := self._voidable(is_mastered, now_s)) < _VOIDED_AT_LEAST:
                return
            catalogue, live = self.catalogue, self.catalogue.numbers_but(keys)  # the first release shared numbers
            pairs = ({catalogue.number(key), catalogue.keyed(key).withdrawn_number or 0} for key in keys)
            dead = self.dead.union(*(pair for pair in pairs if pair.isdisjoint(live))) - live - {0}
            bodies = []
            for stretch, numbers in itertools.groupby(sorted(dead), lambda number: number // NUMBERS_PER_VOID):
                held = self._archive.at(f"plan/{VOID}/{stretch}")
                old = Void.model_validate_json(held.envelope.body) if held else Void()
                if (new := Void.of((*old.numbers(), *numbers))) != old:
                    bodies.append((f"{VOID}/{stretch}", new.model_dump_json(), 0.0))
            await self._sign("plan", bodies, len(bodies))
            self.dead -= dead
