"""Two mailbags brought level, in rounds of Hello and Welcome. A round that is lost is simply made again. No I/O.

Each side offers the slots that have changed since the other's cursor, and after a restart all of them. That suits a
mailbag. An archive is traded this way only with the first release, which does not know how to `reconcile`.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from skycache.protocol.envelopes import KINDS, OFFERED_SLOTS, PAGE_SLOTS, Cursor, Envelope, Hello, Kind, Welcome
from skycache.protocol.keys import Identity
from skycache.protocol.mailbag import FROM_NODES, Held, author_of

ROUND_CHARACTERS = 512 << 10  # so that a contact of a second or two still finishes some rounds

Suits = Callable[[Envelope], bool]


class Bag(Protocol):
    """A mailbag or an archive. Each passes over the other's slots."""

    identity: Identity

    def at(self, slot: str) -> Held | None: ...
    def number(self, slot: str) -> int: ...
    def receive(self, envelope: Envelope, now_s: float) -> bool: ...
    def lacking(self, offers: Mapping[str, int]) -> list[str]: ...
    def since(self, cursor: Cursor, suits: Suits, kinds: Iterable[Kind] = KINDS) -> tuple[list[Held], Cursor]: ...


def _pack(bag: Bag, slots: Iterable[str], now_s: float) -> tuple[list[Envelope], list[str]]:
    """As many as fit a round, and at least one; then the slots that did not."""
    packed: list[Envelope] = []
    left: list[str] = []
    room_characters = ROUND_CHARACTERS
    for slot in slots:
        if held := bag.at(slot):
            room_characters -= len(held.envelope.body)
            if packed and room_characters < 0:
                left.append(slot)
            else:
                packed.append(held.aged(now_s))
    return packed, left


def _offers(page: Iterable[Held]) -> dict[str, int]:
    return {held.envelope.slot: held.envelope.number for held in page}


def _in_order(slots: Iterable[str]) -> list[str]:
    ranks: dict[str, int] = {kind: rank for rank, kind in enumerate(KINDS)}
    return sorted(dict.fromkeys(slots), key=lambda slot: ranks.get(slot.partition("/")[0], len(ranks)))


def answer(
    mailbag: Bag, hello: Hello, now_s: float, suits: Suits = lambda _: True, kinds: Iterable[Kind] = KINDS
) -> Welcome:
    outdated = []
    for envelope in hello.envelopes:
        if not mailbag.receive(envelope, now_s) and envelope.number < mailbag.number(envelope.slot):
            outdated.append(envelope.slot)  # its author may have lost its disk, and must learn where it had got to
    page, cursor = mailbag.since(hello.cursor, suits, kinds)
    just_sent = {(envelope.slot, envelope.number) for envelope in hello.envelopes}
    offers = {slot: number for slot, number in _offers(page).items() if (slot, number) not in just_sent}
    envelopes, unsent = _pack(mailbag, _in_order([*hello.wants, *outdated])[:PAGE_SLOTS], now_s)
    wants = mailbag.lacking(hello.offers)
    return Welcome.model_construct(
        cursor=cursor, offers=offers, wants=tuple(wants), envelopes=tuple(envelopes), unsent=tuple(unsent)
    )


def topics_mark(run: str, hello: Hello) -> int:
    """How much the caller has heard of our topics since we last started."""
    return (hello.topics_mark or 0) if hello.cursor.run == run else 0


def joined(welcome: Welcome, archived: Welcome) -> Welcome:
    """A mailbag's answer and an archive's, as the one that the first release expects."""
    cursor = Cursor(run=welcome.cursor.run, marks=welcome.cursor.marks | archived.cursor.marks)
    lists = {name: (*getattr(welcome, name), *getattr(archived, name)) for name in ("wants", "envelopes", "unsent")}
    return welcome.model_copy(update={"cursor": cursor, "offers": welcome.offers | archived.offers, **lists})


class Conversation:
    """The calling side's memory of one other party."""

    def __init__(self, mailbag: Bag) -> None:
        self.cursor = Cursor()
        self._mailbag = mailbag
        self._offered = self._offering = Cursor()
        self._wanted: list[str] = []
        self._owed: list[str] = []
        self._still_owed: list[str] = []
        self._theirs: dict[str, int] = {}
        self._page_was_full = False

    @property
    def has_more(self) -> bool:
        return bool(self._wanted or self._owed or self._page_was_full)

    @property
    def has_news(self) -> bool:
        return bool(self._mailbag.since(self._offered, self._is_news)[0])

    def _is_news(self, envelope: Envelope) -> bool:
        return self._theirs.get(envelope.slot) != envelope.number

    def hello(self, now_s: float) -> Hello:
        mailbag = self._mailbag
        # While a backlog is being worked off, only what is small and pressing joins the queue.
        backlog = len(self._owed) > PAGE_SLOTS
        page, self._offering = mailbag.since(self._offered, self._is_news, KINDS[:4] if backlog else KINDS)
        own = [h for h in page if h.envelope.kind in FROM_NODES and author_of(h.envelope) == mailbag.identity.name]
        pushed = _offers(own)  # nobody can have had these before us, so they go without asking
        envelopes, self._still_owed = _pack(mailbag, _in_order([*pushed, *self._owed])[: 4 * PAGE_SLOTS], now_s)
        self._still_owed += [envelope.slot for envelope in envelopes[PAGE_SLOTS:]]
        offers = {slot: number for slot, number in _offers(page).items() if slot not in pushed}
        wants = tuple(self._wanted[:PAGE_SLOTS])
        return Hello.model_construct(
            cursor=self.cursor, offers=offers, wants=wants, envelopes=tuple(envelopes[:PAGE_SLOTS])
        )

    def heard(self, hello: Hello, welcome: Welcome, now_s: float) -> None:
        for envelope in welcome.envelopes:
            self._mailbag.receive(envelope, now_s)
        restarted = self.cursor.run not in ("", welcome.cursor.run)
        self._offered = Cursor() if restarted else self._offering
        self._theirs = {envelope.slot: envelope.number for envelope in welcome.envelopes} if not restarted else {}
        self._owed = _in_order([*self._still_owed, *(slot for slot in welcome.wants if slot in hello.offers)])
        wanted = [*(slot for slot in welcome.unsent if slot in hello.wants), *self._wanted[PAGE_SLOTS:]]
        # With a long queue already, the cursor stays put, and the same page is offered again later.
        lacking = self._mailbag.lacking(welcome.offers)
        self._wanted = _in_order([*wanted, *lacking])[: 2 * PAGE_SLOTS]
        if len({*wanted, *lacking}) <= 2 * PAGE_SLOTS or restarted or not self.cursor.run:
            self.cursor = welcome.cursor
        self._page_was_full = (
            restarted or max(len(welcome.offers), len(hello.offers) + len(hello.envelopes)) >= OFFERED_SLOTS
        )
