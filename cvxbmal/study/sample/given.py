"""Labels that are handed over in Python, put in the order of their batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Ints, with_gaps
from cvxbmal.core.errors import InputError, listing
from cvxbmal.core.pools.matching import computed, in_row_order
from cvxbmal.study.sample.sample import Sample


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
    return {name: in_order(given[name], rows, sample, name) for name in wanted}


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
