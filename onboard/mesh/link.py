"""Keeping in touch with one other party: a peer, or a coordinator."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable

from onboard.clock import now_s
from onboard.mesh.levelling import Levelling, Offering
from onboard.mesh.post import PostOffice
from onboard.rules.contacts import blend
from skycache.protocol.client import SILENCE_S, Declined, FleetClient, Mistrusted, Silent, Unreachable
from skycache.protocol.envelopes import Cursor, Hello, Welcome
from skycache.protocol.exchange import Conversation
from skycache.runtime.daemon import Signal

log = logging.getLogger(__name__)

RETRY_S = 0.5
LISTEN_S = 40  # the other side answers sooner if it has news; see `skycache.daemon.LONGEST_LISTEN_S`
_BREATH_S = 0.2
_STALE_S = 0.1
_BULKY_BYTES = 16 << 10


class Link:
    def __init__(self, client: FleetClient, post: PostOffice) -> None:
        self.client = client
        self.in_reach = False
        self.delay_s: float | None = None
        self.level_s = 0.0  # we have every listing that it had then
        self._post = post
        self._conversation = Conversation(post.mailbag)
        self._levelling: Levelling | Offering | None = None
        self._inventory_cursor = Cursor()
        self._asked_s = self._tried_s = 0.0
        self._is_hurried = False
        self._wake, self._stirred, self._called = asyncio.Event(), Signal(), Signal()
        self._listening: asyncio.Task[bool] | None = None
        self._complaint = ""

    @property
    def name(self) -> str:
        return self.client.card.key if self.client.card else self.client.url

    @property
    def is_first_release(self) -> bool:
        return isinstance(self._levelling, Offering)

    @property
    def is_catching_up(self) -> bool:
        is_hearing = self._levelling is not None and self._levelling.is_hearing_listings
        return self.in_reach and (self._conversation.has_more or is_hearing)

    @property
    def is_hearing_urgent(self) -> bool:
        return self.in_reach and self._levelling is not None and self._levelling.is_hearing_urgent

    @property
    def check_every_s(self) -> float | None:
        """None where the link stays put, and silence may be taken for good news."""
        return None

    def poke(self) -> None:
        self._wake.set()
        self._stirred.send()

    def was_called(self, *, surely: bool) -> None:
        """By this one, or by one that may be it. A call that we made while it was away would only time out."""
        if surely and not self._is_hurried and min(self.client.silent_s, now_s() - self._tried_s) > _STALE_S:
            self._is_hurried = True  # once, or a slow link's every answer would be given up on
            self.client.abandon()
        self._called.send()

    async def keep(self) -> None:
        try:
            with self._post.notifying(self.poke):
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._keep_level())
                    await self._keep_exchanging()
        finally:
            self._stop_listening()

    async def _keep_exchanging(self) -> None:
        while True:
            self._tried_s, was_hurried = now_s(), self._is_hurried
            if not await self._exchange():
                await self._called.wait((self._tried_s + RETRY_S - now_s()) * (was_hurried == self._is_hurried))
            elif not self._conversation.has_more:
                await asyncio.sleep(_BREATH_S)
                await self._until_there_is_news()

    async def _keep_level(self) -> None:
        while True:
            levelling = self._levelling if self.in_reach else None
            if levelling and not levelling.is_hearing_listings and self.level_s != self._asked_s:
                self.level_s = self._asked_s
                await self._post.catalogue.note_levelled()
            elif levelling and levelling.has_work:
                try:
                    await levelling.make_round()
                except (Unreachable, Declined, ValueError) as error:
                    self.failed(error)
                    await self._stirred.wait(RETRY_S)
            else:
                await self._stirred.wait(_BREATH_S if self._is_fetching() else 2 if levelling else None)

    async def ask_for_listings(self, keys: Iterable[str]) -> bool:
        """Whether any came."""
        try:
            return isinstance(self._levelling, Levelling) and await self._levelling.ask_for(keys)
        except (Unreachable, Declined, ValueError) as error:
            self.failed(error)
            return False

    def _is_fetching(self) -> bool:
        return False

    def _hello(self, hello: Hello) -> bytes:
        own = {
            "inventory_cursor": self._inventory_cursor,
            "topics_mark": self._levelling.mark if self._levelling else 0,
        }
        return hello.model_copy(update=own).model_dump_json(exclude_defaults=True).encode()

    async def _exchange(self) -> bool:
        hello, began_s = self._conversation.hello(now_s()), now_s()
        body, levelling = self._hello(hello), self._levelling
        try:
            data = await self.client.call("POST", "/v1/exchange", body, patience_s=self._patience_s())
            welcome = Welcome.model_validate_json(data)
        except (Unreachable, Declined, ValueError) as error:
            self.failed(error)
            return False
        if levelling is not self._levelling:  # it was lost meanwhile, and with it what this answer goes on from
            return False
        if len(body) + len(data) < _BULKY_BYTES and self.in_reach:
            self.delay_s = blend(self.delay_s, now_s() - began_s)
        is_restarted = self._conversation.cursor.run != welcome.cursor.run
        self._conversation.heard(hello, welcome, now_s())
        if welcome.topics_mark is None:
            levelling = levelling if isinstance(levelling, Offering) else Offering(self.client, self._post)
        elif is_restarted or not isinstance(levelling, Levelling):
            levelling = Levelling(self.client, self._post, self._is_fetching)
        self._levelling, self._asked_s = levelling, began_s
        levelling.heard(welcome)
        self._welcomed(welcome)
        self._stirred.send()
        if not self.in_reach:
            log.info("%s is in reach", self.name)
            self.in_reach, self._is_hurried, self._complaint = True, False, ""
            self._reach_changed()
        return True

    def _patience_s(self) -> float:
        return 5

    def _welcomed(self, welcome: Welcome) -> None:
        self._post.hear_the_time(welcome.unix_s, from_coordinator=True)

    def _reach_changed(self) -> None:
        self._post.changed.send()

    def failed(self, error: Exception) -> None:
        """One call that stalls on a full or lossy link is no loss of contact, while others get through."""
        if not (self.in_reach and isinstance(error, Silent) and self.client.silent_s < SILENCE_S / 2):
            self.lose(str(error).partition("\n")[0], is_a_fault=isinstance(error, Mistrusted))

    def lose(self, why: str, *, is_a_fault: bool = False) -> None:
        self._stop_listening()
        self.poke()
        if self.in_reach or (why != self._complaint and is_a_fault):
            log.info("%s is out of reach: %s", self.name, why)
        self._complaint = why
        if self.in_reach:
            self.in_reach = False
            self.client.abandon()
            if not self.is_first_release:  # starting afresh is cheap, and what changed meanwhile may be much
                self._levelling, self._inventory_cursor = None, Cursor()
            self._post.save_soon()
            self._reach_changed()

    async def _until_there_is_news(self) -> None:
        began_s = now_s()
        while self.in_reach and not self._conversation.has_news:
            if self._listening and self._listening.done():
                news, self._listening = self._listening.result(), None
                if news:
                    return
            every_s = self.check_every_s
            if every_s is None and not self._listening:
                self._listening = asyncio.create_task(self._listen())
                self._listening.add_done_callback(lambda _: self.poke())
            if every_s is not None and now_s() >= began_s + every_s:
                return
            self._wake.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if every_s is None else max(0.01, began_s + every_s - now_s())):
                    await self._wake.wait()

    async def _listen(self) -> bool:
        try:
            body = self._hello(Hello(cursor=self._conversation.cursor))
            return await self.client.call("POST", "/v1/listen", body, patience_s=LISTEN_S) == b"true"
        except (Unreachable, Declined):
            return True  # the next exchange will tell

    def _stop_listening(self) -> None:
        if self._listening:
            self._listening.cancel()
            self._listening = None
