"""The directory's records and its list of content types, from their bytes."""

import re
import struct
from typing import NamedTuple

from skycache.protocol.zim_header import malformed

MAX_RECORD_BYTES = 16 << 10
MAX_TYPE_LIST_BYTES = 64 << 10
MAX_REDIRECTS = 32
REDIRECT = 0xFFFF
OBSOLETE = (0xFFFE, 0xFFFD)  # link targets and deleted entries, which have no content

_FIELDS = struct.Struct("<Hxc4xII")
_CONTENT_TYPE = re.compile(rb"[\w.+-]{1,64}/[\w.+-]{1,128}( *;[ -~]{0,200})?")


class Record(NamedTuple):
    namespace: bytes
    path: bytes
    title: bytes
    kind: int  # a place in the list of content types, or REDIRECT, or one of OBSOLETE
    target: int  # the cluster that holds it, or the entry that it redirects to
    blob: int


def parse_record(data: bytes, offset: int = 0) -> Record | None:
    """None if it does not end within `data`, or within MAX_RECORD_BYTES."""
    if offset + _FIELDS.size > len(data):
        return None
    kind, namespace, target, blob = _FIELDS.unpack_from(data, offset)
    path_start = offset + (12 if kind == REDIRECT else 8 if kind in OBSOLETE else 16)
    path_end = data.find(0, path_start, offset + MAX_RECORD_BYTES)
    title_end = data.find(0, path_end + 1, offset + MAX_RECORD_BYTES)
    if path_end < 0 or title_end < 0:
        return None
    path = data[path_start:path_end]
    return Record(namespace, path, data[path_end + 1 : title_end] or path, kind, target, blob)


def parse_types(data: bytes) -> list[str]:
    """Each is safe to put in a header."""
    if data.startswith(b"\0"):
        return []
    names, ending, _ = data.partition(b"\0\0")
    if not ending:
        raise malformed("its list of content types has no end")
    return [
        name.decode().rstrip() if _CONTENT_TYPE.fullmatch(name) else "application/octet-stream"
        for name in names.split(b"\0")
    ]


def is_article(content_type: str, *, is_listed: bool) -> bool:
    """A page, or a document or film that the archive lists among its articles."""
    if is_listed:
        return not content_type.startswith(("image/", "font/", "text/css")) and "javascript" not in content_type
    return content_type.startswith(("text/html", "application/xhtml"))


def one_line(text: bytes, max_letters: int) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text[: 4 * max_letters].decode(errors="replace")).split())[
        :max_letters
    ]
