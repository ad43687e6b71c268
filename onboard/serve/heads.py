"""The header lines of published and pulled content."""

import re
from pathlib import PurePosixPath
from urllib.parse import quote

from onboard.fetch.origin import Origin
from onboard.rules.fields import Headers
from onboard.rules.reply import StoredReply
from onboard.serve.content import Head
from onboard.store.records import Record
from skycache.protocol.manifest import Manifest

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


def _published(manifest: Manifest) -> Head:
    name = PurePosixPath(manifest.name).name
    fallback = re.sub(r"[^A-Za-z0-9 ._()+,-]", "_", name)
    headers = (
        ("content-type", manifest.content_type),
        ("etag", f'"{manifest.id}"'),
        ("cache-control", "no-cache"),  # a phone asks again, so that a corrected notice is seen at once
        ("content-disposition", f"inline; filename=\"{fallback}\"; filename*=UTF-8''{quote(name, safe='')}"),
        ("x-content-type-options", "nosniff"),
    )
    return Head(200, headers)


class Heads:
    def __init__(self) -> None:
        self._made: dict[str, tuple[Record, Head]] = {}

    def published(self, manifest: Manifest) -> Head:
        made = self._made.get(manifest.id)
        return made[1] if made else self._keep(manifest, _published(manifest))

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
