"""The first 80 bytes of a Kiwix archive, as wiki.openzim.org/wiki/ZIM_file_format gives them."""

import struct
from typing import NamedTuple

_FIELDS = struct.Struct("<4sHH16xIIQQQQI4xQ")
HEADER_BYTES = _FIELDS.size
_CHECKSUM_BYTES = 16
_NO_MAIN_PAGE = (1 << 32) - 1
_NO_TITLE_LIST = (0, (1 << 64) - 1)
JOIN = "join them first: cat NAME.zim?? > NAME.zim"
_IF_SPLIT = f"if it came in parts (.zimaa, .zimab, ...), {JOIN}"


class Damaged(Exception):
    """An archive that is malformed or passes a limit. The message is one line, and names the cause and the cure."""


def malformed(cause: str) -> Damaged:
    return Damaged(f"the archive is damaged ({cause}); copy or download it again")


class Header(NamedTuple):
    is_new_layout: bool  # all content is in namespace C, which addresses leave out
    entries: int
    clusters: int
    path_list_offset: int
    title_list_offset: int | None
    cluster_list_offset: int
    type_list_offset: int
    main_page: int | None
    end_offset: int  # of all but the checksum


def parse_header(beginning: bytes, size_bytes: int) -> Header:
    if not beginning.startswith(b"ZIM\x04"):
        raise Damaged(f"this is not a ZIM archive; download it again, or {_IF_SPLIT}")
    if min(len(beginning), size_bytes) < HEADER_BYTES:
        raise Damaged("the archive is cut short within its header; download it again")
    _, major, minor, entries, clusters, paths, titles, cluster_list, types, main, end = _FIELDS.unpack_from(beginning)
    if major not in (5, 6):
        raise Damaged(f"the archive is of ZIM version {major}.{minor}; get an edition of version 5 or 6")
    if types == HEADER_BYTES - 8:  # the oldest have no checksum, nor the field for it
        end = size_bytes
    elif end + _CHECKSUM_BYTES > size_bytes:
        whole_bytes = end + _CHECKSUM_BYTES
        raise Damaged(
            f"the archive is cut short, at {size_bytes:,} of {whole_bytes:,} bytes; download it again, or {_IF_SPLIT}"
        )
    titles = None if titles in _NO_TITLE_LIST else titles
    lists = {
        "paths": (paths, 8 * entries),
        "titles": (titles, 4 * entries),
        "clusters": (cluster_list, 8 * clusters),
        "content types": (types, 1),
    }
    for name, (offset, length) in lists.items():
        if offset is not None and not HEADER_BYTES - 8 <= offset <= end - length:
            raise malformed(f"its list of {name} lies outside it")
    main = None if main == _NO_MAIN_PAGE else main
    if main is not None and main >= entries:
        raise malformed("its main page is not among its entries")
    return Header(minor >= 1, entries, clusters, paths, titles, cluster_list, types, main, end)


def check_header(beginning: bytes, size_bytes: int) -> None:
    """Raise Damaged for whatever the first HEADER_BYTES and the size give away."""
    parse_header(beginning, size_bytes)
