"""Figures and names as they are written on a picture."""

import math
import unicodedata

from skycache.config.text import printable

_LETTER_PX = 7.2  # a generous mean, at 12 px
_MOST_LETTERS = 22


def round_step(least: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * times for times in (1, 2, 5, 10) if power * times >= least)


def format_length(length_m: float) -> str:
    return f"{length_m:.0f} m" if length_m < 999.5 else f"{length_m / 1000:,.1f}".removesuffix(".0") + " km"


def track_in_words(length_m: float, pad_amsl_m: float, top_amsl_m: float) -> str:
    across = f"{format_length(length_m)} long" if length_m >= 1 else "over its pad"
    return f"{across}, up to {top_amsl_m:,.0f} m above sea level and {top_amsl_m - pad_amsl_m:,.0f} m above its pad"


def shortened(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _MOST_LETTERS else f"{name[: _MOST_LETTERS - 1]}…"


def width_px(text: str) -> float:
    return _LETTER_PX * sum(1.7 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)
