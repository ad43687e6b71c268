"""The store under a real node: damage, crashes, full disks and clocks."""

import json
import os
import resource
import sqlite3
import time

import pytest

from tests.support.daemons import refusal, skycache
from tests.support.http import MIB, SEGMENT, begin, noise, until

BODY = noise(2 * SEGMENT + 1000)


def flip(file, keep_time=False):
    status = file.stat()
    with file.open("r+b") as opened:
        opened.seek(500)
        byte = opened.read(1)[0]
        opened.seek(500)
        opened.write(bytes([byte ^ 1]))
    if keep_time:
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def warm(origin, start_node):
    node = start_node("--origin", origin.url)
    path, resource = origin.add(BODY)
    node.get(path)
    until(lambda: len(node.segment_files()) == 3)
    return node, path, resource


@pytest.mark.parametrize("while_stopped", [True, False])
def test_damaged_segments_are_dropped_counted_and_fetched_again(warm, while_stopped):
    node, path, resource = warm
    first, second, third = node.segment_files()
    if while_stopped:
        node.process.stop()
    time.sleep(0.02)
    flip(first, keep_time=while_stopped)
    os.truncate(second, 10)
    third.write_bytes(b"")
    if while_stopped:
        node.start()
    assert node.get(path).body == BODY
    assert node.metric("corrupt_segments_total") == 3 and resource.sent_bytes == 2 * len(BODY)


def test_the_scrub_finds_damage_that_nobody_reads(warm):
    node, _, _ = warm
    node.process.stop()
    flip(node.segment_files()[0], keep_time=True)
    node.start()
    until(lambda: node.metric("corrupt_segments_total") == 1 and len(node.segment_files()) == 2)


@pytest.mark.parametrize("index", ["kept", "missing", "empty", "garbage", "cut"])
def test_content_survives_a_kill_whatever_happens_to_the_index(warm, index):
    node, path, resource = warm
    node.process.kill()
    for file in node.data.glob("index.sqlite*") if index != "kept" else ():
        content = {"empty": b"", "garbage": noise(9000), "cut": file.read_bytes()[:5000]}.get(index)
        file.unlink() if content is None else file.write_bytes(content)
    node.start()
    reply = node.get(path)
    assert (reply.body, reply.source, len(resource.requests)) == (BODY, "local", 1)


def test_fsck_reports_and_repairs(warm):
    node, path, resource = warm
    assert "another Skycache process" in refusal("fsck", "--data", node.data)
    node.process.stop()
    assert "no problems" in skycache("fsck", "--data", node.data).stdout
    flip(node.segment_files()[2])
    (node.data / "objects" / f"{'0' * 32}.record.part").write_text("half")
    (node.data / "index.sqlite").write_bytes(noise(5000))
    before = sorted(node.data.rglob("*"))
    looked = skycache("fsck", "--data", node.data, "--dry-run", "--json")
    assert (looked.returncode, len(json.loads(looked.stdout)["problems"]), sorted(node.data.rglob("*"))) == (
        1,
        3,
        before,
    )
    assert json.loads(skycache("fsck", "--data", node.data, "--json").stdout)["repaired"]
    assert json.loads(skycache("fsck", "--data", node.data, "--json").stdout)["problems"] == []
    node.start()
    assert node.get(path).body == BODY and resource.sent_bytes == len(BODY) + 1000


def test_two_daemons_cannot_share_a_folder(node):
    assert "another Skycache process" in refusal("node", "--data", node.data, "--listen", "127.0.0.1:0")


@pytest.mark.parametrize("part", ["layout", "index"])
def test_a_newer_store_is_refused_untouched(warm, part):
    node, _, _ = warm
    node.process.stop()
    if part == "layout":
        (node.data / "FORMAT").write_text("99\n")
    else:
        database = sqlite3.connect(node.data / "index.sqlite", isolation_level=None)
        database.execute("UPDATE alembic_version SET version_num = '9999'")
        database.close()
    before = {file: file.read_bytes() for file in node.data.rglob("*") if file.is_file()}
    assert "newer Skycache" in refusal("node", "--data", node.data, "--listen", "127.0.0.1:0")
    assert {file: file.read_bytes() for file in node.data.rglob("*") if file.is_file()} == before


def test_a_disk_that_refuses_writes_degrades_and_recovers_unaided(warm, origin):
    node, path, _ = warm
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    passed, _ = origin.add(BODY[1:])
    assert node.get(passed).body == BODY[1:]
    assert node.get(path).source == "local"
    until(lambda: node.metric("store_writable") == 0 and node.metric("store_write_errors_total") > 0)
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: node.metric("store_writable") == 1)
    node.get(origin.add(BODY[2:])[0])
    until(lambda: len(node.segment_files()) == 6)


def test_the_free_space_floor_stops_writes_and_evicts_nothing(warm, origin):
    node, path, _ = warm
    node.process.stop()
    node.config.write_text('free_floor = "999 TB"')
    node.start()
    assert node.get(origin.add(BODY[1:])[0]).body == BODY[1:]
    until(lambda: node.metric("store_writable") == 0)
    assert node.get(path).source == "local" and len(node.segment_files()) == 3


def test_capacity_holds_and_what_is_being_read_stays(origin, start_node):
    node = start_node("--origin", origin.url, "--capacity", "24MiB")
    body = noise(20 * MIB)
    path, resource = origin.add(body)
    node.get(path)
    with begin(node.url + path) as reader:
        beginning = reader.read(10)
        for seed in range(12):
            node.get(origin.add(noise(MIB, seed))[0])
            assert node.metric("store_used_bytes") <= 24 * MIB
        assert beginning + reader.read() == body and len(resource.requests) == 1
    assert node.metric("evictions_total") > 0


def test_an_expired_copy_goes_at_once_only_if_the_setting_says_so(origin, start_node):
    ageing = '[ageing]\ndefault = "1s"\nlongest = "1s"\n'
    keeping, deleting = (
        start_node("--origin", origin.url, settings=ageing + more) for more in ("", "delete_expired = true")
    )
    path, _ = origin.add()
    keeping.get(path), deleting.get(path)
    until(lambda: deleting.metric("expiries_total") == 1 and not deleting.segment_files())
    assert keeping.get(path).source == "local"
