"""Published sites over plain HTTP: which file a URL leads to, and what a browser is given."""

import html
import json
import re
from urllib.parse import quote, urljoin, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.rules.layout import Layout, edited
from onboard.rules.reading import PAGE_CHARACTERS, as_webvtt, page_of, subtitle_tag
from onboard.rules.site_files import Root
from tests.support.browser import OPENING
from tests.support.daemons import Nodes
from tests.support.http import until
from tests.support.zims import ICON, Item, write_zim

PAGES = {
    "app/index.html": '<script type=module src="/assets/a.js"></script><div id=app></div>',
    "blog/index.html": '<script src="/repo/assets/a.js"></script><a href="/repo/post/">Post</a>',
    "hub/index.html": '<a href="inner/">Inner</a>',
    "hub/inner/index.html": '<link rel=stylesheet href="/look.css"><a href="/">Home</a>',
    "hugo/index.html": (
        '<link rel=stylesheet href="https://relief.example/m.css" integrity="sha256-x">'
        '<a href="https://relief.example/about/">https://relief.example/about/</a>'
        '<a href="https://other.example/about/">Theirs</a>'
        '<meta http-equiv="Content-Security-Policy" content="upgrade-insecure-requests">'
        "<meta name=referrer content=no-referrer>"
    ),
    "hugo/m.css": "body{background:url(https://relief.example/bg.png)}",
    "mirror/www.aid.example/index.html": '<img src="//cdn.aid.example/x.png"><a href="http://aid.example/">Home</a>',
    "guide.txt": "<b>Boil</b> the water.",
    "long.txt": "A line.\n" * 10_000 + "The end.",
}
FILES = [
    *("app/assets/a.js", "app/assets/b.js", "blog/assets/a.js", "blog/post/index.html", "hub/inner/look.css"),
    *("hugo/about/index.html", "hugo/bg.png", "mirror/cdn.aid.example/x.png", "film.3gp", "film 2.vtt"),
    *("old/Index.HTM", "old/Pictures/Été.JPG", "old/about.html", "old/a%20b.html", "old/case.txt", "old/CASE.txt"),
    *("old/shop/Default.asp", "old/page.php", "old/page.php?id=2.html", "old/s.css@v=1", "old/plain/x.pdf"),
    *(f"order/{name}.pdf" for name in ("1", "2", "10", "agua", "Équipe", "Zika")),
    *("find/l’eau.pdf", "find/12 steps.pdf", "find/đuối nước.pdf", "find/Wi-Fi.pdf", "find/إسعافات.pdf"),
    *(f"tiles/{zoom}/{x}/{x}.PNG.tile" for zoom, x in ((1, 1), (2, 2), (2, 3))),
]
STAY = '<script src="/_sky/static/stay.js"></script>'
SUBRIP = "1\r\n00:00:01,000 --> 00:00:02,500\r\nLávese las manos, señor.\r\n"


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    library = tmp_path_factory.mktemp("library")
    for name, text in ({name: name for name in FILES} | PAGES).items():
        (library / name).parent.mkdir(parents=True, exist_ok=True)
        (library / name).write_text(text)
    (library / "film.es.srt").write_bytes(SUBRIP.encode("cp1252"))
    articles = [Item(f"Burn_{number}", b"<h1>Burn</h1>", f"Burn {number}") for number in range(50)]
    write_zim(library / "med.zim", articles, title="Médecine <b>", main="Burn_0")
    return library


def started(nodes, library, *origins):
    node = nodes("--library", library, *(flag for origin in origins for flag in ("--origin", origin)))
    until(lambda: len(json.loads(node.get("/_sky/catalogue").body)["items"]) == len(FILES) + len(PAGES) + 2)
    return node


@pytest.fixture(scope="module")
def node(library, origin, tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("node")) as nodes:
        yield started(nodes, library, f"/news={origin.url}", "/dead=http://127.0.0.1:1")


def visit(node, target, **headers):
    """Where a browser ends up, and with what."""
    for _ in range(5):
        reply = node.get(target, **OPENING | headers)
        if reply.status not in (302, 307, 308):
            return target, reply
        target = urljoin(target, reply.headers["location"])
    raise AssertionError("the redirects do not end")


def rows(node, target):
    return [
        html.unescape(each) for each in re.findall(r'class="name"[^>]*><bdi>(.*?)<', node.get(target).body.decode())
    ]


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("old/", "old/Index.HTM"),
        ("OLD/index.htm", "old/Index.HTM"),
        ("old/pictures/%C3%A9t%C3%A9.jpg", "old/Pictures/Été.JPG"),
        ("old/Pictures/%C9t%E9.JPG", "old/Pictures/Été.JPG"),
        ("old//Pictures/E%CC%81te%CC%81.JPG?v=3", "old/Pictures/Été.JPG"),
        ("old/about", "old/about.html"),
        ("old/a%20b.html", "old/a%20b.html"),
        ("old/CASE.txt?v=1", "old/CASE.txt"),
        ("old/case.txt?v=1", "old/case.txt"),
        ("old/shop/", "old/shop/Default.asp"),
        ("old/page.php?id=2", "old/page.php?id=2.html"),
        ("old/page.php?id=3", "old/page.php"),
        ("old/s.css?v=1", "old/s.css@v=1"),
    ],
)
def test_a_link_leads_where_it_did_on_the_machine_that_made_the_site(node, path, name):
    assert node.get(f"/library/{path}").body.decode() == name


@pytest.mark.parametrize(
    ("path", "location"),
    [
        ("old/shop?a=1", "/library/old/shop/?a=1"),
        ("old/about/", "/library/old/about.html"),
        ("old/plain", "/_sky/browse/old/plain/"),
        ("tiles/", "/_sky/map/tiles/"),
        ("", "/_sky/browse/"),
    ],
)
def test_a_page_is_moved_to_where_its_relative_links_work(node, path, location):
    assert node.get(f"/library/{path}").headers["location"] == location


def test_a_path_from_the_root_belongs_to_the_site_that_asks(node):
    def asked_by(page, path):
        reply = node.get(path, referer=node.url + page, user_agent=page)
        return reply.body.decode() if reply.status == 200 else reply.status

    assert asked_by("/library/app/", "/assets/a.js") == "app/assets/a.js"
    assert asked_by("/library/blog/post/", "/repo/assets/a.js") == "blog/assets/a.js"
    moved = node.get("/look.css", referer=f"{node.url}/library/hub/inner/")
    assert moved.headers["location"] == "/library/hub/inner/look.css"
    assert [asked_by(page, "/assets/a.js") for page in ("/library/old/", "/_sky/")] == [404, 404]
    assert node.get("/assets/a.js", referer="http://other.example/library/app/").status == 404
    assert node.get("/assets/a.js", referer=f"{node.url}/library/app/").headers["cache-control"] == "no-store"
    assert node.get("/assets/b.js", referer=f"{node.url}/assets/a.js").body == b"app/assets/b.js"


def test_a_page_whose_scripts_may_route_is_opened_at_its_own_path(node):
    app, reply = visit(node, "/library/app/index.html?tab=2", user_agent="one")
    assert (app, reply.body.decode()) == ("/?tab=2&_site=app/", STAY + PAGES["app/index.html"])
    assert visit(node, "/clinics/north", user_agent="one")[1].body == reply.body  # a reload, after its router moved on
    assert visit(node, "/clinics/south", user_agent="one", referer=f"{node.url}/_sky/")[1].body == reply.body
    assert visit(node, "/clinics/north", user_agent="two")[1].status == 404
    assert b"Skycache" in visit(node, "/", user_agent="one")[1].body
    blog, _ = visit(node, "/library/blog/")
    assert urlsplit(blog).path == "/repo/" and visit(node, blog, user_agent="a bookmark")[1].status == 200
    assert visit(node, "/repo/post/", referer=node.url + blog)[1].body == b"blog/post/index.html"
    assert visit(node, "/repo/none/", referer=node.url + blog)[1].status == 404
    assert node.get("//other.example/", **OPENING, user_agent="one").headers["location"].startswith("/other")


def test_a_link_to_the_root_leads_to_the_front_page_of_its_own_site(node):
    page, _ = visit(node, "/library/hub/inner/")
    assert visit(node, "/", referer=node.url + page)[0] == "/library/hub/inner/"


def test_a_site_that_names_its_own_host_is_edited_for_browsers_only(node):
    page = visit(node, "/library/hugo/")[1].body.decode()
    assert (
        'href="/library/hugo/m.css" data-integrity' in page
        and "upgrade-insecure" not in page
        and " name=referrer" not in page
    )
    assert '"/library/hugo/about/">https://relief.example/about/<' in page and '"https://other.example/about/"' in page
    sheet = node.get("/library/hugo/m.css", referer=f"{node.url}/library/hugo/")
    assert sheet.body == b"body{background:url(/library/hugo/bg.png)}"
    assert [node.get(f"/library/{name}").body.decode() for name in PAGES] == list(PAGES.values())
    mirrored = re.findall('"(.*?)"', visit(node, "/library/mirror/www.aid.example/")[1].body.decode())
    assert mirrored == ["/library/mirror/cdn.aid.example/x.png", "/library/mirror/www.aid.example/"]


@given(
    st.lists(st.sampled_from([*'<>"= /', "a", "href", "<style>", "url(", "https://b.example/", "<!--"]), max_size=30)
)
def test_a_page_that_does_not_name_the_host_is_left_as_it_is(pieces):
    page = "".join(pieces).encode()
    assert edited(page, "html", Layout(Root("a/"), {"http://a.example/": "/library/a/"})) == page


def test_a_path_from_the_root_belongs_to_the_origin_that_asks(node, origin):
    origin.add(b"script", path="/j.js")
    news = {"referer": f"{node.url}/news/today"}
    reply = node.get("/j.js", **news)
    assert reply.body == b"script" and "referer" in reply.headers.get_all("vary")
    assert node.get("/story?id=1", **OPENING, **news).headers["location"] == "/news/story?id=1"
    assert node.get("/form", "POST", b"x", **news).headers["location"] == "/news/form"


def test_any_typed_address_leads_to_the_portal(node, library, origin, start_node):
    portal = node.get("/watch?v=1", host="www.video.example")
    assert (portal.status, portal.headers["location"]) == (302, f"{node.url}/_sky/")
    assert node.get("/library/old/about.html", host="typed.example").status == 200
    origin.add(b"front", path="/")
    front = started(start_node, library, origin.url)
    assert front.get("/", **OPENING, host="typed.example").headers["location"] == f"{front.url}/_sky/"
    assert [front.get("/", **OPENING, host=host).body for host in ("box.lan", "10.0.0.1:80")] == [b"front"] * 2
    assert front.get("/", host="typed.example").body == b"front"  # a program that names the node by DNS
    assert front.get("/assets/a.js", referer=f"{front.url}/library/app/").body == b"app/assets/a.js"


@pytest.mark.parametrize(
    ("path", "status", "reloads"),
    [("/library/none.pdf", 404, False), ("/library/med.zim/None", 404, False), ("/dead/page", 502, True)],
)
def test_every_miss_is_a_page_in_the_language_of_the_phone(node, path, status, reloads):
    reply = node.get(path, **OPENING, accept_language="ar")
    assert (reply.status, "refresh" in reply.headers) == (status, reloads) and b'lang="ar" dir="rtl"' in reply.body


def test_a_chosen_language_holds_beyond_the_portal(node):
    node.get("/_sky/?lang=fr", user_agent="chooser")
    languages = [node.get("/dead/", **OPENING, user_agent=who).headers["content-language"] for who in ("chooser", "x")]
    assert languages == ["fr", "en"]


@pytest.mark.parametrize("path", ["a/" * 4000, "%00", "%FF%FE", "x" * 8000, "old/?" + "a=b&" * 1900, "x.zim/" * 1000])
def test_a_name_that_cannot_be_is_no_failure(node, path):
    assert visit(node, f"/library/{path}", referer=f"{node.url}/library/{path}")[1].status in (200, 404)


def test_text_is_set_for_a_phone_and_saved_as_it_is(node):
    page = visit(node, "/library/guide.txt")[1].body.decode()
    assert "width=device-width" in page and "&lt;b&gt;Boil" in page
    assert visit(node, "/library/guide.txt?_raw")[1].body.decode() == PAGES["guide.txt"]
    first = visit(node, "/library/long.txt")[1].body.decode()
    second = visit(node, re.search(r'href="([^"]*_start[^"]*)"', first)[1])[1].body.decode()
    assert (first + second).count("A line.") == 10_000 and "The end." in second


def test_only_lines_that_were_broken_in_mid_sentence_are_joined():
    line = "Boil all drinking water for one full minute and let it cool in a"
    assert page_of(f"{line}\r\nclean pot.\r\n{line}\r\na) Wash\n{line}\nMarket", 0) == (
        f"{line} clean pot.\n{line}\na) Wash\n{line}\nMarket",
        None,
    )
    assert page_of("水" * (PAGE_CHARACTERS + 1), 0)[1] == PAGE_CHARACTERS


def test_a_film_gets_a_video_player_and_its_subtitles(node):
    page = node.get("/_sky/item/film.3gp").body.decode()
    assert "<video" in page and re.findall('<track src="(.*?)"', page) == ["/_sky/subtitles/film.es.srt"]
    assert node.get("/_sky/subtitles/film.es.srt").body.decode() == (
        "WEBVTT\n\n1\n00:00:01.000 --> 00:00:02.500\nLávese las manos, señor.\n"
    )
    assert as_webvtt("WEBVTT\n\n00:01.000 --> 00:02.000\nHi") == "WEBVTT\n\n00:01.000 --> 00:02.000\nHi"
    assert as_webvtt("<font color=red><i>Children <5</i>: half").endswith("\n<i>Children &lt;5</i>: half")
    others = "A.vtt", "a.mp4.srt", "a.pt_BR.vtt", "a_fr.srt", "a.en.forced.srt", "a 2.vtt", "ab.vtt", "a.txt"
    assert [subtitle_tag("a.mp4", other) for other in others] == ["", "", "pt-br", "fr", "en", None, None, None]


def test_lists_and_search_follow_how_people_count_and_type(node):
    assert rows(node, "/_sky/browse/order/") == [f"{name}.pdf" for name in ("1", "2", "10", "agua", "Équipe", "Zika")]
    for typed, name in (
        ("l'eau", "l’eau"),
        ("١٢", "12 steps"),
        ("DUOI nuoc", "đuối nước"),
        ("wifi", "Wi-Fi"),
        ("الاسعافات", "إسعافات"),
    ):
        assert rows(node, f"/_sky/search?q={quote(typed)}")[:1] == [f"find/{name}.pdf"]


def test_a_site_is_one_line_and_its_pages_can_still_be_found(node):
    assert [rows(node, f"/_sky/search?q={typed}") for typed in ("hugo", "tiles", "post", "assets")] == [
        ["hugo"],
        ["tiles"],
        ["blog/post/index.html"],
        [],
    ]


def test_a_map_opens_on_its_tiles(node):
    page = html.unescape(node.get("/_sky/map/tiles/").body.decode())
    assert json.loads(re.search('data-corners="(.*?)"', page)[1]) == [[0, 0], [pytest.approx(-85.0511288), 180]]


def test_an_archive_is_listed_by_its_own_title_and_its_articles_are_found(node):
    assert "Médecine <b>" in rows(node, "/") and b"<b><" not in node.get("/_sky/item/med.zim").body
    assert node.get("/library/med.zim/?_icon").body == ICON
    assert rows(node, "/_sky/search?q=medecine") == ["Médecine <b>"]
    assert rows(node, "/_sky/search?q=burn+42") == ["Burn 42"]
    pages = [rows(node, f"/_sky/search?in=med.zim&q=burn&start={start}")[1:] for start in (0, 40)]
    assert sorted(pages[0] + pages[1]) == sorted(f"Burn {number}" for number in range(50))
    assert node.get("/A/x", referer=f"{node.url}/library/med.zim/Burn_1").headers["location"] == "/library/med.zim/A/x"
