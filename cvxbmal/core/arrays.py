"""Array types, and the conversion of arguments to them."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxbmal.core.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

DEFAULT_TOL = 1e-6
EPS = float(np.finfo(np.float64).eps)
# A floor that keeps a divisor, or the argument of a logarithm, above 0.
TINY = 1e-300


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocsr")


def real_array(value: ArrayLike, name: str) -> NDArray[Any]:
    """Return `value` as an array of real numbers, without a copy where it already is one."""
    if is_sparse(value):
        raise InputError(f"{name} is a sparse matrix: pass {name}.toarray().")
    if np.ma.is_masked(value):
        row = int(np.argwhere(np.atleast_1d(np.ma.getmaskarray(np.ma.asarray(value))))[0, 0])
        raise InputError(f"{name} has a masked value in row {row}: fill it in or remove the row.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}: convert or encode it first.")
    return array


def with_gaps(values: Any) -> Any:
    """Return a column from NumPy, Arrow or Polars with None wherever it is masked or null. A Series stays as it is."""
    if hasattr(values, "iloc"):
        return values
    if hasattr(values, "null_count"):
        values = values.to_pylist() if hasattr(values, "to_pylist") else values.to_list()
    elif np.ma.is_masked(values):
        values = values.tolist()
    if not isinstance(values, list | tuple):
        return values
    cells = [None if cell is np.ma.masked else cell.as_py() if hasattr(cell, "as_py") else cell for cell in values]
    # NumPy would spell a NaN among words as the word "nan".
    return np.array(cells, dtype=object) if any(isinstance(cell, str) for cell in cells) else cells


def finite_array(value: ArrayLike, name: str) -> Floats:
    """Return a float64 copy of `value`, which must be free of NaN and infinity."""
    array = real_array(value, name).astype(np.float64)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} has NaN or infinity at {where}: every entry must be finite.")
    return array


def positive_number(value: object, name: str) -> float:
    """Return `value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def relative_gap(value: object, name: str = "tol") -> float:
    """Return `value` as a float between 0 and 1."""
    if (number := positive_number(value, name)) >= 1:
        raise InputError(f"{name} is a relative gap, so it must be below 1, not {value!r}.")
    return number


def whole_number(value: object, name: str, least: int) -> int:
    """Return `value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    whole = int(value) if isinstance(value, numbers.Integral) else int(float(value))
    if whole < least:
        raise InputError(f"{name} must be at least {least}, not {whole}.")
    return whole


def row_indices(value: Any, name: str, n_rows: int, distinct: bool = True) -> Ints:
    """Return `value` as sorted positions among `n_rows` rows."""
    array = real_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    if array.dtype.kind == "b":
        raise InputError(f"{name} must be row positions, not a mask: pass np.flatnonzero({name}).")
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat list of row positions, but has shape {array.shape}.")
    wrong = ~((array >= 0) & (array < n_rows) & (array == np.floor(array)))
    if wrong.any():
        raise InputError(
            f"{name} holds {array[wrong][0]}, which is not a row: use whole numbers from 0 to {n_rows - 1}."
        )
    indices = np.sort(array.astype(np.intp))
    repeated = indices[1:][indices[1:] == indices[:-1]]
    if distinct and repeated.size:
        raise InputError(f"{name} lists row {repeated[0]} more than once: list each row once, or pass repeats=.")
    return indices


def is_member(values: Ints, ordered: Ints) -> Bools:
    """Return which of `values` are in the sorted array `ordered`."""
    if not ordered.size:
        return np.zeros(len(values), dtype=bool)
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values


def union(*parts: Ints) -> Ints:
    """Return the sorted positions that are in any part. For long sorted ones, `np.union1d` is many times slower."""
    merged = np.sort(np.concatenate(parts), kind="stable")
    return merged[np.diff(merged, prepend=-1) != 0]


def skipping(ranks: Ints, left_out: Ints) -> Ints:
    """Return the positions that have these ranks, once the sorted positions `left_out` are not counted."""
    return ranks + np.searchsorted(left_out - np.arange(len(left_out)), ranks, side="right")


def ranges(ends: Ints, lengths: Ints) -> Ints:
    """Return the ranges of these lengths that stop at these ends, one after another."""
    return np.arange(lengths.sum()) + (ends - lengths.cumsum()).repeat(lengths)


def largest(scores: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest scores, in no particular order."""
    if count >= len(scores):
        return np.arange(len(scores))
    return np.argpartition(-scores, count)[:count]
