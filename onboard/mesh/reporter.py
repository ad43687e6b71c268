"""Writing this node's report, and posting only the parts of it that have changed."""

import asyncio
from collections.abc import Callable, Hashable

from onboard.clock import now_s
from onboard.mesh.demand import DemandBook, Wanted
from onboard.mesh.post import PostOffice
from onboard.store.holdings import Holdings
from skycache.protocol.envelopes import Cursor, Envelope, Kind, Message
from skycache.protocol.mailbag import FROM_NODES, author_of
from skycache.protocol.reports import DEMAND_HALF_LIFE_S, SHARDS, Demand, Offer, Status, Want, Wants, shard_of
from skycache.protocol.reports import Holdings as HoldingsShard

TICK_S = 0.25
HOLDINGS_S = 1
FIGURES_S = 5
HEARTBEAT_S = 120
_OFFER_HASHES = 4000
_WANTS_CHARACTERS = 400 << 10
_SHARD_OBJECTS = 8000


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
    return status.used_bytes, status.users, tuple(status.figures.items()), battery and round(battery)


class Reporter:
    def __init__(self, post: PostOffice, holdings: Holdings, demand: DemandBook, status: Callable[[], Status]) -> None:
        self._post, self._holdings, self._demand, self._status = post, holdings, demand, status
        self._shards: list[dict[str, int]] = [{} for _ in range(SHARDS)]
        self._cursor = Cursor()
        self._last: Status | None = None
        self._want_changes = self._catalogue_changes = -1
        self._times_s = {"status": 0.0, "holdings": 0.0, "demand": 0.0, "offer": 0.0}
        self._offer_basis: object = None
        self._is_posting = False
        self._recall()
        post.mailbag.on_change.append(self._overtaken)

    def _recall(self) -> None:
        """The envelopes are the only record of demand and wants across a restart."""
        mailbag, name, now = self._post.mailbag, self._post.name, now_s()
        try:
            for held in filter(None, (mailbag.get("demand", f"{name}/{shard}") for shard in range(SHARDS))):
                for key, requests in Demand.model_validate_json(held.envelope.body).requests.items():
                    self._demand.add(key, requests * 0.5 ** (held.age_s(now) / DEMAND_HALF_LIFE_S), now)
            if own := mailbag.get("wants", name):
                for want in Wants.model_validate_json(own.envelope.body).wants:
                    self._demand.wanted[want.name] = Wanted(want, now - own.age_s(now), now - own.age_s(now))
        except ValueError:
            pass  # damaged: they are learnt again

    def _overtaken(self, envelope: Envelope) -> None:
        """An envelope from before our disk was lost has come back with a higher number. Say it all again."""
        if not self._is_posting and envelope.kind in FROM_NODES and author_of(envelope) == self._post.name:
            self._cursor, self._last, self._want_changes, self._offer_basis = Cursor(), None, -1, None

    async def keep_reporting(self) -> None:
        try:
            while True:
                self.report()
                await asyncio.sleep(TICK_S)
        finally:  # a clean stop forgets nothing that residents asked for
            self._report_wants()
            self._report_demand()

    def report(self) -> None:
        self._report_wants()
        if self._is_due("holdings", HOLDINGS_S):
            self._report_holdings()
        if self._demand.changed_shards and self._is_due("demand", FIGURES_S):
            self._report_demand()
        if self._post.role == "ground" and self._is_due("offer", HOLDINGS_S):
            self._report_offer()
        self._report_status()

    def _is_due(self, part: str, every_s: float) -> bool:
        is_due = now_s() - self._times_s[part] >= every_s
        if is_due:
            self._times_s[part] = now_s()
        return is_due

    def _say(self, kind: Kind, suffix: str, message: Message) -> None:
        key, body = self._post.name + suffix, message.model_dump_json(exclude_defaults=True)
        held = self._post.mailbag.get(kind, key)
        if body != (held.envelope.body if held else "{}"):
            self._is_posting = True
            self._post.mailbag.post(kind, key, body, now_s())
            self._is_posting = False

    def _report_demand(self) -> None:
        while self._demand.changed_shards:
            shard = self._demand.changed_shards.pop()
            self._say("demand", f"/{shard}", self._demand.shard(shard, now_s()))

    def _report_wants(self) -> None:
        if self._want_changes != self._demand.want_changes:
            self._want_changes = self._demand.want_changes
            self._say("wants", "", Wants(wants=self._wants()))

    def _wants(self) -> tuple[Want, ...]:
        wants, room = [], _WANTS_CHARACTERS
        for wanted in self._demand.wanted.values():
            if (room := room - len(wanted.want.model_dump_json())) > 0:
                patience_s = max(0, round(wanted.awaited_until_s - now_s()))
                wants.append(wanted.want.model_copy(update={"patience_s": float(patience_s)}))
        return tuple(wants)

    def _report_status(self) -> None:
        last, new = self._last, self._status()
        if last is None or _gist(last) != _gist(new):
            every_s = 0.0
        else:
            every_s = 1 if _has_moved(last, new) else FIGURES_S if _figures(last) != _figures(new) else HEARTBEAT_S
        if self._is_due("status", every_s):
            self._last = new
            self._say("status", "", new)

    def _report_holdings(self) -> None:
        holdings, store = self._holdings, self._holdings.store
        changed = store.changes.since(self._cursor)
        shards = set(range(SHARDS)) if changed is None else set()
        if changed is None or self._catalogue_changes != store.catalogue.changes:
            # A copy from before its listing was known counts only now.
            changed = holdings.ids().union(*self._shards) if changed is None else changed.union(store.ledger.copies)
        self._cursor, self._catalogue_changes = store.changes.cursor, store.catalogue.changes
        for object_id in changed:
            is_published = store.catalogue.manifest(object_id) or holdings.library.manifest(object_id)
            mask, shard = (
                (holdings.mask(object_id) or 0) if is_published else 0,
                self._shards[shard_of(object_id)],
            )
            if mask != shard.get(object_id, 0):
                shards.add(shard_of(object_id))
                shard.pop(object_id, None)
                if mask and len(shard) < _SHARD_OBJECTS:
                    shard[object_id] = mask
        for number in shards:
            self._say(
                "holdings",
                f"/{number}",
                HoldingsShard.model_construct(segments=dict(sorted(self._shards[number].items()))),
            )

    def _report_offer(self) -> None:
        store = self._holdings.store
        basis = store.changes.cursor, store.catalogue.changes
        if basis != self._offer_basis:
            self._offer_basis, manifests, hashes = basis, [], 0
            for manifest in self._holdings.library.manifests():
                if hashes >= _OFFER_HASHES:
                    break
                if store.catalogue.would_take(manifest, self._post.name):
                    manifests.append(manifest)
                    hashes += len(manifest.hashes) + 1
            self._say("offer", "", Offer.model_construct(manifests=tuple(manifests)))
