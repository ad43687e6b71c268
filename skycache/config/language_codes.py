"""Language codes, as phones send them and as translators name their files."""

import re
from collections.abc import Iterable
from typing import NamedTuple

BUILT_IN = ("en", "es", "fr", "ar")

_CODE = re.compile(r"([a-z]{2,3})(?:-([a-z]{4}))?(?:-([a-z]{2}|[0-9]{3}))?")
_MODIFIERS = {"latin": "latn", "cyrillic": "cyrl", "arabic": "arab", "devanagari": "deva"}  # gettext's sr@latin


class Code(NamedTuple):
    language: str
    script: str = ""
    region: str = ""

    def __str__(self) -> str:
        return "-".join(filter(None, self))


def parse_code(text: str, *, whole: bool = True) -> Code | None:
    """Unless it must be `whole`, variants and extensions may follow, and are dropped."""
    plain, _, modifier = text.strip().lower().replace("_", "-").partition("@")
    plain = re.sub(r"\.utf-?8$", "", plain)
    match = _CODE.fullmatch(plain) if whole else re.match(f"{_CODE.pattern}(?:-|$)", plain)
    if not match or (whole and modifier and modifier not in _MODIFIERS):
        return None
    return Code(match[1], (match[2] or _MODIFIERS.get(modifier, "")).title(), (match[3] or "").upper())


def language_code(text: object) -> str:
    if not (code := parse_code(str(text))):
        raise ValueError(f"{text!r:.60} is not a language's code; write it like fr, sw or pt-BR")
    return str(code)


def lack_of(language: str, added: Iterable[Code]) -> str | None:
    """What to say if the portal's `language` is neither built in nor added."""
    codes = list(dict.fromkeys([*BUILT_IN, *map(str, added)]))
    if any(code.partition("-")[0] == language.partition("-")[0] for code in codes):
        return None
    return f"the language {language} has no translation; choose one of {', '.join(codes)}, or add {language}.po"
