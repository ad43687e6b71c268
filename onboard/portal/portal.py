"""The portal as the router sees it."""

import asyncio
import importlib
from dataclasses import replace
from urllib.parse import quote

from onboard.fetch.editions import Editions
from onboard.fetch.mounts import Mounts
from onboard.mesh.demand import DemandBook
from onboard.portal.probes import Probes
from onboard.portal.shelf import Shelf
from onboard.serve.bridge import bridge
from onboard.serve.messages import Handler, Request, Response, plain
from onboard.serve.waiting import WaitingRoom
from skycache.node_settings import PortalSettings

PORTAL = "/_sky/"


class Portal:
    def __init__(self, shelf: Shelf, editions: Editions, demand: DemandBook, room: WaitingRoom, mounts: Mounts) -> None:
        self.settings = PortalSettings()
        self.shelf, self.demand, self.room = shelf, demand, room
        self.probes = Probes(self.home_url)
        self._editions, self._mounts = editions, mounts
        self._pages: Handler | None = None

    def address(self, request: Request) -> str:
        """What to type into a browser."""
        host = self.settings.address or request.server.removesuffix(":80")
        return host + PORTAL[:-1] if self._mounts.for_request("", "/") else host

    def home_url(self, request: Request) -> str:
        return f"http://{self.settings.address or request.server.removesuffix(':80')}{PORTAL}"

    def sites(self) -> list[tuple[str, str]]:
        """The name and address of each origin."""
        mounted = (origin.settings for origin in self._mounts.origins)
        return [
            (s.host, f"http://{s.host}{s.prefix}") if s.host else (s.prefix.strip("/") or s.url.split("/")[2], s.prefix)
            for s in mounted
        ]

    async def was_published(self, name: str) -> bool:
        return await self._editions.catalogue.named(name) is not None

    async def answer(self, request: Request) -> Response:
        if self._pages is None:  # a node that only caches is spared the memory of templates and locales
            pages = await asyncio.to_thread(importlib.import_module, "onboard.portal.pages")
            self._pages = self._pages or bridge(pages.Pages(self).app)
        await self.shelf.refresh()
        return await self._pages(request)

    async def lead_to_folder(self, request: Request, name: str) -> Response | None:
        """A site's folder needs its closing slash, or its links would break. Any other folder is listed."""
        await self.shelf.refresh()
        folder = name if not name or name.endswith("/") else f"{name}/"
        if not await self.shelf.has_folder(folder):
            return None
        is_site = folder != name and await self.shelf.item(f"{folder}index.html")
        return plain(
            302,
            "This is a folder.",
            ("location", f"/library/{quote(folder)}" if is_site else f"{PORTAL}browse/{quote(folder)}"),
        )

    async def explain(self, request: Request, name: str, refusal: Response) -> Response:
        """The same refusal, as a page in the resident's language."""
        page = await self.answer(replace(request, target=f"{PORTAL}item/{quote(name)}"))
        if page.status == 404:
            return refusal
        kept = b"".join(
            line for line in refusal.head.splitlines(True) if line.startswith((b"retry-after", b"cache-status"))
        )
        return replace(page, status=refusal.status, head=page.head + kept, source=refusal.source)
