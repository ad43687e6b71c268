"""The header lines of pulled content."""

from onboard.fetch.origin import Origin
from onboard.rules.fields import Headers
from onboard.rules.reply import StoredReply
from onboard.serve.content import Head
from onboard.store.records import Record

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
        self._made: dict[str, tuple[Record, Head]] = {}

    def pulled(self, reply: StoredReply, origin: Origin) -> Head:
        made = self._made.get(reply.id)
        if made and made[0] is reply and "location" not in reply.fields:
            return made[1]
        return self._keep(reply, Head(reply.status, localised(reply.headers, origin, reply.url)))

    def _keep(self, record: Record, head: Head) -> Head:
        if len(self._made) >= _KEPT:
            self._made.clear()
        self._made[record.id] = record, head
        return head
