"""Keeping in touch with one other party: a peer, or a coordinator."""

import asyncio
import contextlib
import logging

from onboard.clock import now_s
from onboard.mesh.post import PostOffice
from onboard.rules.contacts import blend
from skycache.protocol.client import Declined, FleetClient, Mistrusted, Unreachable
from skycache.protocol.envelopes import Cursor, Hello, Welcome
from skycache.protocol.exchange import Conversation

log = logging.getLogger(__name__)

RETRY_S = 0.5
LISTEN_S = 40  # the other side answers sooner if it has news; see `skycache.daemon.LONGEST_LISTEN_S`
_BREATH_S = 0.2
_BULKY_BYTES = 16 << 10


class Link:
    def __init__(self, client: FleetClient, post: PostOffice) -> None:
        self.client = client
        self.in_reach = False
        self.delay_s: float | None = None
        self._post = post
        self._conversation = Conversation(post.mailbag)
        self._inventory_cursor = Cursor()
        self._wake = asyncio.Event()
        self._listening: asyncio.Task[bool] | None = None
        self._complaint = ""

    @property
    def name(self) -> str:
        return self.client.card.key if self.client.card else self.client.url

    @property
    def is_catching_up(self) -> bool:
        return self.in_reach and self._conversation.has_more

    @property
    def check_every_s(self) -> float | None:
        """None where the link stays put, and silence may be taken for good news."""
        return None

    def poke(self) -> None:
        self._wake.set()

    async def keep(self) -> None:
        try:
            with self._post.notifying(self.poke):
                while True:
                    tried_s = now_s()
                    if not await self._exchange():
                        await asyncio.sleep(tried_s + RETRY_S - now_s())
                    elif not self._conversation.has_more:
                        await asyncio.sleep(_BREATH_S)
                        await self._until_there_is_news()
        finally:
            self._stop_listening()

    async def _exchange(self) -> bool:
        hello = self._conversation.hello(now_s()).model_copy(update={"inventory_cursor": self._inventory_cursor})
        body, began_s = hello.model_dump_json(exclude_defaults=True).encode(), now_s()
        try:
            data = await self.client.call("POST", "/v1/exchange", body, patience_s=self._patience_s())
            welcome = Welcome.model_validate_json(data)
        except (Unreachable, Declined, ValueError) as error:
            self.lose(str(error).partition("\n")[0], is_a_fault=isinstance(error, Mistrusted))
            return False
        if len(body) + len(data) < _BULKY_BYTES and self.in_reach:
            self.delay_s = blend(self.delay_s, now_s() - began_s)
        self._conversation.heard(hello, welcome, now_s())
        self._welcomed(welcome)
        if not self.in_reach:
            log.info("%s is in reach", self.name)
            self.in_reach, self._complaint = True, ""
            self._reach_changed()
        return True

    def _patience_s(self) -> float:
        return 5

    def _welcomed(self, welcome: Welcome) -> None:
        self._post.hear_the_time(welcome.unix_s, from_coordinator=True)

    def _reach_changed(self) -> None:
        self._post.changed.send()

    def lose(self, why: str, *, is_a_fault: bool = False) -> None:
        self._stop_listening()
        self.poke()
        if self.in_reach or (why != self._complaint and is_a_fault):
            log.info("%s is out of reach: %s", self.name, why)
        self._complaint = why
        if self.in_reach:
            self.in_reach = False
            self._reach_changed()

    async def _until_there_is_news(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.check_every_s):
                while self.in_reach and not self._conversation.has_news:
                    if self._listening and self._listening.done():
                        news, self._listening = self._listening.result(), None
                        if news:
                            return
                    if not self._listening and self.check_every_s is None:
                        self._listening = asyncio.create_task(self._listen())
                        self._listening.add_done_callback(lambda _: self.poke())
                    self._wake.clear()
                    await self._wake.wait()

    async def _listen(self) -> bool:
        hello = Hello(cursor=self._conversation.cursor, inventory_cursor=self._inventory_cursor)
        try:
            body = hello.model_dump_json(exclude_defaults=True).encode()
            return await self.client.call("POST", "/v1/listen", body, patience_s=LISTEN_S) == b"true"
        except (Unreachable, Declined):
            return True  # the next exchange will tell

    def _stop_listening(self) -> None:
        if self._listening:
            self._listening.cancel()
            self._listening = None
