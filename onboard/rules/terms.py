"""The terms on which an origin lets a shared cache use a reply (RFC 9111, 9213 and 5861)."""

import re
from dataclasses import dataclass

from onboard.rules.fields import Fields, date_s, delta_s, directives, members

HEURISTIC_SHARE = 0.1  # of the time since the last change
HEURISTIC_LONGEST_S = 86400

HEURISTIC_STATUSES = frozenset((200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501))
_UNDERSTOOD_STATUSES = HEURISTIC_STATUSES | {302, 303, 307, 400, 403, 451, 500, 502, 503, 504}

_KEY = r"[a-z*][a-z0-9_.*-]*"
_ITEM = r"""(?:-?\d+(?:\.\d+)?|"(?:[^"\\]|\\["\\])*"|[A-Za-z*][\w!#$%&'*+.^`|~:/-]*|:[\w+/=]*:|\?[01])"""
_DICTIONARY_MEMBER = re.compile(rf"({_KEY})(?:=({_ITEM}|\([^()]*\)))?(?:; *{_KEY}(?:={_ITEM})?)*", re.ASCII)


@dataclass(frozen=True, slots=True)
class Terms:
    lifetime_s: float
    explicit: bool  # the origin gave the lifetime; otherwise it is our guess
    storable: bool
    public: bool  # meant for everyone, whoever asked
    personal: bool  # marked private or no-store
    never_stale: bool
    while_revalidating_s: float
    if_error_s: float | None


def _targeted(text: str) -> dict[str, str]:
    """CDN-Cache-Control is a structured dictionary, and is ignored whole if it is not a sound one."""
    found = {}
    for member in members(text):
        if not (match := _DICTIONARY_MEMBER.fullmatch(member)):
            return {}
        if match[2] != "?0":
            found[match[1]] = match[2] or ""
    return found if "max-age" not in found or delta_s(found["max-age"]) is not None else {}


def _explicit_lifetime_s(control: Fields, expires: str | None, sent_s: float) -> float | None:
    if "no-cache" in control:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in control:
            return delta_s(control[name]) or 0
    return None if expires is None else max(0, (date_s(expires) or 0) - sent_s)


def terms_of(status: int, reply: Fields, received_wall_s: float) -> Terms:
    targeted = _targeted(reply.get("cdn-cache-control", ""))
    control = targeted or directives(reply.get("cache-control", ""))
    sent_s = date_s(reply.get("date")) or received_wall_s
    explicit_s = _explicit_lifetime_s(control, None if targeted else reply.get("expires"), sent_s)
    unchanged_s = max(0, sent_s - (date_s(reply.get("last-modified")) or sent_s))
    forbidden = status not in _UNDERSTOOD_STATUSES if "must-understand" in control else "no-store" in control
    allowed = explicit_s is not None or "public" in control or status in HEURISTIC_STATUSES
    return Terms(
        lifetime_s=min(unchanged_s * HEURISTIC_SHARE, HEURISTIC_LONGEST_S) if explicit_s is None else explicit_s,
        explicit=explicit_s is not None,
        storable=allowed and not forbidden and "private" not in control,
        public="public" in control or "s-maxage" in control,
        personal="private" in control or "no-store" in control,
        never_stale=not {"no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"}.isdisjoint(control),
        while_revalidating_s=delta_s(control.get("stale-while-revalidate")) or 0,
        if_error_s=delta_s(control.get("stale-if-error")),
    )
