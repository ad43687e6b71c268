"""Only finished files leave a library folder."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from onboard.store import settling
from onboard.store.settling import BLIND_QUIET_S, QUIET_S, Settling
from skycache.protocol import writers
from skycache.protocol.folder import look_at, walk
from skycache.protocol.writers import Writers, is_being_written, writers_of
from tests.support.fleet import mission, running_fleet
from tests.support.http import noise, until

OLD, NEW = noise(60_000, 1), noise(60_000, 2)


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def test_a_file_is_served_and_spread_only_when_it_is_finished_however_it_is_written(tmp_path):
    (library := tmp_path / "library").mkdir()
    (library / "overwritten").write_bytes(OLD)
    names = {"from-before", "stalled", "allocated", "overwritten", "slow", "reopened", "fetched"}
    with contextlib.ExitStack() as stack:

        def begin(name, mode="wb"):
            file = stack.enter_context((library / name).open(mode, buffering=0))
            file.write(NEW[:1000])
            return file

        def listed(node):
            return {item["name"] for item in json.loads(fleet.get(node, "/_sky/catalogue").body)["items"]}

        def times_named():
            log = (tmp_path / "base/log.txt").read_text()
            return {log.count(f"/{name}'") for name in names}

        def have_all_been_named():
            append(library / "reopened", NEW[slow.tell() :][:100])
            slow.write(NEW[slow.tell() :][:100])
            for name in (names - {"reopened"}) | {"fetched.part"}:  # a request for that one would wait out the quiet
                reply = fleet.get("base", name, prefer="wait=0")
                assert reply.status != 200 or reply.body == OLD, name
            assert listed("base") == listed("near") == {"overwritten"}
            assert fleet.get("near", "overwritten").body == OLD
            return 0 not in times_named()

        files = [begin("from-before")]
        fleet = stack.enter_context(running_fleet(tmp_path, mission(library, nodes=("base", "near"))))
        files += [begin("stalled"), allocated := begin("allocated"), slow := begin("slow")]
        os.posix_fallocate(allocated.fileno(), 0, len(NEW))
        (library / "fetched.part").write_bytes(NEW[:1000])
        (library / "fetched").touch()
        until(lambda: fleet.get("near", "overwritten").body == OLD)
        files.append(begin("overwritten", "r+b"))
        append(library / "reopened", NEW[:1000])
        until(have_all_been_named, 20, 0.3)

        append(library / "reopened", NEW[slow.tell() :])
        append(library / "fetched.part", NEW[1000:])
        (library / "fetched.part").rename(library / "fetched")
        for file in files:
            file.write(NEW[file.tell() :])
            file.close()
        assert fleet.get("base", "stalled").body == NEW
        until(lambda: all(fleet.get("near", name).body == NEW for name in names), 15, 0.2)
        assert times_named() == {1}


@pytest.fixture
def watched(tmp_path, monkeypatch):
    """A file that has just been found, and a function that lets time pass and says whether it is finished."""
    (path := tmp_path / "file").write_bytes(OLD)
    clock_s = [0.0]
    monkeypatch.setattr(settling, "now_s", lambda: clock_s[0])
    (waiting := Settling()).add(look_at("file", str(path)))

    async def is_finished_after(seconds, **options):
        clock_s[0] += seconds
        return bool(await waiting.take_finished(["file"], **options))

    return path, is_finished_after


async def test_a_writer_may_stall_for_a_day_and_then_reopen(watched):
    path, is_finished_after = watched
    with path.open("ab"):
        assert not await is_finished_after(86400)
    assert not await is_finished_after(QUIET_S)
    for _ in range(10):
        append(path, b"more")
        assert not await is_finished_after(0) and not await is_finished_after(QUIET_S - 0.5)
    assert await is_finished_after(0.5)


@pytest.mark.parametrize("error_s", [0, 1e9, -1e9])
async def test_only_a_start_goes_by_the_wall_clock(watched, monkeypatch, error_s):
    _, is_finished_after = watched
    unix_s = time.time() + error_s
    monkeypatch.setattr(time, "time", lambda: unix_s)
    assert not await is_finished_after(0)
    assert await is_finished_after(0, by_date=True) == bool(error_s)


@pytest.mark.parametrize(
    ("kind", "lease"),
    [("nfs4", Writers.SOME), ("cifs", Writers.SOME), ("fuse.sshfs", Writers.NONE), ("ext4", Writers.UNKNOWN)],
)
async def test_where_a_lease_tells_nothing_the_quiet_is_long(watched, monkeypatch, caplog, kind, lease):
    _, is_finished_after = watched
    monkeypatch.setattr(writers, "_file_system", lambda _: kind)
    monkeypatch.setattr(writers, "_try_lease", lambda _: lease)
    assert not await is_finished_after(BLIND_QUIET_S - 2) and not await is_finished_after(1)
    assert await is_finished_after(1)
    assert caplog.text.count("CAP_LEASE") == 1


def test_the_type_of_a_file_system_is_found():
    assert writers._file_system(Path("/proc").stat().st_dev) == "proc"


def test_asking_harms_neither_the_asker_nor_a_writer(tmp_path):
    (path := tmp_path / "file").touch()
    ask = (
        "import sys; from skycache.protocol.writers import is_being_written\n"
        "for _ in range(30_000): is_being_written(sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", ask, path]) as asker:
        while asker.poll() is None:
            with path.open("ab"):
                assert is_being_written(str(path))
    assert asker.returncode == 0 and writers_of(str(path)) is Writers.NONE
    assert not is_being_written(str(tmp_path / "gone"))


def test_paused_downloads_are_known_by_their_names(tmp_path):
    whole = ["old.pdf", "page_files/script.js.download", "part", "report.part1.rar"]
    paused = ["old.pdf.part", "a.CRDOWNLOAD", "b.iso", "b.iso.aria2", "c.x1Yz.zip.part", "d.download/d"]
    for name in (*whole, *paused):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(OLD)
    (tmp_path / "c.zip").touch()
    skipped = []
    assert [found.name for found in walk(tmp_path, skipped.append)] == whole
    assert len(skipped) == len(paused) + 1
