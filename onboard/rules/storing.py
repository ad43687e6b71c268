"""Which replies are stored, as which version and variant (RFC 9111 §3, §4.1 and §4.3.4)."""

from dataclasses import replace

from onboard.rules.codings import DECODABLE, coding_of
from onboard.rules.fields import Fields, Headers, delta_s, directives, joined, members, without
from onboard.rules.freshness import conditions_for, is_meant_for
from onboard.rules.keeping import REDIRECTS
from onboard.rules.reply import Moment, StoredReply, strong_validator
from skycache.node_settings import Overrides
from skycache.protocol.segments import digest, object_id

MAX_VARIANTS = 8

_NOT_STORED = ("age", "content-length", "content-range", "set-cookie", "set-cookie2")
# These describe the stored bytes, which a 304 does not change.
_NOT_UPDATED = (*_NOT_STORED, "content-encoding", "content-digest", "content-md5", "etag", "last-modified")
_ENDLESS_TYPES = ("text/event-stream", "multipart/x-mixed-replace")
_ABOUT_THE_REQUEST = (206, 304, 401, 407, 412, 416, 417, 428, 429, 431)


def _selector(name: str, request: Fields) -> str:
    """A digest, so that no resident's cookie is ever written down or sent to a peer."""
    if name not in request:
        return ""
    value = request[name]
    if name in ("accept-encoding", "accept-language"):
        value = ",".join(sorted(members(value.lower().replace(" ", ""))))
    elif "," in value and name not in ("cookie", "authorization"):
        value = ",".join(members(value))
    return digest(value.encode())[:32]


def _varies(reply: Fields, request: Fields) -> tuple[tuple[str, str], ...]:
    names = sorted(set(members(reply.get("vary", "").lower())))
    return tuple((name, _selector(name, request)) for name in names)


def _age_s(reply: Fields, asked: Moment, now: Moment) -> float:
    """Date is left out of it, because this node's wall clock may say 1970."""
    return (delta_s(reply.get("age", "").partition(",")[0].strip()) or 0) + now.monotonic_s - asked.monotonic_s


def is_selected_by(reply: StoredReply, request: Fields) -> bool:
    # A copy that was kept because its origin was called public is for nobody once it is not.
    if reply.terms.personal and not reply.terms.storable:
        return False
    return all(name != "*" and _selector(name, request) == selector for name, selector in reply.varies)


def serves_everyone(reply: StoredReply) -> bool:
    """For a public origin. Only a copy from before it was called so can have been made for one person or one coding."""
    chosen_by = {name for name, selector in reply.varies if selector}
    is_readable = coding_of(reply.fields) in DECODABLE or "accept-encoding" not in chosen_by
    return is_readable and chosen_by.isdisjoint(("cookie", "authorization"))


def as_stored(
    url: str,
    request: Fields,
    status: int,
    headers: Headers,
    size_bytes: int | None,
    asked: Moment,
    now: Moment,
) -> StoredReply:
    """Nodes that pull the same bytes give them the same id, if a validator proves that they are the same."""
    fields = joined(headers)
    varies = _varies(fields, request)
    validator = strong_validator(fields) if status == 200 and size_bytes is not None else None
    version = validator, size_bytes, fields.get("content-encoding"), varies
    kept = without(headers, _NOT_STORED)
    reply = StoredReply(
        object_id(url, repr(version)), url, status, kept, size_bytes, varies, _age_s(fields, asked, now), now
    )
    return reply if validator else set_apart(reply)


def set_apart(reply: StoredReply) -> StoredReply:
    """The reply under an id that no other has."""
    return replace(reply, id=object_id(reply.url, repr((reply.id, reply.received))))


def may_store(reply: StoredReply, request: Fields, sent: Fields, overrides: Overrides) -> bool:
    """`sent` is the head as the origin sent it, cookies and all."""
    terms = reply.terms
    if sent.get("content-type", "").lower().startswith(_ENDLESS_TYPES):
        return False
    if overrides.public:
        return reply.status in (200, 203, 204, 404, 410, *REDIRECTS)
    # A site whose home page redirects cannot be entered offline without the redirect.
    is_a_way_in = overrides.serve_stale == "always" and reply.status in REDIRECTS and not terms.personal
    if (
        not (terms.storable or is_a_way_in)
        or reply.status in _ABOUT_THE_REQUEST
        or any(name == "*" for name, _ in reply.varies)
    ):
        return False
    if "no-store" in directives(request.get("cache-control", "")) or not is_meant_for(reply, request):
        return False
    if "set-cookie" in sent and not terms.public:
        return False
    if terms.lifetime_s > 0 or conditions_for(reply) or is_a_way_in:
        return True
    overridden = bool(overrides.fresh_for_s) or overrides.serve_stale == "always"
    return reply.status in (200, 404, 410) and (overridden or not terms.never_stale)  # for when the uplink is down


def is_same_version(reply: StoredReply, sent: Fields, size_bytes: int | None) -> bool:
    """Whether bytes that came with this head may be joined to the stored ones."""
    return (
        reply.validator is not None
        and reply.validator == sent.get("etag", sent.get("last-modified"))
        and size_bytes in (reply.size_bytes, None)
        and reply.fields.get("content-encoding") == sent.get("content-encoding")
    )


def is_confirmed_by(reply: StoredReply, not_modified: Fields) -> bool:
    """A 304 that names another version says nothing of ours."""
    name = "etag" if "etag" in reply.fields else "last-modified"
    ours = reply.fields.get(name, "")
    return not_modified.get(name, ours).removeprefix("W/") == ours.removeprefix("W/")


def freshened(reply: StoredReply, request: Fields, headers: Headers, asked: Moment, now: Moment) -> StoredReply:
    news = without(headers, _NOT_UPDATED)
    merged = (*without(reply.headers, (name for name, _ in news)), *news)
    varies = _varies(joined(merged), request)
    return replace(reply, headers=merged, varies=varies, age_s=_age_s(joined(headers), asked, now), received=now)
