"""The batch file: chosen rows, with a blank column for their responses. docs/batch-file.md is its format."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.tables.cells import folded, numbers, trimmed
from cvxbmal.tables.copies import same_cells
from cvxbmal.tables.files import open_table
from cvxbmal.tables.table import Table

ROW, STAMP, RESPONSE = "row", "cvxbmal", "response"

_STAMP = re.compile(r"v1 (pilot|optimal|robust) round=(\d{1,9}) size=([1-9]\d{0,14})(?: p=(\d(?:\.\d+)?(?:e-\d+)?))?")
_FORMULA_START = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Draw:
    """How a batch was chosen: its kind, its place among the rounds, and how many rows it had."""

    kind: str
    number: int
    size: int


GIVEN = Draw("given", 0, 0)


@dataclass(frozen=True)
class Lines:
    """The lines of a batch file that came from one draw. A probability is 1 if the row was not drawn at random."""

    draw: Draw
    rows: Ints
    probabilities: Floats
    responses: list[pd.Series]


def batch_bytes(table: Table, rows: Ints, draw: Draw, probabilities: Floats | None, response: str | None) -> bytes:
    """Return the content of the batch file for these rows of the table, counted from 0."""
    columns = {ROW: [str(row + 1) for row in rows]}
    for name, cells in table.cells(rows).items():
        if name != response:
            spelled = numbers(trimmed(_arrow(cells)), table.decimal).is_valid().to_pylist()
            columns[_header(name, table)] = [
                c if number else _inert(c) for c, number in zip(cells, spelled, strict=True)
            ]
    stamp = f"v1 {draw.kind} round={draw.number} size={draw.size}"
    columns[STAMP] = [stamp] * len(rows) if probabilities is None else [f"{stamp} p={p:.10g}" for p in probabilities]
    columns[_response_header(response)] = [""] * len(rows)
    stream = io.StringIO()
    csv.writer(stream).writerows([list(columns), *zip(*columns.values(), strict=True)])
    text = stream.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def read_batch(path: Path, table: Table, response: str | None, decimal: str | None, notes: list[str]) -> list[Lines]:
    """Return the lines of a batch file, with rows counted from 0, having checked the cells that it repeats."""
    batch = open_table(path, decimal=decimal, keep_case=True, first_sheet=True)
    notes.extend(batch.notes)
    frame, text = batch.frame, batch.cells(np.arange(len(batch)))
    by_name = {_name_key(name): name for name in batch.columns}
    if ROW not in by_name:
        raise InputError(f"{path} has no {ROW!r} column: it must list row numbers of the table, counted from 1.")
    rows = _listed_rows(frame[by_name[ROW]], text[by_name[ROW]], path, table)

    after = batch.columns[batch.columns.index(by_name[STAMP]) + 1 :][:1] if STAMP in by_name else []
    theirs = {_header(name, table) for name in table.columns if name != response}
    free = {_name_key(name): name for name in batch.columns if name not in theirs}
    named = [free[key] for key in {RESPONSE, _name_key(_response_header(response))} if key in free]
    copies = text.drop(columns=[by_name[ROW], by_name.get(STAMP, ROW), *named, *after], errors="ignore")
    if not _compare(copies, rows, path, table) and STAMP in by_name:
        if len(copies.columns) > 1:
            raise InputError(
                f"{path} does not match {table.name}, which has none of its columns, such as {copies.columns[0]!r}: "
                "use the table that the batch was chosen from."
            )
        notes.append(f"{path} has none of the table's columns, so it could not be checked against {table.name}.")
    answers = sorted(named) or (after if response is None else [])
    stamps = [
        _read_stamp(stamp, row, path)
        for stamp, row in zip(text.get(by_name.get(STAMP), [""] * len(rows)), rows, strict=True)
    ]
    probabilities = np.array([probability for _, probability in stamps])
    lines = []
    for draw in dict.fromkeys(draw for draw, _ in stamps):
        mine = np.flatnonzero([found == draw for found, _ in stamps])
        lines.append(Lines(draw, rows[mine], probabilities[mine], [frame[name].iloc[mine] for name in answers]))
    return lines


def _listed_rows(values: pd.Series, text: pd.Series, path: Path, table: Table) -> Ints:
    listed = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    wrong = np.flatnonzero(~((listed >= 1) & (listed <= len(table)) & (listed == np.floor(listed))))
    if wrong.size:
        raise InputError(
            f"{path} lists row {text.iloc[wrong[0]]!r}, but {table.name} has rows 1 to "
            f"{len(table):,}: check that the batch belongs to this table."
        )
    rows = listed.astype(np.intp) - 1
    repeated = rows[pd.Index(rows).duplicated()]
    if repeated.size:
        raise InputError(f"{path} lists row {repeated[0] + 1} more than once: keep one line for each row.")
    return rows


def _read_stamp(text: str, row: int, path: Path) -> tuple[Draw, float]:
    if not (stamp := folded(text)):
        return GIVEN, 1.0
    if re.match(r"v(?!1 )\d+ ", stamp):
        raise InputError(f"{path} is in batch format {stamp.split()[0][1:]}, which is newer: upgrade cvxbmal.")
    found = _STAMP.fullmatch(stamp)
    if found is None or (found[1] == "optimal") != (found[4] is None) or not 0 < float(found[4] or 1) <= 1:
        raise InputError(
            f"In {path}, the {STAMP!r} cell of row {row + 1} has been changed to {text!r}. "
            "It records how the row was chosen: restore it from the original batch."
        )
    return Draw(found[1], int(found[2]), int(found[3])), float(found[4] or 1)


def _compare(copies: pd.DataFrame, rows: Ints, path: Path, table: Table) -> int:
    """Refuse a cell that differs from the table's. Return how many columns could be compared."""
    compared = 0
    by_name = {_name_key(name): name for name in copies.columns}
    for name, cells in table.cells(rows).items():
        title = _renamed(name, table)
        if (copy := title if title in copies else by_name.get(_name_key(title))) is None:
            continue
        compared += 1
        for j in np.flatnonzero(~same_cells(_arrow(cells), _arrow(copies[copy]), table.decimal))[:1]:
            raise InputError(
                f"{path} does not match {table.name}: in row {rows[j] + 1}, {name!r} is "
                f"{copies[copy].iloc[j]!r} in the batch but {cells.iloc[j]!r} in "
                "the table. Use the table that the batch was chosen from, in its original order. If a "
                "spreadsheet only changed how that column looks, delete the column from the batch."
            )
    return compared


def _arrow(cells: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array([cells.tolist()], pa.string())


def _response_header(response: str | None) -> str:
    return RESPONSE if response is None or folded(response) in (ROW, STAMP) else _inert(response)


def _renamed(name: str, table: Table) -> str:
    """Return the name under which a column of the table appears, clear of the batch file's own."""
    if folded(name) in (ROW, STAMP, RESPONSE):
        name += " (table)"
        while name in table.columns:
            name += "_"
    return name


def _header(name: str, table: Table) -> str:
    return _inert(_renamed(name, table))


def _inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_START) or text.startswith(("\t", "\r")) else text


def _name_key(name: str) -> str:
    """Return a column's name without what a spreadsheet may change, or the apostrophe that guards it."""
    return folded(name).lstrip("'")
