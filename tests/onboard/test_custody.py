"""The rules for letting a master go, against a model of one name: its publishers, the coordinator and the ground."""

from dataclasses import dataclass, field

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from onboard.rules.custody import UNSURE, Fate, Reading, Word, fate, may_delete, pin_after_upload, settled_pin

SEGMENTS = {0, 1}
versions, picks = st.sampled_from("ab"), st.integers(0, 3)


@dataclass
class Master:
    pin: int
    segments: set = field(default_factory=set)
    # The model's own account, apart from the pin: the first this many listings are no reason to let it go.
    excused: int = 0
    is_unsettled: bool = False


@dataclass(eq=False)
class Upload:
    version: str
    after: int | None
    listings_before: int
    is_whole: bool = False


class Custody(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.latest, self.listings, self.promised = 0, [], None
        self.uploads, self.masters = [], {}
        self.word = self.saved_word = self.question = None

    @property
    def listed(self):
        return self.listings[-1].object_id if self.listings else None

    def sign(self, version):
        self.latest += 1
        self.promised = self.promised if version == self.promised else None
        self.listings.append(Word(self.latest, version, pins_here=version is not None))

    def judge(self):
        for version, master in list(self.masters.items()):
            outcome = fate(version, master.pin, self.word, is_ground=True)
            assert outcome in (Fate.KEEP, Fate.DISCARD)
            if outcome is Fate.DISCARD:
                del self.masters[version]

    def hear(self, word):
        if word and (not self.word or word.number > self.word.number):
            self.word = word
        self.judge()

    # Publishers

    @rule(version=versions, is_numbered=st.booleans())
    def begin(self, version, is_numbered):
        self.uploads.append(Upload(version, self.latest if is_numbered else None, len(self.listings)))

    @precondition(lambda self: self.uploads)
    @rule(pick=picks, segments=st.sampled_from([SEGMENTS, SEGMENTS, {0}, {1}, set()]))
    def send(self, pick, segments):
        upload = self.uploads[~pick % len(self.uploads)]
        old = self.masters.get(upload.version)
        master = self.masters[upload.version] = old or Master(0)
        master.pin = pin_after_upload(old and old.pin, upload.after)
        master.excused = max(master.excused, upload.listings_before)
        master.is_unsettled |= upload.after is None
        master.segments |= segments
        upload.is_whole = master.segments == SEGMENTS
        if upload.after is None:
            upload.listings_before = len(self.listings)
        if self.question:
            self.question[1].discard(upload.version)
        self.judge()

    @precondition(lambda self: any(upload.is_whole for upload in self.uploads))
    @rule(pick=picks)
    def commit(self, pick):
        whole = [upload for upload in self.uploads if upload.is_whole]
        self.uploads.remove(upload := whole[~pick % len(whole)])
        is_overtaken = len(self.listings) > upload.listings_before
        if not is_overtaken or upload.after is None:
            if self.listed != upload.version:
                self.sign(upload.version)
            # Nothing refuses the first release's command when it is overtaken; test_custodian.py has that case.
            self.promised = self.promised if is_overtaken else upload.version

    @rule(version=versions, is_numbered=st.booleans())
    def publish(self, version, is_numbered):
        self.begin(version, is_numbered)
        self.send(0, SEGMENTS)
        self.commit(0)

    @rule(version=versions)
    def straggle(self, version):
        """An upload that began before everything else reaches the ground only now."""
        self.uploads.append(Upload(version, 0, 0))
        self.send(0, SEGMENTS)

    @precondition(lambda self: self.uploads)
    @rule(pick=picks)
    def interrupt(self, pick):
        del self.uploads[pick % len(self.uploads)]

    # The coordinator

    @precondition(lambda self: self.listed)
    @rule(is_withdrawal=st.booleans())
    def withdraw_or_revise(self, is_withdrawal):
        self.sign(None if is_withdrawal else self.listed)

    @precondition(lambda self: self.masters.keys() - {self.listed})
    @rule()
    def free(self):
        for version, master in self.masters.items():
            if master.pin == UNSURE and version != (self.word and self.word.object_id):
                master.pin, master.is_unsettled, master.excused = self.latest, False, len(self.listings)
        self.sign(self.listed)

    @rule()
    def list_another_name(self):
        self.latest += 1

    # The ground

    @precondition(lambda self: self.listings)
    @rule(pick=picks)
    def deliver(self, pick):
        self.hear(self.listings[~pick % len(self.listings)])

    @rule()
    def ask_the_coordinator(self):
        unsure = {version for version, master in self.masters.items() if master.pin == UNSURE}
        self.question = len(self.listings), unsure

    @precondition(lambda self: self.question)
    @rule()
    def settle(self):
        (count, unsure), self.question = self.question, None
        self.hear(self.listings[count - 1] if count else None)
        for version in unsure & self.masters.keys():
            master = self.masters[version]
            if master.pin == UNSURE and (pin := settled_pin(version, self.word)) != UNSURE:
                master.pin, master.is_unsettled = pin, False
                master.excused = max(master.excused, self.listings.index(self.word) + 1)
        self.judge()

    @rule(archive=st.sampled_from(["saved", "behind", "lost"]))
    def restart(self, archive):
        self.word = self.saved_word = {"saved": self.word, "behind": self.saved_word, "lost": None}[archive]
        self.question = None
        self.judge()

    @precondition(lambda self: self.masters)
    @rule(pick=picks, reading=st.sampled_from(Reading))
    def read(self, pick, reading):
        master = self.masters[sorted(self.masters)[pick % len(self.masters)]]
        if may_delete(reading, is_pinned=True):
            assert reading is Reading.WRONG
            master.segments.discard(0)
        else:
            assert reading is not Reading.WRONG

    # What must hold

    @invariant()
    def what_is_listed_and_was_promised_is_kept(self):
        assert self.promised is None or self.promised in self.masters

    @invariant()
    def no_listing_that_may_yet_arrive_would_discard_it(self):
        for word in self.listings if self.promised in self.masters else ():
            assert fate(self.promised, self.masters[self.promised].pin, word, is_ground=True) is Fate.KEEP

    @invariant()
    def whatever_the_latest_listing_outranks_has_gone_once_it_is_heard(self):
        for version, master in self.masters.items() if self.listings and self.word == self.listings[-1] else ():
            assert version == self.listed or master.is_unsettled or master.excused == len(self.listings)

    def teardown(self):
        """However it has gone, one more `free` leaves nothing but what is listed."""
        self.ask_the_coordinator()
        self.settle()
        self.free()
        self.deliver(0)
        assert self.masters.keys() <= {self.listed}


TestNoOrderOfEventsLosesAMasterOrKeepsADeadOne = Custody.TestCase
TestNoOrderOfEventsLosesAMasterOrKeepsADeadOne.settings = settings(max_examples=150, stateful_step_count=40)


def test_an_upload_that_began_long_ago_does_not_weaken_an_unsure_pin():
    """It began at 1. Then came a late withdrawal, and the first release's command published the same bytes."""
    pin = pin_after_upload(pin_after_upload(None, None), 1)
    assert fate("a", pin, Word(2, None), is_ground=True) is Fate.KEEP


@pytest.mark.parametrize(
    ("pin", "word", "is_ground", "expected"),
    [
        (None, None, False, Fate.KEEP),
        (None, Word(5, "a"), False, Fate.KEEP),
        (None, Word(5, "b"), False, Fate.DISCARD),
        (None, Word(5, "a", pins_here=True), False, Fate.PIN),
        (5, Word(6, "a", pins_here=True), False, Fate.KEEP),
        (5, Word(4, "a"), False, Fate.KEEP),
        (5, Word(6, "a"), False, Fate.UNPIN),
        (5, Word(6, "a"), True, Fate.KEEP),
    ],
)
def test_an_anchor_pins_and_unpins_by_the_newest_listing_and_the_ground_never_unpins(pin, word, is_ground, expected):
    assert fate("a", pin, word, is_ground=is_ground) is expected


def test_a_cached_file_is_also_given_up_when_it_is_absent():
    assert {each for each in Reading if may_delete(each, is_pinned=False)} == {Reading.WRONG, Reading.ABSENT}
