"""Which site a browser is in, since a path from the root does not say. It is in memory only, under salted hashes."""

import contextlib
from dataclasses import replace
from urllib.parse import SplitResult, urlsplit

from onboard.fetch.origin import Origin
from onboard.rules.layout import Layout
from onboard.serve.messages import Request

Visit = Layout | Origin

_MOST = 4096


def referrer_of(request: Request) -> SplitResult | None:
    """If it is a page of this node."""
    with contextlib.suppress(ValueError):
        url = urlsplit(request.fields.get("referer", ""))
        return url if url.netloc and url.netloc.lower() == request.fields.get("host", "").lower() else None
    return None


def _key(request: Request, target: str) -> int:
    return hash((request.client, request.fields.get("host"), request.fields.get("user-agent"), target))


class Visits:
    def __init__(self) -> None:
        self._known: dict[int, Visit] = {}

    def note(self, request: Request, visit: Visit) -> None:
        """What this request's answer goes on to ask for belongs to the same visit."""
        visit = replace(visit, needs=()) if isinstance(visit, Layout) else visit  # thousands are kept
        for target in (request.target, "") if request.is_navigation else (request.target,):
            self._known.pop(key := _key(request, target), None)
            self._known[key] = visit
            if len(self._known) > _MOST:
                del self._known[next(iter(self._known))]

    def behind(self, request: Request) -> Visit | None:
        """That of the page or file which made this request."""
        url = referrer_of(request)
        return self._known.get(_key(request, url.path + (f"?{url.query}" if url.query else ""))) if url else None

    def latest(self, request: Request) -> Visit | None:
        return self._known.get(_key(request, ""))
