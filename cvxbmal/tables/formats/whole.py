"""The formats that are read whole: workbooks, Stata and SAS."""

import datetime
import warnings
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.formats.request import Contents, Request
from cvxbmal.tables.header import column_names, header_position
from cvxbmal.tables.pieces import MemoryPiece


def read_workbook(request: Request) -> Contents:
    from python_calamine import CalamineWorkbook

    with request.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if request.sheet is not None and request.sheet not in book.sheet_names:
        raise InputError(f"{request.name} has no sheet {request.sheet!r}. {suggest(request.sheet, book.sheet_names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in ([request.sheet] if request.sheet else book.sheet_names)}
    filled = [name for name, sheet in sheets.items() if sheet.height][: 1 if request.first_sheet else None]
    if len(filled) > 1:
        raise InputError(f"{request.name} has the sheets {listing([repr(name) for name in filled])}: pass --sheet.")
    rows = [row for name in filled for row in sheets[name].to_python() if any(str(cell).strip() for cell in row)]
    if not rows:
        raise InputError(f"{request.name} is empty: it needs a header line and rows of data.")
    head = [list(map(as_text, row)) for row in rows[:60]]
    if first := header_position(head):
        request.notes.append(f"Skipped {counted(first, 'line')} above the header of {request.name}.")
    names, body = column_names(head[first], request.header, request.name), rows[first + request.header :]
    return _whole(pa.table({str(j): _sheet_column([row[j] for row in body]) for j in range(len(names))}), names)


def _sheet_column(cells: list[Any]) -> pa.Array:
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([cell.isoformat() if isinstance(cell, datetime.date) else as_text(cell) for cell in cells])


def read_stata(request: Request) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = pd.read_stata(request.path, convert_categoricals=False)
        with pd.read_stata(request.path, iterator=True) as reader:
            labelled = reader.read() if _has_distinct_labels(reader.value_labels()) else frame
    for name in labelled.select_dtypes("category"):
        # Labels on only some values, such as "refused" for 99, are words among numbers, and are treated as such.
        if not all(isinstance(level, str) for level in labelled[name].cat.categories):
            labelled[name] = labelled[name].astype(object).map(as_text)
    return _of_frame(labelled)


def _has_distinct_labels(labels: dict[str, dict[float, str]]) -> bool:
    return all(len(set(each.values())) == len(each) for each in labels.values())


def read_sas(request: Request) -> Contents:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = pd.read_sas(request.path, format="xport", encoding=request.encoding or "latin-1")
    return _of_frame(frame.replace(2.0**-260, 0.0))  # which is what pandas makes of the format's zero


def _of_frame(frame: pd.DataFrame) -> Contents:
    return _whole(pa.Table.from_pandas(frame, preserve_index=False), list(frame.columns))


def _whole(table: pa.Table, names: list[str]) -> Contents:
    return Contents(names, table.schema, [MemoryPiece(table)], [len(table)])
