"""A power cut at every step. kill -9 keeps the page cache, so the disk is modelled from the calls that the store makes.

After a cut, a file holds only what was synced, and any mix of the folder's unsynced changes may have happened.
"""

import asyncio
import itertools
import os
import random
import stat
from pathlib import Path

import pytest

from onboard.metrics import Metrics
from onboard.rules.custody import UNSURE
from onboard.store import disk
from onboard.store.ledger import Ledger
from onboard.store.policies import Policy
from onboard.store.store import open_store
from skycache.config.ageing import Ageing
from skycache.protocol.manifest import Manifest
from skycache.protocol.segments import digest, indices
from tests.support.http import SEGMENT, noise

CAPACITY = SEGMENT + 40_000


def make(name, size):
    data = noise(size, name)
    segments = [data[start : start + SEGMENT] for start in range(0, size, SEGMENT)]
    return Manifest.of(name, size, map(digest, segments)), segments


OBJECTS = dict(
    make(*each) for each in (("pinned", 5000), ("two segments", SEGMENT + 10), ("withdrawn", 100), ("large", 30_000))
)
BATCH = dict(make(f"tile {number}", 100) for number in range(2))  # six files, which are not synced singly


class Platter:
    """What would be on the disk after a cut, recorded before and after each call that changes it."""

    def __init__(self, objects, monkeypatch):
        self.objects, self.synced_names, self.synced_data = objects, {}, {}
        self.promised, self.forbidden, self.cuts = set(), set(), []
        self.pins, self.whole_syncs = {}, 0  # the pins that have been acknowledged
        self._held = []  # so that no inode's number is used twice
        for name in ("fsync", "replace", "unlink"):
            monkeypatch.setattr(os, name, self._watching(name, getattr(os, name)))
        monkeypatch.setattr(disk, "sync_file_system", self._watching("syncfs", lambda _: None))

    def _names(self):
        self._held += [os.open(path, os.O_RDONLY) for path in self.objects.iterdir()]
        return {path.name: path.stat().st_ino for path in self.objects.iterdir()}

    def _watching(self, name, call):
        def watched(*arguments, **options):
            self.cut()
            call(*arguments, **options)
            if name == "fsync" and stat.S_ISDIR((status := os.fstat(arguments[0])).st_mode):
                self.synced_names = self._names() if status.st_ino == self.objects.stat().st_ino else self.synced_names
            elif name == "fsync":
                self.synced_data[status.st_ino] = Path(f"/proc/self/fd/{arguments[0]}").read_bytes()
            elif name == "syncfs":
                self.synced_names, self.whole_syncs = self._names(), self.whole_syncs + 1
                self.synced_data |= {inode: (self.objects / n).read_bytes() for n, inode in self.synced_names.items()}
            self.cut()

        return watched

    def cut(self):
        promises = frozenset(self.promised), frozenset(self.forbidden), frozenset(self.pins.items())
        state = self.synced_names, self._names(), dict(self.synced_data), promises
        if state not in self.cuts[-1:]:
            self.cuts.append(state)

    def close(self):
        for descriptor in self._held:
            os.close(descriptor)


def store_in(folder):
    return open_store(folder, Ledger(CAPACITY, Policy(), Ageing()), 0, Metrics())


async def live_a_little(store, platter):
    for manifest, segments in OBJECTS.items():
        copy = store.acquire(manifest)
        if manifest.name == "pinned":
            assert await store.pin(copy, 1)
        if manifest.name == "large":  # it evicts
            platter.promised = {promise for promise in platter.promised if promise[0].name == "pinned"}
        for index, data in enumerate(segments):
            assert await store.put(copy, index, data, manifest.hashes[index])
            platter.promised.add((manifest, index))
        if manifest.name == "withdrawn":
            platter.promised.remove((manifest, 0))
            store.discard(copy)
            await store.settled()
            platter.forbidden.add(manifest.id)
        platter.cut()
        store.release(copy)


async def upload_a_batch_and_change_a_pin(store, platter):
    writes = []
    for manifest, (data,) in BATCH.items():
        copy = store.acquire(manifest)
        writes += store.pin(copy, 9), store.begin_put(copy, 0, data, manifest.hashes[0])
        store.release(copy)
    assert all(await asyncio.gather(*writes)) and platter.whole_syncs == 1
    platter.promised, platter.pins = {(manifest, 0) for manifest in BATCH}, dict.fromkeys(BATCH, 9)
    for pin in (10, UNSURE, 12):
        # Settling is the one change that makes a pin easier to outrank, and either may stand meanwhile.
        platter.pins[manifest] = min(pin, platter.pins[manifest], key=hardness)
        assert await store.pin(store.find(manifest.id), pin)
        platter.pins[manifest] = pin
        await store.settled()
        platter.cut()


def hardness(pin):
    return pin == UNSURE, pin


def disks_after(synced_names, names, synced_data):
    unsure = [name for name in synced_names | names if synced_names.get(name) != names.get(name)]
    mixes = list(itertools.product((synced_names, names), repeat=len(unsure)))
    for mix in [mixes[0], mixes[-1], *random.Random(1).sample(mixes, min(len(mixes), 3))][: len(mixes) + 1]:
        inodes = names | {name: side.get(name) for name, side in zip(unsure, mix, strict=True)}
        yield {name: synced_data.get(inode, b"") for name, inode in inodes.items() if inode}


@pytest.mark.parametrize(("life", "least_cuts"), [(live_a_little, 30), (upload_a_batch_and_change_a_pin, 20)])
async def test_finished_segments_and_their_pins_survive_a_cut_at_every_step(tmp_path, life, least_cuts):
    async with store_in(tmp_path / "live") as store:
        with pytest.MonkeyPatch.context() as monkeypatch:
            platter = Platter(store.disk.objects, monkeypatch)
            await life(store, platter)
            await store.settled()
    platter.close()
    assert len(platter.cuts) > least_cuts
    seen = set()
    for synced_names, names, synced_data, promises in platter.cuts:
        for files in disks_after(synced_names, names, synced_data):
            if (key := (frozenset(files.items()), promises)) not in seen:
                seen.add(key)
                await check_restart(tmp_path / "cut", files, *promises)


async def check_restart(folder, files, promised, forbidden, pins):
    (folder / "objects").mkdir(parents=True, exist_ok=True)
    for file in (folder / "objects").iterdir():
        file.unlink()
    for name, data in files.items():
        (folder / "objects" / name).write_bytes(data)
    async with store_in(folder) as store:  # its index is that of another moment, as it may be after a cut
        found = set()
        for manifest, segments in (OBJECTS | BATCH).items():
            copy = store.find(manifest.id)
            for index in indices(copy.held if copy else 0):
                assert await store.record_of(copy) == manifest
                assert (await store.open_segment(copy, index)).read() == segments[index]
                assert manifest in BATCH or copy.pinned == (manifest.name == "pinned")
                found.add((manifest, index))
        assert promised <= found and not any(map(store.find, forbidden))
        for manifest, pin in pins:
            copy = store.find(manifest.id)
            assert copy.pinned and hardness(copy.pin) >= hardness(pin)
        on_disk = [file.stat().st_size for file in (folder / "objects").iterdir()]
        assert sum(on_disk) <= store.ledger.used_bytes <= CAPACITY
        assert not list(folder.glob("objects/*.part"))
