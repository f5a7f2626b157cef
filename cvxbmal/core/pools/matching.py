"""Matching a pandas Series of responses, costs or groups to the rows that it is about."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError


@dataclass(frozen=True)
class RowLabels:
    """What a table's rows are called. Both parts are read only if a Series needs them.

    Attributes:
        index: Gives its pandas index, or None if it has only positions.
        column: Gives the column of a name, or None if there is none.
    """

    index: Callable[[], Any]
    column: Callable[[Any], Any]

    @staticmethod
    def of(frame: Any) -> "RowLabels | None":
        """Return the labels of a pandas or Dask frame, and None for anything else."""
        if not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
            return None
        return RowLabels(partial(_index, frame), partial(_column, frame))


def _index(frame: Any) -> Any:
    return computed(frame.index)


def _column(frame: Any, name: Any) -> Any:
    return computed(frame[name]) if list(frame.columns).count(name) == 1 else None


def computed(value: Any) -> Any:
    return value.compute() if hasattr(value, "__dask_graph__") else value


def in_row_order(series: Any, labels: RowLabels, rows: Ints | None, name: str) -> Any:
    """Return the Series in the order of these rows of the table, or of all of them, or raise an error if in doubt.

    An index 0, 1, 2, ... may be labels or may be what is left when labels are dropped. So where one side has it and
    the other lists the same numbers in another order, only a column of the Series' own name can settle the matter.
    """
    given, positions = series.index, np.arange(len(series)) if rows is None else rows
    keyed = None if given.name is None else labels.column(given.name)
    index = labels.index() if keyed is None else keyed.to_frame().set_index(keyed.name).index
    if index is not None and len(index) <= positions.max(initial=0):
        return series  # its length is wrong, which the caller reports
    own = positions if index is None else index[positions]
    if np.array_equal(given, own) or (index is not None and given.equals(own)):
        return series

    order = given.get_indexer(own) if given.is_unique and given.nlevels == getattr(own, "nlevels", 1) else None
    order = order if order is not None and np.array_equal(np.sort(order), np.arange(len(given))) else None
    bare = _counts_up(given)
    if order is not None and not bare and not (index is None or (keyed is None and _counts_up(index))):
        return series.iloc[order]
    if order is None and (bare or index is None or (np.array_equal(given, positions) and not given.isin(index).all())):
        return series
    if series.name is not None and (column := labels.column(series.name)) is not None:
        for candidate in [series] if order is None else [series, series.iloc[order]]:
            if candidate.reset_index(drop=True).equals(column.iloc[positions].reset_index(drop=True)):
                return candidate
    whose = "the table's rows" if rows is None else "the batch's rows"
    if order is None:
        fault, remedy = f"The index of {name} is not that of {whose}", "give it their index"
    else:
        fault = f"The index of {name} lists {whose} in another order"
        remedy = f"pass {name}.loc[table.index{'' if rows is None else '[batch.indices]'}]"
    raise InputError(f"{fault}: {remedy} to match by index, or pass {name}.to_numpy() to match by position.")


def looks_sorted(series: Any) -> bool:
    """Whether the Series seems to have been sorted by value, out of the order of its rows."""
    index = series.index
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing or not _counts_up(index.sort_values()):
        return False
    return bool(series.is_monotonic_increasing or series.is_monotonic_decreasing) and series.nunique() > 1


def _counts_up(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
