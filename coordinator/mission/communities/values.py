"""Degrees, heights and counts, as people type them. Each reader raises ValueError with the cure."""

import re

from skycache.geo.maps.feature import METRES_PER_FOOT

Cell = str | float  # a workbook or a map knows which of its cells are numbers

_PART = r"\d+(?:[.,]\d+)?"
_DEGREES = re.compile(
    rf"([NSEW]?)([-+]?{_PART}(?:E[-+]?\d+(?=$))?)°?(?:(?<=°)({_PART})['′’]?(?:(?<!\d)({_PART})(?:\"|″|”|''|’’)?)?)?([NSEW]?)"
)
_UNIT = re.compile(
    r"(?:(FT|FEET|PIES|PIEDS|['′])|M|METERS?|METRES?|METROS|М)?\.?(?:A\.?M?\.?S\.?L\.?|MSL|S\.?N\.?M\.?)?$"
)
_WKT = re.compile(r"(?:SRID=4326;)?POINT ?Z? ?\((.*)\)", re.IGNORECASE)
_SIGNS = str.maketrans("−–－．٫，٬", "---..,,")
_UNKNOWN = {"", "-", "--", "—", "?", "NA", "N/A", "#N/A", "NAN", "NULL", "NONE", "UNKNOWN", "TBD", "TBC", "ND", "N.D."}


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _plain(text: str) -> str:
    """`float` reads the digits of every script, but only one minus and one point."""
    return re.sub(r"\s", "", text).lstrip("'").translate(_SIGNS).upper()


def is_unknown(cell: Cell) -> bool:
    return _plain(as_text(cell)) in _UNKNOWN


def degrees(cell: Cell, sides: str) -> float:
    """`sides` is NS or EW."""
    text = re.sub("[º˚]", "°", as_text(cell))
    text = re.sub(rf"(?<![\d.,])(\d{{1,3}})[ :](\d\d?)[ :]({_PART})", r"\1°\2'\3", text)  # 47 24 04.3
    text = re.sub(r"(?<![\d.,°])(\d{1,3}) (\d\d?[.,]\d+)", r"\1°\2", text) if "°" not in text else text  # 47 24.072
    match = _DEGREES.fullmatch(_plain(text).replace("O", "W"))  # oeste, ouest
    if match and (side := match[1] + match[5]) in ("", *sides) and not (match[2][0] == "-" and side):
        whole, minutes, seconds = (abs(float((part or "0").replace(",", "."))) for part in match.group(2, 3, 4))
        if minutes < 60 and seconds <= 60:
            return (whole + minutes / 60 + seconds / 3600) * (-1 if match[2][0] == "-" or side == sides[1] else 1)
    raise ValueError("write it in degrees, like 47.3977")


def position(cell: Cell, *, longitude_first: bool = False) -> tuple[float, float, float | None]:
    """Latitude, longitude and any height in one cell: a pair, a survey's geopoint, or well-known text."""
    text = as_text(cell).strip("[]() ") if not (point := _WKT.fullmatch(as_text(cell))) else point[1].strip()
    for between in (r"(?<=[\d°'′\"″ ][NS])[ ,;/]+", r",? (?=[EW] ?\d)", " ?[;/] ?", ", ", " ", ","):
        parts = re.split(between, text)
        if 2 <= len(parts) <= 4 and (between != "," or all("." in part for part in parts[:2])):
            latitude, longitude = parts[1::-1] if point or longitude_first else parts[:2]
            try:
                height_m = amount(parts[2], {"."}) if parts[2:] else None
                return degrees(latitude, "NS"), degrees(longitude, "EW"), height_m
            except ValueError:
                continue
    raise ValueError("write latitude and longitude in degrees, like 47.3977, 8.5456")


def amount(cell: Cell, decimal_marks: set[str], *, whole: bool = False) -> float:
    """`1,200` is settled by the decimal mark of the file's coordinates, or by people coming whole."""
    if not isinstance(cell, str):
        return cell
    number = re.sub("['’]", "", _plain(cell)).lstrip("~≈")
    if whole and re.fullmatch(r"\d\d?(,\d\d)+,\d{3}", number):  # lakhs
        number = number.replace(",", "")
    if grouped := re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", number):
        could_be_decimal = len(re.findall("[.,]", number)) == 1 and not whole
        if could_be_decimal and len(decimal_marks) != 1:
            raise ValueError("it could have thousands or decimals; write it with no separator")
        if not could_be_decimal or grouped[1] not in decimal_marks:
            number = number.replace(grouped[1], "")
    if not re.fullmatch(r"[-+]?\d+([.,]\d+)?(E[-+]?\d{1,2})?", number):
        raise ValueError("write a plain number")
    return float(number.replace(",", "."))


def height_m(cell: Cell, decimal_marks: set[str], *, in_feet: bool) -> float:
    """A unit in the cell outranks the heading's."""
    if isinstance(cell, str) and (unit := _UNIT.search(text := _plain(cell))) and unit[0]:
        cell, in_feet = text[: unit.start()], bool(unit[1]) or (in_feet and unit[0].startswith(("A", "MSL", ".")))
    height = amount(cell, decimal_marks)
    return round(height * METRES_PER_FOOT, 2) if in_feet else height
