"""The configured origins, and which one a request or a wanted URL belongs to."""

import math
import re
from collections.abc import Iterable

from onboard.fetch.origin import Origin
from onboard.fetch.stream import Pull
from skycache.protocol.reports import Want
from skycache.protocol.segments import SEGMENT_BYTES

# In every spelling that some server would take for a step out of the mounted folder.
_DOT_SEGMENT = re.compile(r"(?:^|[/\\]|%2f|%5c)(?:\.|%2e){1,2}(?:$|[/\\;]|%2f|%5c|%00)", re.IGNORECASE)


def has_dot_segment(path: str) -> bool:
    return ("/." in path or "%" in path or "\\" in path) and bool(_DOT_SEGMENT.search(path))


class Mounts:
    def __init__(self) -> None:
        self.origins: list[Origin] = []

    def set(self, origins: Iterable[Origin]) -> None:
        self.origins = sorted(origins, key=lambda origin: (not origin.settings.host, -len(origin.settings.prefix)))
        public = [origin for origin in self.origins if origin.settings.public]
        for origin in public:
            origin.sites = (origin.site, *(other.site for other in public if other is not origin))

    def for_request(self, host: str, path: str) -> Origin | None:
        for origin in self.origins:
            own_host, prefix = origin.settings.host, origin.settings.prefix
            if own_host and own_host.lower() != host.lower().partition(":")[0].rstrip("."):
                continue
            if path.startswith(prefix) or path == prefix[:-1]:
                return origin
        return None

    def pull_for(self, want: Want, client: str = "") -> Pull | None:
        """An anonymous request on another node's behalf."""
        sound = want.name.isascii() and want.name.isprintable() and not re.search("[ #]", want.name)
        request = dict[str, str]([("user-agent", "skycache"), *want.accepts.items()])
        most_bytes = want.segments.bit_length() * SEGMENT_BYTES if want.segments else math.inf
        if sound and all(value.isascii() and value.isprintable() for value in request.values()):
            # Where one site lies within another, the URL is the inner one's.
            for origin in sorted(self.origins, key=lambda each: (-len(each.base_url), not each.settings.public)):
                if want.name.startswith(origin.base_url) and not has_dot_segment(want.name.partition("?")[0]):
                    return Pull(origin, want.name, request, client, most_bytes)
        return None
