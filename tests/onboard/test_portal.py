"""The portal over plain HTTP: probes, languages, names and sizes."""

import html
import json
import re
import unicodedata
from pathlib import Path
from urllib.parse import quote, unquote

import pytest
from babel.messages import extract, pofile

from tests.support.daemons import Nodes
from tests.support.http import until

PORTAL = Path(__file__).parents[2] / "onboard/portal"
NAMES = [
    "what? 100% + #1 & more.txt",
    "دليل الإسعاف.pdf",
    "避难所/地图.png",
    "Re\u0301union.txt",
    '<b x="1">.txt',
    "%41.txt",
]
PROBES = {
    ("connectivitycheck.gstatic.com", "/generate_204"): (204, b""),
    ("captive.apple.com", "/hotspot-detect.html"): (200, b"<BODY>Success</BODY>"),
    ("www.msftconnecttest.com", "/connecttest.txt"): (200, b"Microsoft Connect Test"),
    ("detectportal.firefox.com", "/success.txt"): (200, b"success\n"),
}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    library = tmp_path_factory.mktemp("library")
    many = [f"many/{'ملف طويل ' * 8}{number}.txt" for number in range(150)]
    for name in (*NAMES, *many, *(f"{'长' * 70}{number}" for number in range(60)), "site/index.html", ".DS_Store"):
        (library / name).parent.mkdir(exist_ok=True)
        (library / name).write_text(unicodedata.normalize("NFC", name))
    with Nodes(tmp_path_factory.mktemp("node")) as nodes:
        started = nodes("--library", library)
        until(lambda: len(json.loads(started.get("/_sky/catalogue").body)["items"]) == 217)
        yield started


def links(node, path):
    return [html.unescape(link) for link in re.findall(r'href="(/[^"]*)"', node.get(path).body.decode())]


def test_a_phone_is_led_to_the_portal_until_it_continues(node):
    def answers(phone):
        return [node.get(path, host=host, source=phone) for host, path in PROBES]

    def is_captive(phone):
        return json.loads(node.get("/_sky/captive", source=phone).body)["captive"]

    assert {(each.status, each.headers["location"]) for each in answers("127.0.0.2")} == {(302, f"{node.url}/_sky/")}
    page = node.get("/", host="anything.example", source="127.0.0.2").body.decode()
    assert "cannot save files" in page and node.url.removeprefix("http://") in page and is_captive("127.0.0.2")
    assert node.get("/_sky/continue", "POST", source="127.0.0.2").status == 200
    for reply, (status, text) in zip(answers("127.0.0.2"), PROBES.values(), strict=True):
        assert reply.status == status and text in reply.body
    assert not is_captive("127.0.0.2") and is_captive("127.0.0.3") and answers("127.0.0.3")[0].status == 302


def test_following_links_reaches_every_file_under_its_own_name(node):
    seen, queue, files = set(), ["/"], {}
    while queue:
        for link in set(links(node, queue.pop())) - seen:
            seen.add(link)
            if link.startswith("/library/"):
                files[unquote(link).removeprefix("/library/")] = node.get(link).body.decode()
            elif link.startswith("/_sky/browse"):
                queue.append(link)
    assert files.pop("site/") == "site/index.html"
    assert len(files) == 217 and all(name == text for name, text in files.items())


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_found_and_saved_as_it_is_written(node, name):
    composed = unicodedata.normalize("NFC", name)
    assert f"/library/{quote(composed)}" in links(node, f"/_sky/search?q={quote(name.upper())}")
    disposition = node.get(f"/library/{quote(name)}").headers["content-disposition"]
    assert unquote(disposition.partition("filename*=UTF-8''")[2]) == composed.rpartition("/")[2]
    assert b"<b x=" not in node.get(f"/_sky/item/{quote(name)}").body + node.get(f"/_sky/search?q={quote(name)}").body


def test_search_forgives_accents(node):
    assert "/library/R%C3%A9union.txt" in links(node, "/_sky/search?q=reunion")


@pytest.mark.parametrize(
    ("accepted", "language", "direction"),
    [
        ("de, es-MX;q=0.8, en;q=0.5", "es", "ltr"),
        ("fr", "fr", "ltr"),
        ("ar-EG", "ar", "rtl"),
        ("ja, fr;q=x", "en", "ltr"),
    ],
)
def test_the_first_page_follows_the_phone_and_is_small(node, accepted, language, direction):
    page = node.get("/", accept_language=accepted).body
    assert f'<html lang="{language}" dir="{direction}">'.encode() in page and (b"Library" in page) == (language == "en")
    assert len(page) < 30_000 and b"<script" not in page


@pytest.mark.parametrize("language", ["es", "fr", "ar"])
def test_each_catalogue_is_whole_and_says_that_a_machine_made_it(language):
    used = extract.extract_from_dir(PORTAL / "templates", [("*.html", "jinja2")])
    with (PORTAL / f"locales/{language}.po").open("rb") as file:
        catalogue = pofile.read_po(file)
    assert {message.id for message in catalogue if message.id and all(message.string or [""])} == {
        row[2] for row in used
    }
    assert "machine" in catalogue.header_comment.lower() and not list(catalogue.check())


def test_a_published_site_is_a_site_and_nothing_else_is_served(node):
    assert node.get("/library/site").headers["location"] == "/library/site/"
    assert node.get("/library/site/").headers["content-type"] == "text/html"
    assert [node.get(path).status for path in ("/library/.DS_Store", "/library/%2e%2e/node.toml")] == [404, 400]
