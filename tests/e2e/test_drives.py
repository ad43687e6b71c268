"""A node whose library is on a drive that is absent, late, swapped, pulled or hung."""

import contextlib
import http.client
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemons import refusal, skycache
from tests.support.drives import bay_in
from tests.support.http import MIB, begin, noise, until
from tests.support.needs import need

FILM_BYTES = 40 * MIB
_LESS_PATIENT = """
import runpy, sys
from onboard.fetch import reader
from onboard.store import drive_threads
reader.PATIENCE_S, drive_threads.PATIENCE_S = 0.1, 4
del sys.argv[: sys.argv.index("skycache")]
runpy.run_module("skycache", run_name="__main__")
"""
LESS_PATIENT = sys.executable, "-c", _LESS_PATIENT


def checked(config, data):
    checks = json.loads(skycache("check", "--config", config, "--data", data, "--json").stdout)["checks"]
    return next((each["outcome"], each["detail"]) for each in checks if each["check"] == "library")


def test_a_node_starts_without_its_library_and_serves_a_huge_file_as_soon_as_that_comes(start_node, tmp_path):
    node = start_node(settings=f'library = "{tmp_path}/usb"')
    assert node.get("/").status == 200 and node.get("/library/film").status == 404
    until(lambda: node.metric("library_faulty") == 1)
    assert "usb is missing; mount its drive" in node.process.log.read_text()
    (tmp_path / "coming").mkdir()
    with (tmp_path / "coming/film").open("wb") as film:
        film.write(b"\0\0\0 ftypisom")
        film.seek(200 << 30)
        film.write(b"the end")
    (tmp_path / "coming").rename(tmp_path / "usb")
    reply = node.get("/library/film", range="bytes=-7")
    assert (reply.status, reply.body, reply.headers["content-type"]) == (206, b"the end", "video/mp4")
    assert node.get("/library/film", if_none_match=reply.headers["etag"]).status == 304
    assert b"ftyp" in (parts := node.get("/library/film", range="bytes=4-7,-3").body) and b"end\r\n--" in parts
    assert node.get("/library/film", "DELETE").status == 405
    until(lambda: node.metric("library_faulty") == 0)
    assert node.metric("library_files", state="unhashed") == 1


@pytest.mark.slow
def test_check_says_what_is_wrong_with_a_library(tmp_path):
    (config := tmp_path / "node.toml").write_text('library = "usb"\nlisten = "127.0.0.1:0"')
    library, data = tmp_path / "usb", tmp_path / "data"
    assert checked(config, data) == ("warn", f"the library {library} is missing; mount its drive, or correct the path")
    (library / "lost+found").mkdir(parents=True)
    assert "has no files to serve" in checked(config, data)[1]
    (library / "guide").write_text("text")
    assert checked(config, data) == ("ok", f"1 file in {library}")
    (library / "loop").symlink_to(".")
    assert "1 left out: skipping" in checked(config, data)[1]
    assert "would be served" in refusal("node", "--config", config, "--data", library / "store")


@pytest.fixture
def bay(tmp_path):
    need("root", "unshare", "nsenter", "losetup", "mkfs.ext4", "mkfs.exfat", "mount.exfat-fuse")
    with bay_in(tmp_path) as bay:
        yield bay


def fill(bay, seed):
    """Every drive gets the same names, sizes and dates."""
    files = {"notice": noise(1000, seed), "film": noise(FILM_BYTES, seed)}
    for name, data in files.items():
        (bay.seen / name).write_bytes(data)
        os.utime(bay.seen / name, (1_700_000_000, 1_700_000_000))
    return files


def tags_of(node, files):
    """Once all are hashed."""
    until(lambda: node.metric("library_files", state="hashed") == len(files))
    replies = {name: node.get(f"/library/{name}") for name in files}
    assert {name: reply.body == files[name] for name, reply in replies.items()} == dict.fromkeys(files, True)
    return {name: reply.headers["etag"] for name, reply in replies.items()}


def has_let_go(node):
    return not any("/media/usb/" in str(fd.readlink()) for fd in Path(f"/proc/{node.process.pid}/fd").iterdir())


def rest_of(download):
    try:
        return download.read()
    except http.client.IncompleteRead as error:
        return error.partial


@pytest.mark.slow
def test_an_exfat_drive_is_late_swapped_in_mid_download_and_hangs(bay, start_node, origin):
    drives = []
    for seed in (1, 2):
        driver = bay.mount_exfat(device := bay.drive(f"drive-{seed}", "mkfs.exfat"))
        drives.append((device, fill(bay, seed)))
        bay.unmount()
        until(lambda driver=driver: driver.exit_status is not None)
    (first, old), (second, new) = drives
    node = start_node(
        "--library", bay.point, "--origin", f"/news={origin.url}", prefix=(*bay.as_the_unit, *LESS_PATIENT)
    )
    until(lambda: node.metric("library_faulty") == 1)
    bay.mount_exfat(first)
    early = node.get("/library/film", range="bytes=0-9").headers["etag"]
    old_tags = tags_of(node, old)
    assert node.get("/library/film", range="bytes=10-19", if_range=early).body == old["film"][10:20]

    with begin(f"{node.url}/library/film") as paused:
        beginning = paused.read(10)
        bay.unmount()
        driver = bay.mount_exfat(second)
        for name, tag in (*old_tags.items(), ("film", early)):
            reply = node.get(f"/library/{name}", if_none_match=tag, if_range=tag, range="bytes=5-")
            assert reply.status == 200 and reply.body == new[name] and reply.headers["etag"] != tag
        new_tags = tags_of(node, new)
        assert old["film"].startswith(got := beginning + rest_of(paused)) and len(got) < FILM_BYTES

    path, resource = origin.add(b"news")
    with begin(f"{node.url}/library/film") as download, contextlib.ExitStack() as stack:
        download.read(10)
        until(lambda: has_let_go(node))
        driver.signal(signal.SIGSTOP)
        stack.callback(driver.signal, signal.SIGCONT)
        assert len(rest_of(download)) < FILM_BYTES - 10
        until(lambda: node.metric("library_faulty") == 1)
        assert node.get("/library/film").status == 503
        assert node.get("/").status == 200 and node.get(f"/news{path}").body == resource.body
    until(lambda: node.get("/library/film", "HEAD").status == 200)
    assert tags_of(node, new) == new_tags


@pytest.mark.slow
def test_a_drive_is_pulled_while_mounted_and_comes_back_with_its_hashes(bay, start_node, tmp_path):
    device = bay.drive("drive", "mkfs.ext4")
    assert bay.run("mount", device, bay.point)
    files = fill(bay, 1)
    assert bay.run("mount", "-o", "remount,ro", bay.point)
    node = start_node("--library", bay.point, prefix=(*bay.as_the_unit, *LESS_PATIENT))
    tags = tags_of(node, files)
    image = (tmp_path / "drive").read_bytes()

    def status_when_uncached(name):
        with (bay.seen / name).open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return node.get(f"/library/{name}", range="bytes=-1").status

    with begin(f"{node.url}/library/film") as download:
        beginning = download.read(10)
        until(lambda: has_let_go(node))
        os.truncate(tmp_path / "drive", 0)
        subprocess.run(["losetup", "--set-capacity", device], check=True)
        status_when_uncached("film")
        assert files["film"].startswith(got := beginning + rest_of(download)) and len(got) < FILM_BYTES
    for name in files:
        until(lambda name=name: status_when_uncached(name) == 503)
    until(lambda: node.metric("library_faulty") == 1)

    bay.unmount()
    until(lambda: node.get("/library/film").status == 404)
    (tmp_path / "drive").write_bytes(image)
    subprocess.run(["losetup", "--set-capacity", device], check=True)
    assert bay.run("mount", "-o", "ro", device, bay.point)
    assert tags_of(node, files) == tags
