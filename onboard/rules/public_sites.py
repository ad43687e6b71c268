"""Where public origins are found on this node, as one resident has addressed it."""

import contextlib
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, urljoin, urlsplit

from onboard.rules.links import Places

_AUTHORITY = re.compile(r"([a-z0-9._-]{1,253}|\[[0-9a-f:.]{2,45}\])(:\d{1,5})?")
# What a browser leaves as it is written.
_IN_A_PATH = "!$%&'()*+,/:;=@[]"
_IN_A_QUERY = "!$%&()*+,/:;=?@[\\]^`{|}"


class Site(NamedTuple):
    url: str  # it ends with a slash, and so does the prefix
    prefix: str
    host: str | None


def _names(sites: tuple[Site, ...]) -> dict[str, Site]:
    """The URLs that pages know the sites by. One that is fetched from a mirror still calls itself by its `host`."""
    fetched_from = {(urlsplit(site.url).hostname or "").removeprefix("www.") for site in sites}
    names: dict[str, Site] = {}
    for site in sites:
        names.setdefault(site.url, site)
        if site.host and site.host.lower().removeprefix("www.") not in fetched_from:
            names.setdefault(f"https://{site.host}{site.prefix}", site)
    return names


@lru_cache(64)
def _own_places(sites: tuple[Site, ...]) -> Places:
    return Places({name: site.url for name, site in _names(sites).items()})


def locate(url: str, sites: tuple[Site, ...]) -> tuple[Site, str] | None:
    """The site that a URL is under, and the rest of the URL as a browser would ask for it."""
    if not url.startswith(tuple(site.url for site in sites)):
        written = url.encode(errors="replace")
        move = next(_own_places(sites).moves(written.lower(), 0, len(written)), None)
        if not move or move.start:
            return None
        url = f"{move.text.decode()}/{written[move.stop :].decode().removeprefix('/')}"
    site = max((each for each in sites if url.startswith(each.url)), key=lambda each: len(each.url), default=None)
    if site is None:
        return None
    path, mark, query = url[len(site.url) :].partition("#")[0].partition("?")
    path = quote(path.replace("\\", "/"), _IN_A_PATH, errors="replace")
    return site, path + mark + quote(query, _IN_A_QUERY, errors="replace")


def destination(url: str, location: str, sites: tuple[Site, ...]) -> tuple[Site, str] | None:
    """Where a redirect from `url` leads. One that only changes the scheme or `www.` would go round for ever here."""
    with contextlib.suppress(ValueError):
        found = locate(urljoin(url, location.encode("latin-1").decode(errors="replace")), sites)
        return found if found and found[0].url + found[1] != url else None
    return None


class View(NamedTuple):
    """The first site is the one that was asked."""

    sites: tuple[Site, ...]
    roots: tuple[str, ...]  # the scheme and authority that each is reached by

    @classmethod
    def of(cls, sites: tuple[Site, ...], host: str, server: str) -> "View":
        """`host` is the request's field, and `server` the address that it came to."""
        match = _AUTHORITY.fullmatch(host.lower())
        own, port = (match[0], match[2] or "") if match else (server, ":" + server.rpartition(":")[2])
        unnamed = server if sites[0].host else own
        others = (f"{site.host.lower()}{port}" if site.host else unnamed for site in sites[1:])
        return cls(sites, tuple(f"http://{each}" for each in (own, *others)))

    @property
    def places(self) -> dict[str, str]:
        return {name: self.roots[self.sites.index(site)] + site.prefix for name, site in _names(self.sites).items()}

    @property
    def folders(self) -> Sequence[tuple[str, str]]:
        """What a path from the root of the first site's host begins with there, and here. The longest is first."""
        host, own_root = urlsplit(self.sites[0].url).netloc, self.roots[0]
        known = ((urlsplit(url), place) for url, place in self.places.items())
        pairs = (
            (url.path, place.removeprefix(own_root) if place.startswith(f"{own_root}/") else place)
            for url, place in known
            if url.netloc == host
        )
        return sorted(pairs, key=lambda pair: -len(pair[0]))

    def leading_here(self, url: str, location: str) -> str:
        """A redirect's target, for a resident."""
        if not (found := destination(url, location, self.sites)):
            with contextlib.suppress(ValueError):
                return urljoin(url, location)
            return location
        site, rest = found
        root, path = self.roots[self.sites.index(site)], site.prefix + rest
        _, mark, fragment = location.partition("#")
        return ("" if root == self.roots[0] and not path.startswith("//") else root) + path + mark + fragment
