"""Sizes and durations as people type and read them."""

import re
from fractions import Fraction

_NUMBER = r"(\d{1,18}(?:\.\d{1,9})?|\.\d{1,9})"
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmgt])(i?)b?|b|bytes?)?", re.ASCII)
_DURATION_PART = re.compile(_NUMBER + r"\s*([a-z]+)\s*", re.ASCII)
_SECONDS_BY_UNIT = {
    unit: seconds
    for seconds, units in (
        (0.001, "ms"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
    )
    for unit in units.split()
}


def _tidy(text: str) -> str:
    """A comma is a decimal one, unless three digits follow it: then it could be either, and is refused."""
    return re.sub(r"(?<=\d),(?!\d{3}(?!\d))(?=\d)", ".", " ".join(text.lower().split()))


def parse_size_bytes(text: str) -> int:
    """`500 MB` is decimal and `8GiB` is binary; a bare number is bytes."""
    match = _SIZE.fullmatch(_tidy(text))
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 8GiB, 1.5 GB or 500 MB")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix) + 1 if prefix else 0
    return int(Fraction(number) * (1024 if binary else 1000) ** power)


def parse_duration_s(text: str) -> float:
    """`90s`, `5 min`, `1h30m`; a bare number is seconds."""
    tidy = _tidy(text)
    if re.fullmatch(_NUMBER, tidy, re.ASCII):
        return float(tidy)
    parts = _DURATION_PART.findall(tidy)
    if not parts or _DURATION_PART.sub("", tidy) or any(unit not in _SECONDS_BY_UNIT for _, unit in parts):
        raise ValueError(f"{text!r} is not a duration; write it like 90s, 5min or 6h")
    return sum(float(number) * _SECONDS_BY_UNIT[unit] for number, unit in parts)


def format_size(size_bytes: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size_bytes < 1024 or unit == "TiB":
            break
        size_bytes /= 1024
    return f"{size_bytes:.1f}".removesuffix(".0") + f" {unit}"


def format_duration(duration_s: float) -> str:
    if duration_s < 120:
        return f"{duration_s:.0f} s"
    return f"{duration_s / 60:.0f} min" if duration_s < 7200 else f"{duration_s / 3600:.0f} h"
