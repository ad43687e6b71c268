"""A published file's beginning, for the node itself to look into."""

from dataclasses import replace
from typing import NamedTuple

from onboard.fetch.failures import Unavailable
from onboard.serve.messages import ONLY_IF_HERE, Request, closed, content_of
from onboard.serve.published import Published
from skycache.protocol.content_types import declared_charset, decoded

_ASKED = Request("GET", "/", {}, "", "")


class Label(NamedTuple):
    content_type: str
    version: str
    size_bytes: int


class Content(NamedTuple):
    label: Label
    data: bytes
    source: str

    @property
    def text(self) -> str:
        return decoded(self.data, declared_charset(self.label.content_type))


def _request(method: str, asker: Request | None, fields: dict[str, str]) -> Request:
    patience = {"prefer": "wait=0"} if asker else ONLY_IF_HERE
    return replace(asker or _ASKED, method=method, fields=patience | fields)


class Contents:
    def __init__(self, published: Published) -> None:
        self._published = published

    async def label(self, name: str, asker: Request | None = None) -> Label | None:
        """None for a file that is not there, or is compressed. Without an asker, also for one that is not here."""
        response = closed(await self._published.answer(_request("HEAD", asker, {}), name))
        if not response or response.status != 200 or response.field("content-encoding"):
            return None
        return Label(response.field("content-type"), response.field("etag"), response.length_bytes or 0)

    async def read(self, name: str, most_bytes: int, asker: Request | None = None) -> Content | None:
        """It never waits for a ferry. For an asker, a peer may be asked, and a miss becomes a want."""
        if not (label := await self.label(name, asker)):
            return None
        fields = {"range": f"bytes=0-{most_bytes - 1}", "if-match": label.version}
        if not (response := await self._published.answer(_request("GET", asker, fields), name)):
            return None
        try:
            data = await content_of(response)
        except Unavailable:
            return None
        return Content(label, data, response.source) if response.status in (200, 206) else None
