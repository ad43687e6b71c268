"""What the portal's players and maps ask for."""

import functools
from importlib import resources
from typing import TYPE_CHECKING

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

from onboard.rules.reading import as_webvtt

if TYPE_CHECKING:
    from onboard.portal.portal import Portal

_SUBTITLE_BYTES = 1 << 20
_STATIC = {
    "leaflet.js": ("xstatic.pkg.leaflet", "data", "text/javascript"),
    "leaflet.css": ("xstatic.pkg.leaflet", "data", "text/css"),
    "stay.js": ("onboard.portal", "static", "text/javascript"),
    "map.js": ("onboard.portal", "static", "text/javascript"),
}
_SAFE = {"x-content-type-options": "nosniff"}


@functools.cache
def _static(name: str) -> bytes:
    package, folder, _ = _STATIC[name]
    return (resources.files(package) / folder / name).read_bytes()


def add_media(app: FastAPI, portal: "Portal") -> None:
    @app.get("/_sky/static/{name}")
    async def static(name: str) -> Response:
        if name not in _STATIC:
            raise HTTPException(404)
        return Response(_static(name), 200, _SAFE | {"cache-control": "max-age=3600"}, _STATIC[name][2])

    @app.get("/_sky/subtitles/{name:path}")
    async def subtitles(request: Request, name: str) -> Response:
        is_known = name.lower().endswith((".vtt", ".srt")) and await portal.shelf.items([name])
        if not (content := is_known and await portal.contents.read(name, _SUBTITLE_BYTES, request.state.request)):
            raise HTTPException(404)
        return Response(as_webvtt(content.text), 200, _SAFE | {"cache-control": "no-cache"}, "text/vtt")
