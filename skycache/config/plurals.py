"""Which form of a translation goes with a number."""

import gettext
import re
from collections.abc import Callable
from typing import NamedTuple

from babel.messages.plurals import PLURALS

from skycache.config.language_codes import Code
from skycache.errors import UserError

_TRIED = range(1000)


class PluralRule(NamedTuple):
    forms: int
    formula: Callable[[int], int]

    def form(self, number: int) -> int:
        """Every language's rule repeats within a thousand, so a formula only meets numbers that it was tried on."""
        return self.formula(number if number in _TRIED else 900 + abs(number) % 100)

    def tells_the_number(self, form: int) -> bool:
        """Whether a form serves so few numbers that it need not give one, like "a minute"."""
        return sum(self.formula(number) == form for number in _TRIED) <= 2


ONE_FORM = PluralRule(1, lambda number: 0)
AS_IN_ENGLISH = PluralRule(2, lambda number: int(number != 1))


def stated_rule(header: str, where: str) -> PluralRule | None:
    """None if the header is missing, or is still the template's."""
    if not header or "INTEGER" in header or "EXPRESSION" in header:
        return None
    try:
        if match := re.fullmatch(r"nplurals\s*=\s*([1-9])\s*;\s*plural\s*=([^;]+);?", header):
            rule = PluralRule(int(match[1]), gettext.c2py(match[2].strip()))
            if all(0 <= rule.formula(number) < rule.forms for number in _TRIED):
                return rule
    except (ValueError, SyntaxError, ArithmeticError):
        pass
    raise UserError(
        f"{where}: the header's Plural-Forms cannot be followed; remove it, or write it like "
        "nplurals=2; plural=(n != 1);"
    )


def likely_rule(code: Code, forms: int, where: str) -> PluralRule:
    """For a file that states none, by how many forms its translator wrote."""
    known = PLURALS.get(f"{code.language}_{code.region}") or PLURALS.get(code.language)
    if known and known[0] == forms:
        return PluralRule(forms, gettext.c2py(known[1]))
    if forms > 2:
        raise UserError(f"{where}: nothing says which numbers these {forms} forms are for; add a Plural-Forms header")
    return AS_IN_ENGLISH if forms == 2 else ONE_FORM
