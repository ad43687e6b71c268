"""Where a published page believes that it is, worked out from which of its URLs lead to files. No I/O."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple
from urllib.parse import SplitResult, quote, urlsplit

from onboard.rules import links
from onboard.rules.site_files import LIBRARY, Names, Root, find, is_folder, is_index, url_of
from skycache.protocol.sites import folders_above

_MOST_URLS = 2000
_MOST_NEEDS = 100
_MOST_HOSTS = 8
_SAMPLED_PATHS = 8
_DEEPEST_BASE = 3
_SHOWN = ("style", "script", "font", "picture")
_IN_A_SITEMAP = re.compile(rb"<loc>\s*+([^<\s]{1,2000})")
_INTEGRITY = re.compile(rb"(<link\s[^<>]{0,2000}?)\bintegrity=", re.IGNORECASE)
_UPGRADE = re.compile(rb"(<meta\s[^<>]{0,2000}?)upgrade-insecure-requests", re.IGNORECASE)
_NO_REFERRER = re.compile(rb"""(<meta\s[^<>]{0,2000}?)\b(name=["']?referrer)""", re.IGNORECASE)
_SCRIPT = re.compile(rb"<!--.*?(?:-->|\Z)|(<script[\s>])", re.IGNORECASE | re.DOTALL)
_STAY = b'<script src="/_sky/static/stay.js"></script>'
_ANCHOR = re.compile(rb"<a\s", re.IGNORECASE)


class Mention(NamedTuple):
    url: SplitResult
    kind: links.Kind


class Page(NamedTuple):
    name: str
    mentions: list[Mention]
    has_links: bool
    has_harmful_policy: bool


@dataclass(frozen=True, slots=True)
class Layout:
    root: Root
    places: Mapping[str, str]  # its site's own URLs, and where they are now
    needs: tuple[str, ...] = ()  # the files that it shows
    reads_its_path: bool = False  # its scripts come from the root, and may tell by the path what to show
    is_all_scripts: bool = False  # so it stands for every path of its site
    must_be_edited: bool = False


def read_page(name: str, data: bytes, content_type: str, sitemap: bytes) -> Page:
    references = list(islice(links.needs(data, "html", url_of(name), content_type), _MOST_URLS))
    spots = (spot for spot in links.spots(data.lower(), "html") if spot.kind in ("link", "base"))
    written = [*_IN_A_SITEMAP.findall(sitemap)[:4], *(data[start:stop] for start, stop, _ in islice(spots, _MOST_URLS))]
    absolute = (url for url in written if url.startswith((b"/", b"http")) and len(url) <= links.LONGEST_URL_BYTES)
    references += (links.Reference(url.decode(errors="replace"), "link") for url in absolute)
    mentions = []
    for url, kind in dict.fromkeys(references):
        with contextlib.suppress(ValueError):
            if (parts := urlsplit(url)).port != 0:
                mentions.append(Mention(parts, kind))
    return Page(name, mentions, bool(_ANCHOR.search(data)), bool(_UPGRADE.search(data) or _NO_REFERRER.search(data)))


def _folders(name: str) -> list[str]:
    folders = ["", *folders_above(name)]
    return folders if len(folders) <= 8 else folders[:4] + folders[-4:]


def _bases(paths: Iterable[str]) -> Iterator[str]:
    yield "/"
    for path in paths:
        yield from (quote(f"/{folder}", "/%~@:+,=") for folder in islice(folders_above(path[1:]), _DEEPEST_BASE))


def _file(names: Names, root: Root, url: SplitResult) -> str | None:
    inner = root.inner(url.path)
    found = find(names, root.folder, inner, url.query) if inner else None  # any folder may have a front page
    return None if found is None or is_folder(found) else found


def root_of(names: Names, name: str, urls: Iterable[SplitResult]) -> tuple[Root, list[str | None]] | None:
    """The root above `name` from which most of these lead to files, with the file of each."""
    sample = list(islice({url.path: url for url in urls if url.path.strip("/")}.values(), _SAMPLED_PATHS))
    bases = dict.fromkeys(_bases(url.path for url in sample[:3]))
    roots = (Root(folder, base) for folder in _folders(name) for base in bases)

    def merit(pair: tuple[Root, list[str | None]]) -> tuple[int, bool, int, int]:
        root, files = pair
        return sum(map(bool, files)), bool(names.entry_of(root.folder)), -len(root.base), len(root.folder)

    best = max(((root, [_file(names, root, url) for url in sample]) for root in roots), key=merit)
    return best if any(best[1]) else None


def outermost_root(names: Names, name: str) -> Root:
    """With nothing else to go by. A library with an index page at its top is more often a list of sites than one."""
    return Root(next(filter(names.entry_of, folders_above(name)), ""))


def _own_root(names: Names, name: str, host: str, mentions: list[Mention]) -> Root | None:
    """If this host's files are here. Another site may well have an `/about/` too, so one link proves nothing."""
    bare = host.removeprefix("www.")
    spellings = {each.replace(":", colon) for each in (bare, f"www.{bare}") for colon in ":+_"}  # wget's and HTTrack's
    for folder in reversed(_folders(name)):
        if mirror := next(filter(None, (names.spelt(f"{each}/", folder) for each in sorted(spellings))), None):
            return Root(mirror)
    if not (best := root_of(names, name, (mention.url for mention in mentions))):
        return None
    root, found = best[0], list(filter(None, best[1]))
    is_shown = mentions[0].kind in _SHOWN and best[1][0]
    is_sure = is_shown or (name in found and not is_index(name[len(root.folder) :].partition("/")[0])) or len(found) > 1
    return root if is_sure and 2 * len(found) > len(best[1]) else None


def lay_out(names: Names, page: Page) -> Layout:
    by_host: dict[str, list[Mention]] = {"": []}
    for mention in page.mentions:
        if mention.url.netloc or not mention.url.path.startswith(LIBRARY):
            by_host.setdefault(mention.url.netloc.lower(), []).append(mention)
    rooted = by_host.pop("")
    guesses = ((host, _own_root(names, page.name, host, each)) for host, each in islice(by_host.items(), _MOST_HOSTS))
    hosts = {host: root for host, root in guesses if root}
    best = root_of(names, page.name, (mention.url for mention in rooted))
    around = (each for each in hosts.values() if page.name.startswith(each.folder))
    root = best[0] if best else next(around, None) or outermost_root(names, page.name)

    def file(url: SplitResult) -> str | None:
        own = hosts.get(url.netloc.lower()) if url.netloc else root
        return own and _file(names, Root("", LIBRARY) if url.path.startswith(LIBRARY) and not url.netloc else own, url)

    shown = islice((mention.url for mention in page.mentions if mention.kind in _SHOWN), _MOST_NEEDS)
    reads_its_path = any(file(mention.url) for mention in rooted[:_MOST_NEEDS] if mention.kind == "script")
    return Layout(
        root,
        {f"http://{host}{each.base}": url_of(each.folder) for host, each in hosts.items()},
        tuple(dict.fromkeys(filter(None, map(file, shown)))),
        reads_its_path,
        reads_its_path and not page.has_links,
        bool(hosts) or reads_its_path or page.has_harmful_policy,
    )


def edited(data: bytes, syntax: links.Syntax, layout: Layout) -> bytes:
    """With its site's own URLs leading here. What a reader sees of them as text is left alone."""
    if syntax == "data":
        return links.relocate(data, layout.places)
    lowered, known, moved, at = data.lower(), links.Places(layout.places), bytearray(), 0
    for spot in links.spots(lowered, syntax) if layout.places else ():
        for start, stop, text in islice(known.moves(lowered, spot.start, spot.stop), 1):
            if start == spot.start >= at:
                moved += data[at:start] + text
                at = stop
    data = bytes(moved + data[at:])
    return _fit_for_a_node(data, layout) if syntax == "html" else data


def _fit_for_a_node(page: bytes, layout: Layout) -> bytes:
    """A node has no HTTPS to be upgraded to, and tells by the referrer which site a request is for."""
    page = _NO_REFERRER.sub(rb"\1data-\2", _UPGRADE.sub(rb"\1", page))
    if layout.places:  # its style sheets may be edited too
        page = _INTEGRITY.sub(rb"\1data-integrity=", page)
    first = next((each for each in _SCRIPT.finditer(page) if each[1]), None) if layout.reads_its_path else None
    return page[: first.start()] + _STAY + page[first.start() :] if first else page
