"""Labels that are handed over in Python, put in the order of their batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Ints, with_gaps
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.pools.matching import computed, in_row_order
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.copies import same_cells
from cvxbmal.tables.batches.layout import as_arrow
from cvxbmal.tables.dtypes import as_text


def labels_of(given: Any, rows: Ints, sample: Sample) -> Any:
    """Return the responses, or with costly predictors, a mapping of each thing that is labelled."""
    if sample.costly is None:
        return in_order(given, rows, sample)
    wanted, given = sample.costly.wanted, computed(given)
    names = getattr(given, "column_names", getattr(given, "columns", given if isinstance(given, Mapping) else ()))
    if len(wanted) == 1 and not any(isinstance(name, str) for name in names):
        return {wanted[0]: in_order(given, rows, sample, wanted[0])}
    if lacking := [repr(name) for name in wanted if name not in list(names)]:
        raise InputError(
            f"The labels have no column {listing(lacking)}: give a frame with a column for each of "
            f"{listing([repr(name) for name in wanted])}, and leave blank what is not known."
        )
    if sample.table is not None and (shared := [name for name in sample.known_columns if name in list(names)]):
        table = sample.table.take(rows, shared)
        for name in shared:
            _require_same(name, table[name], in_order(given[name], rows, sample, name), rows)
    return {name: in_order(given[name], rows, sample, name) for name in wanted}


def _require_same(name: str, in_table: pd.Series, values: Any, rows: Ints) -> None:
    """Refuse labels that come with one of the table's columns, such as an identifier, if it shows other rows."""
    own, given = ([as_text(cell) for cell in pd.Series(each).astype(object)] for each in (in_table, values))
    same = same_cells(as_arrow(own), as_arrow(given), ".") | (np.array(given) == "") | (np.array(own) == "")
    for j in np.flatnonzero(~same)[:1]:
        raise InputError(
            f"The labels for row {rows[j]} have {name} = {given[j]!r}, but the table has {own[j]!r}: put them in the "
            f"batch's order, by merging on {name!r} if that tells rows apart, or else leave out that column."
        )


def in_order(values: Any, rows: Ints, sample: Sample, name: str = "responses") -> Any:
    if isinstance(values, Mapping):
        if len(np.unique(rows)) < len(rows):
            raise InputError(f"The batch uses a row more than once: give {name} as a list, with one for each use.")
        if strangers := set(values) - set(rows.tolist()):
            raise InputError(f"{name} has row {strangers.pop()!r}, which is not in the batch: remove it.")
        values = [values.get(row) for row in rows.tolist()]
    values = with_gaps(computed(values))
    if np.shape(values) != rows.shape:
        raise InputError(
            f"{name} must have one value for each of the batch's {len(rows)} rows, but has shape "
            f"{np.shape(values)}: use None for a row that has none yet."
        )
    if isinstance(values, pd.Series) and (labels := sample.matrix.pool.traits.labels) is not None:
        return in_row_order(values, labels, rows, name)
    return values
