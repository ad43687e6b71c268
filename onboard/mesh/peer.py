"""One other node: what it holds, how good the link is, and fetching from it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal

from pydantic import TypeAdapter

from onboard.clock import now_s
from onboard.fetch.arrival import Arrival
from onboard.fetch.failures import OriginFailed
from onboard.fetch.need import Need
from onboard.fetch.uplink import Uplink
from onboard.mesh.link import Link
from onboard.mesh.peer_holdings import PeerHoldings
from onboard.mesh.post import PostOffice
from onboard.rules.contacts import Contacts, blend
from onboard.rules.distrust import Distrust
from onboard.rules.providers import Prospect
from onboard.store.records import Record, TaggedRecord
from skycache.protocol.client import SILENCE_S, Declined, FleetClient, Unreachable
from skycache.protocol.envelopes import Welcome
from skycache.protocol.manifest import Manifest
from skycache.protocol.reports import Want
from skycache.protocol.segments import key_id_of
from skycache.protocol.topics import owner_of
from skycache.protocol.transfers import QUESTION_KEYS, Answer, Batch, Question, Reach
from skycache.runtime.daemon import Signal

RELAY_PATIENCE_S = 120  # a relay has the whole segment before it sends any
UNMEASURED_BYTES_PER_S = 2_500_000
_RELAY_KNOWN_S = 120
_RELAYS_KNOWN = 512
_LIVELY_S = 3
_BETWEEN_FETCHES_S = 0.5
_MEASURABLE_BYTES = 128 << 10

RECORD: TypeAdapter[Record] = TypeAdapter(TaggedRecord)


class Peer(Link):
    def __init__(
        self,
        client: FleetClient,
        post: PostOffice,
        uplink: Uplink,
        changed: Signal,
        gained: Callable[["Peer", str], None],
        *,
        metered: bool,
    ) -> None:
        super().__init__(client, post)
        self.metered = metered
        self.has_uplink = False
        self.contacts = Contacts()
        self.bytes_per_s: float | None = None
        self._uplink, self._changed = uplink, changed
        self.holdings, self._gained = PeerHoldings(), gained
        self._relays: dict[str, tuple[Reach, float]] = {}
        self._distrust = Distrust()
        self._queued_bytes = self._relaying = 0
        self._news_s = self._fetched_s = 0.0
        self._metered_s, self._metered_bytes = 0.0, 0

    @property
    def role(self) -> str:
        return self.client.member.role if self.client.member else ""

    @property
    def check_every_s(self) -> float | None:
        if self.metered or not (self._relaying or "ferry" in (self.role, self._post.role)):
            return None
        if self._queued_bytes and self.client.silent_s < 1:  # bytes that flow show that it is there
            return 2.5
        return 0.8 if now_s() - self._news_s < _LIVELY_S else 1.6

    def _is_fetching(self) -> bool:
        return self._queued_bytes > 0 or now_s() - self._fetched_s < _BETWEEN_FETCHES_S

    def _patience_s(self) -> float:
        # Short while it is out of reach, so that a contact is noticed soon after it begins.
        return 10 if self.metered else SILENCE_S if self.in_reach else 1.5

    def _welcomed(self, welcome: Welcome) -> None:
        self._post.hear_the_time(welcome.unix_s, from_coordinator=False)
        self.has_uplink = welcome.uplink
        if not self.in_reach or not all(map(owner_of, welcome.topics)):
            self._news_s = now_s()  # listings tend to come in runs
        if inventory := welcome.inventory:
            self._inventory_cursor = inventory.cursor
            self.holdings.take(inventory, can_ask=not self.is_first_release)
            for object_id in () if inventory.whole else filter(inventory.holdings.get, inventory.holdings):
                self._gained(self, object_id)
            if inventory.whole or inventory.holdings:
                self._changed.send()

    def _reach_changed(self) -> None:
        (self.contacts.begin if self.in_reach else self.contacts.end)(now_s())
        self._relays.clear()
        self._changed.send()
        self._post.changed.send()

    def held(self, object_id: str) -> int:
        return self.holdings.mask(object_id) & ~self.distrusted(object_id)

    def relayed(self, object_id: str) -> Reach | None:
        known = self._relays.get(object_id)
        return known[0] if known and now_s() < known[1] and not self.distrusted(object_id) else None

    def distrusted(self, object_id: str) -> int:
        return self._distrust.mask(object_id, now_s())

    def distrust(self, object_id: str, index: int) -> None:
        self._distrust.note(object_id, index, now_s())

    def prospect(self, object_id: str, index: int) -> Prospect | None:
        """What to expect if it were asked for this segment; None if it cannot give it."""
        delay_s, bytes_per_s, metered = (
            self.delay_s or 0,
            self.bytes_per_s or UNMEASURED_BYTES_PER_S,
            self.metered,
        )
        if not self.held(object_id) >> index & 1:
            reach = self.relayed(object_id)
            if not reach or not (reach.free | reach.metered) >> index & 1:
                return None
            delay_s, bytes_per_s, metered = (
                2 * delay_s,
                bytes_per_s / 2,
                metered or not reach.free >> index & 1,
            )
        return Prospect(delay_s, bytes_per_s, self._queued_bytes, self.contacts.left_s(now_s()), metered)

    @contextlib.contextmanager
    def _fetching(self, size_bytes: int, *, direct: bool = True) -> Iterator[None]:
        if not self._queued_bytes:
            self._metered_s, self._metered_bytes = now_s(), 0
        self._queued_bytes += size_bytes
        self._relaying += not direct
        self.poke()  # a relay is silent for long, so only the exchange can tell that it has gone
        try:
            yield
        except Unreachable as error:
            self.failed(error)
        finally:
            self._queued_bytes, self._fetched_s = self._queued_bytes - size_bytes, now_s()
            self._relaying -= not direct
            self._measure(0, least_s=0)

    def _measure(self, size_bytes: int, least_s: float = 1) -> None:
        """The link's rate, from all the transfers that share it."""
        self._metered_bytes += size_bytes
        if self._relaying:
            self._metered_s, self._metered_bytes = now_s(), 0
        elif self._metered_bytes >= _MEASURABLE_BYTES and (took_s := now_s() - self._metered_s) >= least_s:
            self.bytes_per_s = blend(self.bytes_per_s, self._metered_bytes / max(took_s, 1e-4))
            self._metered_s, self._metered_bytes = now_s(), 0

    async def fetch_segment(self, object_id: str, index: int, arrival: Arrival, need: Need) -> str | None:
        """The rest of it. Gives the hash that it claims for the whole; None if the bytes did not all come."""
        direct = bool(self.held(object_id) >> index & 1)
        how: Literal["background", "direct", "relay"] = (
            "relay" if not direct else "background" if need.background else "direct"
        )
        at = 0 if self.is_first_release else arrival.length
        path = f"/v1/segments/{object_id}/{index}?how={how}" + (f"&offset={at}" if at else "")
        try:
            with self._fetching(len(arrival.data), direct=direct):
                if self.metered:
                    self._uplink.require(need.client)
                async with self.client.stream(path, SILENCE_S if direct else RELAY_PATIENCE_S) as (claimed, pieces):
                    async for piece in pieces:
                        if at + len(piece) > len(arrival.data):
                            raise Unreachable("it sent more than a segment")
                        at = arrival.take(at, piece)
                        self._measure(len(piece))
                        if self.metered:
                            await self._uplink.spend(len(piece), need.client)
                if not direct and (reach := self.relayed(object_id)):
                    self._remember(object_id, reach)
                return claimed
        except Declined:
            self._relays.pop(object_id, None)
            self.holdings.note(object_id, self.holdings.mask(object_id) & ~(1 << index))
        except OriginFailed:
            pass
        return None

    async def fetch_batch(self, manifests: Sequence[Manifest], take: Callable[[Manifest, bytes], None]) -> None:
        """`take` is given each that comes, unchecked."""
        coming, buffer = [each for each in reversed(manifests) if not self.distrusted(each.id)], bytearray()
        body = Batch(ids=tuple(each.id for each in reversed(coming))).model_dump_json().encode()
        with self._fetching(sum(each.size_bytes for each in coming)), contextlib.suppress(Declined):
            async with self.client.stream("/v1/batch", body=body) as (_, pieces):
                async for piece in pieces:
                    buffer += piece
                    self._measure(len(piece))
                    while len(buffer) >= 4:
                        if not coming or (length := int.from_bytes(buffer[:4])) not in (0, coming[-1].size_bytes):
                            raise Unreachable("it sent what was not asked for")
                        if len(buffer) < 4 + length:
                            break
                        if length:
                            take(coming.pop(), bytes(buffer[4 : 4 + length]))
                        else:
                            self.holdings.note(coming.pop().id, None)
                        del buffer[: 4 + length]

    async def _question(self, question: Question, patience_s: float) -> Answer | None:
        with contextlib.suppress(ValueError):
            body = question.model_dump_json(exclude_defaults=True).encode()
            return Answer.model_validate_json(await self._ask("POST", "/v1/holdings", body, patience_s))
        return None

    async def ask_about(self, ids: Iterable[str]) -> None:
        """Learn what it holds of these names, unless that is known. Key ids will do."""
        unknown = self.holdings.begin_asking(map(key_id_of, ids))
        try:
            while some := unknown[:QUESTION_KEYS]:
                if not (answer := await self._question(Question(keys=tuple(some)), SILENCE_S)):
                    break
                self.holdings.answered(some, answer.holdings)
                del unknown[:QUESTION_KEYS]
        finally:
            self.holdings.answered(unknown, None)

    async def ask_about_pages(self, pages: Mapping[str, int]) -> Mapping[str, int]:
        answer = await self._question(Question(pages=dict(pages)), 3 * SILENCE_S)
        return answer.pages if answer else {}

    async def _ask(self, method: str, path: str, body: bytes = b"", patience_s: float = SILENCE_S) -> bytes:
        """Empty if it cannot say."""
        try:
            return await self.client.call(method, path, body, patience_s=patience_s)
        except Unreachable as error:
            self.failed(error)
        except Declined:
            pass
        return b""

    async def fetch_record(self, object_id: str) -> Record | None:
        with contextlib.suppress(ValueError):
            record = RECORD.validate_json(await self._ask("GET", f"/v1/objects/{object_id}"))
            return record if record.id == object_id else None
        return None

    async def ask_reach(self, object_id: str) -> None:
        with contextlib.suppress(ValueError):
            self._remember(object_id, Reach.model_validate_json(await self._ask("GET", f"/v1/reach/{object_id}")))

    async def pull(self, want: Want) -> Record | None:
        """Have it fetch a URL over its own uplink."""
        with contextlib.suppress(ValueError):
            record = RECORD.validate_json(await self._ask("POST", "/v1/pull", want.model_dump_json().encode(), 60))
            await self.ask_reach(record.id)
            return record
        return None

    def _remember(self, object_id: str, reach: Reach) -> None:
        self._relays.pop(object_id, None)
        self._relays[object_id] = reach, now_s() + _RELAY_KNOWN_S
        if len(self._relays) > _RELAYS_KNOWN:
            del self._relays[next(iter(self._relays))]
