"""Which published files make up a site. It follows from their names, so every member agrees and nothing is stored."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from skycache.protocol.content_types import content_type_of

INDEX_PAGES = (
    *(f"index.{suffix}" for suffix in ("html", "htm", "xhtml", "shtml", "php", "asp", "aspx")),
    *(f"default.{suffix}" for suffix in ("html", "htm", "asp", "aspx")),
)
LARGEST_PART_BYTES = 16 << 20
WHOLE_SHARE = 0.4  # of a store. A larger site is asked for file by file.

_NUMBER = r"(0|[1-9][0-9]{0,8})"
_TILE = re.compile(
    rf"(.*/)([12]?[0-9])/{_NUMBER}/{_NUMBER}((?:@2x)?\.(?:png|jpe?g|webp|avif|pbf|mvt)(?:\.tile)?)", re.IGNORECASE
)


class Tile(NamedTuple):
    folder: str
    zoom: int
    x: int
    y: int
    suffix: str


def tile_of(name: str) -> Tile | None:
    if found := _TILE.fullmatch(name):
        tile = Tile(found[1], int(found[2]), int(found[3]), int(found[4]), found[5])
        return tile if max(tile.x, tile.y) < 1 << tile.zoom else None
    return None


def parent_of(name: str) -> str:
    """Folders end with a slash, but for the top one, which is empty."""
    return name[: name.rfind("/") + 1]


def folders_above(name: str) -> Iterator[str]:
    """From the outermost, and without the top one."""
    return (name[: slash.end()] for slash in re.finditer("/", name))


def marked_folder(name: str) -> str | None:
    """The folder that this file makes a site, as its index page or as a map tile. The top one is never a site."""
    if name.rpartition("/")[2].lower() in INDEX_PAGES:
        return parent_of(name) or None
    return tile.folder if (tile := tile_of(name)) else None


def site_of(name: str, marked: Container[str]) -> str | None:
    return next((folder for folder in folders_above(name) if folder in marked), None)


def goes_with_its_site(name: str, size_bytes: int) -> bool:
    """A film or a large download would hold up all the pages, so it travels on its own."""
    return 0 < size_bytes <= 1 << 20 or (
        0 < size_bytes <= LARGEST_PART_BYTES and not content_type_of(name).startswith(("video/", "audio/"))
    )


def is_page(content_type: str) -> bool:
    return content_type.startswith(("text/html", "application/xhtml"))


def carrying_order(name: str, content_type: str) -> tuple[bool, int, str]:
    """Pages follow what they show, and the front page comes last of all."""
    return is_page(content_type), -name.count("/") if is_page(content_type) else 0, name
