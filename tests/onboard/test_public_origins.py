"""Origins that are `public`, or that have `serve_stale = "always"`, through a real node."""

import gzip
import zlib

import pytest

from tests.support import sites
from tests.support.daemons import Nodes
from tests.support.http import MIB, fetch, noise, until
from tests.support.origin import Origin, Resource

STALE = {"cache-control": "max-age=5, must-revalidate", "age": "10"}
HTML = {"content-type": "text/html"}
BROWSER = {"accept": "text/html,*/*", "accept_encoding": "gzip, deflate", "user_agent": "Phone", "cookie": "consent=1"}


@pytest.fixture(scope="module")
def node(origin, tmp_path_factory):
    settings = f"""
    [[origin]]
    url = "{origin.url}/public"
    prefix = "/public"
    public = true
    [[origin]]
    url = "{origin.url}/always"
    prefix = "/always"
    serve_stale = "always"
    [[origin]]
    url = "{origin.url}/named"
    host = "named.example"
    public = true
    """
    with Nodes(tmp_path_factory.mktemp("public")) as nodes:
        yield nodes(settings=settings)


def add(origin, mount, *arguments, **options):
    return origin.add(*arguments, path=f"/{mount}/r{len(origin.resources)}", **options)


def holds(node, path):
    return node.get(path, "HEAD", cache_control="only-if-cached").status < 400


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_nothing_about_a_resident_goes_up_and_no_cookie_comes_down(node, origin, method):
    path, resource = add(origin, "public", b"x", sites.PERSONAL)
    own = BROWSER | {"authorization": "Basic eA==", "referer": "http://n/", "x_user": "7", "if_none_match": '"7"'}
    reply = node.get(path, method, b"q=1" if method == "POST" else None, **own)
    assert (reply.body, reply.headers["set-cookie"]) == (b"x", None)
    [(_, sent)] = resource.requests
    assert {name.lower() for name in sent} <= {
        "host",
        "via",
        "user-agent",
        "accept",
        "accept-encoding",
        "content-length",
    }
    assert sent["user-agent"] == "skycache"


@pytest.mark.parametrize("vary", ["*", "User-Agent, Cookie, Accept-Encoding"])
def test_one_download_serves_wget_and_browsers(node, origin, vary):
    text = b"Boil the water. " * 9000
    resource = sites.add(origin, path := f"/public/once{len(vary)}", "text/plain", text, vary=vary)
    assert node.get(path, user_agent="Wget").body == text
    assert gzip.decompress(node.get(path, **BROWSER).body) == text
    assert node.get(path, accept_encoding="br, gzip;q=0", cache_control="no-store").body == text
    assert len(resource.requests) == 1


@pytest.mark.parametrize("mount", ["public", "always"])
@pytest.mark.parametrize(
    "setback",
    [
        *(Resource(b"no", {"cache-control": "max-age=600"}, status) for status in (400, 403, 408, 429, 451, 500, 511)),
        *(Resource(b"", {"location": "http://carrier.invalid/top-up"}, status) for status in (301, 302, 307)),
        Resource(b"", {"location": "top-up"}, 302),
        Resource(b"a new one that is cut short", STALE | HTML, cut_after=5),
    ],
    ids=lambda resource: str(resource.status),
)
def test_a_good_copy_is_not_traded_for_an_error(node, origin, mount, setback):
    path, resource = add(origin, mount, b"good", STALE | HTML)
    node.get(path)
    resource.script = lambda _: setback
    assert [(reply.status, reply.body) for reply in (node.get(path), node.get(path))] == [(200, b"good")] * 2
    assert node.get(path, "HEAD").status == 200
    resource.script, resource.body = None, b"better"
    assert [node.get(path).body for _ in range(2)] == [b"better"] * 2


@pytest.mark.parametrize(
    ("mount", "status", "served", "is_kept"),
    [("public", 404, 200, True), ("public", 410, 410, False), ("always", 404, 404, False), ("always", 401, 401, True)],
)
def test_what_the_origin_says_is_gone(node, origin, mount, status, served, is_kept):
    path, resource = add(origin, mount, b"good", STALE)
    node.get(path)
    resource.status = status
    assert node.get(path).status == served
    resource.status = 503
    assert (node.get(path).status == 200) == is_kept


def test_with_no_copy_a_browser_gets_a_page_of_ours_for_an_origins_error(node, origin):
    path, _ = add(origin, "public", b"Service Unavailable", status=503)
    page = node.get(path, accept="text/html", accept_language="fr")
    assert (page.status, page.headers["content-language"], "refresh" in page.headers) == (502, "fr", True)


@pytest.mark.parametrize("mount", ["public", "always"])
def test_a_form_makes_the_node_ask_again_but_keep_its_copy(node, origin, mount):
    path, resource = add(origin, mount, b"good")
    node.get(path), node.get(path, "POST", b"a=1")
    resource.status = 503
    assert node.get(path).body == b"good" and len(resource.requests) == 3


@pytest.mark.parametrize("mount", ["public", "always"])
def test_a_redirect_within_the_site_is_kept_and_one_out_of_it_is_not(node, origin, mount):
    home, inward = add(origin, mount, b"", {"location": f"{origin.url}/{mount}/en/#top"}, 302)
    away, outward = add(origin, mount, b"", {"location": "http://carrier.invalid/"}, 302)
    assert [node.get(path).status for path in (home, away)] == [302, 302]
    inward.status = outward.status = 503
    assert (node.get(home).headers["location"], node.get(away).status) == (f"/{mount}/en/#top", 503)


def test_a_rewritten_page_has_its_own_length_tag_and_ranges(node, origin):
    page = f'<a href="{origin.url}/public/a">{"x" * 70_000}<a href="{origin.url}/named/b">'
    path, _ = add(origin, "public", page.encode(), HTML)
    port = node.url.rpartition(":")[2]
    expected = (
        page.replace(f"{origin.url}/named", f"http://named.example:{port}").replace(origin.url, node.url).encode()
    )
    whole = node.get(path)
    assert whole.body == expected and int(node.get(path, "HEAD").headers["content-length"]) == len(expected)
    assert node.get(path, range="bytes=-30", if_range=whole.headers["etag"]).body == expected[-30:]
    assert node.get(path, if_none_match=whole.headers["etag"]).status == 304
    assert b"http://portal.lan/public/a" in node.get(path, host="portal.lan").body


def test_a_site_that_is_chosen_by_host_links_to_itself_and_to_the_node(node, origin):
    origin.add(f'<a href="/named/a"><a href="/public/b"><a href="{origin.url}/named">'.encode(), HTML, path="/named/")
    assert node.get("/", host="named.example").body == (
        f'<a href="/a"><a href="{node.url}/public/b"><a href="http://named.example">'.encode()
    )


def test_the_answer_to_a_form_is_rewritten_too(node, origin):
    sites.add(origin, "/public/search", "text/html", f'<a href="{origin.url}/public/found">')
    assert node.get("/public/search", "POST", b"q=1").body == f'<a href="{node.url}/public/found">'.encode()


def test_a_bomb_or_broken_gzip_is_refused_and_a_huge_page_is_served(node, origin):
    packer = zlib.compressobj(wbits=31)
    start, block = (packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    for body, why in ((start + block * 4000, b"too large"), (b"not gzip", b"not compressed")):
        path, _ = add(origin, "public", body, HTML | {"content-encoding": "gzip"})
        refused = node.get(path, **BROWSER)
        assert refused.status == 502 and why in refused.body
        path, resource = add(origin, "public", b"good", STALE | HTML)
        node.get(path)
        resource.body, resource.headers = body[: 200 << 10], STALE | HTML | {"content-encoding": "gzip"}
        assert [node.get(path).body for _ in range(2)] == [b"good"] * 2
    path, resource = add(origin, "public", noise(9 * MIB), HTML)
    assert node.get(path).body == resource.body


def test_a_page_that_wget_fetched_is_whole_without_the_origins(start_node):
    clinic, other = Origin(), Origin()
    paths = [f"/clinic{path}" for path in sites.add_clinic(clinic, other)] + ["/other/logo.svg"]
    node = start_node("--public-origin", f"/clinic={clinic.url}", "--public-origin", f"/other={other.url}")
    assert node.get("/clinic/").headers["location"] == "/clinic/en/"
    until(lambda: len(node.segment_files()) == len(paths) - 1)
    clinic.stop(), other.stop()
    replies = [node.get(path, cache_control="no-cache") for path in paths]
    assert [reply.status for reply in replies] == [302] + [200] * (len(paths) - 1)
    assert not [reply for reply in replies if clinic.url[5:] in f"{reply.headers}{reply.body}"]
    assert sorted(clinic.paths) == sorted(path.removeprefix("/clinic") for path in paths[:-1])


def test_copies_are_not_shared_beyond_what_the_setting_now_allows(origin, start_node):
    node = start_node(
        settings=f'origin = [{{url = "{origin.url}"}}, {{url = "{origin.url}", prefix = "/p", public = true}}]'
    )
    for headers in ({"cache-control": "max-age=60", "vary": "cookie"}, {"cache-control": "private, max-age=60"}):
        path, _ = origin.add(
            script=lambda asked, lines=headers: Resource(asked.headers.get("cookie", "-").encode(), lines)
        )
        assert [node.get(each, cookie="me").body for each in (path, f"/p{path}", path)] == [b"me", b"-", b"me"]


def test_gathering_leaves_budget_for_what_residents_ask(origin, start_node):
    node = start_node("--public-origin", origin.url, settings='[uplink]\nbudget = "1 MB"\nclient_share = 1')
    pictures = [origin.add(noise(100_000, number))[0] for number in range(20)]
    last, _ = origin.add(b"last")
    path, _ = origin.add("".join(f"<img src={each}>" for each in (*pictures, last)).encode(), HTML)
    node.get(path)
    until(lambda: holds(node, last))
    assert holds(node, pictures[0]) and 300_000 < node.metric("uplink_left_bytes") < 800_000


@pytest.mark.slow
def test_a_browser_is_not_left_looking_at_a_silent_origin(node, origin):
    path, resource = add(origin, "public", script=lambda _: resource.go.wait(25) and Resource(b"at last"))
    refused = fetch(node.url + path, **BROWSER)
    assert refused.status == 503 and "refresh" in refused.headers
    resource.go.set()
    assert node.get(path, **BROWSER).body == b"at last" and len(resource.requests) == 1
