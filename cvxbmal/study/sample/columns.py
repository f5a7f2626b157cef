"""The columns of a table that describe its sample: the responses, the chances that they had, and the clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Bools, Floats, Ints, is_member
from cvxbmal.core.errors import InputError, counted
from cvxbmal.study.sample.responses import Response, checked_levels
from cvxbmal.tables.batches.labels import read_labels
from cvxbmal.tables.dtypes import as_text, is_numeric
from cvxbmal.tables.reading.cells import SYMBOLS
from cvxbmal.tables.table import Table, stacked

EQUAL = "equal"
# The weights may miss the table's size by so many standard errors of a Poisson sample, or by this share.
_ERRORS, _SHARE = 3.0, 0.02


def filled_cells(table: Table, name: str) -> pd.Series:
    """Return the cells of a column that are not blank, indexed by position."""
    return stacked(list(table.scan(lambda rows, frame: frame.set_axis(rows).dropna(), [name]))).iloc[:, 0]


def responses_in(table: Table, response: Response, skipped: Ints) -> tuple[Ints, Any, Response, list[str]]:
    """Return the rows that have a response, those responses, how they are to be read, and notes."""
    given, notes = filled_cells(table, str(response.column)), list[str]()
    given = given.iloc[~is_member(given.index.to_numpy(), skipped)]
    ranked = isinstance(given.dtype, pd.CategoricalDtype) and (given.cat.ordered or response.name == "multinomial")
    if response.is_categorical and response.levels is None and ranked and len(given.cat.categories) > 1:
        levels, keep_case = checked_levels(list(given.cat.categories), response.name)
        response = replace(response, levels=levels, keep_case=keep_case)
    rows = given.index.to_numpy(dtype=np.intp)
    is_text = len(rows) and not (response.is_categorical or is_numeric(given))
    if is_text and given.astype(str).str.contains(f"[{SYMBOLS}]").all():
        where = f"column {response.column!r}"
        given, notes = read_labels(list(map(str, given)), (rows + table.first_row).tolist(), table.decimal, "", where)
    return rows, given, response, notes


def checked_chances(given: Any, table: Table, rows: Ints, is_new: Bools, available: int) -> tuple[Floats, list[str]]:
    """Return the chances of rows that were drawn elsewhere, and notes. The new ones are from so many `available`."""
    where = f"Column {given!r}" if isinstance(given, str) else "probabilities"
    if isinstance(given, str) and given == EQUAL:
        return np.full(len(rows), is_new.sum() / max(available, 1)), []
    if isinstance(given, str):
        table.require_columns([given])
        given = table.take(rows, [given])[given]
    cells = np.broadcast_to(np.asarray(given, dtype=object), rows.shape)
    chances = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    for j in np.flatnonzero(~((chances > 0) & (chances <= 1 + 1e-12)))[:1]:
        remedy = "Give each label the chance that it had."
        if np.all(chances >= 1):
            remedy = "These look like weights, or percentages: give 1 / weight, or divide by 100."
        elif np.all(chances > 0) and 0.5 < chances.mean() < 2:
            remedy = "These look like weights that were scaled to average 1: give the chances that they came from."
        shown = "blank" if pd.isna(cells[j]) else repr(as_text(cells[j]))
        raise InputError(
            f"{where} is {shown} in row {rows[j] + table.first_row}, but a chance is above 0 and at most 1. {remedy}"
        )
    weights = 1 / (chances := np.minimum(chances, 1.0))[is_new]
    if abs(weights.sum() - available) <= max(_ERRORS * np.sqrt(weights @ (weights - 1)), _SHARE * available):
        return chances, []
    cause = (
        "Check them, since a stratum with no label, or labels that were lost, would bias the fit."
        if weights.sum() < available
        else "Check that each is the row's chance of being in the whole sample, and that the table is whole."
    )
    if np.isclose(chances.sum(), 1, atol=0.01):
        cause = "They add up to 1, so they may be weights, or the chances in a single draw: give those in the sample."
    return chances, [
        f"By their chances, the {counted(len(weights), 'label')} stand for {weights.sum():,.0f} rows, but they were "
        f"drawn from {available:,}. {cause}"
    ]


def clusters_in(table: Table, name: str, skipped: Ints) -> Ints:
    """Return the number of each row's cluster."""
    table.require_columns([name])
    codes, values = pd.factorize(table.read([name])[name])
    empty = [code for code, value in enumerate(values) if isinstance(value, str) and not value.strip()]
    if len(blank := np.setdiff1d(np.flatnonzero((codes < 0) | np.isin(codes, empty)), skipped)):
        raise InputError(
            f"The cluster {name!r} is blank in {counted(len(blank), 'row')}, the first being row "
            f"{blank[0] + table.first_row}: fill it in. A row that is alone needs a value of its own."
        )
    return np.maximum(codes, 0).astype(np.intp)
