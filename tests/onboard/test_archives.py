"""Kiwix archives in a library folder, as a resident's browser and the portal get them."""

import asyncio
import email
import shutil
from urllib.parse import quote, urljoin

import pytest

from onboard.node import open_node
from onboard.serve.messages import Request, content_of
from skycache.node_settings import NodeSettings
from skycache.protocol.folder import look_at, read_manifest
from tests.support.browser import PHONE, chromium
from tests.support.daemons import Nodes
from tests.support.http import SEGMENT, noise, until
from tests.support.zims import ICON, Item, Redirect, write_zim

ROOT = "/library/health/first%20aid.zim/"
PAGE, FILM = "<h1>Água</h1>".encode(), noise(SEGMENT + 100_000)
BOOK = b"".join(b"line %d\n" % number for number in range(100_000))
ENTRIES = [
    Item("Água_potável", PAGE, "Água potável"),
    Item("film.webm", FILM, "", "video/webm"),
    Item("book.txt", BOOK, "", "text/plain"),
    Item("empty.png", b"", "", "image/png"),
    Item("mirror.html", '<meta charset="koi8-r"><p>Кипятите воду перед питьём'.encode("koi8-r")),
    Item("site.org/page", b"no query"),
    Item("site.org/page?id=1 2", b"a query"),
    Item("site.org/index.html", b"an index"),
    Item("Why? 100% #1", b"punctuation"),
    Redirect("Water", "Água_potável", "Water"),
    Redirect("Why", "Why? 100% #1"),
    Redirect("Loop", "Loop"),
]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    (folder / "health").mkdir()
    whole = write_zim(folder / "health/first aid.zim", ENTRIES, main="Água_potável", title="First aid").read_bytes()
    write_zim(folder / "old.zim", [Item("A/Water.html", PAGE)], layout="old", compression="none", icon=None)
    write_zim(folder / "changing.zim", [Item("page", b"first")])
    (folder / "cut.zim").write_bytes(whole[:5000])
    (folder / "empty.zim").touch()
    return folder


def manifests_in(folder):
    return [read_manifest(look_at(str(path.relative_to(folder)), str(path))) for path in folder.rglob("*.zim")]


@pytest.fixture(scope="module")
def node(library, tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes")) as nodes:
        node = nodes("--library", library)
        etags = {f"/library/{quote(each.name)}": f'"{each.id}"' for each in manifests_in(library)}
        until(lambda: all(node.get(path, "HEAD").headers["etag"] == etag for path, etag in etags.items()))
        yield node


def followed(node, path):
    reply = node.get(path)
    assert reply.status == 302
    return node.get(urljoin(path, reply.headers["location"]))


def test_an_archive_opens_at_its_main_page_and_is_still_a_download(node, library):
    page = followed(node, ROOT)
    assert (page.body, page.headers["content-type"], page.source) == (PAGE, "text/html; charset=utf-8", "local")
    assert page.headers["x-content-type-options"] == "nosniff"
    assert node.get(ROOT[:-1]).body == (library / "health/first aid.zim").read_bytes()
    assert node.get(ROOT, "POST", b"").status == 405


@pytest.mark.parametrize(
    ("path", "content"),
    [("Water", PAGE), ("A/Water", PAGE), (quote("A\u0301gua potável"), PAGE), ("Why", b"punctuation")],
)
def test_other_names_lead_to_an_entrys_own_address(node, path, content):
    assert followed(node, ROOT + path).body == content


def test_the_old_layout_keeps_its_namespaces_in_addresses(node):
    assert node.get("/library/old.zim/Water.html?a=b").headers["location"] == "/library/old.zim/A/Water.html?a=b"
    page = followed(node, "/library/old.zim/")
    assert (page.body, page.headers["content-type"]) == (PAGE, "text/html; charset=utf-8")


def test_a_query_is_part_of_the_path_if_the_archive_says_so(node):
    expected = {"page?id=1%202": b"a query", "page%3Fid=1%202": b"a query", "page?id=3": b"no query"}
    assert {path: node.get(f"{ROOT}site.org/{path}").body for path in expected} == expected
    assert followed(node, f"{ROOT}site.org/").body == b"an index"


def test_a_page_in_a_code_page_is_not_called_utf_8(node):
    assert node.get(f"{ROOT}mirror.html").headers["content-type"] == "text/html"


@pytest.mark.parametrize(
    ("path", "content"),
    [("film.webm", FILM), ("book.txt", BOOK), (quote("Água_potável"), PAGE)],
    ids=["stored", "large", "small"],
)
def test_conditions_and_ranges(node, path, content):
    whole, head = node.get(ROOT + path), node.get(ROOT + path, "HEAD")
    etag = whole.headers["etag"]
    assert whole.body == content
    assert (head.body, head.headers["etag"], int(head.headers["content-length"])) == (b"", etag, len(content))
    assert node.get(ROOT + path, if_none_match=etag).status == 304
    assert node.get(ROOT + path, if_match=node.get(f"{ROOT}empty.png").headers["etag"]).status == 412
    part = node.get(ROOT + path, range="bytes=5-", if_range=etag)
    assert (part.status, part.body) == (206, content[5:])
    assert node.get(ROOT + path, range=f"bytes={len(content)}-").status == 416
    parts = node.get(ROOT + path, range="bytes=-3,1-4")
    message = email.message_from_bytes(f"content-type: {parts.headers['content-type']}\r\n\r\n".encode() + parts.body)
    assert [each.get_payload(decode=True) for each in message.get_payload()] == [content[-3:], content[1:5]]


def test_what_is_absent_or_damaged_is_refused_clearly(node):
    expected = {
        f"{ROOT}Fire": (404, b"no such page"),
        f"{ROOT}{'x' * 5000}%00": (404, b"no such page"),
        f"{ROOT}Loop": (422, b"loop"),
        "/library/cut.zim/": (422, b"cut short, at 5,000 of"),
        "/library/empty.zim/page": (422, b"not a ZIM"),
        "/library/absent.zim/page": (404, b""),
    }
    for path, (status, text) in expected.items():
        reply = node.get(path)
        assert reply.status == status and text in reply.body, path


@pytest.mark.slow
def test_a_new_edition_takes_the_old_ones_place(node, library, tmp_path):
    first = node.get("/library/changing.zim/page")
    assert first.body == b"first"
    write_zim(tmp_path / "next", [Item("page", b"later")]).rename(library / "changing.zim")
    until(lambda: node.get("/library/changing.zim/page", if_none_match=first.headers["etag"]).body == b"later")


async def test_reading_is_demand_and_listing_or_searching_is_not(library, tmp_path, monkeypatch):
    monkeypatch.setattr("onboard.serve.archives._ABOUT_S", 60)
    name, request = "health/first aid.zim", Request("GET", ROOT, {}, "phone", "node")
    async with open_node(NodeSettings(data=tmp_path, library=library, free_floor=0), None) as node:
        node.tasks.keep_up(node.holdings.library.keep_current)
        archives, manifests = node.portal.archives, manifests_in(library)
        async with asyncio.timeout(30):
            while not all(node.holdings.mask(each.id) is not None for each in manifests):
                await asyncio.sleep(0.05)
        about = await archives.about(name, "phone")
        assert (about.title, about.language, about.articles, about.has_icon) == ("First aid", "eng", 6, True)
        assert await content_of(await archives.icon(request, name)) == ICON
        assert [hit.path for hit in await archives.search(name, "AGUA", 0, 9, "phone")] == ["Água_potável"]
        assert await archives.icon(request, "old.zim") is None
        for other in ("cut.zim", "absent.zim"):
            assert (await archives.about(other, "phone"), await archives.search(other, "a", 0, 9, "phone")) == (
                None,
                [],
            )
        assert (node.demand.votes, node.demand.wanted) == (0, {})
        for path in ("book.txt", "film.webm"):
            await content_of(await archives.answer(request, name, path))
        assert node.demand.votes == 1


@pytest.mark.slow
def test_real_archives_can_be_read_on_a_phone(shared, start_node, tmp_path):
    (library := tmp_path / "library").mkdir()
    names = [shutil.copyfile(path, library / path.name).name for path in (shared / "zim").glob("*.zim")]
    node = start_node("--library", library)
    until(lambda: [node.get(f"/library/{name}/").status for name in names] == [302, 302])
    with chromium() as open_page:
        for name in names:
            page = open_page(PHONE)
            page.goto(f"{node.url}/library/{name}/")
            assert page.title() == "Першая старонка"
            assert page.evaluate("document.styleSheets[0].cssRules.length") > 10
            page.get_by_role("link", name="Новыя кнігі").click()
            page.get_by_role("heading", name="Новыя кнігі").wait_for()
