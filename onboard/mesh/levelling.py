"""Bringing the archive level with one other party's, beside the exchange, so that no order waits for a catalogue."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from onboard.clock import now_s
from onboard.fetch.recent import Recent
from onboard.mesh.post import PostOffice
from onboard.rules.carrying import Standing
from skycache.protocol import reconcile
from skycache.protocol.archive import Archive
from skycache.protocol.client import FleetClient
from skycache.protocol.envelopes import Cursor, Hello, Welcome
from skycache.protocol.exchange import Conversation
from skycache.protocol.reconcile import Parcel, Span, Sweep
from skycache.protocol.topics import CATALOGUE, LISTINGS, TOP, URGENT, is_archived, owner_of, topic_of
from skycache.protocol.transfers import QUESTION_KEYS, Naming

_PATIENCE_S = 15  # its archive may be busy; the exchange notices sooner if it has gone
_CALLING_BACK_S = 3
_BACKLOG_SHARE = 0.02  # of the time, while content is crossing
_LONGEST_REST_S = 15


class Levelling:
    """For the length of one contact. A round raises Unreachable, Declined or ValueError."""

    def __init__(self, client: FleetClient, post: PostOffice, is_busy: Callable[[], bool]) -> None:
        self.mark = 0
        self._client, self._post, self._began_s = client, post, now_s()
        self._is_busy, self._rests_until_s, self._named = is_busy, dict[str, float](), Recent()
        self._sweep = Sweep(post.archivist.topics, self._takes, self._gives)
        self._giver, self._calls_back = Standing("", ""), False

    def heard(self, welcome: Welcome) -> None:
        assert self._client.card and self._client.member
        self._giver = Standing(self._client.card.key, self._client.member.role, welcome.has_coordinator)
        self.mark, self._calls_back = welcome.topics_mark or 0, welcome.calls_back
        for topic, summary in welcome.topics.items():
            self._sweep.theirs[topic] = summary

    def _takes(self, topic: str) -> bool:
        return self._post.takes(self._giver, topic)

    def _gives(self, topic: str) -> bool:
        if self._giver.role == "coordinator":
            return True
        is_report = bool(owner_of(topic)) and not topic.startswith("plan/") and owner_of(topic) != self._giver.name
        is_deaf = not self._calls_back and now_s() - self._began_s > _CALLING_BACK_S
        return is_deaf and not (is_report and self._post.standing().has_coordinator)

    def _resting(self) -> set[str]:
        """A backlog of listings, or of our own plan, gives way to content, which needs only a part of it."""
        rests = self._rests_until_s.items() if self._is_busy() else ()
        return {topic for topic, until_s in rests if now_s() < until_s}

    @property
    def has_work(self) -> bool:
        return bool({*self._sweep.pulling(), *self._sweep.pushing()} - self._resting())

    @property
    def is_hearing_urgent(self) -> bool:
        return URGENT in self._sweep.pulling()

    @property
    def is_hearing_listings(self) -> bool:
        return not set(LISTINGS).isdisjoint(self._sweep.pulling())

    def _body(self, turn: Parcel, opening: tuple[Span, ...], archive: Archive) -> bytes:
        parcel = reconcile.answer(archive, turn, self._post.run_s())
        return (
            parcel.model_copy(update={"offered": (*opening, *parcel.offered)})
            .model_dump_json(exclude_defaults=True)
            .encode()
        )

    def _keep(self, data: bytes, archive: Archive) -> tuple[Parcel, set[str]]:
        """With the topics in which it changed something that was known, as a new version does."""
        reply, revised = Parcel.model_validate_json(data), set()
        for envelope in reply.envelopes:
            size = archive.summary(topic := topic_of(envelope), 0, TOP).size
            if archive.receive(envelope, self._post.run_s()) and archive.summary(topic, 0, TOP).size <= size:
                revised.add(topic)
        return reply, revised

    async def make_round(self) -> None:
        if turn := self._sweep.next(self._resting()):
            try:
                began_s, body = now_s(), await self._post.archivist.run(partial(self._body, *turn))
                data = (
                    await self._client.call("POST", "/v1/reconcile", body, patience_s=_PATIENCE_S)
                    if body != b"{}"
                    else body
                )
                reply, revised = await self._post.archivist.run(partial(self._keep, data))
                self._sweep.heard(reply)
            except BaseException:
                self._sweep.lost()
                raise
            unfinished = {span.topic for span in reply.offered} & set(map(topic_of, reply.envelopes))
            for topic in unfinished & {CATALOGUE, f"plan/{self._post.name}"} - revised:
                self._rests_until_s[topic] = now_s() + min(_LONGEST_REST_S, (now_s() - began_s) / _BACKLOG_SHARE)

    async def ask_for(self, keys: Iterable[str]) -> bool:
        """These names' listings, out of their turn. Each is asked for once. Whether any came."""
        some = tuple(key for key in keys if self._named.when_s(key) == -math.inf)[:QUESTION_KEYS]
        if not some or not self.is_hearing_listings:
            return False
        for key in some:
            self._named.note(key, now_s())
        body = Naming(keys=some).model_dump_json().encode()
        data = await self._client.call("POST", "/v1/listings", body, patience_s=_PATIENCE_S)
        reply, _ = await self._post.archivist.run(partial(self._keep, data))
        return bool(reply.envelopes)


class Offering:
    """The same with the first release, by offering every slot. It lasts from one contact to the next."""

    def __init__(self, client: FleetClient, post: PostOffice) -> None:
        self.mark = 0
        self._client, self._post = client, post
        self._conversation: tuple[Archive, Conversation] | None = None
        self._inventory_cursor = Cursor()
        self._offered_mark = -1
        self._news, self._news_taken = 1, 0

    def heard(self, welcome: Welcome) -> None:
        self._inventory_cursor = welcome.inventory.cursor if welcome.inventory else Cursor()
        is_restarted = self._conversation is not None and self._conversation[1].cursor.run != welcome.cursor.run
        self._news += is_restarted or any(map(is_archived, welcome.offers))

    @property
    def has_work(self) -> bool:
        return self.is_hearing_listings or self._offered_mark != self._post.archivist.topics.mark

    @property
    def is_hearing_listings(self) -> bool:
        return self._news != self._news_taken

    is_hearing_urgent = is_hearing_listings

    def _with(self, archive: Archive) -> Conversation:
        if not self._conversation or self._conversation[0] is not archive:
            self._conversation = archive, Conversation(archive)
        return self._conversation[1]

    def _keep(self, hello: Hello, data: bytes, archive: Archive) -> tuple[bool, bool]:
        conversation = self._with(archive)
        conversation.heard(hello, Welcome.model_validate_json(data), self._post.run_s())
        return conversation.has_more, conversation.has_news

    async def make_round(self) -> None:
        archivist, news, mark = self._post.archivist, self._news, self._post.archivist.topics.mark
        hello = await archivist.run(lambda archive: self._with(archive).hello(self._post.run_s()))
        body = hello.model_copy(update={"inventory_cursor": self._inventory_cursor}).model_dump_json(
            exclude_defaults=True
        )
        data = await self._client.call("POST", "/v1/exchange", body.encode(), patience_s=_PATIENCE_S)
        has_more, has_news = await archivist.run(partial(self._keep, hello, data))
        self._news_taken, self._offered_mark = news - has_more, -1 if has_news else mark
