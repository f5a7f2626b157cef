"""Excel and OpenDocument workbooks, which are read whole."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from cvxbmal.core.errors import InputError, listing, suggest
from cvxbmal.tables.codes import LONG
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.formats.interface import Contents, ReadOptions
from cvxbmal.tables.reading.foot import FOOT_RECORDS, footnotes, summary_rows
from cvxbmal.tables.reading.head import find_head, head_length
from cvxbmal.tables.reading.records import Record, skip_notes
from cvxbmal.tables.reading.unpacking import Unpacked

_Row = tuple[int, list[Any]]
# One stray cell far from the table makes a small file a vast rectangle, each of whose cells takes this much.
_CELL_BYTES = 8


def read_workbook(file: Unpacked, options: ReadOptions) -> Contents:
    name = file.name
    rows, notes = _only_sheet(file, options.sheet)
    top = rows[: head_length(options.header)]
    head = find_head(_records(top), options.header, name)
    header = dict(top)[head.header.line] if head.header and len(head.names) > 1 else None
    below = rows[head.start :]
    rows = [row for row in below if row[1] != header]
    notes += head.notes + skip_notes(len(below) - len(rows), "repeat", f"of the header among the rows of {name}")
    remarks, about_remarks = footnotes(_records(rows[-FOOT_RECORDS:]), head.body, name)

    def columns(count: int) -> pa.Table:
        places = range(len(head.names))
        return pa.table({str(j): column_of([cells[j] for _, cells in rows[:count]], options.decimal) for j in places})

    table = columns(len(rows) - remarks)
    ending = pa.table({key: table[key][-FOOT_RECORDS:].cast(pa.string()) for key in table.column_names})
    summaries, about_summaries = summary_rows(ending, table.column, len(table), name) if len(table) else (0, [])
    table = columns(len(table) - summaries) if summaries else table
    skipped = head.skipped if head.skipped or len(table) < len(rows) else None
    return replace(Contents.of(table), names=head.names, skipped=skipped, notes=notes + about_remarks + about_summaries)


def sheet_records(file: Unpacked) -> dict[str, list[Record]]:
    """Return the records of each visible sheet that is filled."""
    return {title: _records(_rows(sheet)) for title, sheet in _filled_sheets(file, None)[0].items()}


def _only_sheet(file: Unpacked, wanted: str | None) -> tuple[list[_Row], list[str]]:
    sheets, hidden = _filled_sheets(file, wanted)
    if len(sheets) > 1:
        raise InputError(f"{file.name} has the sheets {listing(list(map(repr, sheets)))}: pass --sheet.")
    notes = [f"In {file.name}, hidden sheets were not read: {listing(list(map(repr, hidden)))}."] if hidden else []
    return [row for sheet in sheets.values() for row in _rows(sheet)], notes


def _filled_sheets(file: Unpacked, wanted: str | None) -> tuple[dict[str, Any], list[str]]:
    """Return the sheet that was asked for, or else the visible ones; and the names of hidden ones that were left."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with file.path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    if wanted is not None and wanted not in book.sheet_names:
        raise InputError(f"{file.name} has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted else book.sheet_names)}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    file.require_within_limit(_CELL_BYTES * sum(sheet.height * sheet.width for sheet in filled.values()))
    shown = {each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible}
    visible = {name: sheet for name, sheet in filled.items() if name in shown} or filled
    return visible, [name for name in filled if name not in visible]


def _rows(sheet: Any) -> list[_Row]:
    rows = enumerate(sheet.to_python(), sheet.start[0] + 1)
    return [
        (line, cells)
        for line, cells in rows
        if cells.count("") < len(cells) and any(str(cell).strip() for cell in cells)
    ]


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
