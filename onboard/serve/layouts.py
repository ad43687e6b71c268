"""The layouts of published pages, remembered, and those pages edited so that they work here."""

import asyncio
from functools import partial

from onboard.mesh.directory import Directory
from onboard.rules.layout import Layout, edited, lay_out, outermost_root, read_page
from onboard.rules.links import syntax_of
from onboard.serve.contents import Contents, Label
from onboard.serve.messages import Request, Response, date_line, head_of

LARGEST_BYTES = 2 << 20  # of a larger page, only so much is looked into, and none of it is edited
_SITEMAP_BYTES = 4096
_REMEMBERED = 128
_UNSENT_BYTES = 12 << 20


class _Unsent:
    """Counts an edited page against the memory for them, until it has been sent."""

    def __init__(self, layouts: "Layouts", size_bytes: int) -> None:
        self._layouts, self._size_bytes = layouts, size_bytes
        layouts.unsent_bytes += size_bytes

    async def next(self) -> None:
        return None

    def close(self) -> None:
        self._layouts.unsent_bytes -= self._size_bytes
        self._size_bytes = 0


class Layouts:
    def __init__(self, contents: Contents, directory: Directory) -> None:
        self.unsent_bytes = 0
        self._contents, self._directory = contents, directory
        self._known: dict[tuple[str, str, int], Layout] = {}
        self._turns = asyncio.Semaphore(2)

    async def of(self, request: Request, name: str, label: Label) -> Layout | None:
        """None if the page is not at hand."""
        if known := self._known.get(key := (name, label.version, self._directory.changes)):
            return known
        site = await self._directory.ask(partial(outermost_root, name=name))
        has_sitemap = await self._directory.ask(lambda names: names.spelt("sitemap.xml", site.folder))
        sitemap = await self._contents.read(has_sitemap, _SITEMAP_BYTES) if has_sitemap else None
        async with self._turns:
            if not (content := await self._contents.read(name, LARGEST_BYTES, request)):
                return None
            page = await asyncio.to_thread(
                read_page, name, content.data, label.content_type, sitemap.data if sitemap else b""
            )
        layout = self._known[key] = await self._directory.ask(partial(lay_out, page=page))
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return layout

    async def edit(self, request: Request, name: str, layout: Layout) -> Response | None:
        """None if the file is to be sent as it is."""
        label = await self._contents.label(name, request)
        syntax = syntax_of(label.content_type) if label and label.size_bytes <= LARGEST_BYTES else None
        if not label or syntax in (None, "script") or self.unsent_bytes > _UNSENT_BYTES:
            return None
        async with self._turns:
            content = await self._contents.read(name, LARGEST_BYTES, request)
            if not content or not syntax or content.label != label:
                return None
            data = await asyncio.to_thread(edited, content.data, syntax, layout)
        if data == content.data:
            return None
        headers = ("content-type", label.content_type), ("cache-control", "no-cache")
        head = date_line() + head_of((*headers, ("x-content-type-options", "nosniff")))
        return Response(200, head, len(data), data, _Unsent(self, len(data)), content.source)
