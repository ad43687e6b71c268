"""Requests from the root, such as `/assets/a.js`, made by a page that is served in a folder here."""

from functools import partial
from urllib.parse import urlsplit

from onboard.fetch.mounts import Mounts
from onboard.fetch.origin import Origin
from onboard.portal.portal import PORTAL
from onboard.rules.layout import Layout, outermost_root, root_of
from onboard.rules.queries import root_named_in
from onboard.rules.site_files import LIBRARY, find
from onboard.serve.messages import Request, Response, redirect
from onboard.serve.pulled import Pulled
from onboard.serve.sites import IN_AN_ARCHIVE, Sites
from onboard.serve.visits import Visit, referrer_of


class Strays:
    def __init__(self, sites: Sites, pulled: Pulled, mounts: Mounts) -> None:
        self._sites, self._visits, self._pulled, self._mounts = sites, sites.visits, pulled, mounts

    async def answer(self, request: Request, claimant: Origin | None) -> Response | None:
        """None if it is no stray. `claimant` is the origin that is mounted at its path."""
        referrer = referrer_of(request)
        if referrer and referrer.path.startswith(LIBRARY) and (archive := IN_AN_ARCHIVE.fullmatch(referrer.path)):
            is_own = claimant is None and not request.path.startswith(LIBRARY)
            return redirect(302, archive[1] + request.target) if is_own else None
        visit = await self._visit(request, claimant)
        if isinstance(visit, Layout):
            response = await self._sites.answer_from_root(request, visit)
        elif visit and visit is not claimant and (claimant is None or claimant.settings.prefix == "/"):
            response = await self._from_origin(request, visit)
        else:
            return None
        if response:  # the same path is something else in another site
            response.head, response.again = response.head + b"vary: referer\r\n", None
        return response

    async def _visit(self, request: Request, claimant: Origin | None) -> Visit | None:
        if root := root_named_in(request.query):
            return await self._sites.layout_at(request, root)
        if not (referrer := referrer_of(request)):
            is_free = claimant is None and request.path != "/" and "referer" not in request.fields
            return self._visits.latest(request) if is_free else None
        if visit := self._visits.behind(request):
            return visit
        if root := root_named_in(referrer.query):
            return await self._sites.layout_at(request, root)
        if referrer.path.startswith(LIBRARY):
            return await self._guessed(request, referrer.path[len(LIBRARY) :], claimant)
        origin = self._mounts.for_request(referrer.netloc, referrer.path)
        if origin and origin.settings.prefix != "/":
            return origin
        # A script may have changed its page's address since; a reload still names the page that led to the site.
        is_from_portal = referrer.path.startswith(PORTAL[:-1])
        if request.is_navigation:
            return None if claimant or (is_from_portal and request.path == "/") else self._visits.latest(request)
        return None if is_from_portal else self._visits.latest(request)

    async def _guessed(self, request: Request, referrer: str, claimant: Origin | None) -> Layout | None:
        """For a style sheet's requests, and for those of a page that this node did not see opened."""
        directory, latest = self._sites.directory, self._visits.latest(request)
        if not (name := await directory.ask(partial(find, folder="", path=referrer))):
            return None
        if isinstance(latest, Layout) and latest.root.folder and name.startswith(latest.root.folder):
            return latest
        best = await directory.ask(partial(root_of, name=name, urls=[urlsplit(f"//node{request.target}")]))
        is_sound = best and (best[0].base == "/" or claimant is None)
        return Layout(best[0] if best and is_sound else await directory.ask(partial(outermost_root, name=name)), {})

    async def _from_origin(self, request: Request, origin: Origin) -> Response | None:
        is_mounted = origin in self._mounts.origins and not origin.settings.host
        if not is_mounted or not (target := origin.local_path(origin.base_url, request.target)):
            return None
        if request.wants_a_page or request.method not in ("GET", "HEAD"):
            return redirect(307, target)
        self._visits.note(request, origin)
        return await self._pulled.answer(request, origin, origin.base_url + target[len(origin.settings.prefix) :])
