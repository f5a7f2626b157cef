"""Excel and OpenDocument workbooks, which are read whole."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.tables.codes import LONG
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.pieces import MemoryPiece
from cvxbmal.tables.reading.foot import FOOT_RECORDS, footnotes, summary_rows
from cvxbmal.tables.reading.head import HEAD_RECORDS, find_head
from cvxbmal.tables.reading.records import Record

_Row = tuple[int, list[Any]]


def read_workbook(request: Request) -> Contents:
    name, notes = request.name, request.notes
    sheets, hidden = _filled_sheets(request)
    if len(sheets) > 1:
        raise InputError(f"{name} has the sheets {listing([repr(title) for title in sheets])}: pass --sheet.")
    if hidden:
        notes.append(f"In {name}, hidden sheets were not read: {listing([repr(title) for title in hidden])}.")
    rows = [row for sheet in sheets.values() for row in _rows(sheet)]
    most = HEAD_RECORDS + (0 if isinstance(request.header, bool) else request.header)
    head = find_head(_records(rows[:most]), request.header, name)
    notes += head.notes
    header, rows = head.header and dict(rows[:most])[head.header.line], rows[head.start :]
    if len(head.names) > 1 and (repeats := sum(cells == header for _, cells in rows)):
        notes.append(f"Skipped {counted(repeats, 'repeat')} of the header among the rows of {name}.")
        rows = [row for row in rows if row[1] != header]
    before = len(rows)
    rows = rows[: len(rows) - footnotes(_records(rows[-FOOT_RECORDS:]), head.body, name, notes)]

    def columns(rows: list[_Row]) -> pa.Table:
        places = range(len(head.names))
        return pa.table({str(j): column_of([cells[j] for _, cells in rows], request.decimal) for j in places})

    table = columns(rows)
    ending = pa.table({key: table[key][-FOOT_RECORDS:].cast(pa.string()) for key in table.column_names})
    if rows and (count := summary_rows(ending, table.column, len(rows), name, notes)):
        table = columns(rows[:-count])
    skipped = head.skipped if head.skipped or len(table) < before else None
    return Contents(head.names, table.schema, [MemoryPiece(table)], [len(table)], skipped=skipped)


def sheet_records(request: Request) -> dict[str, list[Record]]:
    """Return the records of each visible sheet that is filled."""
    return {title: _records(_rows(sheet)) for title, sheet in _filled_sheets(request)[0].items()}


def _filled_sheets(request: Request) -> tuple[dict[str, Any], list[str]]:
    """Return the sheet that was asked for, or else the visible ones; and the names of hidden ones that were left."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with request.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if request.sheet is not None and request.sheet not in book.sheet_names:
        raise InputError(f"{request.name} has no sheet {request.sheet!r}. {suggest(request.sheet, book.sheet_names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in ([request.sheet] if request.sheet else book.sheet_names)}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    shown = {each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible}
    visible = {name: sheet for name, sheet in filled.items() if name in shown} or filled
    return visible, [name for name in filled if name not in visible]


def _rows(sheet: Any) -> list[_Row]:
    rows = enumerate(sheet.to_python(), sheet.start[0] + 1)
    return [(line, cells) for line, cells in rows if any(str(cell).strip() for cell in cells)]


def _records(rows: Sequence[_Row]) -> list[Record]:
    lines = [line for line, _ in rows]
    return [
        Record(line, [_spelled(cell, None) for cell in cells], line > before + 1)
        for (line, cells), before in zip(rows, [*lines[:1], *lines], strict=False)
    ]


def column_of(cells: list[Any], decimal: str | None) -> pa.Array:
    """Return typed cells as floats if all are numbers that floats hold, and otherwise as text."""
    if all(cell in ("", None) or type(cell) is float or (type(cell) is int and abs(cell) < LONG) for cell in cells):
        return pa.array([None if cell in ("", None) else float(cell) for cell in cells], pa.float64())
    return pa.array([_spelled(cell, decimal) for cell in cells], pa.string())


def _spelled(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    text = as_text(cell)
    if not isinstance(cell, float):
        return text
    # A typed number has one meaning, and keeps it among text: 2.185 could be thousands, but 2.1850 cannot.
    return (text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))).replace(".", decimal or ".")
