"""A store with more small copies than may be awake."""

import asyncio
import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from onboard.metrics import Metrics
from onboard.store import copies, disk
from onboard.store import store as store_module
from onboard.store.ledger import Ledger
from onboard.store.policies import make_policy
from skycache.config.ageing import Ageing
from skycache.protocol.segments import BLOCK_BYTES, on_disk_bytes
from tests.support.archives import small_file

AWAKE, ROOM = 4, 40
FILES = [small_file(f"tile {number}", b"x") for number in range(100)]


@pytest.fixture(autouse=True)
def few_awake(monkeypatch):
    monkeypatch.setattr(copies, "AWAKE", AWAKE)
    monkeypatch.setattr(disk, "sync_file_system", lambda _: None)  # it would wait for every other test's writes


def store_in(folder, capacity_bytes=ROOM * 2 * BLOCK_BYTES):
    ledger = Ledger(capacity_bytes, make_policy("lru", capacity_bytes), Ageing(default=100))
    return store_module.open_store(folder, ledger, 0, Metrics())


async def put(store, manifests, pin=None):
    writes = []
    for manifest in manifests:
        store.requested(copy := store.acquire(manifest), local=True)
        writes += [store.pin(copy, pin)] if pin is not None else []
        writes.append(store.begin_put(copy, 0, b"x", manifest.hashes[0]))
        store.release(copy)
    outcomes = await asyncio.gather(*writes)
    await store.tidy()
    return outcomes


async def held(store):
    """Once the accounts have been checked against the files."""
    await store.settled()
    sizes = {path.name: on_disk_bytes(path.stat().st_size) for path in store.disk.objects.iterdir()}
    pinned = {name[:32] for name in sizes if ".pin" in name}
    assert sum(sizes.values()) == store.ledger.used_bytes <= store.ledger.capacity_bytes
    assert sum(size for name, size in sizes.items() if name[:32] in pinned) == store.ledger.pinned_bytes
    assert list(store.copies.ids()) == sorted({name[:32] for name in sizes})
    return {manifest for manifest in FILES if store.copies.held(manifest.id)}


async def test_accounts_pins_and_plans_hold_while_resting_copies_give_way(tmp_path):
    async with store_in(tmp_path) as store:
        assert all(await put(store, FILES[:10], pin=7) + await put(store, FILES[10:ROOM]))
        assert len(store.ledger.copies) == AWAKE and await held(store) == set(FILES[:ROOM])
        store.ledger.plan({manifest.id: 1 for manifest in FILES[10:20]})
        for manifest in FILES[ROOM:60]:
            assert all(await put(store, [manifest]))
        assert all(await put(store, FILES[60:75], pin=8))
        before = await held(store)
        assert len(before) == ROOM and before >= {*FILES[:20], *FILES[60:75]}
    async with store_in(tmp_path) as store:
        assert await held(store) == before and store.find(FILES[0].id).pin == 7
        assert (await store.open_segment(store.find(FILES[0].id), 0)).read() == b"x"
    async with store_in(tmp_path, 25 * 2 * BLOCK_BYTES) as store:
        assert await held(store) == {*FILES[:10], *FILES[60:75]}


async def test_a_cache_that_has_been_restarted_full_still_takes_new_files(tmp_path):
    async with store_in(tmp_path) as store:
        await put(store, FILES[:ROOM])
    async with store_in(tmp_path) as store:
        assert all([(await put(store, [manifest]))[0] for manifest in FILES[ROOM : ROOM + 5]])


async def test_a_resting_copys_timer_survives_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "now_s", lambda: 5000)
    async with store_in(tmp_path) as store:
        await put(store, FILES[:20])
        monkeypatch.setattr(store_module, "now_s", lambda: 5030)
        assert FILES[0].id not in store.ledger.copies
    monkeypatch.setattr(store_module, "now_s", lambda: 7)
    async with store_in(tmp_path) as store:
        timers = [store.find(manifest.id).timer for manifest in FILES[:20]]
        assert {(timer.deadline_s, timer.local_requests) for timer in timers} == {(7 + 70, 1)}


async def test_the_first_releases_rows_become_timers_and_a_damaged_one_is_passed_over(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "upgrades/samples/1/near/data", folder := tmp_path / "data")
    with contextlib.closing(sqlite3.connect(folder / "index.sqlite")) as index, index:
        assert index.execute("SELECT version_num FROM alembic_version").fetchall() == [("0001",)]
        sound, damaged = (row[0] for row in index.execute("SELECT id FROM copies"))
        index.execute("UPDATE clock SET run_s = 1000")
        index.execute(
            "UPDATE copies SET deadline_run_s = 1500, local_requests = 3, remote_requests = 2,"
            " local_interval_s = 8, remote_interval_s = NULL"
        )
        index.execute("UPDATE copies SET size_bytes = 'rot' WHERE id = ?", (damaged,))
    monkeypatch.setattr(store_module, "now_s", lambda: 7)
    async with store_in(folder, 1 << 24) as store:
        timer = store.find(sound).timer
        assert (timer.deadline_s, timer.local_requests, timer.remote_requests) == (7 + 500, 3, 2)
        assert (timer.local_interval_s, timer.remote_interval_s) == (8, None)
        assert store.find(damaged).complete and store.find(damaged).timer.deadline_s == 7 + 100
