"""What is stored, for whom, and for how long, through a real node."""

import contextlib
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.http import noise, raw, until
from tests.support.origin import Origin, Resource

STALE = {"cache-control": "max-age=5", "age": "10"}


def test_a_fresh_reply_is_a_hit_with_its_age(node, origin):
    path, resource = origin.add(b"x", {"cache-control": "max-age=100", "age": "30"})
    first, second = node.get(path), node.get(path)
    assert first.headers["cache-status"] == "skycache; fwd=uri-miss; fwd-status=200; stored; detail=origin"
    assert second.headers["cache-status"].startswith("skycache; hit; ttl=")
    assert 30 <= int(second.headers["age"]) < 100 and len(resource.requests) == 1


def test_a_stale_reply_is_revalidated(node, origin):
    path, resource = origin.add(b"one", STALE)
    node.get(path)
    assert node.get(path).headers["cache-status"] == "skycache; fwd=stale; fwd-status=304; detail=local"
    resource.body = b"two"
    assert node.get(path).body == b"two"
    assert resource.sent_bytes == 6


def test_stale_while_revalidate_answers_first(node, origin):
    path, resource = origin.add(b"one", {"cache-control": "max-age=5, stale-while-revalidate=600", "age": "10"})
    node.get(path)
    resource.body = b"two"
    assert node.get(path).body == b"one"
    until(lambda: node.get(path).body == b"two")


def test_variants_are_kept_apart(node, origin):
    headers = {"cache-control": "max-age=60", "vary": "Accept-Language"}
    path, resource = origin.add(
        script=lambda request: Resource(request.headers.get("accept-language", "-").encode(), headers)
    )
    for _ in range(2):
        assert [node.get(path, accept_language=tag).body for tag in ("fr", "ar")] == [b"fr", b"ar"]
        assert node.get(path).body == b"-"
    assert len(resource.requests) == 3


@pytest.mark.parametrize(
    ("headers", "field"),
    [
        ({"cache-control": "private, max-age=60"}, "x-user"),
        ({"cache-control": "no-store"}, "x-user"),
        ({"cache-control": "max-age=60", "set-cookie": "session=1"}, "x-user"),
        ({"cache-control": "max-age=60", "vary": "*"}, "x-user"),
        ({"cache-control": "max-age=60", "cdn-cache-control": "private"}, "x-user"),
        ({"cache-control": "max-age=60"}, "authorization"),
        ({"cache-control": "max-age=60", "vary": "cookie"}, "cookie"),
        ({"last-modified": "Thu, 01 Jan 2015 00:00:00 GMT"}, "cookie"),
    ],
)
def test_one_users_reply_never_reaches_another(node, origin, headers, field):
    path, _ = origin.add(
        script=lambda request: Resource(request.headers.get(field, "nobody").encode(), headers, delay_s=0.1)
    )
    users = [f"user={number}" for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda user: node.get(path, **{field: user}).body.decode(), users)) == users
    assert node.get(path).body == b"nobody"
    for file in (node.data / "objects").glob("*.record"):
        with contextlib.suppress(FileNotFoundError):  # the node may drop a record meanwhile
            assert b"user=" not in file.read_bytes()


def test_a_public_replys_cookie_goes_only_to_who_asked(node, origin):
    path, _ = origin.add(b"x", {"cache-control": "public, max-age=60", "set-cookie": "session=1"})
    assert [node.get(path).headers["set-cookie"] for _ in range(2)] == ["session=1", None]


def test_a_private_download_can_be_resumed(node, origin):
    path, _ = origin.add(b"0123456789", {"cache-control": "private"})
    assert [node.get(path, range=asked).body for asked in ("bytes=6-", "bytes=2-3")] == [b"6789", b"23"]


@pytest.mark.parametrize(("status", "invalidates"), [(200, True), (303, True), (500, False)])
def test_unsafe_methods_pass_through_and_invalidate(node, origin, status, invalidates):
    other, _ = origin.add(b"other")
    upload = noise(3_000_000)

    def echo(request):
        return Resource(request.body, {"location": other}, status) if request.command == "PUT" else Resource()

    path, _ = origin.add(script=echo)
    node.get(path), node.get(other)
    assert node.get(path, "PUT", upload).body == upload
    assert node.get(path, "PUT", iter([b"in ", b"chunks"])).body == b"in chunks"
    assert [node.get(each).source for each in (path, other)] == ["origin" if invalidates else "local"] * 2


def test_a_reply_that_an_update_overtook_is_not_stored(node, origin):
    asked, updated = threading.Event(), threading.Event()

    def script(request):
        if request.command == "GET" and not asked.is_set():
            asked.set()
            updated.wait(10)
            return Resource(b"before")
        return Resource(b"after")

    path, _ = origin.add(script=script)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(node.get, path)
        asked.wait(10)
        node.get(path, "POST", b"change")
        updated.set()
        assert slow.result().body == b"before"
    assert node.get(path).body == b"after"


def test_stale_copies_stand_in_unless_forbidden(start_node):
    origin = Origin()
    settings = "".join(
        f'[[origin]]\nurl = "{origin.url}/{rule}"\nprefix = "/{rule}"\nserve_stale = "{rule}"\n'
        for rule in ("allowed", "always", "never")
    )
    node = start_node(settings=settings)
    expected = {
        "/allowed/plain": 200,
        "/allowed/must-revalidate": 504,
        "/allowed/no-cache": 504,
        "/allowed/stale-if-error=1": 504,
        "/allowed/stale-if-error=600": 200,
        "/always/must-revalidate": 200,
        "/never/plain": 504,
    }
    for path in expected:
        origin.add(b"old news", {"cache-control": f"max-age=5, {path.rpartition('/')[2]}", "age": "10"}, path=path)
        node.get(path)
    origin.resources["/allowed/plain"].status = 503
    assert node.get("/allowed/plain").body == b"old news"
    origin.stop()
    assert {path: node.get(path).status for path in expected} == expected
    assert node.get("/allowed/unseen").status == 502


def test_the_operator_can_keep_replies_fresh_but_not_make_them_public(origin, start_node):
    node = start_node(settings=f'[[origin]]\nurl = "{origin.url}"\nfresh_for = "1h"')
    for control, source in (("no-cache", "local"), ("private", "origin")):
        path, _ = origin.add(b"x", {"cache-control": control})
        node.get(path)
        assert node.get(path, cache_control="no-cache").source == source


def test_only_configured_origins_are_contacted(origin, start_node):
    elsewhere = Origin()
    node = start_node("--origin", f"/news={origin.url}/site")
    origin.add(b"", {"location": f"{elsewhere.url}/x"}, 302, path="/site/away")
    origin.add(b"", {"location": f"{origin.url}/site/there"}, 302, path="/site/moved")
    _, there = origin.add(b"there", path="/site/there")
    assert node.get("/news/away").headers["location"] == f"{elsewhere.url}/x"
    assert node.get("/news/moved").headers["location"] == "/news/there"
    host = elsewhere.url.removeprefix("http://")
    assert raw(
        node.url, f"GET {elsewhere.url}/news/there HTTP/1.1\r\nhost: {host}\r\nx-forwarded-host: a\r\n\r\n".encode()
    ).endswith(b"there")
    assert "x-forwarded-host" not in there.requests[0][1]
    assert raw(node.url, f"CONNECT {host} HTTP/1.1\r\nhost: {host}\r\n\r\n".encode()).startswith(b"HTTP/1.1 405")
    for escape in ("/news/../secret", "/news/%2e%2e/secret", "/news/..%2fsecret", "/news/a\\..\\secret"):
        assert node.get(escape).status == 400
    node.get(f"/news//{host}/x"), node.get(f"/news/@{host}/x")
    assert elsewhere.paths == [] and not any("secret" in path for path in origin.paths)
    elsewhere.stop()


def test_an_origin_can_be_chosen_by_host_name(origin, start_node):
    node = start_node(settings=f'[[origin]]\nurl = "{origin.url}"\nhost = "news.example"')
    path, _ = origin.add(b"news")
    assert node.get(path, host="NEWS.example:80").body == b"news"
    assert node.get(path).status == 404


def test_https_origins_are_verified(tmp_path, start_node):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey ed25519 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    origin = Origin(tls=tls)
    path, _ = origin.add(b"sealed")
    trusting = f'[[origin]]\nurl = "{origin.url}"\nprefix = "/trusted"\nca_file = "{certificate}"\n'
    node = start_node(settings=f'{trusting}[[origin]]\nurl = "{origin.url}"')
    refused = node.get(path)
    assert refused.status == 502 and b"certificate" in refused.body
    assert node.get(f"/trusted{path}").body == b"sealed"
    origin.stop()


def test_one_phone_cannot_spend_the_uplink_budget_and_a_restart_does_not_renew_it(origin, start_node):
    node = start_node("--origin", origin.url, settings='[uplink]\nbudget = "1 MB"\nclient_share = 0.3')
    path, _ = origin.add(noise(10_000), {"cache-control": "no-store"})
    statuses = [
        node.get(path, source="127.0.0.2").status if node.metric("uplink_left_bytes") > 712_000 else 0
        for _ in range(30)
    ]
    assert 200 in statuses and 0 in statuses
    until(lambda: node.get(path, source="127.0.0.2").status == 503)
    assert int(node.get(path, source="127.0.0.2").headers["retry-after"]) > 80_000
    assert node.get(path, source="127.0.0.3").status == 200
    left_bytes = node.metric("uplink_left_bytes")
    node.process.stop()
    node.start()
    assert 650_000 < node.metric("uplink_left_bytes") == left_bytes
