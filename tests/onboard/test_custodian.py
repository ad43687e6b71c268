"""Masters in a real store, with the real librarian's listings, through restarts, lost databases and I/O errors."""

import asyncio
import contextlib
import errno
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from fastapi import HTTPException
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from coordinator.messages import Terms
from coordinator.service import library
from coordinator.service.library import Overtaken
from onboard.store import disk
from skycache.protocol.transfers import Under
from tests.support.archives import FAR, Desk, small_file
from tests.support.keepers import Keeper

NAME = "notice"
DATA = {small_file(NAME, data): data for data in (b"Boil water.", b"The water is safe.")}
OLD, NEW = DATA
versions, picks = st.sampled_from([OLD, NEW]), st.integers(0, 2)


async def publish(ground, desk, manifest, terms=None):
    after = await desk.librarian.latest()
    await ground.upload(manifest, DATA[manifest], after)
    await desk.librarian.publish([manifest], terms, after)


async def free(ground, desk):
    unlisted = await ground.routes.unlisted(Under(name=NAME, latest=await desk.librarian.latest()), None)
    await desk.librarian.withdraw(NAME, unlisted.names, unlisted.after, only_unlisted=True)


class Ground(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = contextlib.ExitStack()
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.stack.enter_context(mock.patch("os.fsync"))  # for speed; test_power_cuts.py watches the syncs
        self.run = self.stack.enter_context(asyncio.Runner()).run
        self.desk, self.ground, self.uploads, self.ever_listed = Desk(), Keeper(folder), [], set()
        self.run(self.ground.__aenter__())
        self.stack.callback(lambda: self.run(self.ground.__aexit__()))

    @property
    def listed(self):
        return self.desk.listed().get(NAME)

    @initialize(manifest=versions)
    def publish_something(self, manifest):
        self.publish(manifest, is_numbered=True)
        self.level()

    @rule(manifest=versions, is_numbered=st.booleans())
    def publish(self, manifest, is_numbered):
        after = self.run(self.desk.librarian.latest()) if is_numbered else None
        self.run(self.ground.upload(manifest, DATA[manifest], after))
        self.run(self.desk.librarian.publish([manifest], None, after))
        self.ever_listed.add(manifest)

    @rule(manifest=versions, does_disk_fail=st.booleans())
    def upload(self, manifest, does_disk_fail):
        after = self.run(self.desk.librarian.latest())
        with contextlib.suppress(HTTPException), contextlib.ExitStack() as trouble:
            if does_disk_fail:
                trouble.enter_context(self.ground.failing("write"))
            self.run(self.ground.upload(manifest, DATA[manifest], after))
            self.uploads.append((manifest, after))

    @precondition(lambda self: self.uploads)
    @rule(pick=picks)
    def commit(self, pick):
        manifest, after = self.uploads.pop(~pick % len(self.uploads))
        with contextlib.suppress(Overtaken):
            self.run(self.desk.librarian.publish([manifest], None, after))
            self.ever_listed.add(manifest)

    @rule(change=st.sampled_from(["withdraw", "revise", "free"]))
    def change_the_listing(self, change):
        if change == "revise":
            self.run(self.desk.librarian.revise(NAME, Terms(valid_for_s=3600 + len(self.desk.issued))))
        else:
            self.run(self.desk.withdraw(NAME) if change == "withdraw" else free(self.ground, self.desk))

    @rule(pick=picks)
    def deliver(self, pick):
        self.run(self.ground.hear(self.desk.issued[~pick % len(self.desk.issued)]))

    @rule()
    def level(self):
        self.run(self.ground.level_with(self.desk))

    @rule(lost=st.sampled_from([None, "mail.sqlite*", "*.sqlite*"]))
    def restart(self, lost):
        self.run(self.ground.restart(lost))
        self.run(self.ground.tick())

    @rule(manifest=versions, code=st.sampled_from([errno.EIO, errno.EACCES, errno.ENOENT]))
    def fail_to_read(self, manifest, code):
        store, before = self.ground.store, self.ground.files(manifest)
        if (copy := store.find(manifest.id)) and copy.pinned:
            with mock.patch.object(disk, "OpenFile", side_effect=OSError(code, "injected")):
                assert self.run(store.open_segment(copy, 0, always_hash=True)) is None
            self.run(store.settled())
            assert self.ground.files(manifest) == before

    @invariant()
    def what_is_listed_has_its_master(self):
        self.run(self.ground.store.settled())
        assert self.listed is None or self.ground.has_master(self.listed, DATA[self.listed])

    @invariant()
    def what_was_never_listed_is_not_served(self):
        assert self.run(self.ground.node.editions.named(NAME)) not in DATA.keys() - self.ever_listed

    def teardown(self):
        with self.stack:
            self.level()
            self.run(free(self.ground, self.desk))
            self.level()
            left = [path.name for each in DATA.keys() - {self.listed} for path in self.ground.files(each)]
            assert left == []
            self.what_is_listed_has_its_master()


TestARealStoreLosesNoMasterAndKeepsNoDeadOne = Ground.TestCase
TestARealStoreLosesNoMasterAndKeepsNoDeadOne.settings = settings(
    max_examples=10, stateful_step_count=20, phases=[Phase.generate]
)


async def test_a_damaged_master_is_deleted_and_sent_again(tmp_path):
    async with Keeper(tmp_path) as ground:
        await publish(ground, desk := Desk(), OLD)
        ground.files(OLD)[0].write_bytes(b"Boil wader.")
        await ground.restart()
        await publish(ground, desk, OLD)
        assert ground.has_master(OLD, DATA[OLD])


async def test_the_first_releases_command_keeps_its_master_when_the_name_is_revised_during_its_upload(tmp_path):
    async with Keeper(tmp_path) as ground:
        await publish(ground, desk := Desk(), OLD)
        await ground.upload(NEW, DATA[NEW], None)
        await ground.level_with(desk)
        await desk.librarian.revise(NAME, Terms(urgent=True))
        await desk.librarian.publish([NEW], None)
        await ground.hear(desk.issued[-2])
        assert ground.has_master(NEW, DATA[NEW])


async def test_a_pin_that_could_not_be_written_is_written_when_the_upload_is_tried_again(tmp_path):
    async with Keeper(tmp_path) as ground:
        await publish(ground, desk := Desk(), OLD)
        await ground.level_with(desk)
        await desk.withdraw(NAME)
        with ground.failing("write"), pytest.raises(HTTPException):
            await publish(ground, desk, OLD)
        await ground.tick()
        await publish(ground, desk, OLD)
        await ground.restart()
        await ground.hear(desk.issued[-2])  # the withdrawal
        assert ground.has_master(OLD, DATA[OLD])


async def test_a_withdrawn_master_leaves_no_pin_behind_after_a_change_of_pin_has_failed(tmp_path):
    async with Keeper(tmp_path) as ground:
        await publish(ground, desk := Desk(), OLD)
        with ground.failing("write"), pytest.raises(HTTPException):
            await publish(ground, desk, OLD)
        await desk.withdraw(NAME)
        await ground.level_with(desk)
        assert ground.files(OLD) == []


async def test_an_anchor_keeps_a_pinned_copy_when_the_contact_ends_between_a_void_and_the_revision(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(library, "KEPT_WITHDRAWALS", 1)
    desk, others = Desk(), [small_file(f"old/{number}", b"x") for number in range(101)]
    await desk.librarian.publish([OLD], Terms(pinned=True))
    async with Keeper(tmp_path, FAR) as anchor:
        await anchor.upload(OLD, DATA[OLD], desk.issued[0].number)
        await anchor.level_with(desk)
        await desk.librarian.revise(NAME, Terms(pinned=True, valid_for_s=3600))
        await desk.librarian.publish(others, None)
        await desk.withdraw("old")
        await desk.librarian.void_old_withdrawals(lambda _: False, 60)
        await anchor.hear(desk.issued[-1])  # the newest crosses first
        assert desk.listed() == {NAME: OLD} and anchor.has_master(OLD, DATA[OLD])
