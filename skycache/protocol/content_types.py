"""What kind of content a file is, by its name and by how it begins."""

import codecs
import mimetypes
import re

from skycache.config.code_pages import code_page_of_prose
from skycache.config.text import encoding_of

UNKNOWN = "application/octet-stream"
ZIM = "application/x-zim"
UNREADABLE = "unknown-8bit"  # the charset of text that no encoding makes words of
GZIPPED = "; coding=gzip"  # in a manifest's type; it is served as Content-Encoding

_OFFICE, _OPEN = "application/vnd.openxmlformats-officedocument", "application/vnd.oasis.opendocument"
_SUFFIXES = {
    "application/atom+xml": "atom",
    "application/cap+xml": "cap",
    "application/dash+xml": "mpd",
    "application/epub+zip": "epub",
    "application/geo+json": "geojson",
    "application/geopackage+sqlite3": "gpkg",
    "application/gpx+xml": "gpx",
    "application/gzip": "gz tgz",
    "application/json": "map topojson",
    "application/ld+json": "jsonld",
    "application/rss+xml": "rss",
    "application/rtf": "rtf",
    "application/vnd.android.package-archive": "apk",
    "application/vnd.comicbook+zip": "cbz",
    "application/vnd.google-earth.kml+xml": "kml",
    "application/vnd.google-earth.kmz": "kmz",
    "application/vnd.mapbox-vector-tile": "mvt",
    "application/vnd.ms-excel.sheet.macroEnabled.12": "xlsm",
    "application/vnd.ms-fontobject": "eot",
    "application/vnd.pmtiles": "pmtiles",
    "application/vnd.rar": "rar",
    "application/vnd.sqlite3": "mbtiles sqlite",
    "application/x-7z-compressed": "7z",
    "application/x-bzip2": "bz2",
    "application/x-mobipocket-ebook": "mobi",
    "application/x-protobuf": "pbf",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml xht",
    "application/xslt+xml": "xsl xslt",
    f"{_OFFICE}.presentationml.presentation": "pptx",
    f"{_OFFICE}.presentationml.slideshow": "ppsx",
    f"{_OFFICE}.spreadsheetml.sheet": "xlsx",
    f"{_OFFICE}.wordprocessingml.document": "docx",
    f"{_OPEN}.graphics": "odg",
    f"{_OPEN}.presentation": "odp",
    f"{_OPEN}.spreadsheet": "ods",
    f"{_OPEN}.text": "odt",
    ZIM: "zim",
    "audio/3gpp": "3ga",
    "audio/amr": "amr",
    "audio/amr-wb": "awb",
    "audio/flac": "flac",
    "audio/midi": "mid midi",
    "audio/mp4": "m4a m4b",
    "audio/ogg": "ogg oga opus spx",
    "audio/webm": "weba",
    "audio/x-matroska": "mka",
    "audio/x-mpegurl": "m3u",
    "audio/x-ms-wma": "wma",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/apng": "apng",
    "image/jpeg": "jfif",
    "image/jxl": "jxl",
    "image/svg+xml": "svgz",
    "image/vnd.djvu": "djvu djv",
    "image/webp": "webp",
    "text/calendar": "ics",
    "text/html": "shtml",
    "text/javascript": "js mjs cjs",
    "text/plain": "md markdown rst srt text log",
    "text/vcard": "vcf",
    "video/3gpp": "3gp 3gpp",
    "video/3gpp2": "3g2 3gpp2",
    "video/iso.segment": "m4s",
    "video/mp2t": "ts mts m2ts",
    "video/mp4": "m4v",
    "video/ogg": "ogv",
    "video/x-flv": "flv",
    "video/x-matroska": "mkv",
    "video/x-ms-wmv": "wmv",
}
# Python's built-in table, not the machine's, so that every node gives a file the same type.
_TYPES = {suffix[1:]: each for suffix, each in mimetypes.MimeTypes().types_map[True].items() if suffix != ".pl"}
_TYPES |= {suffix: each for each, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}

_SIGNATURES = {
    rb"%PDF-": "application/pdf",
    rb"\x89PNG": "image/png",
    rb"\xff\xd8\xff[\xdb\xe0-\xef]": "image/jpeg",
    rb"GIF8[79]a": "image/gif",
    rb"RIFF....WEBP": "image/webp",
    rb"RIFF....WAVE": "audio/x-wav",
    rb"....ftyp3g": "video/3gpp",
    rb"....ftypM4A": "audio/mp4",
    rb"....ftypavif": "image/avif",
    rb"....ftyp(iso|mp4|M4V)": "video/mp4",
    rb"\x1a\x45\xdf\xa3": "video/webm",
    rb"OggS": "audio/ogg",
    rb"ID3[\x02-\x04]": "audio/mpeg",
    rb"#!AMR\n": "audio/amr",
}
_PREAMBLE = r"(?:\s|<\?xml[^>]*>|<!--.*?-->)*+"
_TEXT_SIGNATURES = {
    _PREAMBLE + r"<(!doctype\s+html|html|head|body|meta|title|script|link|div|h[1-6]|p)[\s>]": "text/html",
    _PREAMBLE + r"<(!doctype\s+)?svg[\s>]": "image/svg+xml",
    r"\s*<\?xml": "text/xml",
    r"(?:\s|/\*.*?\*/)*+(@(charset|font-face|import|media)\b|[.#:*\w][^{};=\"']*+\{[\s\w-]++:)": "text/css",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_IN_UTF8 = re.compile("[a-z][\xe0-\xff]|[\xe0-\xff][a-z]|[^\x00-\x7f]{4}")  # more than chance would give
# An editor that saves a page in a code page leaves its claim to be UTF-8 standing.
_OWN_CHARSET = re.compile(rb"""(?:<meta[^>]{1,200}charset|<\?xml[^>]{1,200}encoding)(?![="' ]*utf-?8)""", re.IGNORECASE)
_PROSE = ("text/plain", "text/html", "text/csv", "text/tab-separated-values", "text/vtt", "text/vcard")
_MAY_BE_GZIPPED = re.compile(r"text/|.*(xml|json|protobuf|vector-tile)$")
_LOOKED_AT_BYTES = 8192


def _by_suffix(leaf: str) -> str | None:
    stem, _, suffix = leaf.rpartition(".")
    return _TYPES.get(suffix.lower()) if stem else None


def _by_name(name: str) -> str | None:
    """wget keeps a query in the name, after `?` or, on Windows, `@`. A browser that saves a page adds `.download`."""
    leaf = name.rpartition("/")[2]
    return _by_suffix(leaf) or _by_suffix(re.split(r"[?@]|\.download$", leaf)[0])


def content_type_of(name: str) -> str:
    return _by_name(name) or UNKNOWN


def corrected(name: str, content_type: str) -> str:
    """The first release's manifests are signed as they are, and it knew few types."""
    return (_by_name(name) or content_type) if content_type in (UNKNOWN, "audio/3gpp", "audio/3gpp2") else content_type


def charset_of(data: bytes) -> str | None:
    """Of the beginning of a text. None if it is no text at all."""
    if (encoding := encoding_of(data)) != "utf-8" or (data.isascii() and b"\0" not in data[:_LOOKED_AT_BYTES]):
        return encoding.replace("16-", "16")
    spaces = [data[at:_LOOKED_AT_BYTES:2].count(0) for at in (0, 1)]  # and digits, in UTF-16 with no mark
    if max(spaces) > 8 * min(spaces):
        return "utf-16be" if spaces[0] > spaces[1] else "utf-16le"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data)
    strays = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - strays >= max(1, 4 * strays):  # as after a bad paste
        return "utf-8"
    if not is_text(data):
        return None
    is_mixed = any(_IN_UTF8.search(line) for line in text.splitlines() if "\ufffd" not in line)
    return (not is_mixed and code_page_of_prose(data)) or UNREADABLE


def is_text(data: bytes) -> bool:
    """In an encoding that ASCII is part of."""
    return not _CONTROL.search(data[:_LOOKED_AT_BYTES].decode("latin-1"))


def _by_content(name: str, beginning: bytes) -> str:
    if found := next((each for start, each in _SIGNATURES.items() if re.match(start, beginning, re.DOTALL)), None):
        return found
    if not beginning or not is_text(beginning):
        return UNKNOWN
    text = beginning[:_LOOKED_AT_BYTES].removeprefix(codecs.BOM_UTF8).decode("latin-1")
    found = next((each for start, each in _TEXT_SIGNATURES.items() if re.match(start, text, re.I | re.DOTALL)), None)
    return found or (UNKNOWN if re.search(r"\.[A-Za-z0-9]{1,8}$", name) else "text/plain")


def described(name: str, beginning: bytes, *, is_all: bool) -> str:
    """With its encoding, since browsers guess a code page for undeclared text, which garbles every other script."""
    content_type = _by_name(name) or _by_content(name, beginning)
    if beginning.startswith(b"\x1f\x8b\x08") and _MAY_BE_GZIPPED.match(content_type):
        return content_type + GZIPPED
    if not content_type.startswith("text/") or (is_all and beginning.isascii() and is_text(beginning)):
        return content_type
    charset = charset_of(beginning)
    # A script or a style sheet is in the code page of its page, which the browser knows.
    is_guess = not (charset or "").startswith("utf")
    if is_guess and (content_type not in _PROSE or _OWN_CHARSET.search(beginning, 0, _LOOKED_AT_BYTES)):
        return content_type
    return f"{content_type}; charset={charset}" if charset else content_type


def declared_charset(content_type: str) -> str | None:
    return content_type.partition("; charset=")[2] or None


def decoded(data: bytes, charset: str | None) -> str:
    """For showing. `charset` is what its manifest declares."""
    charset = charset or charset_of(data) or "utf-8"
    try:
        return data.decode(charset.replace("windows-874", "cp874"), "replace").lstrip("\ufeff")
    except LookupError:
        return data.decode(errors="replace")
