"""The height limits that a file puts on a zone. A `Zone` has no heights, so they are only reported."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from skycache.config.text import words_of
from skycache.geo.maps.feature import METRES_PER_FOOT, text_of

_HEIGHT = r"alt(?:itude?|ura)?|height|hgt|hauteur|hohe|agl|amsl|vert(?:ical)?|ver ?dist"
_LOWER = re.compile(
    rf"\b(?:lower\w*|floor|plancher|untergrenze|(?:min\w*|bottom|base) ?(?:{_HEIGHT}|z)|(?:{_HEIGHT}|z) ?min\w*)\b"
)
_UPPER = re.compile(
    rf"\b(?:upper\w*|ceil\w*|plafond|techo|teto|obergrenze|(?:max\w*?|flug)?(?:{_HEIGHT})(?:max\w*|limit|ft|m)?"
    r"|max ?(?:z|elev\w*)|z ?max|^(?:top|limite?)(?: m| ft)?$)\b"
)
_ABOUT = re.compile(r"unit|uom|ref|datum|code|desc|mode|type")  # a key that says how to read a limit
_NO_LIMIT = re.compile(r"$|-|unl|no|null|n/a", re.IGNORECASE)
_NUMBER = r"\d+(?:[ ,]\d{3}(?!\d))*(?:[.,]\d+)?"
_IN_PROSE = re.compile(
    rf"\b(?:max\w*|ceiling|limit\w*|up to|below|under|above|higher than|restricted to|plafond|techo|{_HEIGHT})\b"
    r"[^\d.;]{0,25}?"
    rf"((?:{_NUMBER} ?(?:m|met(?:er|re|ro)s?|ft|feet)|FL ?\d+)\b(?: ?(?:agl|a?msl))?)"
    rf"|(?<![\d.,])({_NUMBER} ?(?:m|ft|feet) ?(?:agl|a?msl|max\w*|ceiling|limit))\b",
    re.IGNORECASE,
)
_UNITS_M = {
    "fl": 100 * METRES_PER_FOOT,
    "km": 1000,
    **dict.fromkeys(("ft", "feet", "foot", "pieds", "pies"), METRES_PER_FOOT),
    **dict.fromkeys(("m", "metres", "meters", "metros", "dist", "fence"), 1),
}  # the last two are in autopilots' parameters
_DATUMS = {
    "above ground": {"agl", "gnd", "sfc", "ground"},
    "above sea level": {"amsl", "msl", "asl", "sea", "std", "fl"},
}
_OPENAIP = {"unit": {0: "m", 1: "ft", 6: "fl"}, "referenceDatum": {0: "gnd", 1: "msl", 2: "std"}}


class HeightLimit(NamedTuple):
    is_upper: bool
    height: str  # for people: "61 m above ground"

    def __str__(self) -> str:
        return f"{'up to' if self.is_upper else 'from'} {self.height}"


def height_limits(properties: dict[str, Any]) -> tuple[HeightLimit, ...]:
    keyed = {" ".join(words_of(key)): value for key, value in properties.items()}
    return tuple(dict.fromkeys(_keyed(keyed))) or tuple(dict.fromkeys(_in_prose(keyed)))


def _keyed(properties: dict[str, Any]) -> Iterator[HeightLimit]:
    about = {key: text_of(value) for key, value in properties.items() if _ABOUT.search(key) and key != "description"}
    for key, value in properties.items():
        is_upper = not _LOWER.search(key)
        if key in about or isinstance(value, bool) or (is_upper and not _UPPER.search(key)):
            continue
        if isinstance(value, dict):
            parts = (_OPENAIP.get(name, {}).get(part, part) for name, part in value.items() if name != "value")
            value = text_of([value.get("value"), *parts])
        # A unit may be in the value, in the key, or under a key of its own, for this limit or for both.
        own = [text for name, text in about.items() if name.split()[0] == key.split()[0]]
        both = [text for name, text in about.items() if not re.search("upper|lower", name)]
        if height := _height(text := text_of(value), [re.sub(r"(?<=\w)ft$", " ft", key), *own, *both]):
            yield HeightLimit(is_upper, height)
        elif is_upper and re.search("ceil|max|limit", key) and not _NO_LIMIT.match(text):
            yield HeightLimit(True, repr(text[:40]))  # a ceiling of 0, or one in words


def _in_prose(properties: dict[str, Any]) -> Iterator[HeightLimit]:
    for value in properties.values():
        if isinstance(value, str):
            for found in _IN_PROSE.finditer(value[:2000]):
                yield HeightLimit(True, _height(found[1] or found[2], []) or "0 m")


def _height(text: str, context: list[str]) -> str | None:
    """None for the ground, and for no limit."""
    if not (number := re.search(f"-?{_NUMBER}", text)):
        return None
    value = float(re.sub(r"[ ,](?=\d{3}(?!\d))", "", number[0]).replace(",", "."))
    if value <= 0:
        return None
    words = [word for each in (re.sub("['′]", " ft ", text), *context) for word in words_of(each)]
    unit_m = next((_UNITS_M[word] for word in words if word in _UNITS_M), None)
    datum = next((f" {datum}" for word in words for datum, names in _DATUMS.items() if word in names), "")
    height = f"{round(value * (unit_m or 1), 1):.10g} m{datum}"
    return height if unit_m else f"{height} (or {value * METRES_PER_FOOT:.0f} m, if it means feet)"
