"""The sheets of an Excel or OpenDocument workbook, opened within limits."""

import io
import re

from skycache.config.archives import is_zip, unpacked

MAX_CELLS = 2_000_000
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]{0,200}?\br=["']([A-Za-z]{1,8})(\d{1,12})[^<>]{0,200}(?<!/)>(?!</)""")
_OPEN_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell)?(?=[\s/>])([^<>]*)")


def is_workbook(data: bytes) -> bool:
    names = (b"xl/workbook.xml", b"xl/workbook.bin", b"opendocument.spreadsheet", b"content.xml")
    return data.startswith(_OLD_EXCEL) or (is_zip(data) and any(name in data for name in names))


def sheets_of(data: bytes) -> dict[str, list[list[object]]]:
    """Each sheet's rows from the first, by its name, with hidden sheets last. Raises ValueError."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum  # few missions need it

    for name, content in unpacked(data).items() if is_zip(data) else ():
        if name.name == "workbook.bin":
            raise ValueError("this is a binary workbook; save it as .xlsx")
        # calamine makes room for every cell up to the farthest, so one stray value can ask for gigabytes.
        rows, columns = (_open_document_extent if name.name == "content.xml" else _excel_extent)(content)
        if rows * columns > MAX_CELLS:
            raise ValueError(
                f"a sheet has {rows:,} rows and {columns:,} columns, over the limit of {MAX_CELLS:,} cells; "
                "copy the list to a new workbook"
            )
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = sorted(workbook.sheets_metadata, key=lambda sheet: sheet.visible != SheetVisibleEnum.Visible)
        return {
            sheet.name: list(map(list, workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)))
            for sheet in sheets
            if sheet.typ == SheetTypeEnum.WorkSheet
        }
    except KeyboardInterrupt:
        raise
    except BaseException:  # a panic in calamine is no Exception
        raise ValueError("this workbook is damaged or has a password; save it again as .xlsx or CSV") from None


def _excel_extent(sheet: bytes) -> tuple[int, int]:
    rows = columns = 0
    for letters, row in _FILLED_CELL.findall(sheet):
        rows = max(rows, int(row))
        columns = max(columns, sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters.upper()))))
    return rows, columns


def _open_document_extent(content: bytes) -> tuple[int, int]:
    """Rows and cells come with a count of repeats, and empty ones fill the rest of each sheet."""
    rows = columns = row = column = 0
    for kind, attributes in _OPEN_TAG.findall(content):
        repeats = int(found[1]) if (found := re.search(rb"""-repeated=["'](\d{1,12})""", attributes)) else 1
        if not kind:
            row = 0
        elif kind == b"-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"value" in attributes:
                rows, columns = max(rows, row), max(columns, column)
    return rows, columns
