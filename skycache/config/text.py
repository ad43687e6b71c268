"""The one place that turns a file that a person saved into text."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from skycache.config.cautions import caution
from skycache.config.code_pages import likeliest_code_page
from skycache.config.units import format_size
from skycache.errors import UserError

MAX_FILE_BYTES = 4 << 20

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise UserError(f"{path} is over the limit of {format_size(MAX_FILE_BYTES)}; check that it is the right file")
    return data


def decode(data: bytes, path: Path, declared: str | None = None) -> str:
    """The text with `\\n` line ends, in whatever Unicode form it was saved, or in the code page that it declares."""
    encoding = encoding_of(data)
    try:
        text = data.decode(declared if declared and encoding == "utf-8" and "utf" not in declared.lower() else encoding)
    except (UnicodeError, LookupError) as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise UserError(f"{path}, line {line}: this is not Unicode text; save the file as UTF-8") from None
    return re.sub("\r{0,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def guessed_encoding(data: bytes, path: Path) -> str | None:
    """The code page of text that is not Unicode, if one fits. No file says which, so the guess is shown."""
    if encoding_of(data) != "utf-8" or data.startswith(codecs.BOM_UTF8):
        return None
    try:
        data.decode()
    except UnicodeError:
        if code_page := likeliest_code_page(data):
            examples = dict.fromkeys(word for word in re.findall(r"\w+", data.decode(code_page)) if not word.isascii())
            shown = f", which gives {listed([f'{word!r:.40}' for word in examples], 4)}" if examples else ""
            caution(f"{path} is read as {code_page}{shown}; if that is wrong, save it as UTF-8")
        return code_page
    return None


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def printable(text: str) -> str:
    """Someone else's text, made safe for a terminal."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def words_of(text: str) -> list[str]:
    """In lower case and without accents, however they were joined: `noFly_Zone2` is no, fly, zone, 2."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if unicodedata.category(c) not in ("Mn", "Mc", "Cf"))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", plain)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def listed(items: Sequence[str], most: int = 12, between: str = ", ") -> str:
    return between.join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
