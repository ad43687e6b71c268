"""Which part of the node answers a request. Content is answered here, before any framework sees it."""

from urllib.parse import quote, urlsplit

from onboard.fetch.mounts import Mounts, has_dot_segment
from onboard.fetch.origin import Origin
from onboard.portal.portal import PORTAL, Portal
from onboard.rules.hosts import bare_host, is_foreign
from onboard.rules.queries import root_named_in
from onboard.rules.site_files import LIBRARY
from onboard.serve.messages import PRINTABLE, Request, Response, plain, redirect
from onboard.serve.pulled import Pulled
from onboard.serve.sites import Sites
from onboard.serve.strays import Strays


class Router:
    def __init__(self, sites: Sites, pulled: Pulled, mounts: Mounts, portal: Portal) -> None:
        self._sites, self._pulled, self._mounts, self._portal = sites, pulled, mounts, portal
        self._strays = Strays(sites, pulled, mounts)

    async def __call__(self, request: Request) -> Response:
        response = await self._route(request)
        if response.refusal and request.wants_a_page and response.status not in (405, 412, 416):
            return await self._portal.explain(request, response)
        return response

    async def _route(self, request: Request) -> Response:
        if request.method in ("CONNECT", "TRACE"):
            return plain(405, "This node is not a tunnel.", ("allow", "GET, HEAD"))
        if not request.target.isascii() or not request.target.startswith("/") or "#" in request.target:
            try:
                _normalise(request)
            except ValueError:
                return plain(400, "The request's target is not a path.")
        if has_dot_segment(path := request.path):
            return plain(400, "A path may not have a '.' or '..' part.")
        if path.startswith(PORTAL) or path == PORTAL[:-1]:
            return await self._portal.answer(request)
        origin = self._mounts.for_request(request.fields.get("host", ""), path)
        if not (origin and origin.settings.host) and (response := await self._own(request, path, origin)):
            return response
        if origin is None:
            is_part = "referer" in request.fields and not request.wants_a_page and path != "/"
            return plain(404, "There is no such thing here.") if is_part else await self._portal.answer(request)
        prefix = origin.settings.prefix
        if len(path) < len(prefix):
            return redirect(308, prefix + request.target[len(path) :])
        if request.is_navigation:
            self._sites.visits.note(request, origin)
        return await self._pulled.answer(request, origin, origin.base_url + request.target[len(prefix) :])

    async def _own(self, request: Request, path: str, origin: Origin | None) -> Response | None:
        """What comes before an origin that is mounted by its path."""
        is_referred, probes = "referer" in request.fields, self._portal.probes
        if not is_referred and (response := probes.answer(request, path, only_known_hosts=origin is not None)):
            return response
        if root_named_in(request.query) and (response := await self._strays.answer(request, origin)):
            return response
        if path.startswith(LIBRARY):
            if response := await self._sites.answer(request, path[len(LIBRARY) :]):
                return response
            return await self._strays.answer(request, origin) if is_referred else None
        if (is_referred or origin is None) and (response := await self._strays.answer(request, origin)):
            return response
        return self._lead_home(request, origin) if request.wants_a_page or not (origin or is_referred) else None

    def _lead_home(self, request: Request, origin: Origin | None) -> Response | None:
        """Every name resolves to this node, so it is asked for whatever a resident types."""
        host = request.fields.get("host", "")
        if request.method not in ("GET", "HEAD") or not is_foreign(host, self._portal.own_names):
            return None
        if origin and (origin.settings.prefix != "/" or bare_host(host) == bare_host(urlsplit(origin.base_url).netloc)):
            return None
        home = self._portal.home_url(request)
        for each in self._mounts.origins:
            url = urlsplit(each.base_url)
            is_meant = bare_host(host) == bare_host(url.netloc) and not each.settings.host
            if is_meant and (target := each.local_path(each.base_url, request.target)):
                return redirect(302, home.removesuffix(PORTAL) + target)
        return redirect(302, home) if origin or request.path != "/" else None


def _normalise(request: Request) -> None:
    """Whatever host a target names only chooses among the configured origins; it is never contacted."""
    target = quote(request.target.partition("#")[0], PRINTABLE, "latin-1")
    if not target.startswith("/"):
        url = urlsplit(target)
        if url.scheme not in ("http", "https"):
            raise ValueError(target)
        request.fields["host"] = url.netloc
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    request.target = target
