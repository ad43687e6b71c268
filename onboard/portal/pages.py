"""The portal's pages. They need nothing from anywhere else, and only a map needs a script."""

import contextlib
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote, urlencode

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException

from onboard.clock import now_s
from onboard.portal.locale_data import language_name
from onboard.portal.media import add_media
from onboard.portal.rows import Book, Folder, Item, Site
from onboard.portal.screens import POLICY, RELOAD_S, Screens
from onboard.rules.queries import ANYWAY
from onboard.serve.bridge import bridge
from onboard.serve.messages import Refusal
from onboard.zim import Entry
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
NOTICE_CHARACTERS = 400
_NOTICE_BYTES = 16 << 10
_ARTICLES_OF_EACH = 5
_BOOKS_SHOWN = 8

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
        return canonical_name(text.removesuffix("/")) + "/" * text.endswith("/")
    raise HTTPException(404)


def _link_to_search(book: str, query: str) -> str:
    return f"/_sky/search?{urlencode({'in': book, 'q': query})}"


class Pages:
    def __init__(self, portal: "Portal") -> None:
        self._portal, self._shelf, self.screens = portal, portal.shelf, Screens(portal)
        self.app = app = FastAPI(openapi_url=None, redirect_slashes=False)
        for path in ("/", "/_sky", "/_sky/"):
            app.get(path)(self.home)
        app.get("/_sky/browse/{folder:path}")(self.browse)
        app.get("/_sky/search")(self.search)
        app.get("/_sky/notices")(self.notices)
        app.get("/_sky/item/{name:path}")(self.item)
        app.get("/_sky/map/{folder:path}")(self.map)
        app.post("/_sky/ask/{name:path}")(self.ask)
        app.post("/_sky/continue")(self.let_through)
        app.get("/_sky/captive")(self.captive)
        app.get("/_sky/catalogue")(self.catalogue)
        add_media(app, portal)
        app.exception_handler(HTTPException)(self._refuse)
        app.exception_handler(RequestValidationError)(self._refuse)
        self.handle = bridge(app)

    def _render(self, request: Request, template: str, code: int = 200, **values: object) -> Response:
        page, headers = self.screens.draw(request.state.request, template, **values)
        return Response(page, code, headers)

    async def _refuse(self, request: Request, error: Exception) -> Response:
        status = getattr(error, "status_code", 400)
        response = self._render(
            request, "refused.html", status, status=status, why=Refusal(""), subject="", is_passing=False
        )
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    async def _with_text(self, row: Item) -> Item:
        """The beginning of a notice, so that it can be read without opening anything."""
        if not row.content_type.startswith("text/plain"):
            return row
        content = await self._portal.contents.read(row.name, _NOTICE_BYTES)
        text = content.text.strip() if content else ""
        return replace(row, text=text if len(text) <= NOTICE_CHARACTERS else text[:NOTICE_CHARACTERS].rstrip() + "…")

    async def home(self, request: Request) -> Response:
        urgent, _, more_urgent = _page_of(await self._shelf.urgent(5), _FIRST_PAGE_BYTES // 4, 4)
        urgent = [await self._with_text(row) for row in urgent]
        room_bytes = _page_of(urgent, _FIRST_PAGE_BYTES)[1] - sum(2 * len(row.text.encode()) for row in urgent)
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
        folder = _name(f"{folder.rstrip('/')}/") if folder else ""
        if folder and not await self._shelf.has_folder(folder):
            raise HTTPException(404)
        link = f"/_sky/browse/{quote(folder)}?"
        return self._list(
            request, await self._shelf.browse(folder, start, _ROWS), start, link, kind="folder", folder=folder[:-1]
        )

    async def search(
        self, request: Request, q: str = "", start: Start = 0, book: Annotated[str, Query(alias="in")] = ""
    ) -> Response:
        query, client = q.strip()[:200], request.state.request.client
        if book:
            return await self._search_in(request, await self._item(book), query, start)
        rows = await self._shelf.search(query, start, _ROWS) if query else ()
        found: list[tuple[Book, list[Entry], str]] = []
        for each in await self._shelf.books() if query and not start else ():
            if each.about and len(found) < _BOOKS_SHOWN:
                articles = await self._portal.archives.search(each.name, query, 0, _ARTICLES_OF_EACH + 1, client)
                more = _link_to_search(each.name, query) if articles[_ARTICLES_OF_EACH:] else ""
                found += [(each, articles[:_ARTICLES_OF_EACH], more)] if articles else []
        link = f"/_sky/search?q={quote(query)}&"
        return self._list(request, rows, start, link, kind="search", query=query, in_books=found)

    async def _search_in(self, request: Request, book: Item, query: str, start: int) -> Response:
        if not isinstance(book, Book):
            raise HTTPException(404)
        if book.is_away:
            return RedirectResponse(f"/_sky/item/{quote(book.name)}", 302)
        articles = await self._portal.archives.search(book.name, query, start, _ROWS, request.state.request.client)
        more = f"{_link_to_search(book.name, query)}&start={start + PAGE_ITEMS}" if articles[PAGE_ITEMS:] else ""
        return self._render(request, "articles.html", book=book, query=query, articles=articles[:PAGE_ITEMS], more=more)

    async def notices(self, request: Request, start: Start = 0) -> Response:
        return self._list(request, await self._shelf.notices(start, _ROWS), start, "/_sky/notices?", kind="notices")

    async def _item(self, name: str) -> Item:
        for row in await self._shelf.rows([_name(name)]):
            if isinstance(row, Item):
                return row
        raise HTTPException(410 if await self._portal.was_published(_name(name)) else 404)

    async def _subtitles(self, item: Item) -> list[tuple[Item, str]]:
        return await self._shelf.subtitles(item.name) if item.content_type.startswith("video/") else []

    async def item(self, request: Request, name: str, refused: bool = False) -> Response:
        item, language = await self._item(name), self.screens.language(request.state.request).partition("-")[0]
        subtitles = await self._subtitles(item)
        for absent in (each for each, _ in subtitles if each.is_away and not item.is_away):
            self._portal.room.want(Want(name=absent.name), request.state.request)
        tracks = [(each.name, tag, language_name(tag)) for each, tag in subtitles if not each.is_away]
        tracks.sort(key=lambda track: track[1].partition("-")[0] != language)
        response = self._render(request, "item.html", item=await self._with_text(item), refused=refused, tracks=tracks)
        if item.state == "coming":
            response.headers["refresh"] = str(RELOAD_S)
        return response

    async def ask(self, request: Request, name: str) -> Response:
        item, resident, portal = await self._item(name), request.state.request, self._portal
        file = item.entry if isinstance(item, Site) else item.name
        portal.demand.requested(file, resident.client, now_s())
        wants = [Want(name=item.name)] if item.is_away else []
        if isinstance(item, Site):
            wants = await portal.wholes.wants_for(file, [file] if item.is_away else [])
        noted = [portal.room.want(want, resident) for want in wants]
        for each, _ in await self._subtitles(item):
            if each.is_away:
                portal.room.want(Want(name=each.name), resident)
        return RedirectResponse(f"/_sky/item/{quote(item.name)}{'' if all(noted) else '?refused=1'}", 303)

    async def map(self, request: Request, folder: str) -> Response:
        site = await self._item(f"{folder.removesuffix('/')}/")
        if not (tiles := await self._shelf.map_of(site.name)):
            raise HTTPException(404)
        if site.is_away and isinstance(site, Site) and ANYWAY not in request.query_params:
            return await self._not_yet(request, site)
        response = self._render(request, "map.html", site=site, tiles=tiles)
        response.headers["content-security-policy"] = POLICY.replace("style-src", "script-src 'self'; style-src 'self'")
        return response

    async def _not_yet(self, request: Request, site: Site) -> Response:
        room, resident = self._portal.room, request.state.request
        self._portal.demand.requested(site.entry, resident.client, now_s())
        for want in (wants := await self._portal.wholes.wants_for(site.entry, [site.entry])):
            room.want(want, resident)
        refused = room.not_yet(wants[0].name, f"{resident.path}?{ANYWAY}")
        page, headers = self.screens.draw_refusal(resident, refused, site.name)
        return Response(page, refused.status, headers)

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
        items = await self._shelf.files(q[:200], start, CATALOGUE_ITEMS + 1)
        rows = [asdict(item) | {"url": f"/library/{quote(item.name)}"} for item in items[:CATALOGUE_ITEMS]]
        for row in rows:
            del row["text"]
        following = start + CATALOGUE_ITEMS if len(items) > CATALOGUE_ITEMS else None
        body = {"format": 1, "items": rows, "next": following, "next_ferry_s": self._shelf.next_ferry_s()}
        return JSONResponse(body, headers={"cache-control": "no-store"})
