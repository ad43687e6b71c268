"""Whatever an origin does, a reader gets one version or a reply that visibly fails."""

import contextlib
import http.client
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.http import MIB, SEGMENT, begin, connect, noise, until

OLD, NEW = noise(3 * SEGMENT + 99, 1), noise(3 * SEGMENT + 99, 2)
VISIBLE_FAILURE = (http.client.IncompleteRead, ConnectionError)


def outcome(node, path, **headers):
    with contextlib.suppress(*VISIBLE_FAILURE):
        reply = node.get(path, **headers)
        return reply.body if reply.status < 300 else None
    return None


def test_a_change_between_segments_breaks_the_reply_and_the_retry_succeeds(node, origin):
    path, resource = origin.add(OLD)
    node.get(path, range=f"bytes=0-{SEGMENT - 1}")
    resource.body = NEW
    assert outcome(node, path) is None
    assert outcome(node, path) == NEW


def test_a_change_found_before_the_head_is_sent_costs_the_reader_nothing(node, origin):
    path, resource = origin.add(OLD)
    node.get(path, range="bytes=0-1")
    resource.body = NEW
    assert outcome(node, path, range=f"bytes={2 * SEGMENT}-") == NEW[2 * SEGMENT :]
    assert outcome(node, path) == NEW


@pytest.mark.parametrize("validator", [{}, {"etag": 'W/"same"'}, {"last-modified": "Fri, 01 Jan 2100 00:00:00 GMT"}])
def test_parts_with_no_strong_validator_are_never_joined(node, origin, validator):
    path, resource = origin.add(OLD, {"cache-control": "max-age=60", **validator}, etag=False)
    assert outcome(node, path, range="bytes=5-9") == OLD[5:10]
    resource.body = NEW
    assert outcome(node, path) == NEW
    assert outcome(node, path, range=f"bytes={SEGMENT}-{SEGMENT + 3}") == NEW[SEGMENT:][:4]


@pytest.mark.parametrize("ranges", ["ignore", "shift", "overlong", "refuse"])
@pytest.mark.parametrize("begun", [False, True])
def test_an_origin_that_botches_range(node, origin, ranges, begun):
    path, resource = origin.add(OLD)
    if begun:
        node.get(path, range="bytes=0-1")
    resource.ranges = ranges
    assert outcome(node, path, range=f"bytes={2 * SEGMENT + 5}-") == OLD[2 * SEGMENT + 5 :]
    assert outcome(node, path) == OLD


def test_a_chunked_part_that_is_too_long_is_not_stored(node, origin):
    path, resource = origin.add(OLD, ranges="overlong", framing="chunked")
    assert outcome(node, path, range=f"bytes={SEGMENT}-{2 * SEGMENT - 1}") is None
    resource.ranges = "honour"
    assert outcome(node, path) == OLD


@pytest.mark.parametrize("options", [{}, {"etag": False}, {"framing": "chunked"}, {"ranges": "ignore"}])
@pytest.mark.parametrize("cut_after", [0, 1000, SEGMENT - 1])
def test_a_cut_body_fails_visibly_and_the_retry_succeeds(node, origin, options, cut_after):
    path, resource = origin.add(OLD, cut_after=cut_after, **options)
    assert outcome(node, path) is None
    resource.cut_after = None
    assert outcome(node, path) == OLD


def test_a_cut_is_mended_unseen_where_the_origin_can_resume(node, origin):
    path, _ = origin.add(OLD, cut_after=SEGMENT + 1000)
    assert outcome(node, path) == OLD


def test_a_body_that_ends_with_its_connection_is_never_stored(node, origin):
    path, resource = origin.add(OLD, framing="close", ranges="ignore", cut_after=1000)
    node.get(path)
    resource.cut_after = None
    assert outcome(node, path) == OLD


@pytest.mark.parametrize("size", [0, 10, 256 << 10, SEGMENT, 2 * SEGMENT + 1])
def test_a_body_of_unknown_length_is_stored(node, origin, size):
    path, resource = origin.add(OLD[:size], framing="chunked", etag=False, ranges="ignore")
    assert outcome(node, path) == OLD[:size]
    again = node.get(path)
    assert (again.body, again.headers["content-length"], len(resource.requests)) == (OLD[:size], str(size), 1)


def test_an_old_client_is_reset_rather_than_given_a_short_file(node, origin):
    path, _ = origin.add(OLD, framing="chunked", cut_after=100_000)
    with connect(node.url) as client, pytest.raises(ConnectionResetError):
        client.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        while client.recv(65536):
            pass


@pytest.mark.parametrize("options", [{}, {"ranges": "ignore"}, {"etag": False, "framing": "chunked"}])
def test_fifty_readers_cost_one_fetch(node, origin, options):
    path, resource = origin.add(OLD, delay_s=0.5, **options)
    with ThreadPoolExecutor(50) as pool:
        assert all(pool.map(lambda _: outcome(node, path) == OLD, range(50)))
    assert resource.sent_bytes == len(OLD)


def test_readers_of_different_parts_share_each_segment(node, origin):
    path, resource = origin.add(OLD, delay_s=0.2)
    starts = [index % 3 * SEGMENT + index for index in range(30)]
    with ThreadPoolExecutor(30) as pool:
        parts = pool.map(lambda start: outcome(node, path, range=f"bytes={start}-{start + MIB}"), starts)
        assert list(parts) == [OLD[start : start + MIB + 1] for start in starts]
    until(lambda: resource.sent_bytes >= 3 * SEGMENT)
    assert len(resource.requests) == 3


@pytest.mark.parametrize("leaves", [False, True])
def test_the_first_reader_cannot_stall_the_rest(node, origin, leaves):
    path, resource = origin.add(OLD, hold_after=MIB, etag=False)
    with connect(node.url, receive_buffer=4096) as first:
        first.sendall(f"GET {path} HTTP/1.1\r\nhost: x\r\n\r\n".encode())
        assert first.recv(12) == b"HTTP/1.1 200"
        if leaves:
            first.close()
        resource.go.set()
        assert outcome(node, path) == OLD
    assert len(resource.requests) == 1


def test_the_first_byte_does_not_wait_for_the_segment(node, origin):
    path, resource = origin.add(OLD, hold_after=1000)
    with begin(node.url + path) as response:
        assert response.read(1000) == OLD[:1000]
        assert resource.sent_bytes < SEGMENT
        resource.go.set()
        assert response.read() == OLD[1000:]


def test_an_object_larger_than_the_store_streams_through(origin, start_node):
    node = start_node("--origin", origin.url, "--capacity", "6MiB")
    small, _ = origin.add(b"small")
    node.get(small)
    body = noise(45 * MIB)
    for options in ({}, {"ranges": "ignore"}, {"etag": False}, {"etag": False, "framing": "chunked"}):
        assert outcome(node, origin.add(body, **options)[0]) == body
        assert sum(file.stat().st_size for file in (node.data / "objects").iterdir()) <= 6 * MIB
    assert node.get(small).source == "local"


def test_a_slow_reader_of_what_cannot_be_stored_still_finishes(origin, start_node):
    node = start_node("--origin", origin.url, "--capacity", "1MiB")
    body = noise(48 * MIB)
    path, _ = origin.add(body)
    with begin(node.url + path) as slow:
        beginning = slow.read(1000)
        assert outcome(node, path) == body
        assert beginning + slow.read() == body
