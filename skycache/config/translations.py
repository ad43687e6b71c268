"""An operator's translations of the portal: finding them, and holding each against the template."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from skycache.config.cautions import caution
from skycache.config.language_codes import Code, parse_code
from skycache.config.plurals import ONE_FORM, PluralRule, likely_rule, stated_rule
from skycache.config.po import Entry, entries_of, header_of, text_of
from skycache.config.text import listed, read_bytes
from skycache.config.units import format_size
from skycache.errors import UserError

TEMPLATE = "portal.pot"
MOST_BYTES = 256 << 10
MOST_LANGUAGES = 40
MOST_LETTERS = 1000

Source = tuple[str, ...]  # a string in English, and its plural if it has one

_SUFFIX = re.compile(r"\.po(\.txt)?$", re.IGNORECASE)  # Notepad adds .txt
_PERCENT = re.compile(r"%%|%\((\w+)\)[sd]|(%\s*\([^)]{0,30}\)?[a-z]?|%[sd]\b)|%")


class Wording(NamedTuple):
    forms: tuple[str, ...]  # each ready for the % operator, or empty
    rule: PluralRule

    def of(self, number: int) -> str:
        form = self.rule.form(number)
        return self.forms[form] if form < len(self.forms) else ""


@dataclass(frozen=True)
class Translation:
    code: Code
    path: Path
    data: bytes
    header: dict[str, str]
    wordings: dict[Source, Wording]


@functools.cache
def _template() -> tuple[Source, ...]:
    text = (resources.files("skycache.mission") / TEMPLATE).read_text("utf-8")
    return tuple(entry.source for entry in entries_of(text, Path(TEMPLATE)) if entry.source != ("",))


def _without_quotes(source: Source) -> Source:
    """A code page may have had no place for the template's curly ones."""
    return tuple(re.sub("['\"?‘’“”]", "", text) for text in source)


def _code_of(path: Path, header: dict[str, str]) -> Code:
    named, stated = parse_code(_SUFFIX.sub("", path.name)), parse_code(header.get("language", ""))
    if named and stated and named.language != stated.language:
        caution(f"{path} is taken as {named} by its name, though its header says {stated}; if that is wrong, rename it")
    if not (code := named or stated):
        raise UserError(f"{path} does not say which language it is; name it by the code, like sw.po or pt_BR.po")
    return code


def _checked(text: str, source: Source, where: str, *, needs_number: bool) -> str:
    if not text.strip():
        return ""
    if len(text) > MOST_LETTERS:
        raise UserError(f"{where}: this translation is over {MOST_LETTERS:,} letters; shorten it")
    if "???" in text or "\ufffd" in text:
        raise UserError(f"{where}: letters were lost when this was saved; type them again, and save the file as UTF-8")
    known = {match[1]: match[0] for match in _PERCENT.finditer(" ".join(source)) if match[1]}
    missing = {name for name in known if name != "num" or needs_number}

    def mended(match: re.Match[str]) -> str:
        if match[1] in known:
            missing.discard(match[1])
            return known[match[1]]
        if match[1] or (match[2] and (known or not match[2][1].isspace())):
            cure = f"write {listed([*known.values()])} as the English has it" if known else "remove it"
            raise UserError(f"{where}: {match[0]!r} is not a placeholder of this string; {cure}")
        return match[0] if match[0] == "%%" else f"%{match[0]}"

    text = _PERCENT.sub(mended, text)
    if missing:
        raise UserError(f"{where}: the translation lacks {known[min(missing)]}; put it in as the English has it")
    return text


def _wording(entry: Entry, source: Source, path: Path, code: Code, rule: PluralRule | None) -> Wording:
    keywords, where = entry.forms, f"{path}, line {entry.lines['msgid']}"
    if len(source) == 1:
        rule = ONE_FORM
    rule = rule or likely_rule(code, len(keywords), where)
    if any(entry.texts[keyword] for keyword in keywords[rule.forms :]):
        caution(f"{where}: Plural-Forms allows {rule.forms}, so the later forms are not used; check the header")
    forms = (
        _checked(
            entry.texts[keyword],
            source,
            f"{path}, line {entry.lines[keyword]}",
            needs_number=not rule.tells_the_number(form),
        )
        for form, keyword in enumerate(keywords[: rule.forms])
    )
    return Wording(tuple(forms), rule)


def _quoted(sources: Iterable[Source]) -> str:
    return listed([repr(source[0] if len(source[0]) < 40 else f"{source[0][:36]}…") for source in sources], 5)


def _say_what_is_left(path: Path, wordings: dict[Source, Wording], fuzzy: list[int], unknown: list[int]) -> None:
    whole = {source for source, each in wordings.items() if sum(map(bool, each.forms)) == each.rule.forms}
    if left := [source for source in _template() if source not in whole]:
        caution(f"{path} leaves {len(left)} of {len(_template())} strings untranslated: {_quoted(left)}")
    for lines, why in (
        (fuzzy, 'marked fuzzy ("Needs work" in Poedit), so not used; check the wording, and remove the mark'),
        (unknown, f"the portal has no such msgid, so it is not used; copy the English from {TEMPLATE}"),
    ):
        if lines:
            caution(f"{path}, line{'s' * (len(lines) > 1)} {listed([*map(str, lines)])}: {why}")


def read_translation(path: Path) -> Translation:
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is not a file; give the path of a .po file")
    if len(data := read_bytes(path)) > MOST_BYTES:
        raise UserError(f"{path} is over the limit of {format_size(MOST_BYTES)}; translate only {TEMPLATE}")
    if not (entries := entries_of(text_of(data, path), path)):
        raise UserError(f"{path} has no strings; start from {TEMPLATE}, which `skycache examples` writes")
    header, header_line = header_of(entries)
    code = _code_of(path, header)
    rule = stated_rule(header.get("plural-forms", ""), f"{path}, line {header_line}")
    sources = {_without_quotes(each): each for each in _template()} | {each: each for each in _template()}
    wordings: dict[Source, Wording] = {}
    lines: dict[Source, int] = {}
    fuzzy, unknown = [], []
    for entry in entries:
        if entry.source == ("",) or not any(entry.texts[keyword].strip() for keyword in entry.forms):
            continue
        source, line = sources.get(entry.source) or sources.get(_without_quotes(entry.source)), entry.lines["msgid"]
        if entry.is_fuzzy:
            fuzzy.append(line)
        elif not source or "msgctxt" in entry.texts:
            unknown.append(line)
        elif source in lines:
            raise UserError(f"{path}, line {line}: this is translated on line {lines[source]} too; keep one")
        else:
            wordings[source], lines[source] = _wording(entry, source, path, code, rule), line
    _say_what_is_left(path, wordings, fuzzy, unknown)
    return Translation(code, path, data, header, wordings)


def files_in(folder: Path) -> list[Path]:
    """But for hidden ones, such as those that macOS leaves on a drive."""
    return sorted(path for path in folder.glob("[!.]*") if _SUFFIX.search(path.name))


def _add(translations: dict[Code, Translation], path: Path) -> None:
    if len(translations) == MOST_LANGUAGES:
        raise UserError(f"{path} is one more than the {MOST_LANGUAGES} languages that can be added; remove some")
    translation = read_translation(path)
    if other := translations.get(translation.code):
        raise UserError(f"{path} and {other.path} are both for {translation.code}; keep one")
    translations[translation.code] = translation


def read_translations(files: Iterable[Path]) -> list[Translation]:
    translations: dict[Code, Translation] = {}
    for path in files:
        _add(translations, path)
    return list(translations.values())


def usable_translations(paths: Iterable[Path]) -> list[Translation]:
    """From files and folders. For a node, which must serve on: a bad file is only a caution."""
    translations: dict[Code, Translation] = {}
    for path in paths:
        try:
            files = files_in(path) if path.is_dir() else [path]
        except OSError:
            files = [path]
        for file in files:
            try:
                _add(translations, file)
            except (UserError, OSError) as error:
                caution(f"a language is left out: {error}")
    return list(translations.values())
