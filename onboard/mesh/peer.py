"""One other node: what it holds, how good the link is, and fetching from it."""

import contextlib
from typing import Literal

from pydantic import TypeAdapter

from onboard.clock import now_s
from onboard.fetch.failures import OriginFailed
from onboard.fetch.need import Need
from onboard.fetch.uplink import Uplink
from onboard.mesh.link import Link
from onboard.mesh.post import PostOffice
from onboard.rules.contacts import Contacts, blend
from onboard.rules.providers import Prospect
from onboard.store.records import Record, TaggedRecord
from skycache.protocol.client import SILENCE_S, Declined, FleetClient, Unreachable
from skycache.protocol.envelopes import Message, Welcome
from skycache.protocol.reports import Want
from skycache.protocol.segments import Mask, key_id_of
from skycache.runtime.daemon import Signal

RELAY_PATIENCE_S = 120  # a relay has the whole segment before it sends any
UNMEASURED_BYTES_PER_S = 2_500_000
_DISTRUSTED_S = 5, 300  # at first, and at most
_RELAY_KNOWN_S = 120
_RELAYS_KNOWN = 512
_MEASURABLE_BYTES = 128 << 10

RECORD: TypeAdapter[Record] = TypeAdapter(TaggedRecord)


class Reach(Message):
    """The segments of one object that a node could fetch for another."""

    free: Mask = 0
    metered: Mask = 0


class Peer(Link):
    def __init__(
        self, client: FleetClient, post: PostOffice, uplink: Uplink, changed: Signal, *, metered: bool
    ) -> None:
        super().__init__(client, post)
        self.metered = metered
        self.has_uplink = False
        self.contacts = Contacts()
        self.bytes_per_s: float | None = None
        self._uplink, self._changed = uplink, changed
        self._holdings: dict[str, int] = {}
        self._versions: dict[str, tuple[str, ...]] = {}
        self._relays: dict[str, tuple[Reach, float]] = {}
        self._distrusted: dict[str, tuple[int, float]] = {}
        self._distrust_s, self._wronged_s = 0.0, 0.0
        self._queued_bytes = 0

    @property
    def role(self) -> str:
        return self.client.member.role if self.client.member else ""

    @property
    def check_every_s(self) -> float | None:
        return 0.8 if not self.metered and "ferry" in (self.role, self._post.role) else None

    def _patience_s(self) -> float:
        # Short while it is out of reach, so that a contact is noticed soon after it begins.
        return 10 if self.metered else SILENCE_S if self.in_reach else 1.5

    def _welcomed(self, welcome: Welcome) -> None:
        self._post.hear_the_time(welcome.unix_s, from_coordinator=False)
        self.has_uplink = welcome.uplink
        if inventory := welcome.inventory:
            self._inventory_cursor = inventory.cursor
            if inventory.whole:
                self._holdings, self._versions = {}, {}
            for object_id, mask in inventory.holdings.items():
                self._note(object_id, mask)
            if inventory.whole or inventory.holdings:
                self._changed.send()

    def _note(self, object_id: str, mask: int | None) -> None:
        key_id = key_id_of(object_id)
        versions = tuple(other for other in self._versions.pop(key_id, ()) if other != object_id)
        self._holdings.pop(object_id, None)
        if mask is not None:
            self._holdings[object_id] = mask
            versions += (object_id,)
        if versions:
            self._versions[key_id] = versions

    def _reach_changed(self) -> None:
        (self.contacts.begin if self.in_reach else self.contacts.end)(now_s())
        self._relays.clear()
        self._changed.send()
        self._post.changed.send()

    def versions(self, key_id: str) -> tuple[str, ...]:
        return self._versions.get(key_id, ())

    def held(self, object_id: str) -> int:
        return self._holdings.get(object_id, 0) & ~self._bad(object_id)

    def relayed(self, object_id: str) -> Reach | None:
        known = self._relays.get(object_id)
        return known[0] if known and now_s() < known[1] and not self._bad(object_id) else None

    def _bad(self, object_id: str) -> int:
        mask, until_s = self._distrusted.get(object_id, (0, 0))
        return mask if mask and now_s() < until_s else 0

    def distrust(self, object_id: str, index: int) -> None:
        """It sent wrong bytes. That may have been the radio, so it gets another chance, later each time."""
        least_s, most_s = _DISTRUSTED_S
        is_again = now_s() - self._wronged_s < 2 * most_s
        self._distrust_s, self._wronged_s = min(most_s, max(least_s, 2 * self._distrust_s * is_again)), now_s()
        self._distrusted = {key: value for key, value in self._distrusted.items() if now_s() < value[1]}
        self._distrusted[object_id] = self._bad(object_id) | 1 << index, now_s() + self._distrust_s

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

    async def fetch_segment(self, object_id: str, index: int, into: memoryview, need: Need) -> str | None:
        """The hash that it claims for the bytes; None if they did not all come."""
        direct = self.held(object_id) >> index & 1
        how: Literal["background", "direct", "relay"] = (
            "relay" if not direct else "background" if need.background else "direct"
        )
        began_s, alone, length = now_s(), not self._queued_bytes, 0
        self._queued_bytes += len(into)
        try:
            if self.metered:
                self._uplink.require(need.client)
            path = f"/v1/segments/{object_id}/{index}?how={how}"
            async with self.client.stream(path, SILENCE_S if direct else RELAY_PATIENCE_S) as (
                claimed,
                pieces,
            ):
                async for piece in pieces:
                    if length + len(piece) > len(into):
                        raise Unreachable("it sent more than a segment")
                    into[length : length + len(piece)] = piece
                    length += len(piece)
                    if self.metered:
                        await self._uplink.spend(len(piece), need.client)
        except Unreachable as error:
            self.lose(str(error))
            return None
        except Declined:
            self._relays.pop(object_id, None)
            if object_id in self._holdings:
                self._holdings[object_id] &= ~(1 << index)
            return None
        except OriginFailed:
            return None
        finally:
            self._queued_bytes -= len(into)
        if direct and alone and length >= _MEASURABLE_BYTES:
            self.bytes_per_s = blend(self.bytes_per_s, length / max(now_s() - began_s, 1e-4))
        if not direct and (reach := self.relayed(object_id)):
            self._remember(object_id, reach)
        return claimed

    async def _ask(self, method: str, path: str, body: bytes = b"", patience_s: float = SILENCE_S) -> bytes:
        """Empty if it cannot say."""
        try:
            return await self.client.call(method, path, body, patience_s=patience_s)
        except Unreachable as error:
            self.lose(str(error))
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
