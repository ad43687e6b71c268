"""The resident's language: choosing it, and saying things in it."""

import contextlib
import functools
import gettext
import io
import math
from datetime import timedelta
from pathlib import Path
from typing import get_args

import jinja2
from babel import Locale, dates, units
from babel.messages import mofile, pofile

from onboard.rules.fields import members
from skycache.node_settings import Language

LANGUAGES: tuple[str, ...] = get_args(Language)
_HERE = Path(__file__).parent


def preferred(accept_language: str, fallback: str) -> str:
    weights: dict[str, float] = {}
    for member in members(accept_language.lower()):
        tag, _, weight = member.replace(" ", "").partition(";q=")
        with contextlib.suppress(ValueError):
            weights.setdefault(tag.partition("-")[0], float(weight or 1))
    offered = [language for language in weights if language in LANGUAGES and weights[language] > 0]
    return max(offered, key=weights.__getitem__, default=fallback)


def _size(size_bytes: float, locale: Locale) -> str:
    """In the decimal units that phones show."""
    for unit in ("kilobyte", "megabyte", "gigabyte"):
        size_bytes /= 1000
        if size_bytes < 999.5 or unit == "gigabyte":
            break
    amount = math.ceil(size_bytes) if unit == "kilobyte" else round(size_bytes, 1 if size_bytes < 10 else 0)
    return units.format_unit(amount, f"digital-{unit}", "short", locale=locale)


def _ago(age_s: float, locale: Locale) -> str:
    return dates.format_timedelta(
        timedelta(seconds=-min(max(age_s, 60), 1e10)), threshold=1, add_direction=True, locale=locale
    )


@functools.cache
def templates(language: str) -> jinja2.Environment:
    compiled, locale = io.BytesIO(), Locale(language)
    with (_HERE / "locales" / f"{language}.po").open("rb") as file:
        mofile.write_mo(compiled, pofile.read_po(file))
    compiled.seek(0)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "templates"),
        extensions=["jinja2.ext.i18n"],
        autoescape=True,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.install_gettext_translations(gettext.GNUTranslations(compiled), newstyle=True)  # type: ignore[attr-defined]
    environment.filters |= {
        "size": functools.partial(_size, locale=locale),
        "ago": functools.partial(_ago, locale=locale),
    }
    names = {code: (Locale(code).display_name or code).capitalize() for code in LANGUAGES}
    environment.globals |= {"language": language, "direction": locale.text_direction, "languages": names}
    return environment
