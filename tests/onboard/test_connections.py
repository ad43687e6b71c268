"""Limits and deadlines on the user port."""

import contextlib
import http.client

import pytest

from tests.support.http import MIB, connect, noise, raw, until
from tests.support.origin import Resource


def is_closed(client):
    with contextlib.suppress(ConnectionError):
        while client.recv(1 << 20):
            pass
    return True


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"\x16\x03\x01 not http", 400),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n", 400),
        (b"GET / HTTP/2.0\r\nhost: a\r\n\r\n", 505),
        (b"GET /" + b"a" * 9000 + b" HTTP/1.1\r\nhost: a\r\n\r\n", 414),
        (b"GET / HTTP/1.1\r\nhost: a\r\n" + b"a: b\r\n" * 101 + b"\r\n", 431),
        (b"GET / HTTP/1.1\r\nhost: a\r\na: " + b"b" * 40_000 + b"\r\n\r\n", 431),
        (b"GET / HTTP/1.1\r\nhost: a\r\nendless: " + b"b" * 1_000_000, 431),
        (b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 999999999999\r\n\r\n", 413),
        (b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (b"POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\nnonsense\r\n", 400),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_requests_are_refused(node, request_bytes, status):
    assert raw(node.url, request_bytes).startswith(b"HTTP/1.1 %d " % status)


def test_pipelined_requests_are_answered_in_order(node, origin):
    paths = [origin.add(f"<{number}>".encode(), delay_s=0.05 * (3 - number))[0] for number in range(3)]
    answers = raw(node.url, "".join(f"GET {path} HTTP/1.1\r\nhost: a\r\n\r\n" for path in paths * 20).encode())
    assert bytes(part[0] for part in answers.split(b"\r\n\r\n<")[1:]) == b"012" * 20


def test_an_upgrade_is_answered_as_plain_http(node, origin):
    path, _ = origin.add(b"plain")
    assert raw(
        node.url, f"GET {path} HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n".encode()
    ).endswith(b"plain")


def test_an_upload_is_told_to_continue(node, origin):
    path, _ = origin.add(b"thanks")
    with connect(node.url) as client:
        client.sendall(f"PUT {path} HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\nexpect: 100-continue\r\n\r\n".encode())
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(b"hi")
        assert client.recv(12) == b"HTTP/1.1 200"


def test_silent_slow_and_dead_clients_are_let_go(origin, start_node):
    limits = '[limits]\nheader_timeout = "1s"\nidle_timeout = "1s"\nstall_timeout = "1s"'
    node = start_node("--origin", origin.url, "--capacity", "21MiB", settings=limits)
    path, _ = origin.add(noise(20 * MIB))
    node.get(path)
    starts = ["", "GET / HTT", f"HEAD {path} HTTP/1.1\r\nhost: a\r\n\r\n", f"GET {path} HTTP/1.1\r\nhost: a\r\n\r\n"]
    starts.append(f"PUT {origin.add()[0]} HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf")
    clients = [connect(node.url, receive_buffer=4096) for _ in starts]
    for client, start in zip(clients, starts, strict=True):
        client.sendall(start.encode())
    until(lambda: node.metric("connections") == 0)
    assert all(map(is_closed, clients))
    other, _ = origin.add(noise(18 * MIB, 1))
    until(lambda: node.get(other).source == "local")  # so the dead reader's hold on the first has gone


def test_one_client_cannot_take_every_connection(origin, start_node):
    node = start_node("--origin", origin.url, settings="[limits]\nconnections = 20\nfair_share = 4")
    path, _ = origin.add()
    greedy = [connect(node.url, source="127.0.0.2") for _ in range(10)]
    assert node.get(path, source="127.0.0.2").status == 429
    assert node.get(path, source="127.0.0.3").status == 200
    for client in greedy:
        client.close()
    until(lambda: node.get(path, source="127.0.0.2").status == 200)


def test_the_fleet_port_of_a_lone_node_gives_only_metrics(node):
    assert raw(node.fleet_url, b"GET /v1/objects/" + b"0" * 32 + b" HTTP/1.0\r\n\r\n").startswith(b"HTTP/1.1 403")
    with connect(node.fleet_url) as client, contextlib.suppress(ConnectionError):
        client.sendall(b"GET /metrics HTTP/1.1\r\nendless: " + b"a" * 5 * MIB)
        assert client.recv(100) == b""
    assert node.metric("store_capacity_bytes") == 1 << 30


def test_repeated_hits_on_one_connection_see_every_change_at_once(node, origin):
    headers = {"cache-control": "max-age=60", "vary": "accept-language"}
    for size in (100, 3 * MIB):
        edition = [0]
        path, _ = origin.add(
            script=lambda r, e=edition, s=size: Resource(noise(s, f"{e} {r.headers['accept-language']}"), headers)
        )
        hits = node.metric("requests_total", source="local")
        client = http.client.HTTPConnection(node.url.removeprefix("http://"))
        client.sock = connect(node.url, receive_buffer=4096)  # so that a large reply does not go out in one write
        for edition[0] in range(3):
            for language in "aaabbba":
                client.request("GET", path, headers={"accept-language": language})
                assert client.getresponse().read() == noise(size, f"{edition} {language}")
            client.request("GET", path, headers={"accept-language": "a", "range": "bytes=0-1"})
            assert len(client.getresponse().read()) == 2
            node.get(path, "POST", b"a change")
        assert node.metric("requests_total", source="local") == hits + 3 * 6
