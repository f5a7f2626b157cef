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
    index, may_be_positions = _index_like(given, labels)
    if index is not None and len(index) <= positions.max(initial=0):
        return series  # its length is wrong, which the caller reports
    own = positions if index is None else index[positions]
    if np.array_equal(given, own) or (index is not None and given.equals(own)):
        return series

    order = _permutation(given, own)
    if order is None and _holds_positions(given, index, positions):
        return series
    if order is not None and not (may_be_positions or _counts_up(given)):
        return series.iloc[order]
    if (found := _as_in_table(series, order, labels, positions)) is None:
        raise _mismatch(name, rows, order)
    return found


def _index_like(given: Any, labels: RowLabels) -> tuple[Any, bool]:
    """Return the table's column with this index's name, or else its index, and whether that may be mere positions."""
    if given.name is not None and (keyed := labels.column(given.name)) is not None:
        return keyed.to_frame().set_index(keyed.name).index, False
    index = labels.index()
    return index, index is None or _counts_up(index)


def _permutation(given: Any, own: Any) -> Any:
    """Return the order that turns the given index into the rows' own, or None if there is none."""
    if not given.is_unique or given.nlevels != getattr(own, "nlevels", 1):
        return None
    order = given.get_indexer(own)
    return order if np.array_equal(np.sort(order), np.arange(len(given))) else None


def _holds_positions(given: Any, index: Any, positions: Ints) -> bool:
    return _counts_up(given) or index is None or (np.array_equal(given, positions) and not given.isin(index).all())


def _as_in_table(series: Any, order: Any, labels: RowLabels, positions: Ints) -> Any:
    """Return the Series, as it is or in that order, if it then equals the table's column of its name."""
    if series.name is None or (column := labels.column(series.name)) is None:
        return None
    wanted = column.iloc[positions].reset_index(drop=True)
    candidates = [series] if order is None else [series, series.iloc[order]]
    return next((each for each in candidates if each.reset_index(drop=True).equals(wanted)), None)


def _mismatch(name: str, rows: Ints | None, order: Any) -> InputError:
    whose = "the table's rows" if rows is None else "the batch's rows"
    if order is None:
        fault, remedy = f"The index of {name} is not that of {whose}", "give it their index"
    else:
        fault = f"The index of {name} lists {whose} in another order"
        remedy = f"pass {name}.loc[table.index{'' if rows is None else '[batch.indices]'}]"
    return InputError(f"{fault}: {remedy} to match by index, or pass {name}.to_numpy() to match by position.")


def looks_sorted(series: Any) -> bool:
    """Whether the Series seems to have been sorted by value, out of the order of its rows."""
    index = series.index
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing or not _counts_up(index.sort_values()):
        return False
    return bool(series.is_monotonic_increasing or series.is_monotonic_decreasing) and series.nunique() > 1


def _counts_up(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
