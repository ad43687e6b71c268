"""Making listings: all or none, never over someone else's change, and voiding only the dead."""

import random

import pytest

from coordinator.messages import Terms
from coordinator.service import library
from coordinator.service.library import Overtaken
from skycache.protocol.plans import LISTING, Listing
from skycache.protocol.segments import key_id
from tests.support.archives import AUTHORITY, Desk, archive_of, contents, small_file


def site(version=b"1", count=10, folder="site"):
    return [small_file(f"{folder}/{number}", version) for number in range(count)]


@pytest.fixture
def desk(monkeypatch):
    monkeypatch.setattr(library, "KEPT_WITHDRAWALS", 2), monkeypatch.setattr(library, "_VOIDED_AT_LEAST", 1)
    return Desk()


async def void(desk, is_mastered=lambda _: False, now_s=60):
    await desk.librarian.void_old_withdrawals(is_mastered, now_s)


async def test_a_folder_that_cannot_be_saved_is_not_listed_at_all_and_the_same_bytes_are_no_news(desk):
    desk.trouble = OSError()
    with pytest.raises(OSError):
        await desk.librarian.publish(site(), None)
    assert desk.listed() == {}
    desk.trouble = None
    assert [len(await desk.librarian.publish(site(), None)) for _ in range(2)] == [10, 0]


@pytest.mark.parametrize("change", ["withdraw", "revise", "publish"])
async def test_one_name_that_was_changed_meanwhile_refuses_the_whole_folder(desk, change):
    librarian = desk.librarian
    await librarian.publish(site(), None)
    after = await librarian.latest()
    await {
        "withdraw": lambda: desk.withdraw("site/9"),
        "revise": lambda: librarian.revise("site/9", Terms(urgent=True)),
        "publish": lambda: librarian.publish(site(b"3")[9:], None),
    }[change]()
    before = desk.listed()
    with pytest.raises(Overtaken, match="site/9"):
        await librarian.publish(site(b"2"), None, after)
    assert desk.listed() == before
    assert len(await librarian.publish(site(b"2")[:9], None, after)) == 9


async def test_an_upload_is_overtaken_by_a_withdrawal_that_has_since_been_voided(desk):
    """The ground has heard that withdrawal, and let the upload go."""
    await desk.librarian.publish(site(), None)
    after = await desk.librarian.latest()
    await desk.withdraw("site")
    await void(desk)
    with pytest.raises(Overtaken):
        await desk.librarian.publish(site()[:5], None, after)


async def test_a_withdrawal_is_voided_only_once_it_has_settled_and_its_master_has_gone(desk):
    await desk.librarian.publish(files := site(), None)
    await desk.withdraw("site")
    await void(desk, now_s=1)
    assert len(desk.librarian.catalogue.withdrawals) == 10
    await void(desk, lambda object_id: object_id == files[0].id)
    assert desk.librarian.catalogue.withdrawals.keys() == {key_id(files[number].name) for number in (0, 8, 9)}


async def test_voiding_never_touches_a_live_listing_and_no_old_envelope_brings_back_a_dead_one(desk):
    chance, live = random.Random(1), {}
    for _ in range(60):
        folder = chance.choice("abcd")
        if chance.random() < 0.6:
            await desk.librarian.publish(files := site(chance.randbytes(1), chance.randint(1, 6), folder), None)
            live |= {manifest.name: manifest for manifest in files}
        else:
            await desk.withdraw(folder)
            live = {name: manifest for name, manifest in live.items() if name[0] != folder}
        await void(desk)
        assert desk.listed() == live
    node = archive_of()
    for envelope in chance.sample(desk.issued, len(desk.issued)):
        node.keep(envelope, 0)
    assert contents(node) == contents(desk.archive) and len(desk.librarian.catalogue.withdrawals) <= 2


@pytest.mark.parametrize("is_replaced_first", [False, True])
async def test_a_number_that_the_first_release_shared_spares_the_living_and_revives_nothing(desk, is_replaced_first):
    kept, withdrawn = (
        AUTHORITY.seal("listing", key_id(each.name), 5, LISTING.dump_json(Listing(each.name, each)).decode())
        for each in site(count=2, folder="old")
    )
    desk.archive.keep(kept, 0), desk.archive.keep(withdrawn, 0)
    await desk.librarian.publish(site() + site(b"2", 2, "old")[1:] * is_replaced_first, None)
    await desk.withdraw("old/1"), await desk.withdraw("site")
    await void(desk)
    desk.archive.receive(withdrawn, 0)  # from a node that has been away
    assert list(desk.listed()) == ["old/0"]
