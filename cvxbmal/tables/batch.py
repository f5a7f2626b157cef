"""The batch file: chosen rows, with a blank column for their responses. docs/batch-file.md is its format."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxbmal.core.arrays import Bools, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.tables.cells import folded, numbers, trimmed
from cvxbmal.tables.table import Table, load_table

ROW = "row"
RESPONSE = "response"

_FORMULA_START = ("=", "+", "-", "@")
# What a spreadsheet makes of text that it takes for a date or a time.
_DATE = re.compile(r"\d+[-/.:]\d+([-/.:]\d+)?([ T].*)?|\d+[- ][a-z]{3,9}([- ]\d+)?|[a-z]{3,9}[- ]\d+(, \d+)?", re.I)


def batch_bytes(table: Table, rows: Ints) -> bytes:
    """Return the content of the batch file for these rows of the table, counted from 0."""
    columns = {ROW: [str(row + 1) for row in rows]}
    for name in table.cells:
        cells = table.text(name, rows)
        columns[_header(name, table)] = cells if table.frame[name].dtype.kind == "f" else list(map(_inert, cells))
    columns[RESPONSE] = [""] * len(rows)
    stream = io.StringIO()
    csv.writer(stream).writerows([list(columns), *zip(*columns.values(), strict=True)])
    text = stream.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def read_rows(path: Path, table: Table) -> Ints:
    """Return the rows that a batch file lists, counted from 0, having checked any cells it repeats."""
    batch = load_table(path, decimal=table.decimal)
    by_name = {folded(name): name for name in batch.cells}
    if ROW not in by_name:
        raise InputError(f"{path} has no {ROW!r} column: it must list row numbers of the table, counted from 1.")
    listed = pd.to_numeric(batch.frame[by_name[ROW]], errors="coerce").to_numpy(dtype=float)
    wrong = np.flatnonzero(~((listed >= 1) & (listed <= len(table.frame)) & (listed == np.floor(listed))))
    if wrong.size:
        raise InputError(
            f"{path} lists row {batch.text(by_name[ROW], wrong[:1])[0]!r}, but {table.path} has rows 1 to "
            f"{len(table.frame):,}: check that the batch belongs to this table."
        )
    rows = listed.astype(np.intp) - 1
    repeated = rows[pd.Index(rows).duplicated()]
    if repeated.size:
        raise InputError(f"{path} lists row {repeated[0] + 1} more than once: keep one line for each row.")

    for name in table.cells:
        if (copy := by_name.get(folded(_header(name, table))) or by_name.get(folded(_renamed(name, table)))) is None:
            continue
        differs = np.flatnonzero(~_same(table.cells[name].take(rows), batch.cells[copy], table.decimal))[:1]
        if differs.size:
            raise InputError(
                f"{path} does not match {table.path}: in row {rows[differs[0]] + 1}, {name!r} is "
                f"{batch.text(copy, differs)[0]!r} in the batch but {table.text(name, rows[differs])[0]!r} in "
                "the table. Use the table that the batch was chosen from, in its original order."
            )
    return rows


def _renamed(name: str, table: Table) -> str:
    """Return the name under which a column of the table appears, clear of the batch file's own."""
    if folded(name) in (ROW, RESPONSE):
        name += " (table)"
        while name in table.cells:
            name += "_"
    return name


def _header(name: str, table: Table) -> str:
    return _inert(_renamed(name, table))


def _inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_START) or text.startswith(("\t", "\r")) else text


def _same(original: pa.ChunkedArray, copy: pa.ChunkedArray, decimal: str) -> Bools:
    """Compare cells, allowing for what a spreadsheet changes when it saves them."""
    original, copy = trimmed(original), trimmed(copy)
    value = numbers(original, decimal).to_numpy()
    same = np.zeros(len(value), dtype=bool)
    for mark in ".,":
        same |= np.isclose(numbers(copy, mark).to_numpy(), value, rtol=1e-5, atol=1e-9)
    for j in np.flatnonzero(~same):
        was, now = (folded((cells[j].as_py() or "").lstrip("'")) for cells in (original, copy))
        same[j] = (
            was == now
            or (now == "-" and not was)
            or (np.isnan(value[j]) and bool(_DATE.fullmatch(was) and _DATE.fullmatch(now)))
        )
    return same
