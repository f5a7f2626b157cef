"""What each row costs to label."""

from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats, real_array, with_gaps
from cvxbmal.core.errors import InputError
from cvxbmal.core.pools.matching import computed, in_row_order
from cvxbmal.study.matrix.columns import words
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.dtypes import as_floats, is_numeric


def costs_of(cost: Any, sample: Sample) -> Floats | None:
    """Return the checked costs in a column of the table, or in an array. Rows that cannot be chosen cost 0."""
    if cost is None:
        return None
    from cvxbmal.constraints import checked_costs  # SciPy's optimisers are slow to import

    table, labels = sample.table, sample.matrix.pool.traits.labels
    assert table is not None
    if isinstance(cost, str):
        values = column_of_costs(sample, cost)
    else:
        cost = computed(cost)
        if np.shape(cost) != (len(table),):
            raise InputError(f"cost must be the name of a column, or a number for each of the {len(table):,} rows.")
        cost = in_row_order(cost, labels, None, "cost") if hasattr(cost, "iloc") and labels is not None else cost
        values = real_array(with_gaps(cost), "cost").astype(np.float64)
    values[sample.unavailable] = 0.0
    if (
        not checked_costs(values, cost if isinstance(cost, str) else "cost", table.first_row).any()
        and sample.n_unlabelled
    ):
        raise InputError("Every row's cost is 0, so no batch is cheaper than another: leave out cost.")
    return values


def column_of_costs(sample: Sample, name: str) -> Floats:
    assert sample.table is not None
    sample.table.require_columns([name])
    column = sample.table.read([name]).iloc[:, 0]
    if not is_numeric(column):
        row = [*words(column), column.notna().argmax()][0]
        raise InputError(f"The {name} of row {row + sample.table.first_row} is {column.iloc[row]!r}: make it a number.")
    return as_floats(column).copy()
