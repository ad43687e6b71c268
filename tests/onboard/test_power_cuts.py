"""A power cut at every step. kill -9 keeps the page cache, so the disk is modelled from the calls that the store makes.

After a cut, a file holds only what was synced, and any mix of the folder's unsynced changes may have happened.
"""

import itertools
import os
import random
import stat
from pathlib import Path

import pytest

from onboard.metrics import Metrics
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


class Platter:
    """What would be on the disk after a cut, recorded before and after each call that changes it."""

    def __init__(self, objects, monkeypatch):
        self.objects, self.synced_names, self.synced_data = objects, {}, {}
        self.promised, self.forbidden, self.cuts = set(), set(), []
        self._held = []  # so that no inode's number is used twice
        for name in ("fsync", "replace", "unlink"):
            monkeypatch.setattr(os, name, self._watching(name, getattr(os, name)))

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
            self.cut()

        return watched

    def cut(self):
        state = self.synced_names, self._names(), dict(self.synced_data), set(self.promised), set(self.forbidden)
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
            await store.pin(copy)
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


def disks_after(synced_names, names, synced_data):
    unsure = [name for name in synced_names | names if synced_names.get(name) != names.get(name)]
    mixes = list(itertools.product((synced_names, names), repeat=len(unsure)))
    for mix in [mixes[0], mixes[-1], *random.Random(1).sample(mixes, min(len(mixes), 3))][: len(mixes) + 1]:
        inodes = names | {name: side.get(name) for name, side in zip(unsure, mix, strict=True)}
        yield {name: synced_data.get(inode, b"") for name, inode in inodes.items() if inode}


async def test_finished_segments_survive_a_cut_at_every_step(tmp_path):
    async with store_in(tmp_path / "live") as store:
        with pytest.MonkeyPatch.context() as monkeypatch:
            platter = Platter(store.disk.objects, monkeypatch)
            await live_a_little(store, platter)
            await store.settled()
    platter.close()
    assert len(platter.cuts) > 30
    seen = set()
    for synced_names, names, synced_data, promised, forbidden in platter.cuts:
        for files in disks_after(synced_names, names, synced_data):
            if (key := (frozenset(files.items()), frozenset(promised), frozenset(forbidden))) not in seen:
                seen.add(key)
                await check_restart(tmp_path / "cut", files, promised, forbidden)


async def check_restart(folder, files, promised, forbidden):
    (folder / "objects").mkdir(parents=True, exist_ok=True)
    for file in (folder / "objects").iterdir():
        file.unlink()
    for name, data in files.items():
        (folder / "objects" / name).write_bytes(data)
    async with store_in(folder) as store:  # its index is that of another moment, as it may be after a cut
        found = set()
        for manifest, segments in OBJECTS.items():
            copy = store.find(manifest.id)
            for index in indices(copy.held if copy else 0):
                assert await store.record_of(copy) == manifest
                assert (await store.open_segment(copy, index)).read() == segments[index]
                assert copy.pinned == (manifest.name == "pinned")
                found.add((manifest, index))
        assert promised <= found and not any(map(store.find, forbidden))
        on_disk = [file.stat().st_size for file in (folder / "objects").iterdir()]
        assert sum(on_disk) <= store.ledger.used_bytes <= CAPACITY
        assert not list(folder.glob("objects/*.part"))
