"""The portal as the router sees it."""

import asyncio
import importlib
import socket
from typing import TYPE_CHECKING

from onboard.fetch.editions import Editions
from onboard.fetch.mounts import Mounts
from onboard.mesh.demand import DemandBook
from onboard.mesh.whole_sites import WholeSites
from onboard.portal.probes import Probes
from onboard.portal.shelf import Shelf
from onboard.serve.archives import Archives
from onboard.serve.contents import Content, Contents
from onboard.serve.messages import Request, Response
from onboard.serve.waiting import WaitingRoom
from skycache.node_settings import PortalSettings

if TYPE_CHECKING:
    from onboard.portal.pages import Pages

PORTAL = "/_sky/"


class Portal:
    def __init__(
        self,
        shelf: Shelf,
        editions: Editions,
        contents: Contents,
        wholes: WholeSites,
        archives: Archives,
        demand: DemandBook,
        room: WaitingRoom,
        mounts: Mounts,
    ) -> None:
        self.settings = PortalSettings()
        self.shelf, self.contents, self.wholes, self.archives = shelf, contents, wholes, archives
        self.demand, self.room = demand, room
        self.probes = Probes(self.home_url)
        self._editions, self._mounts = editions, mounts
        self._pages: Pages | None = None
        self._machine = socket.gethostname()

    @property
    def own_names(self) -> tuple[str, str]:
        return self.settings.address or "", self._machine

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

    async def _loaded(self) -> "Pages":
        if self._pages is None:  # a node that only caches is spared the memory of templates and locales
            module = await asyncio.to_thread(importlib.import_module, "onboard.portal.pages")
            self._pages = self._pages or module.Pages(self)
        assert self._pages
        return self._pages

    async def answer(self, request: Request) -> Response:
        return await (await self._loaded()).handle(request)

    async def explain(self, request: Request, refusal: Response) -> Response:
        """The same refusal, as a page in the resident's language."""
        return (await self._loaded()).screens.refusal(request, refusal)

    async def show_text(self, request: Request, name: str, content: Content) -> Response:
        is_doubtful = any(item.may_be_out_of_date for item in await self.shelf.items([name]))
        response = (await self._loaded()).screens.text(request, name, content.text, is_doubtful=is_doubtful)
        response.source = content.source
        return response
