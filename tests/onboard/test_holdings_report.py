"""The pages in which a node says what it holds."""

import random
from types import SimpleNamespace

import pytest

from onboard.mesh.holdings_report import HoldingsPages
from skycache.protocol.reports import PAGE_ITEMS, Holdings, shard_of
from skycache.protocol.segments import object_id
from tests.support.archives import FAR, archive_of, mailbag

IDS = [object_id(str(number), "") for number in range(1000)]


def started(archive, *, is_sharded):
    post = SimpleNamespace(name="far", run_s=lambda: 0, first_number=0, mailbag=mailbag(FAR))
    pages = HoldingsPages(post, is_sharded=is_sharded)
    for page in pages.pages(archive):
        pages.recall(page, archive)
    return pages


def written(archive):
    return {
        int(held.envelope.key.partition("/")[2]): Holdings.model_validate_json(held.envelope.body).segments
        for held in archive.under("holdings/far/")
    }


def reported(archive):
    return sorted(pair for masks in written(archive).values() for pair in masks.items())


@pytest.mark.parametrize("is_sharded", [False, True])
def test_the_pages_name_each_held_object_once_through_changes_and_restarts(is_sharded):
    chance, archive, held = random.Random(1), archive_of(mailbag(FAR)), {}
    for turn in range(15):
        if turn % 5 == 0:
            pages = started(archive, is_sharded=is_sharded)
        changes = {each: chance.choice([0, 1, 5]) for each in chance.sample(IDS, chance.choice([1, 30, 600]))}
        pages.apply(changes, archive)
        held = {each: mask for each, mask in (held | changes).items() if mask}
        assert reported(archive) == sorted(held.items())
        assert max(map(len, written(archive).values()), default=0) <= PAGE_ITEMS


def test_one_change_writes_one_page_and_a_restart_writes_none():
    archive = archive_of(mailbag(FAR))
    started(archive, is_sharded=False).apply(dict.fromkeys(IDS[1:], 1), archive)
    assert len(written(archive)) == 8
    for change, writes in (({IDS[0]: 1}, 1), ({IDS[5]: 3}, 1), ({IDS[5]: 0}, 1), ({IDS[5]: 0, IDS[6]: 1}, 0)):
        mark = archive.mark
        started(archive, is_sharded=False).apply(change, archive)
        assert archive.mark - mark == writes


def test_pages_become_shards_when_a_first_release_joins_and_nothing_is_lost_either_way():
    archive = archive_of(mailbag(FAR))
    for is_sharded in (False, True, False):
        pages = started(archive, is_sharded=is_sharded)
        pages.apply(dict.fromkeys(pages.unreported(IDS, archive), 1), archive)
        assert reported(archive) == sorted((each, 1) for each in IDS)
        assert not is_sharded or all(shard_of(each) == page for page, ids in written(archive).items() for each in ids)
