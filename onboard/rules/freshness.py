"""Whether a stored reply may answer a request (RFC 9111 §4, RFC 5861)."""

import math
from enum import Enum

from onboard.rules.fields import Fields, delta_s, directives
from onboard.rules.keeping import keeps_copies
from onboard.rules.reply import Moment, StoredReply
from skycache.node_settings import Overrides

PUBLIC_LIFETIME_S = 60


class Verdict(Enum):
    FRESH = "fresh"
    REFRESH = "stale"  # use it, and ask the origin meanwhile
    ASK = "ask"


def time_left_s(reply: StoredReply, now: Moment, overrides: Overrides) -> float:
    terms = reply.terms
    lifetime_s = terms.lifetime_s if overrides.fresh_for_s is None else overrides.fresh_for_s
    if overrides.public and overrides.fresh_for_s is None and not lifetime_s and reply.status == 200:
        # Otherwise every viewer would cost a download, though the origin never said that the page changes.
        lifetime_s = PUBLIC_LIFETIME_S if terms.personal or not (terms.explicit or conditions_for(reply)) else 0
    return lifetime_s - reply.age_at_s(now)


def is_meant_for(reply: StoredReply, request: Fields) -> bool:
    """Whether someone who says who they are gets the same reply as everyone else."""
    if "authorization" in request:
        return reply.terms.public or "must-revalidate" in directives(reply.fields.get("cache-control", ""))
    return "cookie" not in request or reply.terms.explicit or reply.terms.public


def verdict(reply: StoredReply, request: Fields, now: Moment, overrides: Overrides, *, current: bool) -> Verdict:
    """`current` says that the reply is still arriving, or arrived while this request waited for it."""
    if not reply.age_is_known(now) or not is_meant_for(reply, request):
        return Verdict.ASK
    left_s = time_left_s(reply, now, overrides)
    if "cache-control" in request and overrides.fresh_for_s is None:
        asked = directives(request["cache-control"])
        oldest_s, least_left_s = delta_s(asked.get("max-age")), delta_s(asked.get("min-fresh"))
        too_old = oldest_s is not None and reply.age_at_s(now) > oldest_s
        if "no-cache" in asked or too_old or (least_left_s is not None and left_s < least_left_s):
            return Verdict.ASK
        if "max-stale" in asked and not reply.terms.never_stale and overrides.serve_stale != "never":
            left_s += (delta_s(asked["max-stale"]) or 0) if asked["max-stale"] else math.inf
    if left_s > 0 or (current and (overrides.public or not reply.terms.explicit)):
        return Verdict.FRESH
    may_refresh = not reply.terms.never_stale and overrides.serve_stale != "never"
    return Verdict.REFRESH if may_refresh and -left_s < reply.terms.while_revalidating_s else Verdict.ASK


def may_stand_in(reply: StoredReply, now: Moment, overrides: Overrides) -> bool:
    """Whether to use the reply when the origin cannot be asked, or fails."""
    left_s = time_left_s(reply, now, overrides)
    if keeps_copies(overrides) or (left_s > 0 and reply.age_is_known(now)):
        return True
    if overrides.serve_stale == "never" or reply.terms.never_stale:
        return False
    return reply.terms.if_error_s is None or -left_s <= reply.terms.if_error_s


def conditions_for(reply: StoredReply) -> dict[str, str]:
    """The fields that ask an origin whether the reply still holds."""
    conditions = {}
    if reply.status == 200 and "etag" in reply.fields:
        conditions["if-none-match"] = reply.fields["etag"]
    elif reply.validator:
        conditions["if-modified-since"] = reply.validator
    return conditions
