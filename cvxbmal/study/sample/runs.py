"""Runs and other rows that are given by their predictors' values, and need not be in the table."""

from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.sample.sources import is_path, table_from
from cvxbmal.tables.dtypes import as_text, is_numeric
from cvxbmal.tables.reading.cells import folded
from cvxbmal.tables.table import Table


def matrix_of_runs(source: Any, sample: Sample, **reading: Any) -> tuple[Floats, list[str]]:
    """Return the runs' rows of the model matrix, and any notes."""
    _, X, lacking, notes = matrix_of_table(source, sample, "existing", **reading)
    if lacking.any():
        raise InputError(
            f"{source if is_path(source) else 'existing'} lacks a predictor in {counted(int(lacking.sum()), 'row')}, "
            f"the first being row {lacking.argmax() + sample.response.first_row}: fill it in, or remove the run."
        )
    return X, notes


def matrix_of_table(source: Any, sample: Sample, what: str, **reading: Any) -> tuple[Table, Floats, Bools, list[str]]:
    """Return another table, its model matrix with the study's levels and scaling, its incomplete rows, and notes."""
    table, matrix = sample.table, sample.matrix
    if sample.costly is not None:
        table = sample.costly.filled(sample.labelled.rows, np.ones(len(sample.labelled.rows)))
    assert table is not None
    runs = table_from(source, Monitor(), keep_case=True, **reading)
    where = str(source) if is_path(source) else what
    names = {folded(name): name for name in runs.columns} | {name: name for name in runs.columns}
    found = {name: names.get(name, names.get(folded(name))) for name in matrix.predictors}
    for name in [name for name, title in found.items() if title is None][:1]:
        raise InputError(f"{where} has no column {name!r}, which the model needs. {suggest(name, runs.columns)}")
    given, rows = runs.read(list(dict.fromkeys(map(str, found.values())))), np.arange(len(runs))
    numbered = rows + table.first_row
    try:
        columns = {name: _like(given[title], table, name, numbered) for name, title in found.items()}
        X, lacking = matrix.encoding.matrix(rows, pd.DataFrame(columns, rows))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return runs, X, lacking, [f"In {where}: {note}" for note in runs.notes]


def _like(cells: pd.Series, table: Table, name: str, rows: Any) -> pd.Series:
    """Return the cells as the table would hold them. A few runs may have been typed otherwise than all its rows."""
    cells, sample = cells.reset_index(drop=True), table.take(np.arange(1), [name])[name]
    if is_numeric(sample) and sample.dtype.kind != "b":
        numbers = cells if is_numeric(cells) else pd.to_numeric(cells.astype(object), errors="coerce")
        for j in np.flatnonzero(numbers.isna() & cells.notna())[:1]:
            raise InputError(f"In row {rows[j]}, {name} is {as_text(cells[j])!r}, but must be a number: correct it.")
        return numbers
    if sample.dtype.kind == cells.dtype.kind == "M":
        return cells
    levels = pd.concat(list(table.scan(lambda _, frame: frame[name].dropna().drop_duplicates(), [name])))
    known = {folded(as_text(level)): level for level in levels} | {as_text(level): level for level in levels}
    codes, distinct = pd.factorize(cells)
    matched = [known.get(text, known.get(folded(text))) for text in map(as_text, distinct)]
    for code in [code for code, level in enumerate(matched) if level is None][:1]:
        listed, row = (
            listing([repr(text) for text in dict.fromkeys(map(as_text, levels))]),
            rows[np.argmax(codes == code)],
        )
        raise InputError(
            f"In row {row}, {name} is {as_text(distinct[code])!r}, but its levels are {listed}: correct the cell."
        )
    return pd.Series(np.array([*matched, None], dtype=object)[codes], dtype=object if -1 in codes else sample.dtype)
