"""Ranges and conditions, through a real node."""

import email
import random

import pytest

from tests.support.http import SEGMENT, noise, until

BODY = noise(2 * SEGMENT + 12345)
EDGES = [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT - 1, 2 * SEGMENT, 2 * SEGMENT + 1, len(BODY) - 1]


def check_range(node, path, first, last):
    reply = node.get(path, range=f"bytes={first}-{last}")
    assert (reply.status, reply.headers["content-range"]) == (206, f"bytes {first}-{last}/{len(BODY)}")
    assert reply.body == BODY[first : last + 1]


@pytest.mark.parametrize("ranges", ["honour", "ignore"])
def test_every_boundary_cold_half_cached_and_warm(node, origin, ranges):
    pairs = [(a, b) for a in EDGES for b in EDGES if a <= b]
    for first, last in random.Random(1).sample(pairs, 8):
        check_range(node, origin.add(BODY, ranges=ranges)[0], first, last)
    path, _ = origin.add(BODY, ranges=ranges)
    check_range(node, path, SEGMENT + 5, SEGMENT + 6)
    for first, last in pairs:
        check_range(node, path, first, last)
    assert node.get(path).body == BODY


def test_a_seek_fetches_only_its_segment(node, origin):
    path, resource = origin.add(BODY)
    check_range(node, path, SEGMENT + 100, SEGMENT + 200)
    until(lambda: resource.sent_bytes == SEGMENT)
    check_range(node, path, SEGMENT + 5000, 2 * SEGMENT - 1)
    assert [headers["range"] for _, headers in resource.requests] == [f"bytes={SEGMENT}-{2 * SEGMENT - 1}"]


def test_a_suffix_fetches_only_the_end(node, origin):
    path, resource = origin.add(BODY)
    assert node.get(path, range="bytes=-100").body == BODY[-100:]
    assert resource.sent_bytes == 12345 + 1


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("asked", "status", "body"),
    [
        ("bytes=-999", 206, b"0123456789"),
        ("bytes=-3", 206, b"789"),
        ("bytes=4-", 206, b"456789"),
        ("bytes=8-99999999999999999999999", 206, b"89"),
        ("bytes=0-1", 206, b"01"),
        ("bytes=1-4,3-6", 206, b"123456"),
        ("bytes=2-2,50-60", 206, b"2"),
        ("bytes=10-", 416, None),
        ("bytes=99999999-", 416, None),
        ("bytes=-0", 416, None),
        ("bytes=" + ",".join(["1-1"] * 65), 416, None),
        ("bytes=5-2", 200, b"0123456789"),
        ("pages=1-2", 200, b"0123456789"),
    ],
)
def test_range_forms(node, origin, warm, asked, status, body):
    path, _ = origin.add(b"0123456789")
    if warm:
        node.get(path)
    reply = node.get(path, range=asked)
    assert reply.status == status
    assert reply.body == body if body else reply.headers["content-range"] == "bytes */10"


def test_an_empty_file(node, origin):
    for headers in ({}, {"range": "bytes=0-"}, {"range": "bytes=0-1"}, {"range": "bytes=-5"}):
        path, _ = origin.add(b"")
        assert [(reply.status, reply.body) for reply in (node.get(path, **headers), node.get(path))] == [(200, b"")] * 2
    assert node.get(path, range="bytes=3-").status == 416


def test_several_ranges_come_as_multipart(node, origin):
    path, _ = origin.add(BODY, {"cache-control": "max-age=60", "content-type": "video/mp4"})
    reply = node.get(path, range=f"bytes={2 * SEGMENT - 1}-{2 * SEGMENT},1-2,-4")
    message = email.message_from_bytes(f"content-type: {reply.headers['content-type']}\r\n\r\n".encode() + reply.body)
    assert reply.status == 206 and len(reply.body) < 600
    assert [part.get_payload(decode=True) for part in message.get_payload()] == [
        BODY[2 * SEGMENT - 1 :][:2],
        BODY[1:3],
        BODY[-4:],
    ]
    assert [(p["content-type"], p["content-range"]) for p in message.get_payload()][1] == (
        "video/mp4",
        f"bytes 1-2/{len(BODY)}",
    )


@pytest.mark.parametrize(
    "options", [{}, {"ranges": "ignore"}, {"ranges": "ignore", "framing": "chunked", "etag": False}]
)
def test_safaris_two_byte_probe_when_cold(node, origin, options):
    path, _ = origin.add(BODY, {"cache-control": "max-age=60", "content-type": "video/mp4"}, **options)
    reply = node.get(path, range="bytes=0-1")
    assert (reply.status, reply.body, reply.headers["content-type"]) == (206, BODY[:2], "video/mp4")
    assert reply.headers["content-range"] == f"bytes 0-1/{len(BODY)}"


def test_if_range_resumes_only_the_same_version_on_any_node(node, origin, start_node):
    path, _ = origin.add(b"0123456789")
    etag = node.get(path).headers["etag"]
    for each in (node, start_node("--origin", origin.url)):
        assert each.get(path, range="bytes=7-", if_range=etag).body == b"789"
        for other in ('"old"', f"W/{etag}", "Thu, 01 Jan 2015 00:00:00 GMT"):
            reply = each.get(path, range="bytes=7-", if_range=other)
            assert (reply.status, reply.body) == (200, b"0123456789")


def test_conditions_are_answered_from_the_store(node, origin):
    modified = "Thu, 01 Jan 2015 00:00:00 GMT"
    path, resource = origin.add(b"x", {"cache-control": "max-age=60", "last-modified": modified})
    etag = node.get(path).headers["etag"]
    assert node.get(path, if_none_match=f'"other", W/{etag}').status == 304
    assert node.get(path, if_none_match='"other"', if_modified_since=modified).status == 200
    assert node.get(path, if_modified_since=modified).status == 304
    assert node.get(path, if_match='"other"').status == 412
    assert node.get(path, if_unmodified_since="Wed, 31 Dec 2014 00:00:00 GMT").status == 412
    head = node.get(path, "HEAD")
    assert (head.status, head.headers["content-length"], head.body) == (200, "1", b"")
    assert len(resource.requests) == 1
