"""The batch file: chosen rows, with a blank column for their responses. docs/batch-file.md is its format."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.tables.reading.cells import folded, numbers, trimmed
from cvxbmal.tables.table import Table

ROW, STAMP, RESPONSE = "row", "cvxbmal", "response"

_STAMP = re.compile(r"v1 (pilot|optimal|robust) round=(\d{1,9}) size=([1-9]\d{0,14})(?: p=(\d(?:\.\d+)?(?:e-\d+)?))?")
_REPEATS_STAMP = re.compile(r"v2 optimal round=(\d{1,9}) size=([1-9]\d{0,14}) use=([1-9]\d{0,14})")
_FORMULA_START = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Draw:
    """How a batch was chosen: its kind, its place among the rounds, its size, and whether rows may repeat."""

    kind: str
    number: int
    size: int
    repeats: bool = False


GIVEN = Draw("given", 0, 0)


def batch_bytes(table: Table, rows: Ints, draw: Draw, probabilities: Floats | None, response: str | None) -> bytes:
    """Return the content of the batch file for these rows of the table, counted from 0."""
    columns = {ROW: [str(row + 1) for row in rows]}
    for name, cells in table.cells(rows).items():
        if name != response:
            spelled = numbers(trimmed(as_arrow(cells)), table.decimal).is_valid().to_pylist()
            columns[copy_header(name, table)] = [
                c if number else _inert(c) for c, number in zip(cells, spelled, strict=True)
            ]
    stamp = f"v1 {draw.kind} round={draw.number} size={draw.size}"
    columns[STAMP] = [stamp] * len(rows) if probabilities is None else [f"{stamp} p={p:.10g}" for p in probabilities]
    if draw.repeats:  # any other batch stays in the older format, which more versions can read
        columns[STAMP] = [f"v2 optimal round={draw.number} size={draw.size} use={use}" for use in uses_of(rows)]
    columns[response_header(response)] = [""] * len(rows)
    stream = io.StringIO()
    csv.writer(stream).writerows([list(columns), *zip(*columns.values(), strict=True)])
    text = stream.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def uses_of(rows: Ints) -> Ints:
    """Return which use of its row each entry is, from 1."""
    order, uses = np.argsort(rows, kind="stable"), np.empty_like(rows)
    uses[order] = 1 + np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return uses


def read_stamp(text: str, row: int, path: str) -> tuple[Draw, float, int]:
    """Return the draw, the row's chance, and which use of the row this is. In format 1 that is always the first."""
    if not (stamp := folded(text)):
        return GIVEN, 1.0, 1
    if found := _REPEATS_STAMP.fullmatch(stamp):
        return Draw("optimal", int(found[1]), int(found[2]), repeats=True), 1.0, int(found[3])
    if re.match(r"v(?!1 |2 optimal )\d+ ", stamp):
        raise InputError(f"{path} is in batch format {stamp.split()[0][1:]}, which is newer: upgrade cvxbmal.")
    found = _STAMP.fullmatch(stamp)
    if found is None or (found[1] == "optimal") != (found[4] is None) or not 0 < float(found[4] or 1) <= 1:
        raise InputError(
            f"In {path}, the {STAMP!r} cell of row {row + 1} has been changed to {text!r}. "
            "It records how the row was chosen: restore it from the original batch."
        )
    return Draw(found[1], int(found[2]), int(found[3])), float(found[4] or 1), 1


def as_arrow(cells: Sequence[str]) -> pa.ChunkedArray:
    return pa.chunked_array([list(cells)], pa.string())


def response_header(response: str | None) -> str:
    return RESPONSE if response is None or folded(response) in (ROW, STAMP) else _inert(response)


def _renamed(name: str, table: Table) -> str:
    """Return the name under which a column of the table appears, clear of the batch file's own."""
    if folded(name) in (ROW, STAMP, RESPONSE):
        name += " (table)"
        while name in table.columns:
            name += "_"
    return name


def copy_header(name: str, table: Table) -> str:
    return _inert(_renamed(name, table))


def _inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_START) or text.startswith(("\t", "\r")) else text
