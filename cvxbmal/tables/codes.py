"""Whole numbers that are too long for a float, such as codes of 18 digits, of which every digit must be kept.

They stay integers if 64 bits hold them. Longer ones are text if they are all about as long, as codes are and amounts
are not. Any other numbers may become floats.
"""

import contextlib
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# From here on, floats skip whole numbers.
LONG = 2**53

_WITH_GAPS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def has_long(numbers: Any) -> bool:
    """Whether an array of Arrow or NumPy, or a column of pandas, has a number that large."""
    cells = numbers if isinstance(numbers, pa.Array | pa.ChunkedArray) else pa.array(numbers, from_pandas=True)
    if cells.type == pa.float64() and len(cells):  # NumPy is several times quicker
        return bool(np.fmax.reduce(values := np.asarray(cells)) >= LONG or np.fmin.reduce(values) <= -LONG)
    return any(abs(end or 0) >= LONG for end in pc.min_max(cells).as_py().values())


def as_integers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return text, decimals or integers as integers of 64 bits, or None unless each one is such."""
    if cells.type in _WITH_GAPS:
        return cells
    if pa.types.is_string(cells.type):
        cells = pc.replace_substring_regex(cells, r"^\+|\.0*$", "")
    for kind in _WITH_GAPS:
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:100].cast(kind)  # a failure is much cheaper to find here
            return cells.cast(kind)
    return None


def as_numbers(cells: pa.ChunkedArray) -> Any:
    """Return typed numbers as an array of NumPy, or as one of pandas if they are long and have gaps."""
    kind = cells.type
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not cells.null_count):
        return cells.to_numpy()
    if not pa.types.is_null(kind) and has_long(cells) and (whole := as_integers(cells)) is not None:
        return whole.to_pandas(types_mapper=_WITH_GAPS.get).array if whole.null_count else whole.to_numpy()
    return cells.cast(pa.float64(), safe=False).to_numpy()


def are_text_codes(texts: Collection[str]) -> bool:
    """Whether these spell whole numbers of about one length, which 64 bits cannot hold."""
    if not texts or not all(re.fullmatch(r"\d{19,80}", text) for text in texts):
        return False
    return max(map(int, texts)) >= 2**64 and np.ptp([len(text) for text in texts]) <= 2


def joined(parts: list[pd.Series], floats: pd.Series) -> pd.Series:
    """Return the blocks of a column as one. `floats` is what pandas made of them, and will do unless some are long."""
    long = [part for part in parts if part.dtype.kind in "iu" and has_long(part)]
    if not long:
        return floats
    kind = "UInt64" if any(part.dtype.kind == "u" for part in long) else "Int64"
    try:
        return pd.concat([part.astype(kind) for part in parts])
    except (TypeError, ValueError):  # another block has fractions, so they are amounts
        return floats


def codes_of(values: Any) -> tuple[Any, pd.Index]:
    """Return each value's place among the distinct ones, or -1 for a gap, and those. Some may be unused."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = getattr(values, "array", values)
        return values.codes, values.categories
    codes, distinct = pd.factorize(values)
    return codes, pd.Index(distinct, object if distinct.dtype == object else None)


def places_among(levels: pd.Index, values: Any) -> Any:
    """Return each value's place among the levels, or -1. pandas would compare unlike types of number as floats."""
    codes, distinct = codes_of(values)
    if levels.dtype != distinct.dtype and any(
        each.dtype.kind in "iu" and has_long(each) for each in (levels, distinct)
    ):
        levels, distinct = levels.astype(object), distinct.astype(object)
    places = np.append(levels.get_indexer(distinct), -1).astype(np.min_scalar_type(-1 - len(levels)))
    return codes.astype(places.dtype) if np.array_equal(places[:-1], range(len(distinct))) else places.take(codes)
