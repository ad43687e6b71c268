"""Which part of the node answers a request. Content is answered here, before any framework sees it."""

from urllib.parse import quote, unquote, urlsplit

from onboard.fetch.mounts import Mounts, has_dot_segment
from onboard.portal.portal import PORTAL, Portal
from onboard.serve.messages import Request, Response, plain
from onboard.serve.published import Published
from onboard.serve.pulled import Pulled
from skycache.protocol.manifest import canonical_name

LIBRARY = "/library/"

_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


class Router:
    def __init__(self, published: Published, pulled: Pulled, mounts: Mounts, portal: Portal) -> None:
        self._published, self._pulled, self._mounts, self._portal = published, pulled, mounts, portal

    async def __call__(self, request: Request) -> Response:
        if request.method in ("CONNECT", "TRACE"):
            return plain(405, "This node is not a tunnel.", ("allow", "GET, HEAD"))
        if not request.target.isascii() or not request.target.startswith("/") or "#" in request.target:
            try:
                _normalise(request)
            except ValueError:
                return plain(400, "The request's target is not a path.")
        path = request.target.partition("?")[0]
        if has_dot_segment(path):
            return plain(400, "A path may not have a '.' or '..' part.")
        origin = self._mounts.for_request(request.fields.get("host", ""), path)
        if not (origin and origin.settings.host):
            if response := self._portal.probes.answer(request, path, only_known_hosts=origin is not None):
                return response
            if path.startswith(LIBRARY) and (response := await self._from_library(request, path)):
                return response
            if origin is None or path.startswith(PORTAL) or path == PORTAL[:-1]:
                return await self._portal.answer(request)
        prefix = origin.settings.prefix
        if len(path) < len(prefix):
            return plain(308, "This is a folder.", ("location", prefix + request.target[len(path) :]))
        return await self._pulled.answer(request, origin, origin.base_url + request.target[len(prefix) :])

    async def _from_library(self, request: Request, path: str) -> Response | None:
        try:
            text = unquote(path[len(LIBRARY) :], errors="strict")
            name = canonical_name(f"{text}index.html" if path.endswith("/") else text)
        except ValueError:
            return None
        response = await self._published.answer(request, name)
        if response is None:
            return await self._portal.lead_to_folder(
                request, name.removesuffix("index.html") if path.endswith("/") else name
            )
        if response.status in (410, 503) and "text/html" in request.fields.get("accept", ""):
            return await self._portal.explain(request, name, response)
        return response


def _normalise(request: Request) -> None:
    """Whatever host a target names only chooses among the configured origins; it is never contacted."""
    target = quote(request.target.partition("#")[0], _PRINTABLE, "latin-1")
    if not target.startswith("/"):
        url = urlsplit(target)
        if url.scheme not in ("http", "https"):
            raise ValueError(target)
        request.fields["host"] = url.netloc
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    request.target = target
