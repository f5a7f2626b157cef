"""The batch file: chosen rows, with a blank column for their responses. docs/batch-file.md is its format."""

import contextlib
import csv
import io
import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError
from cvxbmal.tables.reading.cells import folded, numbers, trimmed
from cvxbmal.tables.table import Table

ROW, STUDY, STAMP, RESPONSE = "row", "cvxbmal study", "cvxbmal", "response"

Entries = dict[str, list[str]]
"""The values of each of a study's settings, as text."""

_STAMP = re.compile(r"v1 (pilot|optimal|robust) round=(\d{1,9}) size=([1-9]\d{0,14})(?: p=(\d(?:\.\d+)?(?:e-\d+)?))?")
_REPEATS_STAMP = re.compile(r"v2 optimal round=(\d{1,9}) size=([1-9]\d{0,14}) use=([1-9]\d{0,14})")
_WORD = r"[\w.+-]+"
_ENTRY = re.compile(rf'\b(\w+)=({_WORD}|"(?:[^"\\]|\\.)*")')
# Excel cuts a longer cell short.
_LONGEST_CELL = 32_000
_FORMULA_START = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Draw:
    """How a batch was chosen: its kind, its place among the rounds, its size, and whether rows may repeat.

    Attributes:
        n_rows: How many rows the table had then, if that is known.
    """

    kind: str
    number: int
    size: int
    repeats: bool = False
    n_rows: int | None = field(default=None, compare=False)


GIVEN = Draw("given", 0, 0)


@dataclass(frozen=True)
class Wanted:
    """What a batch has blank columns for: any costly predictors, and the response unless the table knows it."""

    response: str | None
    costly: Sequence[str] = ()
    knows_response: bool = False

    @property
    def columns(self) -> list[str | None]:
        return [*self.costly, *[self.response] * (not self.knows_response)]


def batch_bytes(
    table: Table,
    rows: Ints,
    draw: Draw,
    probabilities: Floats | None,
    wanted: Wanted,
    settings: Entries,
    hidden: Collection[str] = (),
    shuffled: bool = False,
) -> bytes:
    """Return the content of the batch file for these rows of the table, counted from 0."""
    columns = {ROW: [str(row + 1) for row in rows]}
    for name, cells in table.cells(rows).items():
        if name not in wanted.columns and name not in hidden:
            spelled = numbers(trimmed(as_arrow(cells)), table.decimal).is_valid().to_pylist()
            columns[copy_header(name, table)] = [
                c if number else inert(c) for c, number in zip(cells, spelled, strict=True)
            ]
    study = _study_cell({"rows": [str(len(table))]} | settings)
    if len(study) <= _LONGEST_CELL:
        columns[STUDY] = [study] * len(rows)
    stamp = f"v1 {draw.kind} round={draw.number} size={draw.size}"
    columns[STAMP] = [stamp] * len(rows) if probabilities is None else [f"{stamp} p={p:.10g}" for p in probabilities]
    if draw.repeats:  # any other batch keeps the older stamp, which more versions can read
        columns[STAMP] = [f"v2 optimal round={draw.number} size={draw.size} use={use}" for use in uses_of(rows)]
    columns |= {copy_header(name, table): [""] * len(rows) for name in wanted.costly}
    if not wanted.knows_response:
        columns[response_header(wanted.response)] = [""] * len(rows)
    lines = list(zip(*columns.values(), strict=True))
    if shuffled:
        lines = [lines[j] for j in np.random.default_rng([draw.number, *rows[:100]]).permutation(len(lines))]
    csv.writer(stream := io.StringIO()).writerows([list(columns), *lines])
    return encoded(stream.getvalue())


def encoded(text: str) -> bytes:
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def _study_cell(entries: Entries) -> str:
    def spelt(value: str) -> str:
        return value if re.fullmatch(_WORD, value) else json.dumps(value, ensure_ascii=False)

    return " ".join(["v3", *(f"{name}={spelt(value)}" for name, values in entries.items() for value in values)])


def read_study_cell(text: str, path: str) -> tuple[int, Entries] | None:
    """Return the size of the table, and the settings. Return None if the cell holds none."""
    if not (version := re.match(r"\s*v(\d+)\s", text)):
        return None
    if version[1] != "3":
        raise InputError(f"{path} is in batch format {version[1]}, which is newer: upgrade cvxbmal.")
    entries: Entries = {}
    with contextlib.suppress(ValueError, KeyError):
        for name, value in _ENTRY.findall(text):
            entries.setdefault(name, []).append(json.loads(value) if value[0] == '"' else value)
        if not _ENTRY.sub("", text[version.end() :]).strip() and 0 < (n_rows := int(entries.pop("rows")[0])) < 2**62:
            return n_rows, entries
    raise InputError(
        f"In {path}, a {STUDY!r} cell has been changed to {text[:200]!r}. It records the study's settings: restore it "
        "from another line, or delete that column and give the model yourself."
    )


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
    return RESPONSE if response is None or folded(response) in (ROW, STUDY, STAMP) else inert(response)


def _renamed(name: str, table: Table) -> str:
    """Return the name under which a column of the table appears, clear of the batch file's own."""
    if folded(name) in (ROW, STUDY, STAMP, RESPONSE):
        name += " (table)"
        while name in table.columns:
            name += "_"
    return name


def copy_header(name: str, table: Table) -> str:
    return inert(_renamed(name, table))


def inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_START) or text.startswith(("\t", "\r")) else text
