"""The syntax of HTTP fields (RFC 9110 §5). Names are lower case, and values are Latin-1 text."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

Headers = tuple[tuple[str, str], ...]  # a reply's lines, in order
Fields = Mapping[str, str]  # repeated lines joined with commas

_HOP_BY_HOP = frozenset(
    ("connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade", "proxy-connection")
) | frozenset(("proxy-authenticate", "proxy-authentication-info", "proxy-authorization"))

_MEMBER = re.compile(r'(?:[^,"]|"(?:[^"\\]|\\.)*+"?)++')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?P<time>\d\d:\d\d:\d\d)"
_DATE_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) (?P<month>[a-z]{{3}}) (?P<year>\d{{4}}) {_TIME} gmt",
        rf"[a-z]{{3,6}}day, (?P<day>\d\d)-(?P<month>[a-z]{{3}})-(?P<year>\d\d) {_TIME} gmt",
        rf"[a-z]{{3}} (?P<month>[a-z]{{3}}) (?P<day>[ \d]\d) {_TIME} (?P<year>\d{{4}})",
    )
]
_LONGEST_S = 1 << 31


def joined(headers: Iterable[tuple[str, str]]) -> dict[str, str]:
    fields: dict[str, str] = {}
    for name, value in headers:
        fields[name] = f"{fields[name]}, {value}" if name in fields else value
    return fields


def without(headers: Iterable[tuple[str, str]], names: Iterable[str]) -> Headers:
    unwanted = frozenset(names)
    return tuple(line for line in headers if line[0] not in unwanted)


def members(text: str) -> list[str]:
    """A comma-separated list, where commas inside quotes do not count."""
    return [member for match in _MEMBER.findall(text) if (member := match.strip(" \t"))]


def end_to_end(headers: Headers) -> Headers:
    named = members(joined(headers).get("connection", "").lower())
    return without(headers, _HOP_BY_HOP.union(named))


def directives(text: str) -> dict[str, str]:
    """`no-cache, max-age=5` as `{"no-cache": "", "max-age": "5"}`. The first of two wins."""
    found: dict[str, str] = {}
    for member in members(text):
        name, _, value = member.partition("=")
        is_quoted = len(value) > 1 and value[0] == value[-1] == '"'
        found.setdefault(name.lower(), value[1:-1] if is_quoted else value)
    return found


def whole_number(text: str | None) -> int | None:
    if not text or not text.isascii() or not text.isdigit():
        return None
    digits = text.lstrip("0") or "0"
    return int(digits) if len(digits) < 19 else 1 << 62


def delta_s(text: str | None) -> int | None:
    number = whole_number(text)
    return None if number is None else min(number, _LONGEST_S)


def date_s(text: str | None) -> float | None:
    """Seconds since 1970. Only the three forms of RFC 9110 §5.6.7 are dates."""
    for form in _DATE_FORMS if text else ():
        if match := form.fullmatch((text or "").lower()):
            year = int(match["year"])
            if len(match["year"]) == 2:
                year += 2000 if year < 70 else 1900  # a fixed pivot: the node may not know today's date
            try:
                hour, minute, second = map(int, match["time"].split(":"))
                month = _MONTHS.index(match["month"]) + 1
                return datetime(year, month, int(match["day"]), hour, minute, min(second, 59), 0, UTC).timestamp()
            except ValueError:
                return None
    return None


def preferred_wait_s(request: Fields) -> int | None:
    """`Prefer: wait=N` (RFC 7240)."""
    for member in members(request.get("prefer", "")):
        name, _, value = member.partition(";")[0].partition("=")
        if name.strip().lower() == "wait":
            return delta_s(value.strip().strip('"'))
    return None
