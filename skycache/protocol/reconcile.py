"""Two archives brought level at a cost that follows their difference, whatever either remembers of the other. No I/O.

A topic is in the order of its numbers. One side *offers* a span of it, as a count and a sum of prints. If the other's
differ, it *wants* the span, and lists its prints there if they are few. The first then sends what is not listed, newest
first, or else offers the span again in sixteen parts. Every parcel says all that its answer needs, so a lost one costs
a round, and a contact that is cut has kept all that crossed.
"""

import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Annotated, Protocol

from pydantic import Field

from skycache.protocol.envelopes import Envelope, Message, Place, Slot, Summary
from skycache.protocol.mailbag import Held
from skycache.protocol.topics import TOP, URGENT, Topics

ROUND_CHARACTERS = 128 << 10  # half a second of the slowest link, once it is packed
FEW = 32
_PARTS = 16
_TOPICS_AT_ONCE = 8
_SPLITS = 4  # of one topic in one round


class Shelves(Protocol):
    """What this needs of an archive."""

    def summary(self, topic: str, low: int, high: int) -> Summary: ...
    def prints(self, topic: str, low: int, high: int) -> tuple[int, ...]: ...
    def place_below(self, topic: str, low: int, high: int, count: int) -> int | None: ...
    def newest_first(self, topic: str, low: int, high: int) -> Iterator[tuple[int, int, Held]]: ...
    def receive(self, envelope: Envelope, now_s: float) -> bool: ...


class Span(Message):
    """The places of a topic from `low` up to `high`, and what the sender has there, if it says."""

    topic: Slot
    low: Place = 0
    high: Place
    held: tuple[Place, Place] | None = None  # how many, and the sum of their prints
    prints: Annotated[tuple[Place, ...], Field(max_length=FEW)] | None = None
    is_whole: bool = False  # the sender has nothing newer


Spans = Annotated[tuple[Span, ...], Field(max_length=_TOPICS_AT_ONCE * 4 * (_SPLITS * _PARTS + 2))]


class Parcel(Message):
    """Within a topic, the newest spans come first."""

    offered: Spans = ()
    wanted: Spans = ()
    envelopes: tuple[Envelope, ...] = Field((), max_length=20_000)


def _whole(topic: str, summary: Summary) -> Span:
    return Span(topic=topic, high=summary.last + 1, held=summary[:2], is_whole=True)


def want(archive: Shelves, offered: Iterable[Span]) -> Iterator[Span]:
    for span in offered:
        topic, low, high = span.topic, span.low, span.high
        own = archive.summary(topic, low, high)
        if own[:2] == span.held or (span.is_whole and archive.summary(topic, 0, TOP).last >= high):
            continue
        if own.size <= FEW or high - low == 1:
            yield Span(topic=topic, low=low, high=high, prints=archive.prints(topic, low, high)[:FEW])
            continue
        if own.last + 1 < high:  # news is mostly newer than all that we have, and then comes at once
            yield Span(topic=topic, low=own.last + 1, high=high, prints=())
        yield Span(topic=topic, low=low, high=own.last + 1, held=own[:2])


def _split(archive: Shelves, span: Span, size: int) -> Iterator[Span]:
    topic, high = span.topic, span.high
    while high > span.low:
        low = archive.place_below(topic, span.low, high, -(-size // _PARTS)) or span.low
        if (part := archive.summary(topic, low, high)).size:
            yield Span(topic=topic, low=low, high=part.last + 1, held=part[:2])
        high = low


def _give(archive: Shelves, spans: Sequence[Span], room: int, now_s: float) -> tuple[list[Envelope], list[Span]]:
    """Of one topic. What is left for a later round is offered again as one span."""
    envelopes: list[Envelope] = []
    offered: list[Span] = []
    for span in spans:
        if span.prints is None:
            # What has just been sent may replace the older envelopes that make this span differ.
            if envelopes or len(offered) >= _SPLITS * _PARTS:
                return envelopes, [*offered, _summed(archive, span.topic, spans[-1].low, span.high)]
            if (own := archive.summary(span.topic, span.low, span.high)).size and own[:2] != span.held:
                offered += _split(archive, span, own.size)
            continue
        last_place = None
        for place, print_, held in archive.newest_first(span.topic, span.low, span.high):
            if print_ not in span.prints:
                if room <= 0 and place != last_place:
                    return envelopes, [*offered, Span(topic=span.topic, low=spans[-1].low, high=place + 1)]
                envelopes.append(held.aged(now_s))
                room, last_place = room - len(held.envelope.body) - 200, place
    return envelopes, offered


def _summed(archive: Shelves, topic: str, low: int, high: int) -> Span:
    return Span(topic=topic, low=low, high=high, held=archive.summary(topic, low, high)[:2])


def answer(archive: Shelves, parcel: Parcel, now_s: float, takes: Callable[[str], bool] = lambda _: True) -> Parcel:
    """Either side's turn. The topics share the round."""
    for envelope in parcel.envelopes:
        archive.receive(envelope, now_s)
    topics = [list(spans) for _, spans in itertools.groupby(parcel.wanted, lambda span: span.topic)]
    given = [_give(archive, spans, max(1, ROUND_CHARACTERS // len(topics)), now_s) for spans in topics]
    return Parcel.model_construct(
        offered=tuple(span for _, offered in given for span in offered),
        wanted=tuple(want(archive, (span for span in parcel.offered if takes(span.topic)))),
        envelopes=tuple(envelope for envelopes, _ in given for envelope in envelopes),
    )


class _Direction:
    """The topics that are being pulled, or those being pushed."""

    def __init__(self) -> None:
        self.open: dict[str, list[Span]] = {}
        self.begun: dict[str, Summary] = {}  # the giver's summary when each was last gone through

    def due(self, giver: Topics, taker: Topics, suits: Callable[[str], bool]) -> list[str]:
        """A giver that is behind waits until it has caught up, or it would send what has been replaced."""
        return [
            topic
            for topic in giver
            if (own := giver[topic]).size
            and own != self.begun.get(topic)
            and own != taker[topic]
            and own.last >= taker[topic].last
            and topic not in self.open
            and suits(topic)
        ]


class Sweep:
    """The calling side, for the length of one contact."""

    def __init__(self, own: Topics, takes: Callable[[str], bool], gives: Callable[[str], bool]) -> None:
        self.theirs = Topics()
        self._own, self._takes, self._gives = own, takes, gives
        self._pull, self._push = _Direction(), _Direction()
        self._fresh_starts = own.fresh_starts
        self._turn: list[str] = []
        self._asked: dict[str, int] = {}  # the newest place of each topic that has been
        self._turns: dict[str, int] = {}  # when each topic last had one

    def pulling(self) -> list[str]:
        if self._fresh_starts != self._own.fresh_starts:
            self._fresh_starts, self._pull.begun = self._own.fresh_starts, {}
        return [*self._pull.open, *self._pull.due(self.theirs, self._own, self._takes)]

    def pushing(self) -> list[str]:
        return [*filter(self._gives, self._push.open), *self._push.due(self._own, self.theirs, self._gives)]

    def next(self, resting: Container[str] = ()) -> tuple[Parcel, tuple[Span, ...]] | None:
        """What to `answer`, and what to offer besides, to make the next parcel. Urgent listings go alone."""
        pulling, pushing = self.pulling(), self.pushing()
        topics = [topic for topic in dict.fromkeys((*pulling, *pushing)) if topic not in resting]
        topics.sort(key=lambda topic: self._turns.get(topic, 0))
        self._turn = [URGENT] if URGENT in topics else topics[:_TOPICS_AT_ONCE]
        self._turns |= dict.fromkeys(self._turn, max(self._turns.values(), default=0) + 1)
        offered: list[Span] = []
        wanted: list[Span] = []
        opening: list[Span] = []
        for topic in self._turn:
            theirs, own = self.theirs[topic], self._own[topic]
            if spans := self._pull.open.get(topic):
                if theirs.last >= (low := max(own.last, self._asked[topic]) + 1):  # news does not wait for a backlog
                    offered.append(Span(topic=topic, low=low, high=theirs.last + 1))
                    self._asked[topic] = theirs.last
                offered += spans
            elif topic in pulling:
                self._pull.begun[topic], self._pull.open[topic] = theirs, [_whole(topic, theirs)]
                self._asked[topic] = theirs.last
                offered += self._pull.open[topic]
            elif spans := self._push.open.get(topic):
                wanted += spans
            else:
                self._push.begun[topic], self._push.open[topic] = own, []
                opening.append(_whole(topic, own))
        parcel = Parcel.model_construct(offered=tuple(offered), wanted=tuple(wanted))
        return (parcel, tuple(opening)) if self._turn else None

    def heard(self, reply: Parcel) -> None:
        """Once its envelopes have been kept."""
        for topic in self._turn:
            direction, spans = (self._pull, reply.offered) if topic in self._pull.open else (self._push, reply.wanted)
            del direction.open[topic]
            if own := [span for span in spans if span.topic == topic]:
                direction.open[topic] = own

    def lost(self) -> None:
        """The round brought no answer."""
        for direction, topic in itertools.product((self._pull, self._push), self._turn):
            direction.open.pop(topic, None)
            direction.begun.pop(topic, None)
