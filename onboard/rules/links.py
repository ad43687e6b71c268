"""The URLs in pages, style sheets and scripts: finding them, and making them lead elsewhere. No I/O.

It works on bytes, so a page keeps its charset. No pattern goes back over what it has read, and whatever is left open
runs to the end, as in a browser. So the time is linear, however malformed the input.
"""

import contextlib
import html
import re
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple
from urllib.parse import urljoin, urlsplit

Syntax = Literal["html", "css", "script", "data"]
Kind = Literal["redirect", "style", "script", "data", "font", "picture", "frame", "media", "link", "base"]

LONGEST_URL_BYTES = 8192

_OPENING = re.compile(rb"<(?:!--|([a-z][^\s/>]*+))")
_ATTRIBUTE = re.compile(rb"""[\s/]*+([^\s/>][^\s/>=]*+)(?:\s*+=\s*+(?:"([^"]*+)"?|'([^']*+)'?|([^\s>]*+)))?""")
_RAW_TEXT = (b"script", b"style", b"textarea", b"title")
_MOST_ATTRIBUTES = 256
_CANDIDATE = re.compile(rb"([^\s,]\S*+)(?:(?<=,)|[^,]*+)")
_REFRESH = re.compile(rb"""[\s\d.]*+[;,]\s*+(?:url\s*+=\s*+)?['"]?([^'"]++)""")
_IN_CSS = re.compile(
    rb"""/\*(?:[^*]++|\*(?!/))*+|url\(\s*+(?:"([^"\n]*+)|'([^'\n]*+)|&quot;((?:[^&)]|&(?!quot;))*+)|([^\s)]*+))["']?"""
    rb"""|"([^"\n]*+)"?|'([^'\n]*+)'?|@import|image-set\(|[;{}]"""
)
_IN_A_SCRIPT = re.compile(
    rb"""(?:from|import)\s*+\(?\s*+["']((?:\.{0,2}/|https?://)[^"'\s]*+)["']|fetch\(\s*+["']([^"'\s]++)(?<=\.json)["']"""
)
_IN_AN_IMPORT_MAP = re.compile(rb':\s*+"([^"\s]++)"')
_FONT = re.compile(rb"\.(?:woff2?|[ot]tf|eot)(?:$|[?#])")
_ENTITY = re.compile(r"&#?\w{1,8};")
_CHARSET = re.compile(rb"""charset\s*+=?\s*+["']?([\w-]{1,40})""")

_SOURCES: dict[bytes, Kind] = {
    **dict.fromkeys((b"iframe", b"frame"), "frame"),
    **dict.fromkeys((b"video", b"audio", b"source", b"embed"), "media"),
    b"script": "script",
    b"track": "data",
}
_RELATIONS: dict[bytes, Kind] = {
    **dict.fromkeys((b"icon", b"apple-touch-icon"), "picture"),
    b"stylesheet": "style",
    b"modulepreload": "script",
}
_PRELOADS: dict[bytes, Kind] = {b"style": "style", b"script": "script", b"font": "font", b"image": "picture"}
_REFERENCES: dict[bytes, Kind] = {b"base": "base", b"use": "picture", b"image": "picture"}
_SETS = (b"srcset", b"imagesrcset", b"data-srcset", b"data-lazy-srcset")


class Reference(NamedTuple):
    url: str
    kind: Kind


class Spot(NamedTuple):
    """Where a URL is written."""

    start: int
    stop: int
    kind: Kind


class Tag(NamedTuple):
    name: bytes
    attributes: dict[bytes, slice]  # where each value is, in order
    text: slice | None  # of a script or a style

    def value(self, lowered: bytes, name: bytes) -> bytes:
        return lowered[self.attributes[name]].strip() if name in self.attributes else b""


def syntax_of(content_type: str) -> Syntax | None:
    """None for what holds no URLs that a browser would follow."""
    essence = content_type.partition(";")[0].strip().lower()
    if essence in ("text/html", "application/xhtml+xml"):
        return "html"
    if essence.endswith(("javascript", "ecmascript")):
        return "script"
    if essence.endswith(("/json", "+json", "/svg+xml", "mpegurl")):
        return "data"
    return "css" if essence == "text/css" else None


def tags(lowered: bytes) -> Iterator[Tag]:
    """The opening tags of a page that has been put in lower case."""
    at = 0
    while opening := _OPENING.search(lowered, at):
        name, at, text = opening[1], opening.end(), None
        if not name:
            at = _next(lowered, b"-->", at - 2)
            continue
        attributes: dict[bytes, slice] = {}
        while attribute := _ATTRIBUTE.match(lowered, at):
            at = attribute.end()
            if attribute.lastindex != 1 and len(attributes) < _MOST_ATTRIBUTES:
                attributes.setdefault(attribute[1], slice(*attribute.span(attribute.lastindex or 0)))
        if name in _RAW_TEXT:
            start = _next(lowered, b">", at) + 1
            at = _next(lowered, b"</" + name, start)
            text = slice(start, at) if name in (b"script", b"style") and start < at else None
        yield Tag(name, attributes, text)


def _next(data: bytes, mark: bytes, start: int) -> int:
    return found if (found := data.find(mark, start)) >= 0 else len(data)


def _kind_of(lowered: bytes, tag: Tag, attribute: bytes) -> Kind | None:
    if attribute in (b"src", b"data-src", b"data-lazy-src"):
        return _SOURCES.get(tag.name, "picture")
    if attribute in (b"poster", b"background"):
        return "picture"
    if attribute == b"href" and tag.name == b"link":
        relations = tag.value(lowered, b"rel").split()
        if b"preload" in relations:
            return _PRELOADS.get(tag.value(lowered, b"as"), "data")
        return next(filter(None, map(_RELATIONS.get, relations)), "link")
    if attribute in (b"href", b"xlink:href"):
        return _REFERENCES.get(tag.name, "link")
    if attribute == b"data" and tag.name == b"object":
        return "media"
    return "link" if attribute in (b"action", b"formaction") else None


def spots_in_attribute(lowered: bytes, tag: Tag, attribute: bytes) -> Iterator[Spot]:
    value = tag.attributes[attribute]
    if kind := _kind_of(lowered, tag, attribute):
        yield Spot(value.stop - len(lowered[value].lstrip()), value.stop, kind)
    elif attribute in _SETS:
        for match in _CANDIDATE.finditer(lowered, value.start, value.stop):
            yield Spot(match.start(), match.start() + len(match[1].rstrip(b",")), "picture")
    elif attribute == b"style":
        yield from _spots_in_css(lowered, value)
    elif attribute == b"content" and tag.value(lowered, b"http-equiv") == b"refresh":
        yield from spots_in_refresh(lowered, value)


def spots_in_refresh(lowered: bytes, value: slice) -> Iterator[Spot]:
    if match := _REFRESH.match(lowered, value.start, value.stop):
        yield Spot(*match.span(1), "redirect")


def spots_in_text(lowered: bytes, tag: Tag) -> Iterator[Spot]:
    if tag.text and tag.name == b"style":
        yield from _spots_in_css(lowered, tag.text)
    elif tag.text and tag.value(lowered, b"type") == b"importmap":
        for match in _IN_AN_IMPORT_MAP.finditer(lowered, tag.text.start, tag.text.stop):
            yield Spot(*match.span(1), "link" if match[1].endswith(b"/") else "script")
    elif tag.text:
        yield from _spots_in_script(lowered, tag.text)


def _spots_in_css(lowered: bytes, part: slice) -> Iterator[Spot]:
    opener = b""  # a bare string is a URL only after one of these
    for match in _IN_CSS.finditer(lowered, part.start, part.stop):
        if not (group := match.lastindex):
            opener = opener if match[0].startswith(b"/*") else match[0]
        elif opener == b"@import":
            opener = b""
            yield Spot(*match.span(group), "style")
        elif match[0].startswith(b"url") or (opener == b"image-set(" and not match[group].startswith(b"image/")):
            yield Spot(*match.span(group), "font" if _FONT.search(match[group]) else "picture")


def _spots_in_script(lowered: bytes, part: slice) -> Iterator[Spot]:
    for match in _IN_A_SCRIPT.finditer(lowered, part.start, part.stop):
        yield Spot(*match.span(1), "script") if match[1] else Spot(*match.span(2), "data")


def spots(lowered: bytes, syntax: Syntax) -> Iterator[Spot]:
    """In order. Of a script's URLs, only those that it imports, and the JSON files that it fetches by name."""
    if syntax == "css":
        yield from _spots_in_css(lowered, slice(0, len(lowered)))
    elif syntax == "script":
        yield from _spots_in_script(lowered, slice(0, len(lowered)))
    elif syntax == "html":
        for tag in tags(lowered):
            for attribute in tag.attributes:
                yield from spots_in_attribute(lowered, tag, attribute)
            yield from spots_in_text(lowered, tag)


def as_text(written: bytes, charset: str) -> str:
    for each in ("utf-8", charset):
        with contextlib.suppress(ValueError, LookupError):
            return written.decode(each)
    return written.decode("latin-1")


def charset_of(data: bytes, content_type: str = "") -> str:
    match = _CHARSET.search((content_type.encode() + b" " + data[:1024]).lower())
    return match[1].decode() if match else "cp1252"


def needs(data: bytes, syntax: Syntax, url: str, content_type: str = "") -> Iterator[Reference]:
    """What the document at `url`, which may be just a path, needs in order to be shown.

    Each is resolved, has no fragment, and is not yet percent-encoded where the author did not do so. Some may repeat.
    """
    base, has_base, charset = url, False, charset_of(data, content_type)
    for start, stop, kind in spots(data.lower(), syntax):
        if kind == "link" or stop - start > LONGEST_URL_BYTES or (kind == "base" and has_base):
            continue
        written = as_text(data[start:stop], charset).strip()
        if syntax == "html":
            written = _ENTITY.sub(lambda entity: html.unescape(entity[0]), written)
        with contextlib.suppress(ValueError):
            target = urljoin(base, written := written.partition("#")[0])
            if kind == "base":
                base, has_base = target, True
            elif written and urlsplit(target).scheme in ("", "http", "https"):
                yield Reference(target, kind)


# As JSON, and some templates, write it.
SLASH = rb"(?:/|\\{1,3}/|&#x2f;|&#47;|\\u002f)"
_BEFORE_A_HOST = re.compile(rb"(?:(https?:)|(?<![\w:/\\]))(%s)%s(?:www\.)?\Z" % (SLASH, SLASH))
_BEFORE_A_HOST_BYTES = 32
_SLASH = re.compile(SLASH)


def folder_pattern(path: str) -> bytes:
    """Matches the path of a folder, in lower case and up to its last slash."""
    names = [re.escape(name.encode()) for name in path.lower().split("/") if name]
    return b"".join(SLASH + name for name in names) + (rb"(?![\w.%~-])" if names else b"")


class Move(NamedTuple):
    """`text` takes the place of the bytes from `start` up to `stop`."""

    start: int
    stop: int
    text: bytes


class Places:
    """Where sites are now: `{"https://news.example/": "/news/"}`, or `"http://10.0.0.1/news/"`.

    A site is known by either scheme or none, with or without `www.` and a default port.
    """

    def __init__(self, places: Mapping[str, str]) -> None:
        self._by_host: dict[bytes, list[tuple[re.Pattern[bytes], bytes]]] = {}
        for url, place in sorted(places.items(), key=lambda pair: -len(urlsplit(pair[0]).path)):
            parts = urlsplit(url)
            host = re.sub(r"^(?:.*@)?(?:www\.)?|:\d+$", "", parts.netloc.lower()).encode()
            port = rb"(?::80|:443)?" if parts.port in (None, 80, 443) else b":%d" % parts.port
            rest = re.compile(port + rb"(?![\w@-]|[.:]\w)" + folder_pattern(parts.path))
            self._by_host.setdefault(host, []).append((rest, place.rstrip("/").encode()))
        self._hosts = re.compile(b"|".join(map(re.escape, sorted(self._by_host, key=len, reverse=True))) or b"(?!)")

    def moves(self, lowered: bytes, start: int, stop: int) -> Iterator[Move]:
        for host in self._hosts.finditer(lowered, start, stop):
            before = _BEFORE_A_HOST.search(lowered, max(start, host.start() - _BEFORE_A_HOST_BYTES), host.start())
            for pattern, place in self._by_host[host[0]] if before else ():
                if before and (rest := pattern.match(lowered, host.end(), stop)):
                    text = place if before[1] else place.removeprefix(b"http:")
                    if not text and not _SLASH.match(lowered, rest.end(), stop):
                        text = b"/"
                    yield Move(before.start(), start := rest.end(), text.replace(b"/", before[2]))
                    break


def relocate(data: bytes, places: Mapping[str, str]) -> bytes:
    """With every URL of these sites, wherever it stands, leading to the site's place. See `Places`."""
    moved, at = bytearray(), 0
    for start, stop, text in Places(places).moves(data.lower(), 0, len(data)):
        moved += data[at:start] + text
        at = stop
    return bytes(moved + data[at:])
