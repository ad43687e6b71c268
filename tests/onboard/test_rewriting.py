"""The decisions about a public origin's bytes and header lines, with no node."""

import gzip
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.rules import requisites
from onboard.rules.codings import Decoder, Undecodable
from onboard.rules.keeping import DOUBTED_S, has_lasted
from onboard.rules.public_heads import amended_policy, for_residents
from onboard.rules.public_sites import Site, View
from onboard.rules.requisites import Requisite, Walk, named_in
from onboard.rules.rewriting import MOST_EDITS, Editor, Edits, Rewriter

NEWS, CDN = Site("https://news.example/", "/news/", None), Site("https://cdn.example/", "/", "cdn.example")
VIEW = View.of((NEWS, CDN), "n", "10.0.0.1:80")


def edits_of(data, syntax="html", view=VIEW):
    edits = Edits()
    edits.extend(len(data), Rewriter(view).moves(data, syntax))
    return edits


def rewritten(text, *arguments):
    return Editor(edits_of(text.encode(), *arguments)).edited(text.encode()).decode()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('<A HREF="/">x</a> /y <a href=/a><a href="b">', '<A HREF="/news/">x</a> /y <a href=/news/a><a href="b">'),
        ('<img srcset="/a 1x,/b 2x">', '<img srcset="/news/a 1x,/news/b 2x">'),
        ("<p style='background:url(/a)'>", "<p style='background:url(/news/a)'>"),
        ('<img src="//www.news.example/a">', '<img src="//n/news/a">'),
        ('<img src="https://cdn.example/a">', '<img src="http://cdn.example/a">'),
        ('<meta http-equiv=refresh content="0;url=/a">', '<meta http-equiv=refresh content="0;url=/news/a">'),
        ('<script integrity="sha256-x" src="a.js">', '<script  src="a.js">'),
        ("<link integrity=sha256-x href=//cdn.example/a>", "<link  href=//cdn.example/a>"),
        ('<script integrity="x" src="https://else.example/a">', None),
        ('<a href="https://news.example.org/"><a href="//else.example/">', None),
        ('<meta content="never" name="referrer"><img referrerpolicy=no-referrer>', '<meta  name="referrer"><img >'),
        (
            "<meta http-equiv=content-security-policy content=upgrade-insecure-requests>",
            '<meta http-equiv=content-security-policy content="">',
        ),
    ],
)
def test_a_page_is_rewritten(before, after):
    assert rewritten(before) == (after or before)


def test_a_script_gets_whole_urls_since_it_may_join_or_parse_them():
    view = View.of((NEWS._replace(prefix="/"),), 'bad"host', "10.0.0.1:80")
    assert rewritten('"https://news.example" + "/a"', "script", view) == '"http://10.0.0.1:80" + "/a"'


def test_a_site_that_is_fetched_from_a_mirror_is_known_by_its_host_too():
    view = View.of((NEWS._replace(url="http://10.0.0.9/", prefix="/", host="news.example"),), "news.example:81", "")
    assert rewritten("<img src=https://news.example/a>", "html", view) == "<img src=http://news.example:81/a>"
    assert view.leading_here("http://10.0.0.9/", "https://news.example/en/") == "/en/"


def test_a_site_that_is_a_folder_has_only_that_folder():
    view = View.of((Site("https://news.example/en/", "/", None),), "n", "")
    page = '<a href="/en/a"><a href="/en"><a href="/english"><a href="/fr/a">'
    assert rewritten(page, "html", view) == '<a href="/a"><a href="/"><a href="/english"><a href="/fr/a">'


_BITS = "<a |<meta |href=|src=|integrity=|content=|name=referrer |\"|'|/|>| |x|//news.example|"
_BITS += "http-equiv=content-security-policy "


@given(st.lists(st.sampled_from(_BITS.split("|"))).map("".join), st.integers(1, 9))
def test_any_page_is_edited_alike_in_pieces_and_to_the_length_that_was_announced(text, step):
    data = text.encode()
    editor = Editor(edits := edits_of(data))
    pieces = b"".join(editor.edited(data[at : at + step]) for at in range(0, len(data), step))
    assert pieces.decode() == rewritten(text) and len(pieces) == edits.size_bytes


def test_edits_are_bounded():
    assert len(edits_of(b"//news.example " * (MOST_EDITS + 9), "data")) == MOST_EDITS


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("Upgrade-Insecure-Requests; object-src 'none'; report-uri /r", "object-src 'none'"),
        ("img-src https:, font-src data:", "img-src https: http://n http://cdn.example, font-src data:"),
        ("script-src 'nonce-a' 'strict-dynamic'", "script-src 'nonce-a' 'strict-dynamic'"),
        ("style-src 'sha256-a'", "style-src 'unsafe-inline' 'self' http://n http://cdn.example"),
    ],
)
def test_a_policy_allows_from_the_node_what_it_allowed_from_the_site(before, after):
    assert amended_policy(before, VIEW) == after


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("location", "http://www.news.example/b?c#d", "/news/b?c#d"),
        ("location", "//cdn.example/b", "http://cdn.example/b"),
        ("location", "https://www.news.example/a", "https://www.news.example/a"),  # or it would lead to itself
        ("location", "http://[", "http://["),
        ("refresh", "5; URL=/a", "5; URL=/news/a"),
        ("refresh", "5", "5"),
        ("link", "<https://news.example/a>; rel=preload", "<http://n/news/a>; rel=preload"),
        ("strict-transport-security", "max-age=9", None),
        ("referrer-policy", "no-referrer", None),
        ("content-security-policy", "upgrade-insecure-requests", None),
    ],
)
def test_a_header_line_is_made_true_of_the_node(name, before, after):
    assert dict(for_residents(((name, before),), "https://news.example/a", VIEW)).get(name) == after


def unpacked(data, step):
    decoder, pieces = Decoder(), []
    for at in range(0, len(data), step):
        decoder.feed(data[at : at + step])
        pieces += iter(lambda: decoder.take(100), b"")
    decoder.finish()
    return b"".join(pieces)


@pytest.mark.parametrize("step", [1, 7, 9999])
def test_every_form_of_gzip_and_deflate_is_unpacked(step):
    text = b"water " * 999
    two_members = gzip.compress(text[:9]) + gzip.compress(text[9:]) + bytes(5)
    assert {unpacked(each, step) for each in (two_members, zlib.compress(text), zlib.compress(text, wbits=-15))} == {
        text
    }
    with pytest.raises(Undecodable):
        unpacked(gzip.compress(text)[:-9], step)


def test_a_page_needs_only_files_of_public_sites_and_its_styles_first():
    page = b"<img src=//else.example/a><video src=f></video><a href=b><img src='\xc3\xa9 1'>"
    page += b"<link rel=stylesheet href=//cdn.example/c>"
    named = named_in(page, "html", NEWS.url, "", VIEW.sites)
    assert [each.url for each in named] == ["https://cdn.example/c", "https://news.example/%C3%A9%201"]


@pytest.mark.parametrize(("size_bytes", "branches", "taken"), [(0, 9, 257), (0, 1, 9), (4 << 20, 9, 8)])
def test_a_site_with_no_end_is_walked_only_so_far(size_bytes, branches, taken):
    walk, count = Walk("0"), 0
    while some := walk.take(1):
        count += walk.admits(some[0], size_bytes)
        walk.add(some[0], [Requisite(f"{some[0].url}{number}", "frame") for number in range(branches)])
    assert count == taken <= requisites.MOST_FILES + 1


def test_a_page_is_believed_gone_only_when_that_lasts_while_the_site_works():
    assert has_lasted(10, 20, 11 + DOUBTED_S)
    assert not has_lasted(10, 20, 30) and not has_lasted(10, 5, 11 + DOUBTED_S)
