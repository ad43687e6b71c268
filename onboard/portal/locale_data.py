"""What Unicode's CLDR knows of a language, and what to do where it knows nothing."""

import contextlib
import math
from datetime import timedelta

from babel import Locale, UnknownLocaleError, dates, units
from babel.core import get_global

from skycache.config.language_codes import Code, parse_code

ENGLISH = Locale("en")


def modern(code: Code) -> Code:
    """By the code that phones use today: Dari's prs is fa-AF, and Tagalog's tl is fil."""
    alias = parse_code("no" if code.language == "nb" else get_global("language_aliases").get(code.language, ""))
    return Code(alias.language, code.script or alias.script, code.region or alias.region) if alias else code


def script_of(code: Code) -> str:
    """The one that it names, or else the usual one in its region."""
    likely = get_global("likely_subtags")
    full = parse_code(likely.get(f"{code.language}_{code.region}") or likely.get(code.language, ""))
    return code.script or (full.script if full else "")


def locale_of(code: Code) -> Locale | None:
    code = modern(code)
    for script, region in ((script_of(code), code.region), ("", code.region), (script_of(code), ""), ("", "")):
        if script or script_of(Code(code.language, "", region)) == script_of(code):
            with contextlib.suppress(UnknownLocaleError):
                return Locale(code.language, region or None, script or None)
    return None


def own_name(code: Code) -> str | None:
    if not (locale := locale_of(code)) or not (name := locale.languages.get(str(modern(code)).replace("-", "_"))):
        if not locale or not (name := locale.languages.get(locale.language)):
            return None
        details = filter(None, (locale.scripts.get(code.script), locale.territories.get(code.region)))
        name += "".join(f" ({detail})" for detail in details)
    return str(name[0].title() + name[1:])


def size(size_bytes: float, locale: Locale) -> str:
    """In the decimal units that phones show."""
    for unit in ("kilobyte", "megabyte", "gigabyte"):
        size_bytes /= 1000
        if size_bytes < 999.5 or unit == "gigabyte":
            break
    amount = math.ceil(size_bytes) if unit == "kilobyte" else round(size_bytes, 1 if size_bytes < 10 else 0)
    return units.format_unit(amount, f"digital-{unit}", "short", locale=locale)


def ago(age_s: float, locale: Locale) -> str:
    age = timedelta(seconds=-min(max(age_s, 60), 1e10))
    text = dates.format_timedelta(age, threshold=1, add_direction=True, locale=locale)
    return text if text and not text.startswith("-") else ago(age_s, ENGLISH)  # CLDR's stopgap is "-5 min"


def language_name(tag: str) -> str | None:
    """In that language, if the tag is the code of one."""
    return own_name(code) if (code := parse_code(tag)) else None
