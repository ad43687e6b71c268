"""The syntax of gettext's .po files. Babel's reader takes a line with a quote missing, and drops a letter of it."""

import codecs
import contextlib
import re
from dataclasses import dataclass, field
from pathlib import Path

from skycache.config.text import decode, encoding_of, guessed_encoding
from skycache.errors import UserError

_LINE = re.compile(r"(msgctxt|msgid_plural|msgid|msgstr(?:\[[0-9]\])?)?\s*(.*)")
_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"')
_ESCAPES = {"n": "\n", "t": "\t", "r": "", '"': '"', "'": "'", "\\": "\\"}


@dataclass
class Entry:
    is_fuzzy: bool
    texts: dict[str, str] = field(default_factory=dict)  # by keyword, in the file's order
    lines: dict[str, int] = field(default_factory=dict)

    @property
    def source(self) -> tuple[str, ...]:
        """The English, and its plural if it has one."""
        return tuple(self.texts[keyword] for keyword in ("msgid", "msgid_plural") if keyword in self.texts)

    @property
    def forms(self) -> list[str]:
        """The keywords of its translations."""
        return [keyword for keyword in self.texts if keyword.startswith("msgstr")]

    def next_keyword(self) -> str | None:
        """What may continue this entry, besides msgid_plural."""
        if "msgid" not in self.texts:
            return "msgid"
        if "msgid_plural" in self.texts:
            return f"msgstr[{len(self.forms)}]"
        return None if self.forms else "msgstr"


def text_of(data: bytes, path: Path) -> str:
    """Editors save in their own encoding and leave the header alone, so it counts only where Unicode fails."""
    with contextlib.suppress(UserError):
        return decode(data, path)
    if encoding_of(data) == "utf-8" and (declared := re.search(rb"charset=([\w-]+)", data)):
        with contextlib.suppress(UserError, LookupError):
            name = codecs.lookup(declared[1].decode()).name
            return decode(data, path, "cp1252" if name == "iso8859-1" else name)
    return decode(data, path, guessed_encoding(data, path))


def _unquoted(text: str, where: str) -> str:
    if not (match := _QUOTED.fullmatch(text)):
        if text.startswith('"') and text.endswith('"') and text.count('"') > 2:
            raise UserError(f'{where}: a quotation mark stands inside the text; write it as \\"')
        raise UserError(f'{where}: {text!r:.40} is not in straight quotes; write the line like msgstr "text"')
    if unknown := set(re.findall(r"\\(.)", match[1])) - set(_ESCAPES):
        raise UserError(f"{where}: \\{min(unknown)} means nothing here; write a backslash as \\\\")
    return re.sub(r"\\(.)", lambda escape: _ESCAPES[escape[1]], match[1])


def entries_of(text: str, path: Path) -> list[Entry]:
    entries: list[Entry] = []
    is_fuzzy = False
    for number, raw in enumerate(text.split("\n"), 1):
        # Editors of right-to-left text leave unseen marks at the ends of lines.
        line, where = raw.strip(" \t\u00a0\u200e\u200f\ufeff"), f"{path}, line {number}"
        if not line or line.startswith("#"):
            is_fuzzy = not line.startswith("#~") and (is_fuzzy or (line.startswith("#,") and "fuzzy" in line))
            continue
        match = _LINE.fullmatch(line)
        assert match
        keyword, words = match[1], _unquoted(match[2], where)
        if keyword in ("msgctxt", "msgid") and (not entries or entries[-1].forms):
            entries.append(Entry(is_fuzzy))
            is_fuzzy = False
        elif not entries:
            raise UserError(f"{where}: no msgid comes before this; start again from portal.pot")
        elif not keyword:
            entries[-1].texts[next(reversed(entries[-1].texts))] += words
            continue
        elif keyword != (due := entries[-1].next_keyword()) and (keyword, due) != ("msgid_plural", "msgstr"):
            raise UserError(f"{where}: {keyword} stands where {due or 'msgid'} should; compare it with portal.pot")
        entries[-1].texts[keyword], entries[-1].lines[keyword] = words, number
    if entries and not entries[-1].forms:
        raise UserError(f"{path}, line {max(entries[-1].lines.values())}: the file ends with no msgstr; add one")
    return entries


def header_of(entries: list[Entry]) -> tuple[dict[str, str], int]:
    """Its fields by their names in lower case, and its line."""
    for entry in entries:
        if entry.source == ("",):
            fields = (line.partition(":") for line in entry.texts["msgstr"].split("\n"))
            return {name.strip().lower(): value.strip() for name, _, value in fields}, entry.lines["msgstr"]
    return {}, 1
