"""The portal's pages. They need no script, and nothing from anywhere else."""

import contextlib
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import parse_qs, quote

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException

from onboard.clock import now_s
from onboard.portal.language import Languages
from onboard.portal.shelf import Folder, Item
from skycache.protocol.manifest import canonical_name
from skycache.protocol.reports import Want

if TYPE_CHECKING:
    from onboard.portal.portal import Portal

PAGE_ITEMS = 40
CATALOGUE_ITEMS = 1000
_ROWS = PAGE_ITEMS + 1  # to know whether there are more
# Each row says its name up to four times, in up to three bytes for each; these keep the first page under 30 KB.
_ROW_BYTES = 420
_FIRST_PAGE_BYTES = 21_000
_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; "
    "media-src 'self'; form-action 'self'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "vary": "Accept-Language",
}

Start = Annotated[int, Query(ge=0, le=10_000_000)]


def _page_of(rows: Iterable[Folder | Item], room_bytes: int, most: int = PAGE_ITEMS) -> tuple[list[Any], int, bool]:
    """The rows that fit, the room left, and whether there are more."""
    page: list[Folder | Item] = []
    for row in rows:
        cost_bytes = _ROW_BYTES + 2 * len(quote(row.name)) + 3 * len(row.name.encode())
        if len(page) == most or (page and cost_bytes > room_bytes):
            return page, room_bytes, True
        page.append(row)
        room_bytes -= cost_bytes
    return page, room_bytes, False


def _name(text: str) -> str:
    with contextlib.suppress(ValueError):
        return canonical_name(text)
    raise HTTPException(404)


class Pages:
    def __init__(self, portal: "Portal") -> None:
        self._portal, self._shelf = portal, portal.shelf
        self._languages = Languages(portal.settings)
        self.app = app = FastAPI(openapi_url=None, redirect_slashes=False)
        for path in ("/", "/_sky", "/_sky/"):
            app.get(path)(self.home)
        app.get("/_sky/browse/{folder:path}")(self.browse)
        app.get("/_sky/search")(self.search)
        app.get("/_sky/notices")(self.notices)
        app.get("/_sky/item/{name:path}")(self.item)
        app.post("/_sky/ask/{name:path}")(self.ask)
        app.post("/_sky/continue")(self.let_through)
        app.get("/_sky/captive")(self.captive)
        app.get("/_sky/catalogue")(self.catalogue)
        app.exception_handler(HTTPException)(self._refuse)
        app.exception_handler(RequestValidationError)(self._refuse)

    def _render(self, request: Request, template: str, status: int = 200, **values: object) -> Response:
        chosen = parse_qs(request.url.query).get("lang", [""])[0] if "lang=" in request.url.query else ""
        settings, resident = self._portal.settings, request.state.request
        if self._languages.settings is not settings:  # a reload: even if they are equal, the files may have changed
            self._languages = Languages(settings)
        languages = self._languages
        language = next(
            (code for code in (chosen, request.cookies.get("skycache_language")) if code in languages.offered), None
        )
        language = language or languages.preferred(request.headers.get("accept-language", ""))
        common = {
            "title": settings.title,
            "area": self._shelf.area,
            "address": self._portal.address(resident),
            "query": "",
        }
        html = languages.templates(language).get_template(template).render(common | values)
        response = HTMLResponse(html, status, _HEADERS | {"content-language": language})
        if (
            chosen == language
        ):  # only for the portal's own paths, since a cookie would stop an origin's pages being shared
            response.set_cookie("skycache_language", language, max_age=365 * 86400, path="/_sky", httponly=True)
        return response

    async def _refuse(self, request: Request, error: Exception) -> Response:
        response = self._render(request, "missing.html", getattr(error, "status_code", 400), gone=False)
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    async def _with_text(self, items: list[Item]) -> list[Item]:
        return [replace(item, text=await self._shelf.text_of(item)) for item in items]

    async def home(self, request: Request) -> Response:
        urgent, _, more_urgent = _page_of(await self._shelf.urgent(5), _FIRST_PAGE_BYTES // 4, 4)
        urgent = await self._with_text(urgent)
        room_bytes = _page_of(urgent, _FIRST_PAGE_BYTES)[1] - sum(len(item.text.encode()) * 2 for item in urgent)
        local, _, more_local = _page_of(await self._shelf.local(9), room_bytes // 3, 8)
        rows, _, more = _page_of(await self._shelf.browse("", 0, _ROWS), _page_of(local, room_bytes)[1])
        return self._render(
            request,
            "home.html",
            urgent=urgent,
            local=local,
            more_notices=more_urgent or more_local,
            rows=rows,
            more=f"/_sky/browse/?start={len(rows)}" if more else "",
            sites=self._portal.sites()[:10],
            is_known=self._shelf.is_known,
            signing_in=self._portal.probes.is_signing_in(request.state.request),
        )

    def _list(self, request: Request, rows: Iterable[Folder | Item], start: int, link: str, **values: Any) -> Response:
        page, _, more = _page_of(rows, 4 * _FIRST_PAGE_BYTES)
        return self._render(
            request, "list.html", rows=page, more=f"{link}start={start + len(page)}" if more else "", **values
        )

    async def browse(self, request: Request, folder: str, start: Start = 0) -> Response:
        folder = f"{_name(folder.rstrip('/'))}/" if folder else ""
        if folder and not await self._shelf.has_folder(folder):
            raise HTTPException(404)
        link = f"/_sky/browse/{quote(folder)}?"
        return self._list(
            request, await self._shelf.browse(folder, start, _ROWS), start, link, kind="folder", folder=folder[:-1]
        )

    async def search(self, request: Request, q: str = "", start: Start = 0) -> Response:
        query = q.strip()[:200]
        rows = await self._shelf.search(query, start, _ROWS) if query else ()
        return self._list(request, rows, start, f"/_sky/search?q={quote(query)}&", kind="search", query=query)

    async def notices(self, request: Request, start: Start = 0) -> Response:
        return self._list(request, await self._shelf.notices(start, _ROWS), start, "/_sky/notices?", kind="notices")

    async def item(self, request: Request, name: str, refused: bool = False) -> Response:
        if not (item := await self._shelf.item(_name(name))):
            is_gone = await self._portal.was_published(_name(name))
            return self._render(request, "missing.html", 410 if is_gone else 404, gone=is_gone)
        return self._render(request, "item.html", item=(await self._with_text([item]))[0], refused=refused)

    async def ask(self, request: Request, name: str) -> Response:
        if not (item := await self._shelf.item(_name(name))):
            raise HTTPException(404)
        resident = request.state.request
        self._portal.demand.requested(item.name, resident.client, now_s())
        is_noted = item.state == "here" or self._portal.room.want(Want(name=item.name), resident)
        return RedirectResponse(f"/_sky/item/{quote(item.name)}{'' if is_noted else '?refused=1'}", 303)

    async def let_through(self, request: Request) -> Response:
        self._portal.probes.let_through(request.state.request)
        return self._render(request, "connected.html")

    async def captive(self, request: Request) -> Response:
        """RFC 8908."""
        resident, probes = request.state.request, self._portal.probes
        probes.note_captive(resident)
        url = self._portal.home_url(resident)
        state = {"captive": probes.is_captive(resident), "user-portal-url": url, "venue-info-url": url}
        return JSONResponse(
            state, headers={"cache-control": "private, no-store"}, media_type="application/captive+json"
        )

    async def catalogue(self, q: str = "", start: Start = 0) -> Response:
        items = await self._shelf.search(q[:200], start, CATALOGUE_ITEMS + 1)
        rows = [asdict(item) | {"url": f"/library/{quote(item.name)}"} for item in items[:CATALOGUE_ITEMS]]
        for row in rows:
            del row["text"]
        following = start + CATALOGUE_ITEMS if len(items) > CATALOGUE_ITEMS else None
        body = {"format": 1, "items": rows, "next": following, "next_ferry_s": self._shelf.next_ferry_s()}
        return JSONResponse(body, headers={"cache-control": "no-store"})
