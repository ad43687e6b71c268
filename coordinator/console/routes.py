"""The console's pages, its door, and what only a browser needs: pictures and uploads."""

import asyncio
import html
import re
import secrets
import shutil
import tempfile
from importlib import resources
from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qs

import jinja2
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi import Path as PathPart
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.requests import ClientDisconnect

from coordinator.console.base_map import BaseMap, image_type
from coordinator.console.pictures import Track, profile_of, whole_relief
from coordinator.console.sessions import SESSION_S, Session, Sessions, TooManyAttempts
from coordinator.messages import Changed, Terms
from coordinator.service import operations, publishing
from coordinator.service.leadership import STANDBY, Leadership
from coordinator.service.views import fleet_view
from coordinator.upload import Source, Uploader, ground_node
from coordinator.vetting import vet
from skycache.errors import UserError
from skycache.protocol.client import FleetClient, new_session
from skycache.protocol.folder import look_at, read_manifest
from skycache.protocol.manifest import canonical_name

COOKIE = "skycache_session"
_FORM_BYTES = 2048
_FREE_BYTES = 256 << 20
_HERE = Path(__file__).parent
_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; "
    "form-action 'self'",
    "cross-origin-opener-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}

TileNumber = Annotated[int, PathPart(ge=0, lt=1 << 24)]


class UploadTerms(Terms):
    name: str


class Console:
    def __init__(self, leadership: Leadership) -> None:
        self._leadership, self._sessions = leadership, Sessions()
        self._map = BaseMap(leadership.settings.base_map) if leadership.settings.base_map else None
        self._templates = jinja2.Environment(loader=jinja2.FileSystemLoader(_HERE / "templates"), autoescape=True)

    def _session(self, request: Request) -> Session | None:
        session, leader = (
            self._sessions.find(self._leadership.identity, request.cookies.get(COOKIE, "")),
            self._leadership.leader,
        )
        return session if session and leader and leader.mailbag.member(session.operator) else None

    async def operator(self, request: Request) -> str:
        await self._leadership.require_leader()
        session = self._session(request)
        if not session or not secrets.compare_digest(
            request.headers.get("x-skycache-token", "").encode(), session.token.encode()
        ):
            raise HTTPException(401, "sign in again")
        return session.operator

    def _page(self, template: str, status: int = 200, **values: object) -> Response:
        return HTMLResponse(
            self._templates.get_template(template).render(name=self._leadership.settings.name, **values),
            status,
            _HEADERS,
        )

    async def home(self, request: Request) -> Response:
        if not (session := self._session(request)):
            return (
                self._page("login.html")
                if self._leadership.leader
                else self._page("login.html", 503, problem=STANDBY.capitalize())
            )
        credit = html.unescape(re.sub("<[^>]*>", "", self._map.credit)) if self._map else ""
        return self._page(
            "console.html",
            session=session,
            zooms=self._map.zooms if self._map else None,
            credit=credit,
            terrain=(await self._leadership.require_leader()).terrain,
            flight=self._leadership.settings.flight,
        )

    async def sign_in(self, request: Request) -> Response:
        form = parse_qs((await request.body())[:_FORM_BYTES].decode(errors="replace"))
        name, password, leader = (
            form.get("name", [""])[0],
            form.get("password", [""])[0],
            await self._leadership.require_leader(),
        )
        try:
            cookie = await self._sessions.sign_in(
                self._leadership.identity, name, password, request.client.host if request.client else ""
            )
        except TooManyAttempts:
            return self._page("login.html", 429, problem="Too many attempts. Wait a minute.")
        session = self._sessions.find(self._leadership.identity, cookie or "")
        if not cookie or not session or not leader.mailbag.member(session.operator):
            return self._page("login.html", 401, problem="That name and password do not match.", typed=name)
        response = RedirectResponse("/", 303)
        response.set_cookie(COOKIE, cookie, max_age=SESSION_S, httponly=True, samesite="strict")
        return response

    async def sign_out(self, request: Request) -> None:
        self._sessions.sign_out(request.cookies.get(COOKIE, ""))

    async def tile(
        self, request: Request, zoom: Annotated[int, PathPart(ge=0, le=24)], x: TileNumber, y: TileNumber
    ) -> Response:
        data = await asyncio.to_thread(self._map.tile, zoom, x, y) if self._map and self._session(request) else None
        return (
            Response(data, headers={"cache-control": "private, max-age=3600"}, media_type=image_type(data))
            if data
            else Response(status_code=204)
        )

    async def relief(self, request: Request) -> Response:
        terrain = (await self._leadership.require_leader()).terrain if self._session(request) else None
        drawn = await asyncio.to_thread(whole_relief, terrain) if terrain else None
        return Response(drawn.png, headers=_HEADERS, media_type="image/png") if drawn else Response(status_code=204)

    async def profile(self, track: Track) -> dict[str, object]:
        leader = await self._leadership.require_leader()
        return (await asyncio.to_thread(profile_of, track, leader.settings, leader.terrain))._asdict()

    async def upload(self, request: Request, terms: Annotated[UploadTerms, Query()]) -> Changed:
        """A browser cannot hash or sign, so its file waits here on its way to the ground node, and is not kept."""
        who, coordinator, folder = (
            await self.operator(request),
            await self._leadership.require_leader(),
            self._leadership.settings.data,
        )
        understood = publishing.understood(coordinator, terms)
        try:
            name, ground = canonical_name(terms.name), ground_node(fleet_view(coordinator).nodes)
            room_bytes = shutil.disk_usage(folder).free - _FREE_BYTES
            with tempfile.TemporaryFile(dir=folder) as file:
                async for chunk in request.stream():
                    if (room_bytes := room_bytes - len(chunk)) < 0:
                        raise UserError("the coordinator's disk has no room to pass this on; use `skycache publish`")
                    await asyncio.to_thread(file.write, chunk)
                file.flush()
                found = look_at(name, f"/dev/fd/{file.fileno()}")
                manifest = await asyncio.to_thread(read_manifest, found)
                cautions = await asyncio.to_thread(vet, [Source(found.path, manifest)], urgent=terms.urgent)
                async with new_session() as session:
                    uploader = Uploader(FleetClient(session, ground.fleet_url, self._leadership.identity))
                    uploader.after = await coordinator.librarian.latest()
                    await uploader.send([Source(found.path, manifest)])
        except (UserError, ValueError, OSError, ClientDisconnect) as error:
            raise HTTPException(409, str(error)) from None
        await publishing.publish(coordinator, who, [manifest], understood, uploader.after)
        return Changed(names=[name], cautions=cautions)


def add_console(app: FastAPI, leadership: Leadership) -> None:
    console, pages = Console(leadership), APIRouter(include_in_schema=False)
    pages.api_route("/", methods=["GET", "HEAD"])(console.home)
    pages.post("/console/login")(console.sign_in)
    pages.post("/console/logout", dependencies=[Depends(console.operator)])(console.sign_out)
    pages.get("/console/tiles/{zoom}/{x}/{y}")(console.tile)
    pages.get("/console/relief.png")(console.relief)
    pages.post("/console/profile", dependencies=[Depends(console.operator)])(console.profile)
    pages.put("/console/upload")(console.upload)
    for module in (operations, publishing):
        pages.include_router(module.router(leadership.require_leader, console.operator), prefix="/console/api")
    app.include_router(pages)
    app.mount("/console/static", StaticFiles(directory=_HERE / "static"))
    app.mount("/console/leaflet", StaticFiles(directory=str(resources.files("xstatic.pkg.leaflet") / "data")))
