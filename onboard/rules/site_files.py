"""Which file a URL means, as on the machine where its site was made. No I/O. Folders end with a slash."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol
from urllib.parse import quote, unquote

from skycache.protocol.manifest import MAX_NAME_BYTES, canonical_name
from skycache.protocol.sites import INDEX_PAGES, parent_of

LIBRARY = "/library/"
MOST_FOLDERS = 64


class Names(Protocol):
    entry_of: Callable[[str], str | None]

    def spelt(self, name: str, within: str = "") -> str | None: ...


class Root(NamedTuple):
    """Where it was made, what is in `folder` was served at the path `base`."""

    folder: str
    base: str = "/"

    def inner(self, path: str) -> str | None:
        """What a path from that server's root is within the folder."""
        if path == self.base[:-1]:
            return ""
        return path[len(self.base) :] if path.startswith(self.base) else None


def is_folder(name: str) -> bool:
    return not name or name.endswith("/")


def is_index(name: str) -> bool:
    return name.rpartition("/")[2].lower() in INDEX_PAGES


def url_of(name: str) -> str:
    return LIBRARY + quote(name)


def shortest(name: str) -> str:
    return parent_of(name) if is_index(name) else name


def exact_name(path: str) -> str | None:
    with contextlib.suppress(ValueError):
        return canonical_name(unquote(path, errors="strict") + ("index.html" if is_folder(path) else ""))
    return None


def _readings(path: str) -> Iterator[str]:
    """An old site's links are in its code page, and a mirror may have kept the escapes in its names."""
    path = re.sub("//+", "/", path).lstrip("/")
    try:
        decoded = unquote(path, errors="strict")
    except ValueError:
        decoded = unquote(path, "cp1252")
    for text in dict.fromkeys((decoded, path)):
        if len(text) <= MAX_NAME_BYTES and text.count("/") <= MOST_FOLDERS:
            yield unicodedata.normalize("NFC", text)


def _files(name: str, query: str) -> Iterator[str]:
    if query:  # wget's names: with `@` on Windows, and with a suffix after `--adjust-extension`
        stem = f"{name}index.html" if is_folder(name) else name
        for written in dict.fromkeys((unquote(query).replace("/", "%2F"), query.replace("/", "%2F"))):
            yield from (stem + mark + written + suffix for mark in "?@" for suffix in ("", ".html", ".css"))
    if not is_folder(name):
        yield from (name, f"{name}.html", f"{name}.htm")


def find(names: Names, folder: str, path: str, query: str = "") -> str | None:
    """The file, or else the folder with no index page, that `path` leads to within `folder`."""
    for name in _readings(path):
        bare = name.removesuffix("/")
        if names.spelt(parent_of(bare), folder) is None:  # most guesses at a site's root end here
            continue
        if file := next(filter(None, (names.spelt(each, folder) for each in _files(name, query))), None):
            return file
        inner = names.spelt(f"{bare}/", folder) if bare else folder
        if inner is not None and (entry := names.entry_of(inner)) and is_index(entry):
            return entry
        if bare and bare != name and (page := names.spelt(f"{bare}.html", folder)):
            return page
        if inner is not None:
            return inner
    return None


def is_at_its_depth(name: str, folder: str, path: str) -> bool:
    """If not, the page's relative links would lead astray."""
    return name.count("/") == folder.count("/") + re.sub("//+", "/", path).lstrip("/").count("/")
