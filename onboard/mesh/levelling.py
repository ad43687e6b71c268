"""Bringing the archive level with one other party's, beside the exchange, so that no order waits for a catalogue."""

from functools import partial

from onboard.clock import now_s
from onboard.mesh.post import PostOffice
from onboard.rules.carrying import Standing
from skycache.protocol import reconcile
from skycache.protocol.archive import Archive
from skycache.protocol.client import FleetClient
from skycache.protocol.envelopes import Cursor, Hello, Welcome
from skycache.protocol.exchange import Conversation
from skycache.protocol.reconcile import Parcel, Span, Sweep
from skycache.protocol.topics import CATALOGUE, URGENT, is_archived, owner_of

_PATIENCE_S = 15  # its archive may be busy; the exchange notices sooner if it has gone
_CALLING_BACK_S = 3


class Levelling:
    """For the length of one contact. A round raises Unreachable, Declined or ValueError."""

    def __init__(self, client: FleetClient, post: PostOffice) -> None:
        self.mark = 0
        self._client, self._post, self._began_s = client, post, now_s()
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

    @property
    def has_work(self) -> bool:
        return bool(self._sweep.pulling() or self._sweep.pushing())

    @property
    def is_hearing_urgent(self) -> bool:
        return URGENT in self._sweep.pulling()

    @property
    def is_hearing_listings(self) -> bool:
        return not {URGENT, CATALOGUE}.isdisjoint(self._sweep.pulling())

    def _body(self, turn: Parcel, opening: tuple[Span, ...], archive: Archive) -> bytes:
        parcel = reconcile.answer(archive, turn, self._post.run_s())
        return (
            parcel.model_copy(update={"offered": (*opening, *parcel.offered)})
            .model_dump_json(exclude_defaults=True)
            .encode()
        )

    def _keep(self, data: bytes, archive: Archive) -> Parcel:
        reply = Parcel.model_validate_json(data)
        for envelope in reply.envelopes:
            archive.receive(envelope, self._post.run_s())
        return reply

    async def make_round(self) -> None:
        if turn := self._sweep.next():
            try:
                body = await self._post.archivist.run(partial(self._body, *turn))
                data = (
                    await self._client.call("POST", "/v1/reconcile", body, patience_s=_PATIENCE_S)
                    if body != b"{}"
                    else body
                )
                self._sweep.heard(await self._post.archivist.run(partial(self._keep, data)))
            except BaseException:
                self._sweep.lost()
                raise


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
