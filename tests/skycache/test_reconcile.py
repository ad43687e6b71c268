"""Two archives brought level: whatever differs, whatever is lost, and at a cost that follows the difference."""

import random
from dataclasses import replace

import pytest

from skycache.protocol import exchange, reconcile
from skycache.protocol.envelopes import OFFERED_SLOTS, Envelope
from skycache.protocol.reconcile import Parcel, Sweep, answer
from skycache.protocol.tallies import BLOCK_BITS
from skycache.protocol.topics import CATALOGUE, NOTHING, TOP, URGENT, VOID, Topics
from skycache.protocol.voids import NUMBERS_PER_VOID, Void
from tests.support.archives import AUTHORITY, FAR, Desk, archive_of, contents, mailbag, small_file

MOST_ROUNDS = 300


def listing(key, number, *, is_urgent=False, is_withdrawn=False, is_signed=True):
    body = (
        f'{{"name":"{key}","edition":{number}' + ',"manifest":null' * is_withdrawn + ',"urgent":true' * is_urgent + "}"
    )
    return (
        AUTHORITY.seal("listing", str(key), number, body)
        if is_signed
        else Envelope("listing", str(key), number, body, "")
    )


def holding(*envelopes):
    archive = archive_of()
    for envelope in envelopes:
        archive.keep(envelope, 0)
    return archive


def bulk(count):
    """Both sides have it, so its signatures are never looked at."""
    return [listing(f"common {number}", 1000 + number, is_signed=False) for number in range(count)]


class Contact:
    """The caller's rounds, as a node makes them, with each parcel passing through its wire form."""

    def __init__(self, own, other, *, takes=True, gives=True):
        self.own, self.other, self.topics = own, other, Topics()
        self.sweep = Sweep(self.topics, lambda _: takes, lambda _: gives)
        self.rounds = self.characters = 0

    def _carried(self, parcel):
        self.characters += len(text := parcel.model_dump_json(exclude_defaults=True))
        return Parcel.model_validate_json(text)

    def make_round(self, lost=None):
        for topics, archive in ((self.topics, self.own), (self.sweep.theirs, self.other)):
            for topic, summary in archive.summaries.items():
                topics[topic] = summary
        if not (turn := self.sweep.next()):
            return False
        self.rounds += 1
        parcel = answer(self.own, turn[0], 0)
        parcel = self._carried(parcel.model_copy(update={"offered": (*turn[1], *parcel.offered)}))
        reply = None if lost == "question" else self._carried(answer(self.other, parcel, 0))
        if lost:
            self.sweep.lost()
            return True
        for envelope in reply.envelopes:
            self.own.receive(envelope, 0)
        self.sweep.heard(reply)
        return True

    def finish(self):
        while self.make_round():
            assert self.rounds < MOST_ROUNDS, "the sweep does not end"
        return self


def random_sides(chance):
    sides, whole, number = [holding(*bulk(40)), holding(*bulk(40))], holding(*bulk(40)), 2000
    shares, stride, newest = (chance.random(), chance.random()), chance.choice([1, 0.5, 0.02]), {}
    for _ in range(chance.randrange(20, 220)):
        key = chance.randrange(150)
        number += chance.random() < stride or newest.get(key) == number  # the first release shared numbers
        newest[key] = number
        if key < 20:
            envelope = FAR.seal("holdings", f"far/{key}", number, str(number))
        else:
            envelope = listing(key, number, is_urgent=chance.random() < 0.15, is_withdrawn=chance.random() < 0.25)
        for side, share in zip(sides, shares, strict=True):
            if chance.random() < share:
                side.keep(envelope, 0), whole.keep(envelope, 0)
    return sides, contents(whole)


@pytest.mark.parametrize("way", ["both", "pulling", "pushing"])
@pytest.mark.parametrize("seed", range(12))
def test_two_archives_end_level_through_lost_rounds_cut_contacts_and_restarts(seed, way, monkeypatch):
    monkeypatch.setattr(reconcile, "ROUND_CHARACTERS", 4000)
    sides, expected = random_sides(chance := random.Random(seed))
    ways = {"takes": way != "pushing", "gives": way != "pulling"}
    for _ in range(chance.randrange(4)):
        chance.shuffle(sides)
        contact = Contact(*sides, **ways)
        for _ in range(chance.randrange(6)):
            contact.make_round(chance.choice([None, None, "question", "answer"]))
        sides[0] = archive_of(database=sides[0].database)
    # Going one way only, each calls the other in turn, and one that was behind waits until it has caught up.
    for _ in range(1 if way == "both" else 4):
        Contact(*sides, **ways).finish()
        sides.reverse()
    assert [contents(side) for side in sides] == [expected] * 2
    assert Contact(*sides).finish().rounds == 0


def test_one_listing_among_twenty_thousand_costs_about_what_it_does_among_two_hundred():
    costs = {}
    for count in (200, 20_000):
        ahead, behind = holding(*bulk(count)), archive_of()
        ahead.database.commit(), behind.database.commit()
        ahead.database.backup(behind.database)
        behind = archive_of(database=behind.database)
        news = {"pulled": listing("a", 50_000), "pushed": listing("b", 50_001), "missed": listing("c", 1100)}
        for case, envelope in news.items():
            ahead.keep(envelope, 0)
            costs[case, count] = Contact(*(ahead, behind) if case == "pushed" else (behind, ahead)).finish()
            assert behind.number(envelope.slot) == envelope.number
    for case in ("pulled", "pushed"):
        assert costs[case, 20_000].rounds == costs[case, 200].rounds <= 3
        assert costs[case, 20_000].characters < 1.1 * costs[case, 200].characters < 1500
    # One from long ago must be searched for, a sixteenth at a time.
    assert costs["missed", 20_000].rounds <= costs["missed", 200].rounds + 2
    assert costs["missed", 20_000].characters < 4 * costs["missed", 200].characters


def test_an_urgent_listing_crosses_before_a_backlog_and_in_the_middle_of_one(monkeypatch):
    monkeypatch.setattr(reconcile, "ROUND_CHARACTERS", 4000)
    base = holding(listing("flood", 1, is_urgent=True), *(listing(number, number) for number in range(2, 200)))
    contact = Contact(village := archive_of(), base)
    contact.make_round()
    assert list(contents(village)) == ["listing/flood"]
    contact.make_round()
    base.keep(listing("fire", 300, is_urgent=True), 0)
    contact.make_round()
    assert village.summaries[URGENT].size == 2 and 0 < village.summaries[CATALOGUE].size < 50
    contact.finish()
    assert contents(village) == contents(base)


@pytest.mark.parametrize("is_pulled", [True, False])
def test_a_sweep_ends_though_the_newest_envelope_is_refused(is_pulled):
    """As when a card has spoilt one in the giver's archive."""
    taker = holding(*bulk(100))
    giver = holding(*bulk(100), listing("missed", 500), replace(listing("spoilt", 5000), body="{}"))
    Contact(*(taker, giver) if is_pulled else (giver, taker)).finish()
    assert (taker.number("listing/missed"), taker.number("listing/spoilt")) == (500, 0)


def test_a_void_removes_listings_wherever_it_goes_and_refuses_their_return():
    listings = [listing(number, number, is_urgent=number % 5 == 0) for number in range(1, 101)]
    base, stale = holding(*listings), holding(*listings)
    base.keep(AUTHORITY.seal("plan", f"{VOID}/0", 200, Void.of(range(2, 100)).model_dump_json()), 0)
    Contact(base, stale).finish()
    for archive in (base, stale, archive_of(database=stale.database)):
        assert not archive.receive(listings[50], 0) and archive.lacking({"listing/51": 51}) == []
        assert contents(archive).keys() == {"listing/1", "listing/100", f"plan/{VOID}/0"}
    assert stale.receive(listing(51, 201), 0)


def test_a_void_gives_back_its_numbers_and_a_run_of_any_length_is_a_few_bytes():
    scattered = sorted(random.Random(1).sample(range(500), 200))
    assert list(Void.of(scattered).numbers()) == scattered
    assert len(Void.of(range(1 << 40, (1 << 40) + NUMBERS_PER_VOID)).model_dump_json()) < 40


class FirstRelease:
    """One bag for every kind of envelope."""

    def __init__(self):
        self.bag = mailbag()
        self.archive, self.identity = archive_of(self.bag), self.bag.identity

    def receive(self, envelope, now_s):
        return self.bag.receive(envelope, now_s) or self.archive.receive(envelope, now_s)

    def lacking(self, offers):
        return self.bag.lacking(offers) + self.archive.lacking(offers)

    def at(self, slot):
        return self.bag.at(slot) or self.archive.at(slot)

    def since(self, *arguments):
        return self.archive.since(*arguments)


def test_the_first_release_trades_slot_by_slot_with_a_mailbag_and_an_archive_as_one():
    archive, old = archive_of(bag := mailbag(AUTHORITY)), FirstRelease()
    for number in range(OFFERED_SLOTS + 5):
        archive.keep(listing(number, 1), 0)
    archive.keep(FAR.seal("holdings", "far/64", 1, "a page that it would reject"), 0)
    bag.post("plan", "far", "the plan", 0)
    old.receive(FAR.seal("demand", "far/0", 1, "asked for"), 0)
    conversation = exchange.Conversation(old)
    for _ in range(6):
        hello = conversation.hello(0)
        welcome = exchange.joined(exchange.answer(bag, hello, 0), exchange.answer(archive, hello, 0))
        conversation.heard(hello, type(welcome).model_validate_json(welcome.model_dump_json()), 0)
    assert not conversation.has_more and not welcome.offers
    assert contents(archive).keys() ^ contents(old.archive).keys() == {"holdings/far/64"}
    assert old.bag.get("plan", "far").envelope.body == "the plan"


async def test_a_withdrawal_crosses_in_the_first_round_however_much_was_published_after_it():
    desk, village = Desk(), holding()
    await desk.librarian.publish([small_file("wrong dose", b"?")], None)
    Contact(village, desk.archive).finish()
    await desk.withdraw("wrong dose")
    [withdrawal] = desk.issued[1:]
    await desk.librarian.publish([small_file(f"tile {number}", b"!") for number in range(1000)], None)
    assert Contact(village, desk.archive).make_round()
    assert village.number(withdrawal.slot) == withdrawal.number and village.summaries[CATALOGUE].size < 500


@pytest.mark.parametrize("seed", range(4))
def test_a_span_summed_by_blocks_is_the_sum_of_its_envelopes(seed):
    chance, archive = random.Random(seed), archive_of()
    for number in sorted(chance.choices(range(1, 12_000), k=500)):
        archive.keep(listing(chance.randrange(300), number, is_signed=False), 0)
    rows = [(place, print_) for place, print_, _ in archive.newest_first(CATALOGUE)]
    edges = [0, TOP, *(block << BLOCK_BITS for block in range(13)), *(place for place, _ in rows[::9])]
    for each in (archive, archive_of(database=archive.database)):
        for _ in range(300):
            low, high = sorted(chance.sample(edges, 2))
            within, count = [row for row in rows if low <= row[0] < high], chance.randint(1, 120)
            expected = (len(within), sum(row[1] for row in within), within[0][0]) if within else NOTHING
            assert each.summary(CATALOGUE, low, high) == expected
            assert each.place_below(CATALOGUE, low, high, count) == (
                within[count - 1][0] if within[count - 1 :] else None
            )
