"""Published files as a browser meets them: found as on their site's own server, and shown whole or not yet."""

import re
from functools import partial
from urllib.parse import quote, unquote

from onboard.mesh.directory import Directory
from onboard.portal.portal import PORTAL, Portal
from onboard.rules.layout import Layout
from onboard.rules.queries import ANYWAY, ICON, RAW, naming, parameter, root_named_in, theirs, with_query
from onboard.rules.site_files import Root, exact_name, find, is_at_its_depth, is_folder, is_index, shortest, url_of
from onboard.serve.contents import Label
from onboard.serve.layouts import Layouts
from onboard.serve.messages import Request, Response, plain, redirect
from onboard.serve.published import Published
from onboard.serve.visits import Visits, referrer_of
from skycache.protocol.content_types import content_type_of
from skycache.protocol.sites import goes_with_its_site, is_page, tile_of

IN_AN_ARCHIVE = re.compile(r"(.+?\.zim)/(.*)", re.IGNORECASE)

_LONGEST_TEXT_BYTES = 4 << 20
_MOVED = ("text/css", "image/", "font/", "video/", "audio/")  # a browser does not mind where these come from
_FINGERPRINT = re.compile(r"[/._-](?=[a-z]*[A-Z0-9])[\w-]{8,}\.m?js$")


class Sites:
    def __init__(self, published: Published, directory: Directory, portal: Portal) -> None:
        self.visits, self.directory = Visits(), directory
        self._published, self._portal, self._wholes, self._room = published, portal, portal.wholes, portal.room
        self._contents, self._archives = portal.contents, portal.archives
        self._layouts = Layouts(self._contents, directory)

    async def answer(self, request: Request, path: str) -> Response | None:
        """`path` is within the library."""
        inside = IN_AN_ARCHIVE.fullmatch(path)
        if inside and (response := await self._from_archive(request, inside[1], inside[2])):
            return response
        name, visit = exact_name(path), self.visits.behind(request) if "referer" in request.fields else None
        layout = visit if isinstance(visit, Layout) else None
        is_plain = not request.query and not is_folder(path) and self._room.timetable.knows_catalogue
        if name and is_plain and (response := await self.open(request, name, layout, path)):
            return response
        found = await self.directory.ask(partial(find, folder="", path=path, query=theirs(request.query)))
        if found is not None and not is_folder(found):
            if not is_at_its_depth(found, "", path):
                return redirect(302, with_query(url_of(shortest(found)), request.query))
            return await self.open(request, found, layout, path)
        if name and path and not is_plain and (response := await self.open(request, name, layout, path)):
            return response  # it has been withdrawn, or its name is still to come
        if found is None:
            return None
        is_map = found and await self._portal.shelf.map_of(found)
        return redirect(302, f"{PORTAL}{'map' if is_map else 'browse'}/{quote(found)}")

    async def _from_archive(self, request: Request, archive: str, path: str) -> Response | None:
        if not (name := exact_name(archive)):
            return None
        if not path and parameter(request.query, ICON) is not None:
            return await self._archives.icon(request, name) or plain(404, "The archive has no icon.")
        return await self._archives.answer(request, name, unquote(path))

    async def answer_from_root(self, request: Request, layout: Layout) -> Response | None:
        """A path from the root, as a page of this layout means it."""
        root, query = layout.root, request.query
        if (path := root.inner(request.path)) is None:
            return None
        found = await self.directory.ask(partial(find, folder=root.folder, path=path, query=theirs(query)))
        is_named = root_named_in(query) is not None
        if found is None and request.is_navigation and layout.is_all_scripts:
            if not is_named:
                return redirect(302, with_query(request.path, query, naming(root)))
            found, path = await self.directory.ask(lambda names: names.entry_of(root.folder)), ""
        if found is None or (is_folder(found) and not request.is_navigation):
            return None
        if is_folder(found) or not is_at_its_depth(found, root.folder, path):
            return redirect(302, with_query(url_of(shortest(found)), theirs(query)))
        if request.is_navigation and not is_named:
            return redirect(302, with_query(url_of(root.folder) + path, query))
        if not request.is_navigation and content_type_of(found).startswith(_MOVED):
            return redirect(302, with_query(url_of(found), theirs(query) if "?" not in found else ""))
        # A script that came under two URLs would run twice, and a router would take a redirect for the page's address.
        self.visits.note(request, layout)
        response = await self.open(request, found, layout, None)
        if response and not is_named and not _FINGERPRINT.search(path):
            # Going back, a browser uses what it has kept without asking, and that may be another site's.
            response.head = response.head.replace(b"cache-control: no-cache", b"cache-control: no-store")
        return response

    async def layout_at(self, request: Request, root: Root) -> Layout | None:
        """That of the front page, if it agrees about the root."""
        folder, entry = await self.directory.ask(lambda names: (names.spelt(root.folder), names.entry_of(root.folder)))
        if folder != root.folder:
            return None
        label = await self._contents.label(entry, request) if entry and is_index(entry) else None
        layout = await self._layouts.of(request, entry, label) if entry and label else None
        return layout if layout and layout.root == root else Layout(root, {})

    async def open(self, request: Request, name: str, within: Layout | None, path: str | None) -> Response | None:
        """`path` is the one in the library that it was asked for by, if it was."""
        response = None
        if request.is_navigation and parameter(request.query, RAW) is None:
            response = await self._show(request, name, path)
        elif referrer_of(request) and not (kind := content_type_of(name)).startswith(("video/", "audio/")):
            request.fields.setdefault("prefer", "wait=0")  # or a page would hang on one missing style sheet or tile
            if within and kind == "text/css":
                self.visits.note(request, within)
            is_whole = request.method == "GET" and "range" not in request.fields and not request.wants_a_page
            if within and within.places and is_whole:
                response = await self._layouts.edit(request, name, within)
        response = response or await self._published.answer(request, name)
        is_part = bool(within or (tile_of(name) and "referer" in request.fields)) and not request.wants_a_page
        if response and (response.status == 503 or response.source == "ferry") and request.method == "GET":
            await self._want_its_site(request, name, is_part=is_part)
        return response

    async def _want_its_site(self, request: Request, name: str, *, is_part: bool) -> None:
        file = next(iter(await self._portal.shelf.items([name])), None)
        if file and (is_part or tile_of(name) or is_page(file.content_type)):
            wants = await self._wholes.wants_for(name, [name])
            if is_part and goes_with_its_site(name, file.size_bytes) and all(want.name != name for want in wants):
                self._room.strike_off(name)  # a phone may have few wants, and a page many pictures
            for want in (want for want in wants if want.name != name):
                self._room.want(want, request)

    async def _show(self, request: Request, name: str, path: str | None) -> Response | None:
        """None if the file is to be answered as it is."""
        if not (label := await self._contents.label(name, request)):
            return None
        if is_page(label.content_type):
            return await self._show_page(request, name, label, path)
        is_text = label.content_type.startswith("text/plain") and 0 < label.size_bytes <= _LONGEST_TEXT_BYTES
        content = await self._contents.read(name, _LONGEST_TEXT_BYTES, request) if is_text else None
        return await self._portal.show_text(request, name, content) if content else None

    async def _show_page(self, request: Request, name: str, label: Label, path: str | None) -> Response | None:
        if not (layout := await self._layouts.of(request, name, label)):
            return None
        if layout.reads_its_path and path is not None:
            inner = re.sub(r"(?<![^/])index\.html$", "", path).split("/", layout.root.folder.count("/"))[-1]
            return redirect(302, with_query(layout.root.base + inner.lstrip("/"), request.query, naming(layout.root)))
        self.visits.note(request, layout)
        if parameter(request.query, ANYWAY) is None and (refusal := await self._unless_whole(request, name, layout)):
            return refusal
        return await self._layouts.edit(request, name, layout) if layout.must_be_edited else None

    async def _unless_whole(self, request: Request, name: str, layout: Layout) -> Response | None:
        if not self._room.has_peers:
            return None
        files = await self._portal.shelf.items([name, *layout.needs])
        away = [each.name for each in files if each.is_away and goes_with_its_site(each.name, each.size_bytes)]
        wants = await self._wholes.wants_for(name, away)
        for want in wants:
            self._room.want(want, request)
        if not away or any(each.urgent for each in files if each.name == name):
            return None
        return self._room.not_yet(wants[0].name, with_query(request.path, request.query, ANYWAY))
