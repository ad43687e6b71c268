"""Writing this node's report, and posting only the parts of it that have changed."""

import asyncio
import contextlib
from collections.abc import Callable, Hashable
from functools import partial
from itertools import islice

from onboard.clock import now_s
from onboard.mesh.demand import DemandBook, Wanted
from onboard.mesh.post import PostOffice
from onboard.store.library import Library
from skycache.protocol.archive import Archive
from skycache.protocol.envelopes import Envelope, Kind, Message
from skycache.protocol.mailbag import FROM_NODES, author_of
from skycache.protocol.manifest import Manifest
from skycache.protocol.plans import would_take
from skycache.protocol.reports import SHARDS, Offer, Status, Want, Wants
from skycache.protocol.segments import key_id_of

TICK_S = 0.25
OFFER_S = 1
FIGURES_S = 5
HEARTBEAT_S = 120
_OFFER_HASHES = 4000
_WANTS_CHARACTERS = 400 << 10
# Demand is reported for one stretch of time after another, round a ring of slots, so what is past is sent once.
_STRETCH_S, _STRETCH_NAMES = 900, 1000
_DEMAND_NAMES_PER_S = 20


def _gist(status: Status) -> Hashable:
    """What the coordinator should hear of at once."""
    flight = status.flight and (
        status.flight.state,
        status.flight.reason,
        status.flight.order,
        status.flight.audit,
        status.flight.stop,
        status.flight.airborne,
        status.flight.home is None,
    )
    return (
        status.plan_number,
        status.uplink,
        tuple(link.node for link in status.links),
        flight,
        status.flight and status.flight.arrived,
    )


def _has_moved(old: Status, new: Status) -> bool:
    here, there = old.flight and old.flight.position, new.flight and new.flight.position
    return here.distance_m(there) > 10 if here and there else here is not there


def _figures(status: Status) -> Hashable:
    battery = status.flight and status.flight.battery_percent
    return (
        status.used_bytes,
        status.users,
        tuple(status.figures.items()),
        status.unreadable_files,
        status.unfinished,
        battery and round(battery),
    )


class Reporter:
    def __init__(self, post: PostOffice, demand: DemandBook, status: Callable[[], Status]) -> None:
        self._post, self._demand, self._status = post, demand, status
        self._last: Status | None = None
        self._want_changes = -1
        self._times_s = {"status": 0.0, "demand": 0.0}
        self._stretch: tuple[int, float] | None = None  # its slot, and when it began
        self._votes = 0
        self._is_posting = False
        self._recall()
        post.mailbag.on_change.append(self._overtaken)

    def _recall(self) -> None:
        """The envelope is the only record of wants across a restart."""
        with contextlib.suppress(ValueError):  # damaged: they are learnt again
            if own := self._post.mailbag.get("wants", self._post.name):
                asked_s = now_s() - own.age_s(now_s())
                for want in Wants.model_validate_json(own.envelope.body).wants:
                    self._demand.wanted[want.name] = Wanted(want, asked_s, asked_s)

    def _overtaken(self, envelope: Envelope) -> None:
        """An envelope from before our disk was lost has come back with a higher number. Say it all again."""
        if not self._is_posting and envelope.kind in FROM_NODES and author_of(envelope) == self._post.name:
            self._last, self._want_changes = None, -1

    async def keep_reporting(self) -> None:
        try:
            while True:
                self._report_wants()
                self._report_status()
                await asyncio.sleep(TICK_S)
        finally:  # a clean stop forgets nothing that residents asked for
            self._report_wants()

    async def keep_reporting_demand(self) -> None:
        """Apart from the rest, since the flight's status must not wait for the card."""
        while True:
            names = len(self._demand.counts)
            if self._is_due("demand", 0 if names >= _STRETCH_NAMES else max(FIGURES_S, names / _DEMAND_NAMES_PER_S)):
                await self.report_demand()
            await asyncio.sleep(TICK_S)

    def _is_due(self, part: str, every_s: float) -> bool:
        is_due = now_s() - self._times_s[part] >= every_s
        if is_due:
            self._times_s[part] = now_s()
        return is_due

    def say(self, kind: Kind, message: Message) -> None:
        body, held = message.model_dump_json(exclude_defaults=True), self._post.mailbag.get(kind, self._post.name)
        if body != (held.envelope.body if held else "{}"):
            self._is_posting = True
            self._post.mailbag.post(kind, self._post.name, body, now_s())
            self._is_posting = False

    async def report_demand(self) -> None:
        if self._votes != self._demand.votes:
            body, self._votes = self._demand.report(now_s()).model_dump_json(), self._demand.votes
            is_over = (
                len(self._demand.counts) >= _STRETCH_NAMES or now_s() - (self._stretch or (0, now_s()))[1] > _STRETCH_S
            )
            if is_over:
                self._demand.counts = {}
            await self._post.archivist.run(partial(self._post_demand, body))
            self._stretch = None if is_over else self._stretch

    def _post_demand(self, body: str, archive: Archive) -> None:
        post = self._post
        if self._stretch is None:
            used = [int(slot.rpartition("/")[2]) for slot in archive.slots(f"demand/{post.name}")]
            self._stretch = next((slot for slot in range(SHARDS) if slot not in used), used[0] if used else 0), now_s()
        archive.post("demand", f"{post.name}/{self._stretch[0]}", body, post.run_s(), post.first_number)

    def _report_wants(self) -> None:
        if self._want_changes != self._demand.want_changes:
            self._want_changes = self._demand.want_changes
            self.say("wants", Wants(wants=self._wants()))

    def _wants(self) -> tuple[Want, ...]:
        wants, room = [], _WANTS_CHARACTERS
        for wanted in self._demand.wanted.values():
            if (room := room - len(wanted.want.model_dump_json())) > 0:
                patience_s = max(0, round(wanted.awaited_until_s - now_s()))
                wants.append(wanted.want.model_copy(update={"patience_s": float(patience_s)}))
            else:
                self._demand.dropped_wants += 1
        return tuple(wants)

    def _report_status(self) -> None:
        last, new = self._last, self._status()
        if last is None or _gist(last) != _gist(new):
            every_s = 0.0
        else:
            every_s = 1 if _has_moved(last, new) else FIGURES_S if _figures(last) != _figures(new) else HEARTBEAT_S
        if self._is_due("status", every_s):
            self._last = new
            self.say("status", new)


class Offerer:
    """Tells the coordinator of the files in a ground node's library that the catalogue lacks, some at a time."""

    def __init__(self, post: PostOffice, library: Library, reporter: Reporter) -> None:
        self._post, self._library, self._reporter = post, library, reporter
        self._unsettled: dict[str, None] = {}
        post.catalogue.on_listing.append(lambda key, _: self._look_again(key))
        post.catalogue.on_void.append(self._look_again)

    def _look_again(self, key: str) -> None:
        self._unsettled |= dict.fromkeys(self._library.ids_of(key))

    def changed(self, object_id: str) -> None:
        if self._library.manifest(object_id):
            self._unsettled[object_id] = None

    async def keep_offering(self) -> None:
        fresh_starts = -1
        while True:
            if fresh_starts != (fresh_starts := self._post.archivist.topics.fresh_starts):
                self._unsettled |= dict.fromkeys(manifest.id for manifest in self._library.manifests())
            self._reporter.say("offer", Offer.model_construct(manifests=tuple(await self._news())))
            await asyncio.sleep(OFFER_S)

    async def _news(self) -> list[Manifest]:
        news: list[Manifest] = []
        ids, hashes = iter(list(self._unsettled)), 0
        while hashes < _OFFER_HASHES and (some := list(islice(ids, 256))):
            lines = await self._post.catalogue.lines(map(key_id_of, some))
            for object_id in some:
                manifest, line = self._library.manifest(object_id), lines.get(key_id_of(object_id))
                if not manifest or not would_take(line.listing if line else None, manifest, self._post.name):
                    del self._unsettled[object_id]
                elif hashes < _OFFER_HASHES:
                    news.append(manifest)
                    hashes += len(manifest.hashes) + 1
        return news
