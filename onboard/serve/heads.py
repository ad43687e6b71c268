"""The header lines of pulled content."""

from onboard.fetch.origin import Origin
from onboard.rules.fields import Headers
from onboard.rules.public_sites import View
from onboard.rules.reply import StoredReply
from onboard.serve.content import Head
from onboard.serve.public import public_headers

_KEPT = 1024


def localised(headers: Headers, origin: Origin, url: str) -> Headers:
    """A redirect within the origin must lead back to this node, since a resident can reach nothing else."""
    return tuple(
        (
            name,
            (origin.local_path(url, value) or value)
            if name == "location" and value.startswith(("/", "http"))
            else value,
        )
        for name, value in headers
    )


class Heads:
    def __init__(self) -> None:
        self._made: dict[str, tuple[StoredReply, View | None, Head]] = {}

    def pulled(self, reply: StoredReply, origin: Origin, view: View | None) -> Head:
        """Only a public origin has a view."""
        made = self._made.get(reply.id)
        if made and made[0] is reply and made[1] == view and "location" not in reply.fields:
            return made[2]
        if len(self._made) >= _KEPT:
            self._made.clear()
        lines = public_headers(reply.headers, reply.url, view) if view else localised(reply.headers, origin, reply.url)
        self._made[reply.id] = reply, view, (head := Head(reply.status, lines))
        return head
