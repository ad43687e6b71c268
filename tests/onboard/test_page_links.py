"""Finding and moving the URLs in pages, style sheets and scripts."""

import pytest

from onboard.rules.links import needs, relocate

PAGE = b"""<!doctype html><meta charset=windows-1252><BASE HREF="/site/"><title><img src=title.png></title>
<link rel="Stylesheet" href='A.css?x=1&amp;copy=2'><link rel=canonical href=/here><link rel=preload as=font href=f>
<!-- <img src=comment.png> --><a href=other.html style="background: url(&quot;s.png&quot;)">
<img alt="a > b" src=" caf\xe9.png#top" srcset="1,5.png 1x,2.png, //cdn.example/3.png 3x"><img src="data:,">
<script type=module>import {a} from "./m.js"; document.write("<img src=no.png>"); fetch("/d.json")</script>
<style>/* url(no.png) */ @import "i.css"; p::after { content: "url(no.png)" }</style><video src=v.mp4 poster=p.jpg>"""


def test_what_a_page_needs():
    assert list(needs(PAGE, "html", "/a/b.html")) == [
        ("/site/A.css?x=1&copy=2", "style"),
        ("/site/f", "font"),
        ("/site/s.png", "picture"),
        ("/site/café.png", "picture"),
        ("/site/1,5.png", "picture"),
        ("/site/2.png", "picture"),
        ("//cdn.example/3.png", "picture"),
        ("/site/m.js", "script"),
        ("/d.json", "data"),
        ("/site/i.css", "style"),
        ("/site/v.mp4", "media"),
        ("/site/p.jpg", "picture"),
    ]


def test_what_a_style_sheet_needs():
    sheet = b"""@import url(a.css); @font-face { src: URL( '../f.woff2?1' ) format("woff2") }
    p { background: image-set("1.png" type("image/png")); fill: url(#own) }"""
    assert list(needs(sheet, "css", "https://a.example/css/s.css")) == [
        ("https://a.example/css/a.css", "style"),
        ("https://a.example/f.woff2?1", "font"),
        ("https://a.example/css/1.png", "picture"),
    ]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (b"\xe9 HTTPS://News.Example/A", b"\xe9 /news/A"),
        (b"url(//www.news.example:443/a) 'http://news.example'", b"url(/news/a) '/news'"),
        (rb'"https:\/\/news.example\/a"', rb'"\/news\/a"'),
        (b"https://news.example/maps/a https://news.example/mapsa", b"http://maps.lan/a /news/mapsa"),
        (b"https://root.example?a https://root.example/b", b"/?a /b"),
        (b"https://news.example.org https://news.example:8443/ https://old.news.example/", None),
        (b"wss://news.example/ me@news.example https://news.example@else.example/", None),
    ],
)
def test_own_urls_are_moved(written, expected):
    places = {
        "https://news.example/": "/news/",
        "https://news.example/maps/": "http://maps.lan/",
        "https://www.root.example/": "/",
    }
    assert relocate(written, places) == (expected or written)


@pytest.mark.timeout(120)  # quadratic time would be hours
@pytest.mark.parametrize("unit", [b"<", b"<a ", b'<a b="', b"<!--", b"<script>", b"/*", b"url(", b" ", b'from"./'])
def test_malformed_input_takes_linear_time(unit):
    for syntax in ("html", "css", "script"):
        assert len(list(needs(b"<a from" + unit * (400_000 // len(unit)), syntax, "/"))) < 60_000
