"""Kiwix archives, written from the format's specification, in either layout."""

import hashlib
import itertools
import lzma
import struct
import zlib
from typing import NamedTuple

import zstandard


def _chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


ICON = b"".join(
    [
        b"\x89PNG\r\n\x1a\n",
        _chunk(b"IHDR", struct.pack(">IIBBBBB", 48, 48, 8, 2, 0, 0, 0)),
        _chunk(b"IDAT", zlib.compress((b"\0" + b"\x20\x80\x40" * 48) * 48)),
        _chunk(b"IEND", b""),
    ]
)
COMPRESSIONS = {
    "none": (1, bytes),
    "xz": (4, lambda data: lzma.compress(data, check=lzma.CHECK_CRC32, preset=0)),
    "zstd": (5, zstandard.compress),
}
NONE = 0xFFFFFFFF


class Item(NamedTuple):
    """In the old layout a path begins with its namespace, as in A/Water.html."""

    path: str
    content: bytes
    title: str = ""
    content_type: str = "text/html"

    @property
    def is_compressed(self):
        return not self.content_type.startswith(("image/", "video/", "audio/", "application/octet-stream"))


class Redirect(NamedTuple):
    path: str
    target: str
    title: str = ""


def _cluster(blobs, compression, extended):
    code, compress = COMPRESSIONS[compression] if isinstance(compression, str) else compression
    width = 8 if extended else 4
    offsets = itertools.accumulate(map(len, blobs), initial=width * (len(blobs) + 1))
    table = b"".join(offset.to_bytes(width, "little") for offset in offsets)
    return bytes([code | extended << 4]) + compress(table + b"".join(blobs))


def write_zim(
    path,
    entries,
    *,
    title="A test archive",
    description="Written by a test",
    language="eng",
    main=None,
    icon=ICON,
    layout="new",
    compression="zstd",
    title_lists=None,
    extended=False,
    cluster_bytes=1 << 20,
):
    """Write Items and Redirects to `path`, and return it. Pictures, sound and films are left uncompressed.

    `compression` is a name, or a code and a function. `title_lists` has any of "header", "v0" and "v1".
    """
    is_new = layout == "new"
    if title_lists is None:
        title_lists = ("header", "v0", "v1") if is_new else ("header",)
    prefix = "C/" if is_new else ""
    entries = [entry._replace(path=prefix + entry.path) for entry in entries]
    entries = [each._replace(target=prefix + each.target) if isinstance(each, Redirect) else each for each in entries]
    pages = {each.path for each in entries if isinstance(each, Item) and each.content_type.startswith("text/html")}
    articles = pages | {each.path for each in entries if isinstance(each, Redirect) and each.target in pages}
    metadata = {"Title": title, "Description": description, "Language": language, "Counter": f"text/html={len(pages)}"}
    entries += [Item(f"M/{name}", text.encode(), "", "text/plain") for name, text in metadata.items() if text]
    if icon and is_new:
        entries += [Item("M/Illustration_48x48@1", icon, "", "image/png")]
    elif icon:
        entries += [Item("I/favicon.png", icon, "", "image/png"), Redirect("-/favicon", "I/favicon.png")]
    main = main and prefix + main
    if main and is_new:
        entries.append(Redirect("W/mainPage", main))
        main = "W/mainPage"
    listings = {f"X/listing/titleOrdered/{name}": name for name in title_lists if name != "header"}
    entries += [Item(listing, b"", "", "application/octet-stream+zimlisting") for listing in listings]

    entries.sort(key=lambda entry: entry.path.encode())
    numbers = {entry.path: number for number, entry in enumerate(entries)}
    by_title = sorted(entries, key=lambda entry: (entry.path[0], (entry.title or entry.path[2:]).encode()))
    lists = {
        "v0": b"".join(struct.pack("<I", numbers[entry.path]) for entry in by_title),
        "v1": b"".join(struct.pack("<I", numbers[entry.path]) for entry in by_title if entry.path in articles),
    }
    types = sorted({entry.content_type for entry in entries if isinstance(entry, Item)})

    clusters, filling, records = [], {}, []
    for entry in entries:
        names = f"{entry.path[2:]}\0{entry.title}\0".encode()
        if isinstance(entry, Redirect):
            records.append(struct.pack("<HBcII", 0xFFFF, 0, entry.path[0].encode(), 0, numbers[entry.target]) + names)
            continue
        kind = compression if entry.is_compressed else "none"
        content = lists[listings[entry.path]] if entry.path in listings else entry.content
        number, filled = filling.get(kind, (None, 0))
        if number is None or filled + len(content) > cluster_bytes:
            number, filled = len(clusters), 0
            clusters.append(([], kind))
        filling[kind], blobs = (number, filled + len(content)), clusters[number][0]
        kind_of_content = types.index(entry.content_type)
        records.append(
            struct.pack("<HBcIII", kind_of_content, 0, entry.path[0].encode(), 0, number, len(blobs)) + names
        )
        blobs.append(content)

    body = bytearray(bytes(80) + "".join(f"{name}\0" for name in types).encode() + b"\0")

    def append(data):
        body.extend(data)
        return len(body) - len(data)

    cluster_offsets = [append(_cluster(blobs, kind, extended)) for blobs, kind in clusters]
    record_offsets = [append(record) for record in records]
    paths_at = append(struct.pack(f"<{len(records)}Q", *record_offsets))
    titles_at = append(lists["v0"]) if "header" in title_lists else (1 << 64) - 1
    clusters_at = append(struct.pack(f"<{len(clusters)}Q", *cluster_offsets))
    version = (6, 1) if is_new else (6 if extended else 5, 0)
    places = (paths_at, titles_at, clusters_at, 80, numbers.get(main, NONE), NONE, len(body))
    uuid = hashlib.md5(body).digest()
    body[:80] = struct.pack("<4sHH16sIIQQQQIIQ", b"ZIM\4", *version, uuid, len(records), len(clusters), *places)
    path.write_bytes(body + hashlib.md5(body).digest())
    return path
