"""A public origin's header lines, made true of the node, which has another name and speaks no TLS."""

import re

from onboard.rules.fields import Headers
from onboard.rules.links import relocate, spots_in_refresh
from onboard.rules.public_sites import View, locate

_DROPPED = frozenset(
    (
        *("set-cookie", "set-cookie2", "clear-site-data", "vary", "www-authenticate"),  # about one person
        *("strict-transport-security", "alt-svc", "expect-ct", "public-key-pins"),  # about the origin's TLS
        *("nel", "report-to", "reporting-endpoints", "content-security-policy-report-only"),
        *("cross-origin-resource-policy", "access-control-allow-credentials"),
        "referrer-policy",  # the node tells by the Referer which site a path belongs to
    )
)
_DROPPED_DIRECTIVES = (
    "upgrade-insecure-requests",
    "block-all-mixed-content",
    "require-sri-for",
    "referrer",
    "report-uri",
    "report-to",
)
_SOURCE_LIST = re.compile(r".*-src(-elem|-attr)?|base-uri|form-action|frame-ancestors")
_HASHES = ("'sha256-", "'sha384-", "'sha512-")
_VOIDING_INLINE = (*_HASHES, "'nonce-", "'strict-dynamic'")


def _sources(sources: list[str], view: View) -> list[str]:
    if any(each.lower().startswith(_HASHES) for each in sources):  # what was hashed may have been rewritten
        added = ["'unsafe-inline'", "'self'", *(["https:"] if "'strict-dynamic'" in sources else [])]
        sources = [each for each in sources if not each.lower().startswith(_VOIDING_INLINE)] + added
    if any(each.lower() == "'self'" or not each.startswith(("'", "data:", "blob:")) for each in sources):
        sources = [*(each for each in sources if not locate(each, view.sites)), *view.roots]
    return list(dict.fromkeys(sources))


def amended_policy(text: str, view: View) -> str:
    """A Content-Security-Policy that allows from the node whatever it allowed from the sites."""
    policies = []
    for policy in text.split(","):
        directives = (words for directive in policy.split(";") if (words := directive.split()))
        kept = (
            " ".join((name, *(_sources(values, view) if _SOURCE_LIST.fullmatch(name.lower()) else values)))
            for name, *values in directives
            if name.lower() not in _DROPPED_DIRECTIVES
        )
        policies.append("; ".join(kept))
    return ", ".join(filter(None, policies))


def _value(name: str, value: str, url: str, view: View) -> str:
    if name == "location":
        return view.leading_here(url, value)
    if name == "refresh":
        for start, stop, _ in spots_in_refresh(value.encode("latin-1").lower(), slice(0, len(value))):
            # Unlike a redirect, it may well lead to the page itself.
            return value[:start] + view.leading_here(f"{url}#", value[start:stop]) + value[stop:]
    if name == "content-security-policy":
        return amended_policy(value, view)
    if name == "access-control-allow-origin":
        return "*"
    return _relocated(value, view) if name in ("link", "content-location") else value


def _relocated(value: str, view: View) -> str:
    return relocate(value.encode("latin-1"), view.places).decode("latin-1")


def for_residents(headers: Headers, url: str, view: View) -> Headers:
    lines = ((name, _value(name, value, url, view)) for name, value in headers if name not in _DROPPED)
    return tuple(line for line in lines if line[1])
