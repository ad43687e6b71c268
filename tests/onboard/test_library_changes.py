"""A library follows its folder, with the kernel's help and without. Its waits are shortened, and it never sweeps."""

import asyncio
import contextlib
import errno
import os
import shutil
import threading
from pathlib import Path

import pytest

from onboard.fetch.failures import VersionGone
from onboard.rules.ranges import Span
from onboard.serve.messages import Response, content_of
from onboard.serve.unhashed import UnhashedBody
from onboard.store import drive, drive_threads, hashing, library, remembered, settling, watcher
from onboard.store.changes import Changes
from onboard.store.index import LIBRARY, Index
from onboard.store.inotify import Inotify
from onboard.store.library import Library
from onboard.store.mount_table import may_concern, parse
from onboard.store.open_files import FileSpan
from skycache.protocol import folder as folders
from skycache.protocol.content_types import UNKNOWN
from skycache.protocol.folder import look_at, read_manifest, walk
from skycache.protocol.segments import digest
from tests.support.http import SEGMENT, noise


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    for module, names in (
        (settling, ["QUIET_S"]),
        (watcher, ["TICK_S", "POLL_S"]),
        (library, ["TICK_S", "POLL_S", "_RECHECK_S"]),
        (drive_threads, ["_CHECK_S"]),
    ):
        for name in names:
            monkeypatch.setattr(module, name, 0.01)
    monkeypatch.setattr(watcher, "_POLL_SHARE", 1)
    monkeypatch.setattr(watcher, "_SWEEP_S", 1e9)
    monkeypatch.setattr(watcher, "_BLIND_SWEEP_S", 1e9)


@pytest.fixture
def root(tmp_path):
    (tmp_path / "library").mkdir()
    return tmp_path / "library"


@pytest.fixture
def hashed(monkeypatch):
    """The name of each file as its hashing begins."""
    names, advance = [], hashing._advance

    def noting(fd, found, before, until_s):
        names.extend([] if before.hashes else [found.name])
        return advance(fd, found, before, until_s)

    monkeypatch.setattr(hashing, "_advance", noting)
    return names


@contextlib.asynccontextmanager
async def running(root, rows=()):
    index = Index(root.parent)
    for row in rows:
        index.note(LIBRARY, row[0], lambda row=row: row)
    await index.flush()
    shelf = Library(root, index, Changes())
    task = asyncio.create_task(shelf.keep_current())
    try:
        await shelf.names()
        yield shelf
        assert not task.done()
    finally:
        task.cancel()
        await asyncio.wait([task])
        shelf.close()
        await index.flush()
        await index.close()


async def soon(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


async def agrees(shelf, root):
    """With what a fresh reading of the folder finds, though nobody asks for any name."""
    expected = {read_manifest(found) for found in walk(root, str)} if root.exists() else set()
    await soon(lambda: set(shelf.manifests()) == expected)
    assert sorted(await shelf.names()) == sorted(manifest.name for manifest in expected)


def put(path, data=b"content"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_name(".new").write_bytes(data)
    path.with_name(".new").rename(path)


@pytest.mark.parametrize("help_from_the_kernel", ["watches", "no watches", "silent watches"])
async def test_every_kind_of_change_shows(root, monkeypatch, help_from_the_kernel):
    if help_from_the_kernel == "no watches":
        monkeypatch.setattr(Inotify, "watch", lambda *_: None)
    elif help_from_the_kernel == "silent watches":
        monkeypatch.setattr(Inotify, "events", lambda _: ())
        monkeypatch.setattr(drive.Drive, "silent_places", lambda _: ("/",))
    outside = root.with_name("outside")
    changes = [
        lambda: put(root / "a/b/c/new"),
        lambda: put(root / "a/b/c/new", b"changed"),
        lambda: (root / "a").rename(root / "z"),
        lambda: put(root / "z/b/c/after"),
        lambda: (root / "link").symlink_to("z/b"),
        lambda: put(root / "z/b/seen-twice"),
        lambda: (root / "z/b").rename(outside),
        lambda: outside.rename(root / "z/b"),
        lambda: (put(outside / "c/other"), shutil.rmtree(root / "z/b"), outside.rename(root / "z/b")),
        lambda: put(root / "z/b/c/watched-anew"),
        lambda: (shutil.rmtree(root / "z"), put(root / "z")),
        lambda: put(root / "e\u0301"),
        lambda: (root / "e\u0301").rename(root / "\xe9"),
        lambda: (put(root / "film.aria2"), put(root / "film"), put(root / "marker")),
        lambda: (root / "film.aria2").unlink(),
        lambda: shutil.rmtree(root),
        lambda: put(root / "back"),
    ]
    async with running(root) as shelf:
        told = set()
        shelf.on_name.append(told.add)
        for change in changes:
            before = {(name, shelf.size_bytes(name)) for name in await shelf.names()}
            told.clear()
            change()
            await agrees(shelf, root)
            assert {name for name, _ in before ^ {(n, shelf.size_bytes(n)) for n in await shelf.names()}} <= told


async def test_a_write_in_place_shows_under_every_name_of_the_file(root):
    put(root / "deep/file")
    (root / "alias").symlink_to("deep/file")
    async with running(root) as shelf:
        await agrees(shelf, root)
        (root / "deep/file").write_bytes(b"something else")
        await agrees(shelf, root)


async def test_what_an_overflowing_queue_loses_is_found(root):
    put(root / "a/one"), put(root / "a/two"), put(root / "b/old")
    async with running(root) as shelf:
        for count in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 2):
            os.utime(root / "a" / ("one", "two")[count % 2])
        (root / "b/old").rename(root / "b/new")
        await agrees(shelf, root)


async def test_a_name_that_nothing_told_of_is_looked_up(root, monkeypatch):
    monkeypatch.setattr(Inotify, "events", lambda _: ())
    put(root.with_name("secret") / "key")
    async with running(root) as shelf:
        for name in ("new/deep/file", "Re\u0301union/note", ".hidden", "film.part"):
            put(root / name)
        (root / "out").symlink_to("../secret")
        assert await shelf.named("new/deep/file") and await shelf.named("R\xe9union/note")
        for name in (".hidden", "film.part", "out/key", "new", "new/deep/file/more", "x" * 1000):
            assert await shelf.named(name) is None, name


async def test_a_folder_that_becomes_a_link_to_outside_exposes_nothing(root, monkeypatch):
    monkeypatch.setattr(Inotify, "events", lambda _: ())
    monkeypatch.setattr(library, "_TRUSTED_S", 0)
    put(root / "in/key"), put(root.with_name("secret") / "key", b"secret")
    async with running(root) as shelf:
        assert await shelf.named("in/key")
        shutil.rmtree(root / "in")
        (root / "in").symlink_to("../secret")
        assert [await shelf.named("in/key") for _ in range(2)] == [None, None]


async def test_drives_that_take_turns_are_hashed_once(root, hashed):
    for each in "ab":
        put(root.with_name(each) / "file", each.encode())
    root.rmdir()
    async with running(root) as shelf:
        for each in "abab":
            await soon(lambda: shelf.is_faulty)
            root.with_name(each).rename(root)
            await agrees(shelf, root)
            await soon(lambda: not shelf.is_faulty)
            root.rename(root.with_name(each))
    root.with_name("a").rename(root)
    async with running(root) as shelf:
        assert (await shelf.named("file")).hashes == (digest(b"a"),)
    assert hashed == ["file", "file"]


@pytest.mark.parametrize("differs_at", [0, SEGMENT, 2 * SEGMENT])
async def test_other_bytes_with_the_same_dates_never_pass_for_the_old(root, monkeypatch, differs_at):
    for module in (folders, drive):
        monkeypatch.setattr(module, "stamp_of", lambda status: status.st_size)
    put(root / "file", data := bytearray(2 * SEGMENT + 1))
    async with running(root) as shelf:
        old = await shelf.named("file")
    data[differs_at] = 1
    put(root / "file", data)
    async with running(root) as shelf:
        if differs_at == SEGMENT:  # only the ends are checked beforehand
            assert await shelf.open_segment(old.id, 1) is None
        assert await shelf.named("file") == read_manifest(look_at("file", str(root / "file"))) != old


async def test_hashes_outlast_the_rounding_of_times_on_fat(root, monkeypatch, hashed):
    monkeypatch.setattr(drive.Drive, "has_coarse_times", lambda *_: True)
    put(root / "file")
    for unix_s in (1_700_000_001.25, 1_700_000_000):
        os.utime(root / "file", (unix_s, unix_s))
        async with running(root) as shelf:
            assert await shelf.named("file")
    assert hashed == ["file"]


async def test_what_the_first_release_remembered_gets_its_type(root, hashed):
    files = {"about": b"<!doctype html>", "film": b"\0\0\0 ftypisom".ljust(SEGMENT + 1, b"\0"), "blob": b"\0\1"}
    rows = [("damaged", 1, "", "zz")]
    for name, data in files.items():
        put(root / name, data)
        found = look_at(name, str(root / name))
        rows.append((name, found.stamp, UNKNOWN, " ".join(read_manifest(found).hashes)))
    for old_rows in (rows, ()):
        async with running(root, old_rows) as shelf:
            await soon(lambda: len(shelf) == 3)
            types = [(await shelf.named(name)).content_type for name in files]
            assert types == ["text/html", "video/mp4", UNKNOWN]
    assert sorted(hashed) == ["about", "blob"]


async def test_only_so_many_hashes_of_absent_files_are_kept(root, monkeypatch):
    monkeypatch.setattr(remembered, "MOST_AWAY", 2)
    put(root / "file")
    async with running(root, [(f"gone-{number}", 1, UNKNOWN, "") for number in range(5)]) as shelf:
        assert await shelf.named("file")
    index = Index(root.parent)
    assert [row[0].partition("/")[0] async for rows in index.rows(LIBRARY) for row in rows] == [
        "gone-3",
        "gone-4",
        "file",
    ]
    await index.close()


async def part_of(shelf, file, start, stop):
    body = UnhashedBody(shelf, file, [Span(start, stop)])
    return await content_of(Response(206, b"", stop - start, await body.next(), body))


async def test_neither_a_small_file_nor_a_resident_waits_for_the_hash_of_a_large_one(root):
    with (root / "archive.zim").open("wb") as large:
        large.seek(200 << 30)
        large.write(b"the end")
    async with running(root) as shelf:
        file = await shelf.unhashed("archive.zim")
        assert await part_of(shelf, file, 200 << 30, file.found.size_bytes) == b"the end"
        put(root / "notice"), put(root / "film", bytes(SEGMENT + 1))
        await soon(lambda: {manifest.name for manifest in shelf.manifests()} == {"notice", "film"})
        assert await shelf.unhashed("notice") is None and await shelf.unhashed("archive.zim") == file
        with (root / "archive.zim").open("r+b") as large:
            large.write(b"changed")
        with pytest.raises(VersionGone):
            await part_of(shelf, file, 0, 7)
        assert (await shelf.unhashed("archive.zim")).tag != file.tag


async def test_a_slow_reader_lets_go_of_the_file_and_then_gets_that_file_or_nothing(root):
    put(root / "file", data := noise(100))
    async with running(root) as shelf:
        opened = await shelf.open_segment((await shelf.named("file")).id, 0)

        async def has_let_go():
            opened.warm_until_s = 0
            await soon(lambda: Path(f"/proc/self/fd/{opened.fd}").readlink() == Path(os.devnull))

        await has_let_go()
        await asyncio.to_thread(opened.warm, 0, 100)
        assert await content_of(Response(200, b"", 100, FileSpan(opened, 0, 100))) == data
        await has_let_go()
        put(root / "file", noise(101))
        with pytest.raises(drive.Changed):
            await asyncio.to_thread(opened.warm, 0, 100)


@pytest.mark.parametrize("fault", ["errors", "hangs"])
async def test_a_failing_drive_is_reported_and_taken_up_again(root, monkeypatch, hashed, fault):
    put(root / "file")
    mended, open_quietly = threading.Event(), drive.open_quietly

    def failing(path):
        if not mended.wait(0 if fault == "errors" else 60):
            raise OSError(errno.EIO, "Input/output error")
        return open_quietly(path)

    async with running(root) as shelf:
        manifest = await shelf.named("file")
        with monkeypatch.context() as patch:
            patch.setattr(drive, "open_quietly", failing)
            patch.setattr(drive_threads, "PATIENCE_S", 0.05)
            assert await asyncio.gather(*(shelf.open_segment(manifest.id, 0) for _ in range(20))) == [None] * 20
            await soon(lambda: shelf.is_faulty)
            assert shelf.manifest(manifest.id) is None and shelf.counts()["unreadable"] == 1
        monkeypatch.setattr(library, "RETRY_S", 0)
        mended.set()
        await soon(lambda: shelf.manifest(manifest.id) and not shelf.is_faulty)
    assert hashed == ["file"]


def test_which_changes_of_mounts_concern_a_library():
    def table(*points):
        lines = (b"%d 1 8:%d / %s rw shared:1 - vfat /dev/sda1 rw\n" % (len(at), len(at), at) for at in points)
        return parse(b"".join(lines))

    def concerns(*points):
        return may_concern("/media/my usb", table(b"/"), table(b"/", *points))

    assert concerns(b"/media") and concerns(rb"/media/my\040usb") and concerns(rb"/media/my\040usb/second")
    assert concerns()  # something went, and something with the same numbers came
    assert not concerns(b"/run/user/1000", b"/media/my")
